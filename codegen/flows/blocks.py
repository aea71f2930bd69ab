"""Strongly connected blocks of a dependency graph that may be huge, or infinite."""

from collections.abc import Callable, Hashable, Iterable
from typing import Generic, TypeVar

from .solution import NoClosedForm

Vertex = TypeVar("Vertex", bound=Hashable)


class Blocks(Generic[Vertex]):
    """Tarjan's algorithm, run on demand. It gives up when a chain exceeds `longest` nodes.

    A chain counts every node of each block on its way, so the limit bounds the blocks too.
    """

    def __init__(self, successors: Callable[[Vertex], Iterable[Vertex]], longest: int, excuse: str):
        self._successors = successors
        self._longest = longest
        self._excuse = excuse
        self._blocks: dict[Vertex, tuple[Vertex, ...]] = {}
        self._heights: dict[Vertex, int] = {}

    def __getitem__(self, node: Vertex) -> tuple[Vertex, ...]:
        if node not in self._blocks:
            self._visit(node, [])
        return self._blocks[node]

    def _visit(self, node: Vertex, open_nodes: list[Vertex]) -> int:
        position = lowest = len(open_nodes)
        if position == self._longest:
            raise NoClosedForm(self._excuse)
        open_nodes.append(node)
        for successor in self._successors(node):
            if successor in open_nodes:
                lowest = min(lowest, open_nodes.index(successor))
            elif successor not in self._blocks:
                lowest = min(lowest, self._visit(successor, open_nodes))
        if lowest == position:
            block = tuple(open_nodes[position:])
            del open_nodes[position:]
            below = (self._heights.get(s, 0) for member in block for s in self._successors(member))
            height = len(block) + max(below, default=0)
            if height > self._longest:
                raise NoClosedForm(self._excuse)
            self._blocks.update(dict.fromkeys(block, block))
            self._heights.update(dict.fromkeys(block, height))
        return lowest
