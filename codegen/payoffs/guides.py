"""What a filter reads, as Itô processes. They lead particles towards the readings."""

from collections.abc import Sequence
from dataclasses import replace

import sympy as sp

from ..model.request import GuidedReading
from ..model.sde import SDE
from ..program.graph import Node
from ..schemes.correlation import correlated, noise_by
from ..steps.program import Program
from ..structure.generator import Generator
from ..time_dependence.pieces import MIDSTEP
from ..time_dependence.singular_times import STEP


def with_guides(program: Program, readings: Sequence[GuidedReading]) -> Program:
    """Add the numbers of the runtime's `Guide` for each reading."""
    stage, graph = program.step.stage, program.valid.graph
    graph.section = "the guides to the readings"
    state = stage.timed(dict(zip(stage.sde.state, program.state, strict=True)), stage.t)
    value = stage.given({MIDSTEP: stage.t, STEP: graph.lift(0)}).at(state)
    drivers = range(len(stage.dW))
    units = [correlated(stage, [graph.lift(int(i == j)) for i in drivers]) for j in drivers]
    nodes: list[Node] = []
    for formula, noise, _, variable in readings:
        loads = {j: value(g) for j, g in stage.structure.noise_of(formula).items()}
        nodes += map(value, (formula, Generator(stage.sde).drift(formula), noise))
        nodes += map(value, _walls(stage.sde, formula, variable))
        nodes += (noise_by(stage, loads, unit) for unit in units)
    return replace(program, indicators={**program.indicators, "guides": nodes})


def _walls(sde: SDE, formula: sp.Expr, variable: int) -> list[sp.Expr]:
    """The formula at the two ends of the bounded variable that it reads, or else inf.

    For an exact reading only ends that reflect count, as they add images to its density.
    """
    x = next((x for x in sde.boundary if formula.has(x)), None)
    if x is None or (variable >= 0 and sde.boundary[x] != "reflect"):
        return [sp.oo, sp.oo]
    return [
        wall if (wall := formula.subs(x, end)).is_finite is not False else sp.oo
        for end in sde.domain[x]
    ]
