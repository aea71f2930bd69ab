"""A program's results as a function of one entry of a strip, which a kernel calls in a loop."""

from collections.abc import Sequence
from dataclasses import replace

import sympy as sp

from ..program.graph import LoopLevel
from ..program.traversal import reachable, substitute
from .program import Looped, Program


def with_loop(program: Program, looped: Sequence[sp.Symbol], dates: Sequence[sp.Symbol]) -> Program:
    """The program whose results take these parameters as inputs. Only the dates reach its step."""
    if not looped:
        return program
    graph, constants = program.valid.graph, program.step.stage.constants
    entry = {constants[x]: graph.input(x.name, LoopLevel.STATE) for x in looped}
    moves = [(slot.first, slot.next, slot.after_event) for slot in program.carried]
    unread = {constants[x] for x in looped if x not in dates}
    assert unread.isdisjoint(reachable(node for each in moves for node in each))
    recorded = [
        (row, k)
        for row, read in enumerate(map(set, map(reachable, moves)) if dates else ())
        for k, date in enumerate(dates)
        if constants[date] in read
    ]
    results = substitute(program.results, entry)
    return replace(program, looped=Looped(list(entry.values()), results, recorded))
