"""A step whose tables are read through cursors, which keep their cells from reading to reading.

This comes after differentiation, so a cursor needs no derivative.
"""

from collections.abc import Sequence

from .graph import LoopLevel, Node
from .traversal import reachable, rebuilt
from .values import TableSite


def with_cursors(roots: Sequence[Node]) -> list[Node]:
    """The roots, with the lookups of a table at each point made one reading of a cursor."""
    nodes, reads = reachable(roots), dict[tuple[str | Node, ...], list[Node]]()
    for node in nodes:
        if node.op == "lookup" and node.loop_level >= LoopLevel.TIME:
            reads.setdefault((node.value.table, *node.args), []).append(node)
    new: dict[Node, Node] = {}
    for node in nodes:
        graph, args = node.graph, [new.get(arg, arg) for arg in node.args]
        if node.op == "lookup" and (together := reads.get((node.value.table, *node.args))):
            first, orders = together[0], tuple(each.value.orders for each in together)
            graph.section, graph.place = first.section, first.place
            cursor = graph.apply("cursor", value=TableSite.of(first.value))
            cursor.label = first.value.table
            reading = graph.apply("reading", cursor, *args, value=orders)
            graph.section, graph.place = node.section, node.place
            new[node] = reading[together.index(node)]
            new[node].label, graph.place = node.label, 0
        elif any(arg in new for arg in node.args):
            new[node] = rebuilt(node, node.op, *args)
    return [new.get(root, root) for root in roots]
