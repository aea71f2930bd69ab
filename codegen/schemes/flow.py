"""Flows as maps of the state, in closed form or by Runge–Kutta, and their composition."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import sympy as sp

from ..analysis.boundaries import noise_rows, square_root_factors
from ..analysis.calculus import ito_drift, rk4_error_field, stratonovich_drift
from ..flows.runge_kutta import TABLEAUX, Tableau
from ..flows.solution import THETA, Limit, Solution
from ..flows.solve import solve_flow
from ..model.errors import ModelError
from ..model.fields import Field, symbols_in
from ..program.graph import Node, override, select
from ..program.translate import Translator
from .correlation import covariance
from .stage import Stage, State

FLOW_CHOICES = ("auto", "exact", "rk3", "rk4", "rk5", "rk4h")
CLOSED = "closed form"

Map = Callable[[State], State]


@dataclass(frozen=True)
class Flow:
    """exp(θ·field), or what stands in for it. `clock` is 1 if it moves time too."""

    stage: Stage
    name: str
    field: Field
    method: Solution | str
    clock: int = 0

    def over(self, theta: Node) -> Map:
        def move(x: State) -> State:
            stage, time = self.stage, self.stage.sde.time
            stage.graph.section = f"{self.name}, by {stage.methods[self.name]}"
            if isinstance(self.method, Solution):
                moved = self._closed_form(self.method, x, theta)
            else:
                moved = _runge_kutta(TABLEAUX[self.method[:3]], stage, self.field, x, theta)
            if self.method == "rk4h":
                value, fifth = stage.at(x), theta * theta * (theta * theta) * theta
                for y, error in rk4_error_field(self.field).items():
                    moved[y] = moved[y] + value(error) * fifth
            moved = {y: _rounded_in(stage, y, node) for y, node in moved.items()}
            if time is not None:
                moved[time] = x[time] + self.clock * theta
            for y, node in moved.items():
                node.label = node.label or y.name
            return {**x, **moved}

        return move

    def _closed_form(self, solution: Solution, x: State, theta: Node) -> dict[sp.Symbol, Node]:
        value = self.stage.at({**x, THETA: theta})
        moved = {y: value(solution.values[y]) for y in self.field}
        factors = {factor.coordinate for factor in square_root_factors(self.stage.sde)}
        for limit in solution.limits:
            y = limit.coordinate
            if y not in factors:
                explodes = value(limit.explodes)
                past = select(explodes, select(x[y] < 0, -math.inf, math.inf), math.nan)
                if not self.clock:
                    past = select(
                        self._turns_back(y, x, value(limit.end), explodes), moved[y], past
                    )
                moved = override(value(limit.margin) < 0, {y: past}, moved)
                through = self._passes_through(limit, value)
                if not through.is_constant(False):
                    numeric = _runge_kutta(TABLEAUX["rk4"], self.stage, self.field, x, theta)
                    moved = override(through, numeric, moved)
        return moved

    def _passes_through(self, limit: Limit, value: Translator) -> Node:
        """With β = 0 given at run time, the flow of x^β runs on through 0 and is not mirrored."""
        y = limit.coordinate
        powers = sorted(self.field[y].atoms(sp.Pow), key=sp.default_sort_key)
        flat = (value(p.exp).equals(0) for p in powers if y in symbols_in(p.base))
        return self.stage.graph.any_of(flat) & (value(limit.margin) < 0)

    def _turns_back(self, y: sp.Symbol, x: State, end: Node, explodes: Node) -> Node:
        """Whether the solution comes back from where this Brownian flow has overshot.

        Then the mirrored flow is right, as it is for a Bessel process. At a finite end the
        Stratonovich drift must not push outwards; at infinity Khasminskii's test must pass.
        """
        stage, sde = self.stage, self.stage.sde
        near = stage.at({**x, y: end + 1e-9 * (x[y] - end)})
        inward = (x[y] - end) * near(stratonovich_drift(sde).get(y, sp.S.Zero)) >= 0
        far = stage.at({**x, y: 1e6 * x[y]})
        row = {m: far(value) for m, value in noise_rows(sde)[y].items()}
        held = 2e6 * x[y] * far(ito_drift(sde).get(y, sp.S.Zero)) <= covariance(stage, row, row)
        return (explodes & held) | (~explodes & inward)


def _rounded_in(stage: Stage, y: sp.Symbol, value: Node) -> Node:
    """A flow that tends to an end other than 0 may round just past it."""
    for at, inward in zip(stage.sde.domain.get(y, ()), (1, -1), strict=False):
        if at != 0 and not at.is_infinite:
            end = stage.at({})(at)
            past = inward * (end - value)
            value = select((past > 0) & (past <= 4e-15 * abs(end)), end, value)
    return value


def _runge_kutta(
    tableau: Tableau, stage: Stage, field: Field, x: State, theta: Node
) -> dict[sp.Symbol, Node]:
    point, slopes = {y: x[y] for y in field}, []
    for row in tableau.rows:
        value = stage.at({**x, **point})
        slopes.append({y: value(component) for y, component in field.items()})
        scale = next(a for a in row if a)
        terms = [(a / scale, slope) for a, slope in zip(row, slopes, strict=True)]
        point = {
            y: x[y] + scale * theta * stage.graph.total(a * slope[y] for a, slope in terms)
            for y in field
        }
    return point


def flow_of(stage: Stage, name: str, field: Field, numeric: str = "rk4", clock: int = 0) -> Flow:
    """The flow that the `flows` option asks for; `numeric` is the method where none is solved."""
    time = stage.sde.time
    if clock and time and any(time in symbols_in(value) for value in field.values()):
        field = {**field, time: sp.S.One}
    method: Solution | str = numeric if numeric == "rk2" else stage.flows
    if stage.flows in ("auto", "exact") or not field:
        found = solve_flow(field, stage.sde.domain, forward=clock == 1)
        if stage.flows == "exact" and not isinstance(found, Solution):
            raise ModelError(
                f'flows="exact", but the {name} has no closed form: {found.reason}. '
                'Use flows="auto" to solve it by Runge-Kutta.'
            )
        method = found if isinstance(found, Solution) else numeric
    stage.methods[name] = CLOSED if isinstance(method, Solution) else method.upper()
    return Flow(stage, name, field, method, clock)


DRIFT = "flow of the drift"


def drift_flow(stage: Stage) -> Flow:
    return flow_of(stage, DRIFT, stratonovich_drift(stage.sde), "rk2", clock=1)


def numeric_drift(stage: Stage, substeps: float = 2) -> tuple[Field, int, float] | None:
    return None if stage.methods[DRIFT] == CLOSED else (stratonovich_drift(stage.sde), 2, substeps)


def order_of_flows(stage: Stage) -> float:
    """The order, strong and weak, of the error that numeric flows add."""
    methods = set(stage.methods.values())
    return 1 if "RK3" in methods else math.inf if methods <= {CLOSED} else 2


def compose(*maps: Map) -> Map:
    """The maps in the order in which they are applied."""

    def composed(x: State) -> State:
        for move in maps:
            x = move(x)
        return x

    return composed


def either_order(forward: Node, maps: Sequence[Map]) -> Map:
    """Each lane takes the maps forwards or backwards. What the two orders share is done once."""

    def chosen(x: State) -> State:
        one, other = compose(*maps)(x), compose(*reversed(maps))(x)
        forward.graph.section = "the order that eta picks"
        result = {y: select(forward, one[y], other[y]) for y in x}
        for y, node in result.items():
            node.label = node.label or y.name
        return result

    return chosen
