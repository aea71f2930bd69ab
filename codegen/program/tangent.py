"""Forward differentiation of a graph, by the rules in the table of operations."""

from collections.abc import Mapping, Sequence
from typing import Any

from .graph import Node
from .operations import OPERATIONS
from .traversal import reachable


def tangents(roots: Sequence[Node], seeds: Mapping[Node, Node]) -> list[Node]:
    """The roots' derivatives, given those of the inputs. It may raise `NoDerivative`."""
    if not roots:
        return []
    graph = roots[0].graph
    zero, found = graph.lift(0), dict[Node, Any](seeds)
    for node in reachable(roots):
        moves = [found.get(arg, zero) for arg in node.args]
        if node not in found and any(move is not zero for move in moves):
            graph.section = "derivatives"
            found[node] = OPERATIONS[node.op].tangent(node, *node.args, *moves)
    return [found.get(root, zero) for root in roots]
