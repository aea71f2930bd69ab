"""Where and in what order a graph's nodes are computed. Printing only follows it."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass

from .graph import LoopLevel, Node
from .traversal import reachable


@dataclass(frozen=True)
class Branch:
    """Overrides that share a condition, and what only their rare side needs."""

    members: Sequence[Node]
    rare: Schedule

    @property
    def condition(self) -> Node:
        return self.members[0].args[0]

    @property
    def usual(self) -> list[Node]:
        return [member.args[2] for member in self.members]


@dataclass(frozen=True)
class Schedule:
    statements: Sequence[Node | Branch]
    results: Sequence[Node]
    shared: Collection[Node]  # results, and the nodes that are used more than once


def frontier(roots: Iterable[Node], loop_levels: Collection[LoopLevel]) -> list[Node]:
    """The nodes to hoist: those at these loop levels that inner nodes, or the roots, use."""
    top = max(loop_levels)
    nodes = reachable(roots, lambda node: node.args if node.loop_level > top else ())
    return [node for node in nodes if node.loop_level in loop_levels and node.op != "constant"]


def always_needed(node: Node) -> Sequence[Node]:
    """Its arguments, but for the rare side of an override."""
    if node.op == "override":
        condition, _, usual = node.args
        return condition, usual
    return node.args


def usual_cost(roots: Sequence[Node]) -> int:
    """The operations in a step that takes no rare branch, counting those within functions."""
    return sum(
        node.cost for node in reachable(roots, always_needed) if node.loop_level == LoopLevel.STATE
    )


def schedule(roots: Sequence[Node], known: Collection[Node]) -> Schedule:
    """The statements that the roots need beyond the `known` nodes.

    They are in the order of their places if possible.
    """

    def unknown(nodes: Iterable[Node]) -> list[Node]:
        return [node for node in nodes if node not in known and node.op != "constant"]

    every = reachable(unknown(roots), lambda node: unknown(node.args))
    uses = Counter(arg for node in every for arg in node.args)
    here = reachable(unknown(roots), lambda node: unknown(always_needed(node)))
    members, groups = set(here), dict[tuple[int, Node], list[Node]]()
    for node in here:
        if node.op == "override":
            groups.setdefault((node.value, node.args[0]), []).append(node)

    def needs(node: Node) -> list[Node]:
        if node.op != "override":
            return unknown(node.args)
        args = unknown(arg for m in groups[node.value, node.args[0]] for arg in m.args)
        inner = reachable(args, lambda n: [] if n in members else unknown(n.args))
        return [n for n in inner if n in members]

    statements: list[Node | Branch] = []
    done, stack = set(known), sorted(here, key=lambda node: node.place)[::-1]
    while stack:
        if (node := stack[-1]) in done:
            stack.pop()
        elif waiting := [arg for arg in needs(node) if arg not in done]:
            stack.extend(reversed(waiting))
        elif node.op == "override":
            group = groups[node.value, node.args[0]]
            statements.append(Branch(group, schedule([m.args[1] for m in group], done)))
            done.update(group)
        else:
            statements.append(node)
            done.add(node)
    return Schedule(statements, roots, {*roots, *(node for node in every if uses[node] > 1)})
