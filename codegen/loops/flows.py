"""The flow of a field on arrays: in closed form if each entry moves alone, or by Runge–Kutta."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import sympy as sp

from ..flows.array_errors import array_rk4_error
from ..flows.entry_flows import entry_flow
from ..flows.runge_kutta import TABLEAUX, Tableau
from ..flows.solution import THETA, Unsolved
from ..model.arrays.entries import Array, Role
from ..model.arrays.fields import ArrayField
from ..model.arrays.system import ArraySystem
from ..model.errors import ModelError
from ..time_dependence.singular_times import STEP
from .calls import CallWriter, Computed, Values
from .scopes import KEEP, SHARE, Clamped, KeptDifference

Move = Callable[[Values], Values]

_MIDDLE = 0.5  # of the step: the time at which the noise is read


def stand_in(array: Array, what: str) -> Array:
    """An array for another value of a variable or a driver, such as that at a flow's start."""
    return Array(f"{array.name} {what}", array.shape, Role.PLACEHOLDER)


def within_ends(system: ArraySystem, x: Array, moved: sp.Expr, before: sp.Expr) -> sp.Expr:
    """A new value under the variable's boundary rule: it stops at an end, and stays if absorbed."""
    if x not in system.boundary:
        return moved
    low, high = system.domain[x]
    stopped = Clamped(moved, low, high)
    if system.boundary[x] == "reflect":
        return stopped
    ends = [
        (before, sp.Eq(before, end, evaluate=False)) for end in (low, high) if not end.is_infinite
    ]
    return sp.Piecewise(*ends, (stopped, True), evaluate=False)


class _Row(NamedTuple):
    """A stage as y = base + keep·(z − base) + share·V(z), where z is the stage before.

    The base is the start x, plus Σ weight·(stage − x) over any earlier stages.
    """

    at: float
    share: float
    keep: float
    weights: tuple[float, ...]


def _rows(tableau: Tableau) -> list[_Row]:
    """A tableau in terms of its stages and not their slopes, so that one loop takes any stage."""
    count = len(tableau.rows)
    matrix = np.array([[*row, *[0] * (count - len(row))] for row in tableau.rows])
    rows = []
    for s, row in enumerate(tableau.rows):
        weights = tuple(np.linalg.solve(matrix[:s, :s].T, row[:s]).round(14).tolist()) if s else ()
        at = sum(tableau.rows[s - 1]) if s else 0.0
        is_plain = not any(weights[:-1])
        keep = weights[-1] if weights and is_plain else 0.0
        rows.append(_Row(float(at), float(row[-1]), keep, () if is_plain else weights))
    return rows


@dataclass(frozen=True)
class ArrayFlow:
    """exp(θ·field). The drift's θ is a share of the step; a field of noise holds its increments."""

    system: ArraySystem
    name: str
    field: ArrayField
    is_drift: bool
    method: str  # "closed form", or one of the `flows` option's integrators, or "rk2"
    solution: Mapping[Array, sp.Expr] | None = None

    @property
    def title(self) -> str:
        return self.method if self.solution is not None else self.method.upper()

    @property
    def order(self) -> float:
        """Its order in its own time."""
        return (
            np.inf
            if self.solution is not None
            else 5
            if self.method == "rk4h"
            else int(self.method[2])
        )

    def over(self, writer: CallWriter, start: float = _MIDDLE, share: float = 1.0) -> Move:
        """The map that follows the field from `start` in the step, for a share of its time."""

        def move(values: Values) -> Values:
            writer.section = f"flow of {self.name}, by {self.title}"
            if self.solution is None:
                return {**values, **self._by_stages(writer, values, start, share)}
            theta = {THETA: SHARE * STEP if self.is_drift else sp.S.One}
            formulas = {
                x: within_ends(self.system, x, e.xreplace(theta), x.own)
                for x, e in self.solution.items()
            }
            purpose = f"The flow of {self.name}, in closed form."
            moved = writer.evaluate(
                self._stem, formulas, values, purpose, at=start, share=share * self.is_drift
            )
            return {**values, **moved}

        return move

    @property
    def _stem(self) -> str:
        return "drift" if self.is_drift else "noise"

    def _by_stages(
        self, writer: CallWriter, values: Values, start: float, share: float
    ) -> dict[Array, Computed]:
        bases = {x: stand_in(x, "base") for x in self.field}
        length = SHARE * STEP if self.is_drift else SHARE
        formulas = {
            x: within_ends(
                self.system,
                x,
                base.own + KEEP * (x.own - base.own) + length * self.field[x],
                base.own,
            )
            for x, base in bases.items()
        }
        stages = [{x: values[x] for x in self.field}]
        for row in _rows(TABLEAUX[self.method[:3]]):
            base = _blended(writer, stages, row.weights) if row.weights else stages[0]
            given = {**values, **stages[-1], **{bases[x]: value for x, value in base.items()}}
            at = start + row.at * share * self.is_drift
            purpose = f"A Runge-Kutta stage of {self.name}."
            stages.append(
                writer.evaluate(
                    self._stem,
                    formulas,
                    given,
                    purpose,
                    at=at,
                    share=row.share * share,
                    keep=row.keep,
                )
            )
        if self.method != "rk4h":
            return stages[-1]
        errors, ends = array_rk4_error(self.field), {x: stand_in(x, "by RK4") for x in self.field}
        corrected = {x: end.own + errors.get(x, 0) for x, end in ends.items()}
        given = {**values, **{ends[x]: value for x, value in stages[-1].items()}}
        return writer.evaluate("corrected", corrected, given, "RK4 plus h_V.", at=start)


def _blended(
    writer: CallWriter, stages: Sequence[Values], weights: Sequence[float]
) -> dict[Array, Computed]:
    """The start, plus each later stage's move times its weight."""
    formulas, given = {}, dict(stages[0])
    for x in stages[0]:
        others = [stand_in(x, f"stage {k + 2}") for k in range(len(weights))]
        pairs = zip(weights, others, strict=True)
        moves = (sp.Float(weight) * KeptDifference(y.own, x.own) for weight, y in pairs if weight)
        formulas[x] = x.own + sp.Add(*moves)
        given |= {y: stage[x] for y, stage in zip(others, stages[1:], strict=True)}
    return writer.evaluate("blend", formulas, given, "The earlier stages' share of the next.")


def flow_for(
    system: ArraySystem, name: str, field: ArrayField, is_drift: bool, flows: str
) -> ArrayFlow:
    """The flow that the `flows` option asks for. The drift needs no more than RK2."""
    numeric = "rk2" if is_drift else "rk4" if flows in ("auto", "exact") else flows
    flow = ArrayFlow(system, name, field, is_drift, numeric)
    if field and flows not in ("auto", "exact"):
        return flow
    found = entry_flow(field, system.domain, system.time if is_drift else None, is_drift)
    if not isinstance(found, Unsolved):
        return replace(flow, method="closed form", solution=found.values)
    if flows == "exact":
        raise ModelError(
            f'flows="exact", but the flow of {name} has no closed form: {found.reason}. Use '
            'flows="auto" to solve it by Runge-Kutta.'
        )
    return flow
