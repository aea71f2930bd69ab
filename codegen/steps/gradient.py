"""Pathwise derivatives added to a program: forward as more carried numbers, or in reverse."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import sympy as sp

from ..model.request import Variable
from ..model.tables import Table
from ..program.graph import LoopLevel
from ..program.schedule import usual_cost
from ..program.tangent import tangents
from ..program.tangent_rules import NoDerivative
from ..symbolic.discontinuities import find_discontinuity
from ..symbolic.trees import symbols_in
from .program import Program, Slot, Tangents
from .reverse import input_of, moving_slots, reversed_program, step_cost

_FEWEST_REVERSED = 5  # symbols: with fewer, the longer kernel takes more to compile than it saves


def with_gradient(
    programs: Sequence[Program], wrt: Sequence[Variable], may_reverse: bool = True
) -> Sequence[Program]:
    """The programs with pathwise derivatives in those of `wrt` for which all of them are right."""
    gathered = frozenset().union(*(program.gathered for program in programs))
    wrt = [x for x in wrt if x.name not in gathered]
    wrt = [x for x in wrt if all(_is_pathwise(program, x) for program in programs)]
    tables = [x for x in wrt if isinstance(x, Table)]
    is_one_call = not any(program.landing or program.indicators for program in programs)  # a step
    if may_reverse and is_one_call:
        for chosen in (wrt, tables) if tables else [wrt] * _reverse_is_cheaper(programs[0], wrt):
            with suppress(NoDerivative):
                programs = [replace(p, reverse=reversed_program(p, chosen)) for p in programs]
                wrt = [x for x in wrt if x not in chosen]
                break
    for x in (x for x in wrt if x not in tables):
        with suppress(NoDerivative):
            programs = [replace(p, tangents=[*p.tangents, _tangents_in(p, x)]) for p in programs]
    return programs


def _reverse_is_cheaper(program: Program, wrt: Sequence[Variable]) -> bool:
    """Whether adjoints cost less than tangents.

    Forward takes a pass for each symbol. Reverse takes the step and one for each payoff.
    """
    if len(wrt) < _FEWEST_REVERSED:
        return False
    again = usual_cost([slot.next for slot in program.slots]) + len(program.slots)
    reverse = len(program.pricing.payoffs) * (again + 2 * step_cost(program, wrt))
    return reverse < sum(step_cost(program, [x]) for x in wrt)


def _is_pathwise(program: Program, x: Variable) -> bool:
    """Whether x reaches the payoffs through the step alone, and without a discontinuity."""
    structure, sde = program.step.stage.structure, program.step.stage.sde
    if not program.pricing.continuous or structure.absorbed:
        return False
    if not (
        structure.is_smooth if program.step.scheme.reads_derivatives else structure.is_ito_smooth
    ):
        return False
    if isinstance(x, Table):
        return True
    if sde.events and (structure.has_edges or sde.boundary or structure.moves_jumps(x)):
        return False
    ends = [end for pair in sde.domain.values() for end in pair]
    coefficients = {*sde.drift, *sde.diffusion.values(), *sde.correlation.values()}
    if x in symbols_in(sp.Tuple(*sde.x0.values(), *ends, *program.times)):
        return False
    return not any(find_discontinuity(c, [x], sde.domain) for c in coefficients)


def _tangents_in(program: Program, x: sp.Symbol) -> Tangents:
    graph, wrt, slots = program.valid.graph, input_of(program, x), moving_slots(program, [x])
    seeds = {wrt: graph.lift(1)} if wrt.loop_level == LoopLevel.PARAMETER else {}
    carried = {slot.now: graph.input(f"d {slot.now.label}", LoopLevel.STATE) for slot in slots}
    firsts = tangents([slot.first for slot in slots], {wrt: graph.lift(1)})
    moves = tangents([slot.next for slot in slots], seeds | carried)
    jumps = tangents([slot.after_event for slot in slots], seeds | carried)
    added = list(map(Slot, carried.values(), firsts, moves, jumps))
    return Tangents(x, added, tangents(program.pricing.payoffs, seeds | carried))
