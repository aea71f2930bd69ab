"""A function's statements as lines of C, under the user's names."""

import math
import textwrap
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeGuard

import numpy as np

from ...emit.text import indented
from ...runtime.targets.backend import FLOAT
from .liveness import liveness_of
from .names import CNames, c_comment
from .numbers import C_TYPES, c_double
from .statements import (
    ANY,
    ATOM,
    Block,
    CFunction,
    Comment,
    Effect,
    Home,
    IfElse,
    Storage,
    Value,
    While,
    nested,
)
from .vectors import type_name

_ONE_LINE = 72  # columns of an expression, which leaves room for a type and a name
_LINE = 96


class _Text(NamedTuple):
    source: str
    binding: int = ATOM
    reads: frozenset[Storage] = frozenset()  # so it must be named before one of these is written


def wrapped_list(head: str, items: Sequence[str], tail: str) -> str:
    """The items between a head and a tail, on one line if they fit."""
    if len(line := head + ", ".join(items) + tail) <= _LINE:
        return line
    joined = ", ".join(item.replace(" ", "\0") for item in items)
    lines = textwrap.wrap(joined, _LINE - 4, break_long_words=False, break_on_hyphens=False)
    return "\n".join([head, *indented(lines)]).replace("\0", " ") + tail


class CPrinter:
    """Prints one function. With `has_grid` it is a GPU's kernel, whose arrays never overlap."""

    def __init__(self, function: CFunction, has_grid: bool = False) -> None:
        self.function, self.has_grid = function, has_grid
        self.live, uses, self.inlined, self.outlasting = liveness_of(function)
        self.names, self.known = CNames(), dict[Value | Storage, _Text]()
        self.pending: dict[Value, _Text] = {}  # used once, so written where it is used
        self.reading: dict[Value, None] = {}  # those of them that read memory
        self.uses: dict[str, None] = {}  # the functions and types of the file that it names
        self.heap_bytes = 0
        named = [x for x, _, _ in nested(function.body) if isinstance(x, Value) and x.name]
        named = [x for x in named if x in self.live]
        # The user's names have the first choice, and each goes to the value that is read the most.
        owners = {x.name: x for x in sorted(named, key=lambda x: uses[x])}
        for x in sorted(named, key=lambda x: owners[x.name] is not x):
            self.known[x] = _Text(self.names.fresh(x.name, numbered=owners[x.name] is not x))

    def _type(self, x: Value) -> str:
        self.uses[name := type_name(x.kind, x.width)] = None
        return name

    def _name(self, x: Value | Storage) -> str:
        if x not in self.known:
            is_given = x in self.function.arguments
            name = self.names.fresh(x.name or "u", numbered=not is_given)
            changing = [x] if isinstance(x, Storage) and x.is_written else []
            self.known[x] = _Text(name, ATOM, frozenset(changing))
        return self.known[x].source

    def argument(self, x: Value | Storage) -> str:
        """The declaration of one of the function's arguments."""
        if isinstance(x, Value):
            return f"{self._type(x)} {self._name(x)}"
        apart = "__restrict__ " * self.has_grid
        return f"{'const ' * (not x.is_written)}{C_TYPES[x.kind]} *{apart}{self._name(x)}"

    @property
    def returns(self) -> str:
        return self._type(self.function.result) if self.function.result else "void"

    def body(self) -> list[str]:
        """The lines between its braces. The arguments must have been declared."""
        lines = self._arrays(x for x in self.function.arrays if x in self.live)
        self._block(self.function.body, lines)
        if result := self.function.result:
            lines.append(f"return {self._operand(result).source};")
        return indented(lines)

    def _arrays(self, arrays: Iterable[Storage]) -> list[str]:
        lines = []
        for array in arrays:
            array.is_written = array.home is not Home.TABLE  # perhaps by a function that it calls
            kind, name = C_TYPES[array.kind], self._name(array)
            if array.home is Home.STACK:
                lines.append(f"{kind} {name}[{array.count}] = {{0}};")
            elif array.home is Home.HEAP:
                lines.append(f"{kind} *const {name} = ({kind} *)(heap + {self.heap_bytes});")
                self.heap_bytes += 8 * array.count
            else:
                is_real = array.kind == FLOAT
                numbers = np.frombuffer(array.data, float if is_real else np.uint64).tolist() or [0]
                items = [c_double(x) if is_real else f"{x}ull" for x in numbers]
                lasting = "static " * all(map(math.isfinite, numbers))  # NVRTC's inf is a call
                lines.append(wrapped_list(f"{lasting}const {kind} {name}[] = {{", items, "};"))
        if self.heap_bytes and self.has_grid:
            thread = "((uint64_t)blockIdx.x * blockDim.x + threadIdx.x)"
            lines.insert(0, f"heap += {thread} * {self.heap_bytes};")
        return lines

    def _block(self, block: Block, lines: list[str]) -> list[str]:
        remark = None  # which waits for a line, and gives way to a later one
        for statement in block:
            if isinstance(statement, Comment):
                remark = f"// {c_comment(statement.text)}"
            if statement not in self.live or isinstance(statement, Comment):
                continue
            before = len(lines)
            if isinstance(statement, Value):
                self._value(statement, lines)
            elif isinstance(statement, Effect):
                text = self._expression(statement, lines)
                self._name_reads(lines, statement.target)
                left, _, right = text.source.partition(" = ")
                lines += [f"{text.source};"] * (left != right)  # Clang warns of x = x
            elif isinstance(statement, IfElse):
                self._if(statement, lines)
            else:
                self._while(statement, lines)
            if remark and len(lines) > before:
                lines.insert(before, remark)
                remark = None
        return lines

    def _value(self, value: Value, lines: list[str]) -> None:
        self.pending[value] = text = self._expression(value, lines)
        if value not in self.inlined:
            self._bind(value, lines)
        elif text.reads:
            self.reading[value] = None

    def _bind(self, value: Value, lines: list[str]) -> None:
        source = self._operand(value).source
        declaration = "" if value in self.outlasting else f"const {self._type(value)} "
        lines.append(f"{declaration}{self._name(value)} = {source};")

    def _name_reads(self, lines: list[str], target: Storage | None = None) -> None:
        """Name the pending values that a write to the target, or to anything, would change."""
        is_known = target is not None and target.home is not Home.ARGUMENT
        for value in [x for x in self.reading if not is_known or target in self.pending[x].reads]:
            self._bind(value, lines)

    def _operand(self, x: Value | Storage) -> _Text:
        """The text of an operand. One that was pending is so no longer."""
        if isinstance(x, Storage):
            self._name(x)
        elif x in self.pending:
            self.reading.pop(x, None)
            return self.pending.pop(x)
        elif x not in self.known:
            assert x.number is not None, "a value is used outside the block that computes it"
            return _Text(x.syntax.text, x.syntax.binding)
        return self.known[x]

    def _may_name(self, x: Value | Storage) -> TypeGuard[Value]:
        return isinstance(x, Value) and x in self.pending and x.number is None

    def _expression(self, statement: Value | Effect, lines: list[str]) -> _Text:
        """The statement as source, with its longest operands named first so that it fits a line."""
        syntax, operands = statement.syntax, statement.operands
        self.uses[statement.callee] = None
        if isinstance(statement, Effect) and statement.target:
            self.uses[type_name(statement.target.kind, statement.target.count or 1)] = None
        sizes = {x: len(self.pending[x].source) for x in operands if self._may_name(x)}
        while sizes and len(syntax.text) + sum(sizes.values()) > _ONE_LINE:
            del sizes[longest := max(sizes, key=lambda x: sizes[x])]
            self._bind(longest, lines)
        texts = list(map(self._operand, operands))
        needs = [*syntax.needs, *[ANY] * len(texts)]
        sources = (
            x.source if x.binding >= need else f"({x.source})"
            for x, need in zip(texts, needs, strict=False)
        )
        reads = frozenset[Storage]().union(*(x.reads for x in texts))
        return _Text(syntax.text.format(*sources), syntax.binding, reads)

    def _if(self, choice: IfElse, lines: list[str]) -> None:
        condition = self._operand(choice.condition).source
        self._name_reads(lines)
        lines.append(f"if ({f'NVSDE_RARELY({condition})' if choice.is_rare else condition}) {{")
        lines += indented(self._block(choice.then, []))
        if otherwise := self._block(choice.otherwise, []):
            lines += ["} else {", *indented(otherwise)]
        lines.append("}")

    def _while(self, loop: While, lines: list[str]) -> None:
        assert loop.condition is not None
        self._name_reads(lines)
        kept = (x for x in loop.test if isinstance(x, Value) and x in self.outlasting)
        lines += [f"{self._type(x)} {self._name(x)};" for x in kept]
        test = self._block(loop.test, [])
        condition = self._operand(loop.condition).source
        head = [f"while ({condition}) {{"]
        if test:
            head = ["for (;;) {", *indented([*test, f"if (!({condition})) break;"])]
        lines += [*head, *indented(self._block(loop.body, [])), "}"]
