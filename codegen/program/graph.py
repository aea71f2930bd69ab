"""A straight-line program as a graph in which equal subexpressions are one node.

SymPy's `cse` would do the sharing, but it is slow on large steps, reorders sums by the hash seed
and hoists out of branches.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from enum import IntEnum
from functools import partial, reduce
from typing import Any

from .operations import OPERATIONS, Kind

MOST_NODES = 60_000
"""In the graph of one step. Compile time grows faster than this count."""


class TooLarge(Exception):
    """The graph has reached `MOST_NODES`."""


class LoopLevel(IntEnum):
    """How often a value changes, which decides how far out of the loops it is computed."""

    CONSTANT = 0
    PARAMETER = 1
    STEP_SIZE = 2
    TIME = 3
    STATE = 4


class Node:
    """`op` applied to `args`. `value` is a constant's number or whatever else the op needs."""

    __slots__ = (
        "args",
        "graph",
        "kind",
        "label",
        "op",
        "loop_level",
        "place",
        "section",
        "serial",
        "value",
    )

    def __init__(
        self,
        graph: Graph,
        op: str,
        args: tuple[Node, ...],
        value: Any,
        kind: Kind,
        loop_level: LoopLevel,
    ):
        self.graph, self.op, self.args, self.value = graph, op, args, value
        self.kind, self.loop_level, self.serial = kind, loop_level, len(graph.nodes)
        self.section, self.place = graph.section, graph.place or self.serial
        self.label: str | None = None  # the user's name for it, if it has one

    @property
    def cost(self) -> int:
        cost = OPERATIONS[self.op].cost if self.args else 0
        return cost(len(self.args), self.value) if callable(cost) else cost

    def under(self, op: str, value: Any = None) -> Node:
        return self.graph.apply(op, self, value=value)

    def pick(self, a: Operand, b: Operand) -> Node:
        """a where this condition holds, and b elsewhere."""
        return self.graph.apply("select", self, a, b)

    def is_constant(self, value: float) -> bool:
        return self.op == "constant" and self.value == value

    def __add__(self, other: Operand) -> Node:
        return self.graph.apply("add", self, other)

    def __radd__(self, other: Operand) -> Node:
        return self.graph.apply("add", other, self)

    def __sub__(self, other: Operand) -> Node:
        return self.graph.apply("sub", self, other)

    def __rsub__(self, other: Operand) -> Node:
        return self.graph.apply("sub", other, self)

    def __mul__(self, other: Operand) -> Node:
        return self.graph.apply("mul", self, other)

    def __rmul__(self, other: Operand) -> Node:
        return self.graph.apply("mul", other, self)

    def __truediv__(self, other: Operand) -> Node:
        return self.graph.apply("div", self, other)

    def __rtruediv__(self, other: Operand) -> Node:
        return self.graph.apply("div", other, self)

    def __neg__(self) -> Node:
        return self.graph.apply("neg", self)

    def __abs__(self) -> Node:
        return self.graph.apply("abs", self)

    def __lt__(self, other: Operand) -> Node:
        return self.graph.apply("lt", self, other)

    def __le__(self, other: Operand) -> Node:
        return self.graph.apply("le", self, other)

    def __gt__(self, other: Operand) -> Node:
        return self.graph.apply("lt", other, self)

    def __ge__(self, other: Operand) -> Node:
        return self.graph.apply("le", other, self)

    def __and__(self, other: Operand) -> Node:
        return self.graph.apply("and", self, other)

    def __or__(self, other: Operand) -> Node:
        return self.graph.apply("or", self, other)

    def __invert__(self) -> Node:
        return self.graph.apply("not", self)

    def __getitem__(self, index: int) -> Node:
        return self.graph.apply("item", self, value=index)

    def equals(self, other: Operand) -> Node:
        return self.graph.apply("eq", self, other)


Operand = Node | float


