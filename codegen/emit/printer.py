"""Graph nodes as lines of Python, under the user's names."""

import math
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import sympy as sp

from ..program.graph import Graph, Level, Node, reachable
from ..program.translate import inlined
from .names import Names

_INFIX = {
    "lt": ("<", 1),
    "le": ("<=", 1),
    "or": ("|", 2),
    "and": ("&", 3),
    "add": ("+", 4),
    "sub": ("-", 4),
    "mul": ("*", 5),
    "div": ("/", 5),
}
_PREFIX = {"neg": "-", "not": "~"}
_UNARY, _ATOM = 6, 7
_LISTS = {"cholesky": 0, "matrix_exp": 0, "correlate": 1}  # where the list of arguments begins
_WIDTH = 56  # of an expression, which leaves room for a name and the deepest indent

Text = tuple[str, int]
"""Source, and how tightly it binds."""


def number(value: float) -> str:
    if math.isfinite(value):
        return repr(value)
    return "math.nan" if math.isnan(value) else "math.inf" if value > 0 else "-math.inf"


def listed(items: Iterable[str], brackets: str = "[]") -> str:
    """A list display, on one line if it is short."""
    items = list(items)
    comma = "," if brackets == "()" and len(items) == 1 else ""
    if sum(len(item) + 2 for item in items) <= _WIDTH and not any("\n" in item for item in items):
        return f"{brackets[0]}{', '.join(items)}{comma}{brackets[1]}"
    lines = [""]
    for item in items:
        if lines[-1] and (len(lines[-1]) + len(item) > 68 or "\n" in item + lines[-1]):
            lines.append("")
        lines[-1] += f" {item},".replace("\n", "\n    ")
    return "\n".join([brackets[0], *(f"   {line}" for line in lines), brackets[1]])


def indented(lines: Iterable[str]) -> list[str]:
    return [f"    {part}" if part else "" for line in lines for part in line.split("\n")]


@dataclass(frozen=True)
class Module:
    """What all the scopes of one model share."""

    names: Names
    tables: Mapping[str, int]  # each table's place among the parameters
    specials: dict[sp.Expr, tuple[str, str]] = field(default_factory=dict)  # name and definition

    def special(self, shape: sp.Expr, count: int) -> str:
        """The name of a function that computes this special function."""
        if shape not in self.specials:
            graph, names = Graph(), Names(self.names.reserved)
            inputs = {graph.input("", Level.STATE): names.fresh(f"z{k}") for k in range(count)}
            printer = Printer(Module(names, {}), inputs)
            [result] = printer.compute([inlined(graph, shape, list(inputs))], comments=False)
            name = "_" + self.names.fresh(
                re.sub("(?<=.)(?=[A-Z])", "_", shape.func.__name__).lower()
            )
            body = [f'"""{shape}, accurate at its removable singularities."""', *printer.lines]
            lines = [
                f"def {name}({', '.join(inputs.values())}):",
                *indented([*body, f"return {result}"]),
            ]
            self.specials[shape] = name, "\n".join(lines)
        return self.specials[shape][0]


