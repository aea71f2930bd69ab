"""The ways to follow a field for a given time: a closed form, or a Runge–Kutta method."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import sympy as sp

from ..flows.brackets import rk4_error_field
from ..flows.runge_kutta import TABLEAUX, Tableau
from ..flows.solution import THETA, Limit, Solution
from ..model.fields import Field
from ..program.graph import Node, override, select
from ..program.translate import Translator
from ..symbolic.trees import symbols_in
from .correlation import covariance
from .stage import Stage, State

Moved = dict[sp.Symbol, Node]


class Integrator(Protocol):
    @property
    def title(self) -> str:
        """Its name, for the reader of a module. Nothing is decided by it."""

    @property
    def order(self) -> float:
        """Its order in the flow's own time; infinite if it is exact."""

    @property
    def degree(self) -> int:
        """The degree of its Taylor polynomial for exp, or 0 if it is stable at any step."""

    def moved(self, stage: Stage, field: Field, x: State, theta: Node) -> Moved:
        """The field's coordinates after the time theta."""


@dataclass(frozen=True)
class RungeKutta:
    tableau: Tableau

    @property
    def title(self) -> str:
        return f"RK{self.order}"

    @property
    def order(self) -> int:
        return self.tableau.order

    @property
    def degree(self) -> int:
        return self.tableau.order

    def moved(self, stage: Stage, field: Field, x: State, theta: Node) -> Moved:
        point, slopes = {y: x[y] for y in field}, []
        for row in self.tableau.rows:
            slopes.append(stage.at({**x, **point}).field(field))
            scale = next(a for a in row if a)
            terms = [(a / scale, slope) for a, slope in zip(row, slopes, strict=True)]
            point = {
                y: x[y] + scale * theta * stage.graph.total(a * slope[y] for a, slope in terms)
                for y in field
            }
        return point


RK2, RK3, RK4, RK5 = (RungeKutta(TABLEAUX[f"rk{order}"]) for order in (2, 3, 4, 5))


class CorrectedRK4:
    """RK4 plus its leading error, h_V θ⁵."""

    title, order, degree = "RK4H", 5, 5

    def moved(self, stage: Stage, field: Field, x: State, theta: Node) -> Moved:
        moved = RK4.moved(stage, field, x, theta)
        value, fifth = stage.at(x), theta * theta * (theta * theta) * theta
        for y, error in rk4_error_field(field).items():
            moved[y] = moved[y] + value(error) * fifth
        return moved


INTEGRATORS: Mapping[str, Integrator] = {"rk3": RK3, "rk4": RK4, "rk5": RK5, "rk4h": CorrectedRK4()}
"""Those that the `flows` option can ask for."""


@dataclass(frozen=True)
class ClosedForm:
    solution: Solution
    is_brownian: bool  # so its time has either sign, and may overshoot an end
    title, order, degree = "closed form", math.inf, 0

    def moved(self, stage: Stage, field: Field, x: State, theta: Node) -> Moved:
        value = stage.at({**x, THETA: theta})
        moved = {y: value(self.solution.values[y]) for y in field}
        factors = {factor.coordinate for factor in stage.structure.factors}
        for limit in self.solution.limits:
            y = limit.coordinate
            if y not in factors:
                explodes = value(limit.explodes)
                past = select(explodes, select(x[y] < 0, -math.inf, math.inf), math.nan)
                if self.is_brownian:
                    turns = _turns_back(stage, y, x, value(limit.end), explodes)
                    past = select(turns, moved[y], past)
                moved = override(value(limit.margin) < 0, {y: past}, moved)
                through = _passes_through(field[y], limit, value)
                if not through.is_constant(False):
                    moved = override(through, RK4.moved(stage, field, x, theta), moved)
        return moved


def _passes_through(component: sp.Expr, limit: Limit, value: Translator) -> Node:
    """Whether the flow runs on through its limit, and is not mirrored.

    The flow of x^β does so with β = 0 given at run time.
    """
    powers = sorted(component.atoms(sp.Pow), key=sp.default_sort_key)
    flat = (value(p.exp).equals(0) for p in powers if limit.coordinate in symbols_in(p.base))
    return value.graph.any_of(flat) & (value(limit.margin) < 0)


def _turns_back(stage: Stage, y: sp.Symbol, x: State, end: Node, explodes: Node) -> Node:
    """Whether the solution comes back from where a Brownian flow has overshot.

    Then the mirrored flow is right, as it is for a Bessel process. At a finite end the
    Stratonovich drift must not push outwards; at infinity Khasminskii's test must pass.
    """
    structure = stage.structure
    near = stage.at({**x, y: end + 1e-9 * (x[y] - end)})
    inward = (x[y] - end) * near(structure.stratonovich_drift.get(y, sp.S.Zero)) >= 0
    far = stage.at({**x, y: 1e6 * x[y]})
    row = far.loads(structure.rows[y])
    held = 2e6 * x[y] * far(structure.drift_of(y)) <= covariance(stage, row, row)
    return (explodes & held) | (~explodes & inward)