class Graph:
    def __init__(self) -> None:
        self.nodes: dict[tuple[Any, ...], Node] = {}
        self.section = ""  # a comment for the nodes that are made next
        self.place = 0  # where they are printed, if not in the order of their making

    def _intern(
        self, op: str, args: tuple[Node, ...], value: Any, kind: Kind, loop_level: LoopLevel
    ) -> Node:
        key = (op, repr(value) if op == "constant" else value, *(arg.serial for arg in args))
        if key not in self.nodes:
            if len(self.nodes) >= MOST_NODES:
                raise TooLarge
            self.nodes[key] = Node(self, op, args, value, kind, loop_level)
        return self.nodes[key]

    def input(self, label: str, loop_level: LoopLevel, truth: bool = False) -> Node:
        node = self._intern(
            "input", (), len(self.nodes), Kind.TRUTH if truth else Kind.REAL, loop_level
        )
        node.label = label
        return node

    def lift(self, x: Operand) -> Node:
        if isinstance(x, Node):
            return x
        if isinstance(x, bool):
            return self._intern("constant", (), x, Kind.TRUTH, LoopLevel.CONSTANT)
        return self._intern("constant", (), x + 0.0, Kind.REAL, LoopLevel.CONSTANT)

    def apply(self, op: str, *operands: Operand, value: Any = None) -> Node:
        operation, args = OPERATIONS[op], tuple(map(self.lift, operands))
        takes = operation.takes
        if operation.repeats:
            takes += takes[-1:] * (len(args) - len(takes))
        if (kinds := tuple(arg.kind for arg in args)) != takes:
            raise TypeError(
                f"{op} takes {[k.value for k in takes]}, not {[k.value for k in kinds]}"
            )
        if operation.fold and all(arg.op == "constant" for arg in args):
            return self.lift(operation.fold(*(arg.value for arg in args)))
        if operation.shortcut and (simpler := operation.shortcut(*args)) is not None:
            return self.lift(simpler)
        loop_level = max((arg.loop_level for arg in args), default=LoopLevel.CONSTANT)
        return self._intern(op, args, value, operation.gives, loop_level)

    def total(self, terms: Iterable[Operand]) -> Node:
        """The sum, slowest-changing terms first so that they can be hoisted together."""
        return sum(sorted(map(self.lift, terms), key=lambda term: term.loop_level), self.lift(0))

    def product(self, factors: Iterable[Operand]) -> Node:
        result = self.lift(1)
        for factor in sorted(map(self.lift, factors), key=lambda factor: factor.loop_level):
            result = result * factor
        return result

    def any_of(self, conditions: Iterable[Node]) -> Node:
        return ~self.all_of(~condition for condition in conditions)

    def all_of(self, conditions: Iterable[Node]) -> Node:
        result = self.lift(True)
        for condition in conditions:
            result = result & condition
        return result


def apply(op: str, first: Node, *others: Operand) -> Node:
    return first.graph.apply(op, first, *others)


def sqrt(x: Node) -> Node:
    return apply("sqrt", x)


def exp(x: Node) -> Node:
    return apply("exp", x)


def select(condition: Node, a: Operand, b: Operand) -> Node:
    return apply("select", condition, a, b)


def largest(nodes: Iterable[Node]) -> Node:
    """The largest of the nodes. A NaN in any comes through."""
    return reduce(partial(apply, "larger"), dict.fromkeys(nodes))


def least(nodes: Iterable[Node]) -> Node:
    return reduce(partial(apply, "smaller"), dict.fromkeys(nodes))


def clamp(x: Node, low: Node, high: Node) -> Node:
    x = x if low.is_constant(float("-inf")) else apply("at_least", x, low)
    return x if high.is_constant(float("inf")) else apply("at_most", x, high)


def override(
    condition: Node, rare: Mapping[Any, Node], usual: Mapping[Any, Node]
) -> dict[Any, Node]:
    """Like `select` on each entry, but `rare` is computed only when some lane needs it."""
    graph, group = condition.graph, len(condition.graph.nodes)
    chosen = {}
    for key, value in usual.items():
        chosen[key] = graph.apply("override", condition, rare.get(key, value), value, value=group)
        chosen[key].label = value.label
    return chosen
