"""Derivatives by differences on common noise, for where the pathwise derivative is wrong."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import sympy as sp

from ..model.marks import drawn
from ..model.sde import SDE
from ..runtime.description import Model
from .formulas import at_start
from .problem import Problem, scenario
from .task import Difference, Scenario

# Weights by multiple of the bump. Each is exact for quadratics; the unbumped term is implied.
_STENCILS = ({1: 0.5, -1: -0.5}, {1: 2.0, 2: -0.5}, {-1: -2.0, -2: 0.5})


def value_of(
    symbol: sp.Symbol, problem: Problem, params: Mapping[str, Any], base: Scenario
) -> float:
    if symbol in problem.sde.state:
        return float(base.x0[problem.sde.state.index(symbol)])
    return float(params[symbol.name])


def moved(
    problem: Problem,
    model: Model,
    params: Mapping[str, Any],
    base: Scenario,
    symbol: sp.Symbol,
    by: float,
) -> Scenario:
    before = value_of(symbol, problem, params, base)
    value = before + by
    if symbol in problem.sde.parameters and before and before * value <= 0:
        raise ValueError("a model may need its parameter's sign, as for a rate that feeds an end")
    if symbol not in problem.sde.state:
        params = {**params, symbol.name: value}
        return _with_sound_events(problem.sde, params, scenario(model, params, problem.x0)[0])
    start = base.x0.copy()
    start[problem.sde.state.index(symbol)] = value
    return _with_sound_events(problem.sde, params, scenario(model, params, start)[0])


def _with_sound_events(sde: SDE, params: Mapping[str, Any], moved: Scenario) -> Scenario:
    at = at_start(sde, params, moved.x0)
    for event in sde.events:
        limits = (
            e for e, _ in drawn(event.new_values).limits if e.free_symbols <= {*sde.parameters}
        )
        with np.errstate(all="ignore"):
            if any(at(e) < 0 for e in (sp.S(event.rate or 0), *limits)):
                raise ValueError("a rate or the parameter of a law would be out of its range")
    return moved


def _admissible(
    move: Callable[[float], Scenario], bump: float
) -> tuple[dict[int, float], dict[int, Scenario]] | None:
    """Weights and scenarios by multiple of a bump, which shrinks until some stencil fits."""
    for size, stencil in product((bump / 8**k for k in range(4)), _STENCILS):
        with suppress(ValueError):
            found = {k: move(k * size) for k in sorted({*stencil, *(2 * k for k in stencil)})}
            return {k: weight / size for k, weight in stencil.items()}, found
    return None


def bumped(
    problem: Problem,
    model: Model,
    params: Mapping[str, Any],
    base: Scenario,
    bumps: Mapping[sp.Symbol, float],
) -> tuple[Sequence[Scenario], Sequence[Difference]]:
    """Central differences, or one-sided ones where the other side is not allowed."""
    scenarios, differences = [base], []
    for symbol, bump in bumps.items():
        fitted = _admissible(partial(moved, problem, model, params, base, symbol), bump)
        if fitted is None:
            raise ValueError(
                f"{symbol} cannot move in either direction and stay admissible, so there is no "
                "derivative in it. Remove it from wrt"
            )
        weights, fresh = fitted
        index = {k: i for i, k in enumerate(fresh, len(scenarios))}
        scenarios += fresh.values()
        fine, coarse = ({index[m * k]: w / m for k, w in weights.items()} for m in (1, 2))
        differences.append(Difference(fine, coarse))
    return scenarios, differences
