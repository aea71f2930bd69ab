"""A loop over entries: its body, the arrays that it reads, and how its lanes may be filled."""

from collections.abc import Sequence
from dataclasses import dataclass

import sympy as sp

from ..model.arrays.entries import (
    Array,
    Entry,
    Index,
    Role,
    Sizes,
    axes_for,
    indices_in,
    sources_of,
)
from ..program.graph import Node
from ..runtime.arrays.extents import ENTRY_LANES
from .scopes import InnerSum, LinkMatrix, Scope

_LONG_BODY = 400  # operations, beyond which a vector of half the width fills the registers


def lane_axis(shape: Sizes) -> int:
    """The axis across which a vector's lanes run: the last, unless that would leave most idle."""

    def length(axis: int) -> int:
        size = shape[axis]
        return min(int(size), ENTRY_LANES) if size is not None and size.is_Integer else ENTRY_LANES

    return max(range(-1, -len(shape) - 1, -1), key=length, default=-1)


@dataclass(frozen=True, eq=False)
class EntryLoop:
    """A scope, for each entry of a shape."""

    name: str
    shape: Sizes
    scope: Scope
    outputs: Sequence[str]  # a name for each result
    purpose: str = ""

    @property
    def axes(self) -> tuple[Index, ...]:
        return axes_for(self.shape)

    @property
    def lane_index(self) -> Index | None:
        return self.axes[lane_axis(self.shape)] if self.shape else None

    @property
    def arguments(self) -> list[Array]:
        """The arrays that it is called with. It reads the parameters by itself."""
        arrays = dict.fromkeys(entry.array for entry in self.scope.reads)
        return [array for array in arrays if array.role is not Role.PARAMETER]

    @property
    def linked(self) -> LinkMatrix | None:
        """The matrix whose rows its lanes take, if its results are just sums along them."""
        if len(self.scope.sums) != 1 or any(x.op != "input" for x in self.scope.results):
            return None
        span = self.scope.sums[0].span
        is_whole = not indices_in(sp.Tuple(span.low, span.high))
        is_whole &= {*self.scope.inputs.values()} == {*self.scope.sums[0].entries}
        return span.link if span.link and span.link.index == self.lane_index and is_whole else None

    @property
    def width(self) -> int:
        """The most entries in a vector: 1 if each would need an inner loop of its own."""
        for k, inner in enumerate(self.scope.nested()):
            _, _, low, high, link = inner.span
            own = [low, high, *([link.index] if link and not (k == 0 and self.linked) else [])]
            moving = {self.lane_index, *[self.scope.sums[0].span.index] * bool(self.linked and k)}
            if not moving.isdisjoint(indices_in(sp.Tuple(*own))):
                return 1
        work = self.scope.work
        return ENTRY_LANES // 2 if work.is_Integer and work > _LONG_BODY else ENTRY_LANES


def is_grand_total(inner: InnerSum) -> bool:
    """Whether a sum that has no other index around it may have its own index across the lanes."""
    span = inner.span
    is_whole = span.index.size is not None and span.low == 0 and span.high == span.index.size - 1
    return span.index.position == 0 and is_whole and not (span.link or inner.scope.sums)


def loop_form(loop: EntryLoop) -> tuple[object, list[Array]]:
    """What a loop has in common with all that differ only in their arguments, and those in order.

    So H·ρ and H·(Lρ) are one loop, and LLVM compiles it once.
    """
    arguments: dict[Array, int] = {}

    def of_input(x: sp.Basic, scope: Scope) -> object:
        for inner in (each for each in scope.sums if x in each.entries):
            return inner.span, of_node(inner.scope.results[inner.entries.index(x)], inner.scope)
        if not isinstance(x, Entry) or x.array.role is Role.PARAMETER:
            return x
        if not any(isinstance(y, Array) and y.role is Role.STATE for y in sources_of(x)):
            return x  # derivatives may pass one such array and not another
        return arguments.setdefault(x.array, len(arguments)), x.array.shape, x.indices

    def of_node(root: Node, scope: Scope) -> object:
        numbers: dict[Node, int] = {}
        rows: list[object] = []

        def is_weight(node: Node) -> bool:
            return isinstance(x := scope.inputs.get(node), Entry) and x.array.role is Role.PARAMETER

        def visit(node: Node) -> int:
            if node not in numbers:
                own = of_input(scope.inputs[node], scope) if node in scope.inputs else node.value
                args = sorted(node.args, key=is_weight) if node.op == "mul" else node.args
                rows.append((node.op, own, *map(visit, args)))
                numbers[node] = len(rows)
            return numbers[node]

        visit(root)
        return tuple(rows)

    form = loop.shape, *(of_node(result, loop.scope) for result in loop.scope.results)
    return form, [*arguments, *(x for x in loop.arguments if x not in arguments)]
