"""Walking a graph, and rebuilding parts of it."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .graph import Node, Operand


def reachable(
    roots: Iterable[Node], edges: Callable[[Node], Iterable[Node]] = operator.attrgetter("args")
) -> list[Node]:
    """The roots and all that they use, each after its arguments."""
    seen, stack = set(), list(roots)
    while stack:
        if (node := stack.pop()) not in seen:
            seen.add(node)
            stack.extend(edges(node))
    return sorted(seen, key=lambda node: node.serial)


def substitute(roots: Sequence[Node], replacements: Mapping[Node, Node]) -> list[Node]:
    new = dict(replacements)
    for node in reachable(roots):
        if node not in new and any(arg in new for arg in node.args):
            new[node] = rebuilt(node, node.op, *(new.get(arg, arg) for arg in node.args))
    return [new.get(root, root) for root in roots]


def rebuilt(node: Node, op: str, *args: Operand) -> Node:
    """A node that takes the place of another in the printed program."""
    graph = node.graph
    graph.section, graph.place = node.section, node.place
    result = graph.apply(op, *args, value=node.value)
    result.label, graph.place = result.label or node.label, 0
    return result
