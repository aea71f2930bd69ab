"""The gaps from a state to the edges at which a model changes, which adaptive steps resolve."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations, islice

import sympy as sp

from ..model.marks import Mark
from ..program.graph import apply, select
from ..schemes.correlation import covariance
from ..steps.program import Program
from ..structure.structure import Structure
from ..symbolic.trees import symbols_in
from ..time_dependence.pieces import MIDSTEP
from ..time_dependence.singular_times import STEP
from .edges import edges_of

_MOST_SWITCHES = 64  # more, as in a network of rectifiers, would cost more than the step itself


def with_gaps(program: Program) -> Program:
    """Add the runtime's `gaps`, if the program's steps can adapt."""
    stage, graph = program.step.stage, program.valid.graph
    structure, sde = stage.structure, stage.sde
    if program.pricing.payoffs or not program.step.scheme.adapts:
        return program
    graph.section = "the gaps to ends, conditions and switches"
    state = stage.timed(dict(zip(sde.state, program.state, strict=True)), stage.t)
    value = stage.given({MIDSTEP: stage.t, STEP: graph.lift(0)}).at(state)
    edges = edges_of(structure, [event.when for event in sde.events if event.when is not None])
    gaps = [edge.level - edge.height for edge in edges]
    gaps += [x - end.at for x in structure.ruled for end in structure.finite_ends(x)]
    switches = islice(sp.utilities.iterables.uniq(_switches(structure)), _MOST_SWITCHES)
    rows = []
    for gap, is_switch in (dict.fromkeys(switches, 1) | dict.fromkeys(gaps, 0)).items():
        loads = value.loads(structure.noise_of(gap))
        variance = covariance(stage, loads, loads)
        rows += [value(gap), select(apply("finite", variance), variance, 0), graph.lift(is_switch)]
    return replace(program, indicators={**program.indicators, "gaps": rows})


def _switches(structure: Structure) -> Iterator[sp.Expr]:
    """What changes its sign where the drift, the noise or a rate takes another formula."""
    sde = structure.sde
    rates = (event.rate for event in sde.events if event.rate is not None)
    formulas = sp.Tuple(*sde.drift, *sde.diffusion.values(), *rates)
    for node in sp.ordered(formulas.atoms(sp.Rel, sp.Max, sp.Min, sp.Abs, sp.sign, sp.Heaviside)):
        is_unary = isinstance(node, sp.Abs | sp.sign | sp.Heaviside)
        for gap in node.args[:1] if is_unary else (a - b for a, b in combinations(node.args, 2)):
            if not (symbols_in(gap).isdisjoint(structure.flowing) or gap.has(Mark)):
                yield -gap if gap.could_extract_minus_sign() else gap
