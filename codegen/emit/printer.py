"""A schedule as lines of Python, under the user's names."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import sympy as sp

from ..program.graph import Graph, LoopLevel, Node
from ..program.loops import LongSum, Loop, with_loops
from ..program.operations import ATOM, OPERATIONS, PRODUCT, UNARY
from ..program.schedule import Branch, Schedule, schedule
from ..program.translate import Formula, inlined, title_of
from ..program.values import (
    ExpDerivatives,
    Gathered,
    Numbers,
    Subprogram,
    TableAxis,
    TableDeposit,
    TableRead,
    TableSite,
)
from .names import Names
from .text import ONE_LINE, indented, listed, number

_WORTH_KEEPING = ("matrix_exp", "exp_derivatives", "transition")  # each costs many steps


class _Text(NamedTuple):
    source: str
    binding: int


@dataclass(frozen=True)
class Globals:
    """What all the scopes of one module share: its names, and definitions outside any scope."""

    names: Names
    places: Mapping[str, int]  # of each parameter and table, in the packed data
    nestings: Mapping[str, Sequence[int]] = field(default_factory=dict)  # of tables' axes
    defined: dict[Formula | Numbers | Subprogram, str] = field(default_factory=dict)
    definitions: list[str] = field(default_factory=list)

    def spelled(self, value: object, count: int) -> str:
        """The value that a node with `count` arguments holds."""
        if isinstance(value, TableRead | TableSite):
            lists = [value.terms, self.nestings.get(value.table, ())]
            lists += [value.orders] if isinstance(value, TableRead) else []
            return ", ".join(map(str, [self.places[value.table], *map(list, lists)]))
        if isinstance(value, TableDeposit):
            return f"{self.places[value.table]}, {list(value.terms)}, {list(value.orders)}"
        if isinstance(value, TableAxis):
            return f"{self.places[value.table]}, {value.axis}"
        if isinstance(value, ExpDerivatives):
            both = (Numbers("directions", value.directions), Numbers("wanted", value.wanted))
            return ", ".join(self.spelled(each, count) for each in both)
        if isinstance(value, Gathered):
            value = Numbers("places", tuple(self.places.get(name, -1) for name in value.parameters))
        if not isinstance(value, Formula | Numbers | Subprogram):
            return repr(value)
        if value not in self.defined:
            title = title_of(value.shape) if isinstance(value, Formula) else value.name
            name = "_" + self.names.fresh(title, longest=40)
            if isinstance(value, Numbers):
                name = name.upper()
                definition = f"{name} = {listed(map(number, value.entries), '()')}"
            elif isinstance(value, Subprogram):
                definition = self._subprogram(name, value)
            else:
                definition = self._function(name, value.shape, count)
            self.defined[value] = name
            self.definitions.append(definition)
        return self.defined[value]

    def _subprogram(self, name: str, program: Subprogram) -> str:
        names = Names(self.names.reserved)
        inputs = {node: names.fresh(node.label or "") for node in program.inputs}
        printer = Printer(self, names, inputs)
        results = printer.run(schedule(program.results, inputs))
        body = [f"{listed(inputs.values())} = x", *printer.lines, f"return {listed(results)}"]
        return "\n".join([f"def {name}(data, x):", *indented(body)])

    def _function(self, name: str, shape: sp.Expr, count: int) -> str:
        graph, names = Graph(), Names(self.names.reserved)
        inputs = {graph.input("", LoopLevel.STATE): names.fresh(f"z{k}") for k in range(count)}
        printer = Printer(self, names, inputs)
        [result] = printer.run(schedule([inlined(graph, shape, list(inputs))], inputs))
        body = [f'"""{shape}, accurate at its removable singularities."""', *printer.lines]
        head = f"def {name}({', '.join(inputs.values())}):"
        return "\n".join([head, *indented([*body, f"return {result}"])])


class Printer:
    """Prints one scope. `known` holds the names that enclosing scopes have bound.

    In the scope of a step size, `memos` gains a name for each value that is worth keeping.
    """

    def __init__(
        self,
        module: Globals,
        names: Names,
        known: Mapping[Node, str],
        comments: bool = False,
        memos: list[str] | None = None,
    ) -> None:
        self.memos = memos
        self.module, self.names, self.known, self.comments = module, names, dict(known), comments
        self.lines: list[str] = []
        self.pending: dict[Node, _Text] = {}  # used once, so written where it is used
        self.section = ""

    def run(self, plan: Schedule) -> list[str]:
        """Print the statements, and give a name or a number for each result."""
        for statement in with_loops(plan):
            if isinstance(statement, Branch):
                self._branch(statement)
            elif isinstance(statement, Loop):
                call = self._loop("each_of", statement)
                self.lines.append(f"{listed(map(self._named, statement.members))} = {call}")
            elif isinstance(statement, LongSum):
                self._long_sum(statement)
            else:
                self._node(statement, is_shared=statement in plan.shared)
        return [self._text(result) for result in plan.results]

    def _node(self, node: Node, is_shared: bool) -> None:
        text = self.pending[node] = self._expression(node)
        if self.memos is not None and node.op in _WORTH_KEEPING:
            self.memos.append(memo := self.names.fresh("memo"))
            self.pending[node] = _Text(f"{memo}.of(h, lambda: {text.source})", ATOM)
        if is_shared or node.label or "\n" in text.source:
            self._bind(node)

    def _loop(self, runner: str, loop: Loop) -> str:
        """Print the loop's formula, and give the call of the runtime's function that runs it."""
        for node in loop.reads:
            if node in self.pending:
                self._bind(node)
        arguments = {node: self.names.fresh("z", numbered=True) for node in loop.columns}
        shared = {node: self._text(outer) for node, outer in loop.shared.items()}
        name, inner = self.names.fresh("term"), Printer(self.module, self.names, arguments | shared)
        [result] = inner.run(loop.body)
        head = f"def {name}{listed(arguments.values(), '()')}:"
        self.lines += ["", head, *indented([*inner.lines, f"return {result}"]), ""]
        columns = (listed(map(self._text, column)) for column in loop.columns.values())
        return runner + listed([name, *columns], "()")

    def _long_sum(self, long: LongSum) -> None:
        texts = [
            self._loop("sum_of", value) if isinstance(value, Loop) else self._text(value, PRODUCT)
            for value, _ in long.terms
        ]
        name = self._named(long.total)
        for k, (text, term) in enumerate(zip(texts, long.terms, strict=True)):
            first, later = ("-", "- ") if term.is_subtracted else ("", "+ ")
            self.lines.append(f"{name} = {name} {later}{text}" if k else f"{name} = {first}{text}")

    def _named(self, node: Node) -> str:
        self.known[node] = self.names.fresh(node.label or "a", numbered=not node.label)
        return self.known[node]

    def _bind(self, node: Node) -> None:
        if self.comments and node.section != self.section:
            self.section = node.section
            self.lines.append(f"# {node.section}")
        self.lines.append(f"{self._named(node)} = {self.pending.pop(node).source}")

    def _text(self, node: Node, binding: int = 0) -> str:
        if node.op == "constant":
            text = _Text(number(node.value), UNARY)
        else:
            text = _Text(self.known[node], ATOM) if node in self.known else self.pending[node]
        return text.source if text.binding >= binding else f"({text.source})"

    def _expression(self, node: Node) -> _Text:
        """The node as source, with its longest arguments named first until it fits on a line."""
        text, is_list = self._spelled(node), "{list}" in OPERATIONS[node.op].form.text
        while len(text.source) > ONE_LINE and (
            short := [a for a in node.args if a in self.pending]
        ):
            for arg in short if is_list else [max(short, key=lambda a: len(self._text(a)))]:
                if arg in self.pending:
                    self._bind(arg)
            text = self._spelled(node)
        return text

    def _spelled(self, node: Node) -> _Text:
        form = OPERATIONS[node.op].form
        texts = list(map(self._text, node.args, form.needs or [0] * len(node.args)))
        text = form.mirrored if form.mirrored and node.args[0].op == "constant" else form.text
        parts = {"all": ", ".join(texts), "value": self.module.spelled(node.value, len(texts))}
        if "{list}" in text:
            parts["list"] = listed(texts["{0}" in text :])
        return _Text(text.format(*texts, **parts), form.binding)

    def _branch(self, branch: Branch) -> None:
        for node in (branch.condition, *branch.usual):
            if node in self.pending:
                self._bind(node)
        name, inner = self.names.fresh("rarely"), Printer(self.module, self.names, self.known, True)
        rare = inner.run(branch.rare)
        body = indented([*inner.lines, f"return {listed(rare)}"])
        usual = listed(map(self._text, branch.usual))
        targets = listed(map(self._named, branch.members))
        call = listed([self._text(branch.condition), name, usual], "()")
        if len(targets) + len(call) > ONE_LINE + len("override") and "\n" not in call:
            call = f"(\n    {call[1:-1]}\n)"
        self.lines += ["", f"def {name}():", *body, "", f"{targets} = override{call}"]
        self.section = ""
