"""One step of a model by a scheme, with its boundary laws and its checks, as a graph."""

from collections.abc import Sequence
from dataclasses import dataclass

import sympy as sp

from ..boundaries.linear_factors import beside_factors
from ..boundaries.pinning import pinned
from ..boundaries.poles import keeps_clear, stays_on_its_side
from ..program.graph import Graph, LoopLevel, Node
from ..schemes.flow import FieldFlow
from ..schemes.scheme import Scheme
from ..schemes.stage import Stage, State
from ..structure.structure import Structure
from ..time_dependence.pieces import MIDSTEP
from ..time_dependence.singular_times import STEP


@dataclass(frozen=True)
class Step:
    scheme: Scheme
    stage: Stage
    flows: Sequence[FieldFlow]
    before: State  # inputs
    after: State
    reported: State  # in terms of `before`: what the user sees of the carried state
    sound: Node  # what must hold beyond the reported state being in the domain
    near_edge: Node

    @property
    def holds(self) -> dict[sp.Symbol, Node]:
        """For each linear factor that is stepped apart, whether the others see it stand still."""
        if (holds := self.scheme.holds_factors) is None:
            return {}
        return dict.fromkeys(self.stage.structure.linear_factors.factors, holds(self.stage))

    @property
    def held(self) -> frozenset[sp.Symbol]:
        """The linear factors that the other coordinates always see as they were at its start."""
        return frozenset(y for y, holds in self.holds.items() if holds.is_constant(True))

    @property
    def has_differentiable_laws(self) -> bool:
        """Whether its only laws are those of square-root factors, which have derivatives."""
        structure = self.stage.structure
        return self.scheme.has_flows and not (
            structure.ruled or structure.fed_ends or structure.poles
        )


def build_step(
    structure: Structure, scheme: Scheme, flows: str, parameters: Sequence[sp.Symbol]
) -> Step:
    """One step of the scheme as a graph, with its boundary laws and its checks.

    `parameters` are the model's, and those of whatever else will share the graph.
    """
    scheme = scheme.for_model(structure) if scheme.for_model else scheme
    stage, state = _stage(structure, flows, parameters), structure.sde.state
    graph = stage.graph
    before = {x: graph.input(x.name, LoopLevel.STATE) for x in state}
    stepped = beside_factors(scheme, stage, stage.timed(before, stage.t))
    after = pinned(stage, structure.time_poles, before, {x: stepped.state[x] for x in state})
    graph.section = "whether the path is still valid"
    reported = scheme.seen(stage, before)
    sound = scheme.is_sound(stage, stage.timed(after, stage.t + stage.h))
    sound &= keeps_clear(stage, before, after) & stays_on_its_side(stage, reported, after)
    near_edge = graph.lift(stepped.near_edge)
    return Step(scheme, stage, stepped.flows, before, after, reported, sound, near_edge)


def _stage(structure: Structure, flows: str, parameters: Sequence[sp.Symbol]) -> Stage:
    graph, drivers = Graph(), range(1, len(structure.columns) + 1)
    constants = {p: graph.input(p.name, LoopLevel.PARAMETER) for p in parameters}
    t, h = graph.input("t", LoopLevel.TIME), graph.input("h", LoopLevel.STEP_SIZE)
    dW, second = (
        [graph.input(f"{s}{j}", LoopLevel.STATE) for j in drivers] for s in ("dW", "extra")
    )
    forward = graph.input("forward", LoopLevel.STATE, truth=True)
    constants |= {MIDSTEP: t + 0.5 * h, STEP: h}
    return Stage(structure, flows, constants, t, h, dW, forward, second)
