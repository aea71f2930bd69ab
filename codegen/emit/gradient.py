"""Pathwise derivatives added to a program, as more carried numbers and more outputs."""

from collections.abc import Sequence
from dataclasses import replace

from ..program.graph import Level, Node, reachable
from ..program.tangent import tangents
from .program import Program, Slot


def with_gradient(program: Program, payoffs: int, inputs: Sequence[Node]) -> Program:
    """After the outputs come the derivatives of the last `payoffs` of them, input by input."""
    graph, slots, outputs = program.step.stage.graph, list(program.slots), list(program.outputs)
    zero, one = graph.lift(0), graph.lift(1)
    for wrt in inputs:
        firsts = tangents([slot.first for slot in program.slots], {wrt: one})
        seeds = {wrt: one} if wrt.level == Level.PARAMETER else {}
        moved = {
            slot.now for slot, first in zip(program.slots, firsts, strict=True) if first is not zero
        }
        carried = {
            now: graph.input(f"d {now.label}", Level.STATE)
            for now in _reached(program, moved | seeds.keys())
        }
        moves = tangents([slot.next for slot in program.slots], seeds | carried)
        for slot, first, move in zip(program.slots, firsts, moves, strict=True):
            if slot.now in carried:
                slots.append(Slot(carried[slot.now], first, move))
        outputs += tangents(program.outputs[-payoffs:], seeds | carried)
    return replace(program, slots=slots, outputs=outputs)


def _reached(program: Program, sources: set[Node]) -> list[Node]:
    """The slots that the sources can change, in any number of steps."""
    users: dict[Node, list[Node]] = {}
    for slot in program.slots:
        users.setdefault(slot.next, []).append(slot.now)
    for node in reachable(slot.next for slot in program.slots):
        for arg in node.args:
            users.setdefault(arg, []).append(node)
    changed = set(reachable(sources, lambda node: users.get(node, ())))
    return [slot.now for slot in program.slots if slot.now in changed]


def pruned(program: Program) -> Program:
    """Without the slots that nothing reads."""
    following = {slot.now: [slot.next] for slot in program.slots}
    roots = [*program.outputs, program.valid, program.near_edge, *program.jacobian]
    roots += [*program.readings, *program.running]
    used = set(reachable(roots, lambda node: following.get(node, node.args)))
    return replace(program, slots=[slot for slot in program.slots if slot.now in used])
