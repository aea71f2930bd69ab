"""A program's three functions, run backwards, for the derivatives in many variables at once.

They pass on one list of numbers: the adjoint of each slot that moves, then a sum for each variable.
"""

from collections.abc import Collection, Sequence

import sympy as sp

from ..model.request import Variable
from ..model.tables import Table
from ..program.adjoint import adjoints, moved_by
from ..program.graph import LoopLevel, Node, select
from ..program.operations import Kind
from ..program.schedule import always_needed
from ..program.traversal import reachable, substitute
from .program import Program, Reversed, Slot

_STORING = 10  # operations that it costs to put a number on the tape and read it back


def input_of(program: Program, x: sp.Symbol) -> Node:
    return {**program.step.stage.constants, **program.step.before}[x]


def moving_slots(program: Program, variables: Collection[Variable]) -> list[Slot]:
    """The slots that depend on the variables, after any number of steps."""
    inputs, tables = _sources(program, variables)
    started = moved_by([slot.first for slot in program.slots], inputs, tables)
    moved = {slot.now for slot in program.slots if slot.first in started}
    moved |= {node for node in inputs if node.loop_level == LoopLevel.PARAMETER}
    following = [node for slot in program.slots for node in (slot.next, slot.after_event)]
    while True:
        reached = moved_by(following, moved, tables)
        found = [s for s in program.slots if not reached.isdisjoint((s.now, s.next, s.after_event))]
        if moved.issuperset(nows := [slot.now for slot in found]):
            return found
        moved.update(nows)


def step_cost(program: Program, variables: Collection[Variable]) -> int:
    """The operations in the part of a step that depends on the variables."""
    (inputs, tables), slots = _sources(program, variables), moving_slots(program, variables)
    moved = moved_by([slot.next for slot in slots], [*inputs, *(s.now for s in slots)], tables)
    return sum(node.cost for node in moved if node.loop_level == LoopLevel.STATE)


def _sources(program: Program, variables: Collection[Variable]) -> tuple[list[Node], list[str]]:
    inputs = [input_of(program, x) for x in variables if not isinstance(x, Table)]
    return inputs, [x.name for x in variables if isinstance(x, Table)]


def _is_worth_keeping(node: Node) -> bool:
    return node.loop_level == LoopLevel.STATE and node.kind is Kind.REAL and node.cost > _STORING


def reversed_program(program: Program, variables: Sequence[Variable]) -> Reversed:
    graph, slots = program.valid.graph, moving_slots(program, variables)
    (inputs, tables), zero = _sources(program, variables), graph.lift(0)
    parameters = [node for node in inputs if node.loop_level == LoopLevel.PARAMETER]
    targets = [x.name if isinstance(x, Table) else input_of(program, x) for x in variables]
    bars = [graph.input(f"{slot.now.label} bar", LoopLevel.STATE) for slot in slots]
    sums = [graph.input(f"d {x.name}", LoopLevel.STATE) for x in variables]
    weights = [graph.input("weight", LoopLevel.STATE) for _ in program.pricing.payoffs]

    def back(roots: Sequence[Node], seeds: Sequence[Node], so_far: Sequence[Node]) -> list[Node]:
        sources = [*parameters, *(slot.now for slot in slots)]
        found = adjoints(list(zip(roots, seeds, strict=True)), sources, tables)
        earlier = [found.pop(slot.now, zero) for slot in slots]
        return earlier + [a + found.get(x, zero) for a, x in zip(so_far, targets, strict=True)]

    runs = program.pricing.running or graph.lift(True)  # a path that has stopped keeps its numbers
    at_start = adjoints(
        [(s.first, bar) for s, bar in zip(slots, bars, strict=True)], inputs, tables
    )
    following = [select(runs, slot.next, slot.now) for slot in slots]
    step = back(following, bars, sums)
    costly = [node for node in reachable(following, always_needed) if _is_worth_keeping(node)]
    kept = {node: graph.input("kept", LoopLevel.STATE) for node in costly}
    step = substitute(step, kept)
    read = set(reachable(step))
    return Reversed(
        variables=variables,
        weights=weights,
        inputs=[*bars, *sums],
        kept=[Slot(now, zero, node) for node, now in kept.items() if now in read],
        finish=back(program.pricing.payoffs, weights, [zero] * len(sums)),
        step=step,
        start=[total + at_start.get(x, zero) for total, x in zip(sums, targets, strict=True)],
    )
