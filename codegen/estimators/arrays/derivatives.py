"""How each derivative of a model with arrays is taken: in reverse, or by central differences."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from ...model.arrays.declarations import Declared
from ...model.arrays.entries import Role, sources_of, with_terms
from ...model.errors import ModelError
from ...runtime.arrays.inputs import read_array_inputs
from ...runtime.arrays.launcher import RunData
from ...runtime.arrays.simulator import joined_parts
from ...runtime.data.labels import is_sparse
from ...symbolic.discontinuities import find_discontinuity
from ...symbolic.trees import symbols_in
from .request import ArrayRequest

_MOST_REVERSED = 32  # numbers in the payoffs: each takes a reverse pass of its own
_MOST_BUMPED = 16  # entries of an array: each takes four more runs
_SMOOTH_BUMP, _ROUGH_BUMP = 1e-4, 2e-2  # of a value. Across a jump, a small one would be all noise
_BESIDE_BUMP = 0.6  # of a difference's tolerance: the rest is left for the error of its bump
_MULTIPLES = (-1, 1, -2, 2)  # of a bump. The last two show its error


class BumpedEntry(NamedTuple):
    """One entry's bump, and the inputs at each of its `_MULTIPLES`."""

    size: float
    inputs: list[RunData]

    def differences(self, payoffs: Callable[[RunData], np.ndarray]) -> list[np.ndarray]:
        """The central differences by the bump, and by twice it."""
        down, up, far_down, far_up = map(payoffs, self.inputs)
        return [(up - down) / (2 * self.size), (far_up - far_down) / (4 * self.size)]


class ArrayDerivative(NamedTuple):
    """Where a derivative lies in a sample: by payoff, and then by its own entries."""

    key: Any
    name: str
    shape: tuple[int, ...]
    columns: slice
    wider: slice  # the same by twice the bump, if it is a difference
    bumps: list[BumpedEntry] | None  # None if it is taken in reverse


def why_not_reversed(request: ArrayRequest, declared: Declared) -> str | None:
    """Why a derivative along each path would be wrong or cannot be had, if that is so."""
    system = request.system
    if request.demands.bump(declared.name):
        return "its bump was given"
    if request.function or system.events or system.boundary or system.delayed or system.histories:
        return "delays, events, boundary rules, dates and NumPy payoffs have no reverse pass"
    fixed = [e for pair in (*system.starts.values(), *system.domain.values()) for e in pair]
    fixed += [formula for _, formula in system.factors.values()]
    if not sources_of(sp.Tuple(*fixed)).isdisjoint(declared.reals):
        return "it stands in a start, a domain or a correlation"
    moving = {*system.state, *declared.reals}
    for e in with_terms(system.formulas):
        if find_discontinuity(e, [x for x in symbols_in(e) if sources_of(x) & moving], {}):
            return "a payoff or a coefficient may jump"
    return None


def plan_derivatives(
    request: ArrayRequest, data: RunData, width: int, obstacles: Mapping[str, str | None]
) -> list[ArrayDerivative]:
    """Lay the derivatives out after so many columns of payoffs, and make any bumped inputs."""
    found, last = [], width
    for key, declared in request.wrt.items():
        value: Any = data.inputs.values.get(name := declared.name)
        shape = (value.nnz,) if is_sparse(value) else data.inputs.shapes[name]
        obstacle, entries = obstacles[name], math.prod(shape)
        if width > _MOST_REVERSED:
            obstacle = obstacle or f"the payoffs have more than {_MOST_REVERSED} numbers"
        if obstacle and entries > _MOST_BUMPED:
            raise ModelError(
                f"The derivatives in {key} would take finite differences, since {obstacle}. That "
                f"is done for at most {_MOST_BUMPED} entries, and it has {entries:,}. Multiply it "
                "by a plain parameter, and differentiate in that."
            )
        own = slice(last, last := last + width * entries)
        wider = slice(last, last := last + width * entries * bool(obstacle))
        bumps = _bumps(request, data, declared) if obstacle else None
        found.append(ArrayDerivative(key, name, shape, own, wider, bumps))
    return found


def allowed_errors(request: ArrayRequest, derivatives: Sequence[ArrayDerivative]) -> np.ndarray:
    """The error that sampling and steps may leave in each column after the payoffs', or inf."""
    parts = max((len(payoff.parts) for payoff in request.system.payoffs), default=1)
    found = [np.empty(0)]
    for each in derivatives:
        tol = (request.demands.tolerance(each.name) or math.inf) / math.sqrt(parts)
        own, wider = (x.stop - x.start for x in (each.columns, each.wider))
        found += [np.full(own, tol * (_BESIDE_BUMP if wider else 1)), np.full(wider, math.inf)]
    return np.concatenate(found)


def bump_failure(name: str, error: Exception) -> str:
    """The message for an error that only a bumped value meets."""
    return (
        f"the derivative in {name} takes central differences, which move each of its entries a "
        "little both ways. Differentiate in a plain parameter that may be so moved, since this one "
        f"may not: {error}"
    )


def _bumps(request: ArrayRequest, data: RunData, declared: Declared) -> list[BumpedEntry]:
    """The bump of each entry of a variable's start or of a parameter."""
    name, inputs, model = declared.name, data.inputs, data.model
    is_start = declared.role is Role.STATE
    value: Any = inputs.start[0, data.state_columns(name)] if is_start else inputs.values[name]
    sizes = {key: x for key, x in inputs.values.items() if isinstance(x, int)}

    def moved(k: int, by: float) -> RunData:
        new: Any = value.copy() if is_sparse(value) else np.array(value)
        (new.data if is_sparse(new) else new.reshape(-1))[k] += by
        x0, params = request.x0, {**sizes, **request.params}
        if is_start:
            start = inputs.start[0].copy()
            start[data.state_columns(name)] = new
            x0 = joined_parts(model.state, inputs.shapes, start)
        else:
            params[name] = new
        try:
            return RunData(model, read_array_inputs(model, x0, params, None))
        except ValueError as error:
            raise ValueError(bump_failure(name, error)) from None

    numbers = np.abs(value.data if is_sparse(value) else np.ravel(value))
    share = _ROUGH_BUMP if request.is_rough else _SMOOTH_BUMP
    if request.moves_a_delay(declared):  # in which a path is rough, on the scale of a step
        share = min(
            _ROUGH_BUMP, request.finest_step / max(data.delays.longest, request.finest_step)
        )
    bumps = share * np.where(numbers > 0, numbers, numbers.max(initial=0) or 1)
    if fixed := request.demands.bump(name):
        bumps = np.full_like(bumps, fixed)
    return [BumpedEntry(x, [moved(k, m * x) for m in _MULTIPLES]) for k, x in enumerate(bumps)]