class Printer:
    """Prints one scope. `known` holds the names that enclosing scopes have bound."""

    def __init__(self, module: Module, known: Mapping[Node, str]) -> None:
        self.module, self.names, self.known = module, module.names, dict(known)
        self.lines: list[str] = []
        self.pending: dict[Node, Text] = {}  # used once, so written where it is used
        self.section = ""

    def compute(self, roots: Sequence[Node], comments: bool = True) -> list[str]:
        """Print what the roots need, and give a name or a number for each."""

        def unknown(nodes: Iterable[Node]) -> list[Node]:
            return [node for node in nodes if node not in self.known and node.op != "constant"]

        def eager(node: Node) -> list[Node]:
            return unknown(node.args[::2] if node.op == "override" else node.args)

        every = reachable(unknown(roots), lambda node: unknown(node.args))
        uses = Counter(arg for node in every for arg in node.args) + Counter([*roots, *roots])
        here = reachable(unknown(roots), eager)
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

        done, stack = set[Node](), sorted(here, key=lambda node: node.place)[::-1]
        while stack:
            if (node := stack[-1]) in done:
                stack.pop()
            elif waiting := [arg for arg in needs(node) if arg not in done]:
                stack.extend(reversed(waiting))
            elif node.op == "override":
                done.update(group := groups[node.value, node.args[0]])
                self._override(group)
            else:
                done.add(node)
                self.pending[node] = self._expression(node)
                if uses[node] > 1 or node.label or "\n" in self.pending[node][0]:
                    self._bind(node, comments)
        return [self._text(root) for root in roots]

    def _bind(self, node: Node, comments: bool = False) -> None:
        if comments and node.section != self.section:
            self.section = node.section
            self.lines.append(f"# {node.section}")
        self.known[node] = self.names.fresh(node.label or "a", numbered=not node.label)
        self.lines.append(f"{self.known[node]} = {self.pending.pop(node)[0]}")

    def _text(self, node: Node, binding: int = 0) -> str:
        if node.op == "constant":
            text, own = number(node.value), _UNARY
        else:
            text, own = (self.known[node], _ATOM) if node in self.known else self.pending[node]
        return text if own >= binding else f"({text})"

    def _expression(self, node: Node) -> Text:
        text = self._spelled(node)
        while len(text[0]) > _WIDTH and (short := [a for a in node.args if a in self.pending]):
            for arg in short if node.op in _LISTS else [max(short, key=self._length)]:
                if arg in self.pending:
                    self._bind(arg, bool(self.section))
            text = self._spelled(node)
        return text

    def _length(self, node: Node) -> int:
        return len(self.pending[node][0])

    def _spelled(self, node: Node) -> Text:
        op, args = node.op, node.args
        if op in _INFIX:
            symbol, binding = _INFIX[op]
            if binding == 1 and args[0].op == "constant":
                symbol, args = symbol.replace("<", ">"), args[::-1]
            left = self._text(args[0], binding + (binding == 1))
            return f"{left} {symbol} {self._text(args[1], binding + 1)}", binding
        if op in _PREFIX:
            return _PREFIX[op] + self._text(args[0], _ATOM), _UNARY
        if op == "item":
            return f"{self._text(args[0], _ATOM)}[{node.value}]", _ATOM
        texts = [self._text(arg) for arg in args]
        if op in _LISTS:
            texts = [*texts[: _LISTS[op]], listed(texts[_LISTS[op] :])]
        elif op == "lookup":
            texts = [
                "data",
                str(self.module.tables[node.value[0]]),
                str(list(node.value[1])),
                *texts,
            ]
        elif op == "special":
            op = self.module.special(node.value, len(args))
        elif op == "library":
            op, texts = "lane_by_lane", [f'"{node.value}"', *texts]
        elif node.value is not None:
            texts.append(repr(node.value))
        return f"{'equal' if op == 'eq' else op}({', '.join(texts)})", _ATOM

    def _override(self, group: Sequence[Node]) -> None:
        condition = group[0].args[0]
        for node in (condition, *(member.args[2] for member in group)):
            if node in self.pending:
                self._bind(node)
        branch, inner = self.names.fresh("rarely"), Printer(self.module, self.known)
        rare = inner.compute([member.args[1] for member in group])
        body = indented([*inner.lines, f"return {listed(rare)}"])
        usual = listed(self._text(member.args[2]) for member in group)
        for member in group:
            self.known[member] = self.names.fresh(member.label or "a", numbered=not member.label)
        targets = listed(self.known[member] for member in group)
        call = listed([self._text(condition), branch, usual], "()")
        if len(targets) + len(call) > 64 and "\n" not in call:
            call = f"(\n    {call[1:-1]}\n)"
        self.lines += ["", f"def {branch}():", *body, "", f"{targets} = override{call}"]
        self.section = ""


def frontier(roots: Iterable[Node], levels: Collection[int]) -> list[Node]:
    """The nodes at these levels that faster-changing nodes, or the roots, use."""
    top = max(levels)
    nodes = reachable(roots, lambda node: node.args if node.level > top else ())
    return [node for node in nodes if node.level in levels and node.op != "constant"]
