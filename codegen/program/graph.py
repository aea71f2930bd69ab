"""A straight-line program as a graph in which equal subexpressions are one node.

SymPy's `cse` would do the sharing, but it is slow on large steps, reorders sums by the hash seed
and hoists out of branches.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from enum import IntEnum
from typing import Any


class Level(IntEnum):
    """How often a value changes, which decides how far out of the loops it is computed."""

    CONSTANT = 0
    PARAMETER = 1
    STEP_SIZE = 2
    TIME = 3
    STATE = 4


_FOLDS: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "neg": operator.neg,
    "abs": abs,
    "lt": operator.lt,
    "le": operator.le,
    "eq": operator.eq,
    "not": operator.not_,
}


class Node:
    """`op` applied to `args`. `value` is a constant's number or whatever else the op needs."""

    __slots__ = ("args", "graph", "label", "level", "op", "place", "section", "serial", "value")

    def __init__(self, graph: Graph, op: str, args: tuple[Node, ...], value: Any, level: Level):
        self.graph, self.op, self.args, self.value, self.level = graph, op, args, value, level
        self.serial = len(graph.nodes)
        self.section, self.place = graph.section, graph.place or self.serial
        self.label: str | None = None  # the user's name for it, if it has one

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

    def _intern(self, op: str, args: tuple[Node, ...], value: Any, level: Level) -> Node:
        key = (op, repr(value), *(arg.serial for arg in args))
        if key not in self.nodes:
            self.nodes[key] = Node(self, op, args, value, level)
        return self.nodes[key]

    def input(self, label: str, level: Level) -> Node:
        node = self._intern("input", (), len(self.nodes), level)
        node.label = label
        return node

    def lift(self, x: Operand) -> Node:
        if isinstance(x, Node):
            return x
        return self._intern("constant", (), x if isinstance(x, bool) else x + 0.0, Level.CONSTANT)

    def apply(self, op: str, *operands: Operand, value: Any = None) -> Node:
        args = tuple(map(self.lift, operands))
        if op in _FOLDS and all(arg.op == "constant" for arg in args):
            return self.lift(_FOLDS[op](*(arg.value for arg in args)))
        simpler = _simplified(op, args)
        if simpler is not None:
            return self.lift(simpler)
        return self._intern(op, args, value, max(arg.level for arg in args))

    def total(self, terms: Iterable[Operand]) -> Node:
        """The sum, slowest-changing terms first so that they can be hoisted together."""
        return sum(sorted(map(self.lift, terms), key=lambda term: term.level), self.lift(0))

    def product(self, factors: Iterable[Operand]) -> Node:
        result = self.lift(1)
        for factor in sorted(map(self.lift, factors), key=lambda factor: factor.level):
            result = result * factor
        return result

    def any_of(self, conditions: Iterable[Node]) -> Node:
        return ~self.all_of(~condition for condition in conditions)

    def all_of(self, conditions: Iterable[Node]) -> Node:
        result = self.lift(True)
        for condition in conditions:
            result = result & condition
        return result


def _simplified(op: str, args: Sequence[Node]) -> Operand | None:
    a, b = args[0], args[min(1, len(args) - 1)]
    if op == "add":
        if a.is_constant(0) or b.is_constant(0):
            return b if a.is_constant(0) else a
        if b.op == "neg":
            return a - b.args[0]
        if a.op == "neg":
            return b - a.args[0]
    elif op == "sub" and (a.is_constant(0) or b.is_constant(0)):
        return a if b.is_constant(0) else -b
    elif op == "mul":
        for x, y in ((a, b), (b, a)):
            if x.op == "constant" and x.value in (0, 1, -1):
                return x if x.value == 0 else y if x.value == 1 else -y
    elif op == "div":
        if a.is_constant(0) or b.is_constant(1):
            return a
        if b.op == "constant" and b.value == 0:  # Python's own division would raise
            return a * float("inf")
        if a.op == b.op == "constant":
            return float(a.value / b.value)
    elif op in ("neg", "not") and a.op == op:
        return a.args[0]
    elif op in ("and", "or"):
        for x, y in ((a, b), (b, a)):
            if x.op == "constant":
                return y if bool(x.value) == (op == "and") else x
        if op == "and" and a.op == b.op == "not":
            return ~(a.args[0] | b.args[0])
    elif op == "sqrt" and a.op == "mul" and a.args[0] is a.args[1]:
        return abs(a.args[0])
    elif op in ("select", "override") and (a.op == "constant" or b is args[2]):
        return b if a.value or b is args[2] else args[2]
    return None


def apply(op: str, first: Node, *others: Operand) -> Node:
    return first.graph.apply(op, first, *others)


def sqrt(x: Node) -> Node:
    return apply("sqrt", x)


def exp(x: Node) -> Node:
    return apply("exp", x)


def select(condition: Node, a: Operand, b: Operand) -> Node:
    return apply("select", condition, a, b)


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
