"""Flows as maps of the state, and their composition."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Flag, auto

import sympy as sp

from ..flows.solution import Solution
from ..flows.solve import solve_flow
from ..model.errors import ModelError
from ..model.fields import Field, with_time
from ..program.graph import Node, select
from ..program.schedule import usual_cost
from .integrators import INTEGRATORS, RK2, RK4, ClosedForm, Integrator
from .stage import Stage, State

FLOW_CHOICES = ("auto", "exact", *INTEGRATORS)

# Operations that must be saved before three flows in a row beat two pairs side by side.
_WORTH_WAITING = 40
_ROUNDING = 4e-15  # of an end: the dozen or two ulp that a closed form can lose

Map = Callable[[State], State]


class FieldPart(Flag):
    """What of the model a field holds. With the drift it moves time too."""

    DRIFT = auto()
    NOISE = auto()
    TIMELESS = auto()  # a drift that is read at one time

    @property
    def moves_time(self) -> bool:
        return FieldPart.DRIFT in self and FieldPart.TIMELESS not in self


@dataclass(frozen=True)
class FieldFlow:
    """exp(θ·field), or what stands in for it."""

    stage: Stage
    name: str
    field: Field
    part: FieldPart
    integrator: Integrator

    @property
    def is_exact(self) -> bool:
        return self.integrator.order == math.inf

    def over(self, theta: Node) -> Map:
        def move(x: State) -> State:
            stage, time = self.stage, self.stage.sde.time
            stage.graph.section = f"{self.name}, by {self.integrator.title}"
            moved = self.integrator.moved(stage, self.field, x, theta)
            moved = {y: _rounded_in(stage, y, node) for y, node in moved.items()}
            if time is not None:
                moved[time] = x[time] + theta if self.part.moves_time else x[time]
            for y, node in moved.items():
                node.label = node.label or y.name
            return {**x, **moved}

        return move


def _rounded_in(stage: Stage, y: sp.Symbol, value: Node) -> Node:
    """The value, put on an end of the domain if it is past that by rounding alone.

    A flow that tends to an end other than 0 may round just past it.
    """
    for at, inward in zip(stage.sde.domain.get(y, ()), (1, -1), strict=False):
        if at != 0 and not at.is_infinite:
            end = stage.at({})(at)
            past = inward * (end - value)
            value = select((past > 0) & (past <= _ROUNDING * abs(end)), end, value)
    return value


def flow_of(
    stage: Stage,
    name: str,
    field: Field,
    part: FieldPart = FieldPart.NOISE,
    numeric: Integrator = RK4,
) -> FieldFlow:
    """The flow that the `flows` option asks for; `numeric` serves where none is solved.

    The option names an integrator for the noise. The drift alone needs no more than `numeric`.
    """
    forward = FieldPart.DRIFT in part
    if part.moves_time:
        field = with_time(field, stage.sde.time)
    if field and stage.flows in INTEGRATORS:
        chosen = INTEGRATORS[stage.flows] if FieldPart.NOISE in part else numeric
        return FieldFlow(stage, name, field, part, chosen)
    found = solve_flow(field, stage.sde.domain, forward=forward)
    if isinstance(found, Solution):
        return FieldFlow(stage, name, field, part, ClosedForm(found, is_brownian=not forward))
    if stage.flows == "exact":
        raise ModelError(
            f'flows="exact", but the {name} has no closed form: {found.reason}. '
            'Use flows="auto" to solve it by Runge-Kutta.'
        )
    return FieldFlow(stage, name, field, part, numeric)


def drift_flow(stage: Stage) -> FieldFlow:
    return flow_of(
        stage, "flow of the drift", stage.structure.stratonovich_drift, FieldPart.DRIFT, RK2
    )


def compose(*maps: Map) -> Map:
    """The maps in the order in which they are applied."""

    def composed(x: State) -> State:
        for move in maps:
            x = move(x)
        return x

    return composed


def either_order(forward: Node, maps: Sequence[Map]) -> Map:
    """The map by which each lane takes these forwards or backwards.

    What the two orders share is done once. Of two maps A and B, the dearer can be done just once: B
    for some lanes, A, B for the others.
    """

    def chosen(x: State) -> State:
        both = _picked(forward, compose(*maps)(x), compose(*reversed(maps))(x))
        if len(maps) != 2:
            return both
        first, second = maps
        alone = [_cost_from(x, move(x)) for move in maps]
        if _cost_from(x, both) - sum(alone) - min(alone) < _WORTH_WAITING:
            return both
        if alone[0] >= alone[1]:
            middle = first(_picked(forward, x, second(x)))
            return _picked(forward, second(middle), middle)
        middle = second(_picked(forward, first(x), x))
        return _picked(forward, middle, first(middle))

    return chosen


def _picked(condition: Node, one: State, other: State) -> State:
    condition.graph.section = "the order that eta picks"
    result = {y: select(condition, one[y], other[y]) for y in one}
    for y, node in result.items():
        node.label = node.label or y.name
    return result


def _cost_from(before: State, after: State) -> int:
    return usual_cost([*after.values(), *before.values()]) - usual_cost(list(before.values()))
