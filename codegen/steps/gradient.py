"""Pathwise derivatives added to a program, as more carried numbers and more outputs."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import sympy as sp

from ..model.fields import symbols_in
from ..program.graph import Node, Pace
from ..program.slopes import NoDerivative
from ..program.tangent import tangents
from ..program.traversal import reachable
from ..symbolic.discontinuities import find_discontinuity
from .program import Program, Slopes, Slot


def with_gradient(programs: Sequence[Program], wrt: Sequence[sp.Symbol]) -> Sequence[Program]:
    """Derivatives are compiled in only where they are right, for every one of the programs."""
    for x in wrt:
        if all(_is_pathwise(program, x) for program in programs):
            with suppress(NoDerivative):
                programs = [replace(p, slopes=[*p.slopes, _slopes(p, x)]) for p in programs]
    return programs


def _is_pathwise(program: Program, x: sp.Symbol) -> bool:
    """Whether x reaches the payoffs through the step alone, and without a discontinuity."""
    structure, sde = program.step.stage.structure, program.step.stage.sde
    if not (program.pricing.pathwise and structure.is_smooth) or structure.absorbed:
        return False
    if sde.events and (structure.has_edges or sde.boundary or structure.moves_jumps(x)):
        return False
    ends = [end for pair in sde.domain.values() for end in pair]
    coefficients = {*sde.drift, *sde.diffusion.values(), *sde.correlation.values()}
    if x in symbols_in(sp.Tuple(*sde.x0.values(), *ends)):
        return False
    return not any(find_discontinuity(c, [x], sde.domain) for c in coefficients)


def _slopes(program: Program, x: sp.Symbol) -> Slopes:
    stage, slots = program.step.stage, program.slots
    wrt, zero, one = {**stage.constants, **program.step.before}[x], *map(stage.graph.lift, (0, 1))
    firsts = tangents([slot.first for slot in slots], {wrt: one})
    seeds = {wrt: one} if wrt.pace == Pace.PARAMETER else {}
    moved = {slot.now for slot, first in zip(slots, firsts, strict=True) if first is not zero}
    carried = {
        now: stage.graph.input(f"d {now.label}", Pace.STATE)
        for now in _reached(program, moved | seeds.keys())
    }
    moves = tangents([slot.next for slot in slots], seeds | carried)
    jumps = tangents([slot.after_event for slot in slots], seeds | carried)
    rows = zip(slots, firsts, moves, jumps, strict=True)
    added = [Slot(carried[slot.now], *values) for slot, *values in rows if slot.now in carried]
    return Slopes(x, added, tangents(program.pricing.payoffs, seeds | carried))


def _reached(program: Program, sources: set[Node]) -> list[Node]:
    """The slots that the sources can change, in any number of steps."""
    users: dict[Node, list[Node]] = {}
    for slot in program.slots:
        for following in (slot.next, slot.after_event):
            users.setdefault(following, []).append(slot.now)
    for node in reachable(list(users)):
        for arg in node.args:
            users.setdefault(arg, []).append(node)
    changed = set(reachable(sources, lambda node: users.get(node, ())))
    return [slot.now for slot in program.slots if slot.now in changed]
