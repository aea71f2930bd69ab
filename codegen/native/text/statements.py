"""The statements of a function in C, before the dead ones are dropped and the rest get names."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

from ...runtime.targets.backend import Kind

ANY, COMPARISON, SUM, PRODUCT, UNARY, ATOM = range(6)  # how tightly an expression binds


class Syntax(NamedTuple):
    """How an expression is written. An operand that binds less than it `needs` gets brackets."""

    text: str  # with {0}, {1} and so on for the operands
    binding: int = ATOM
    needs: Sequence[int] = ()


class Home(Enum):
    """Where a variable or an array is declared."""

    VARIABLE = auto()  # by the statement that first sets it
    STACK = auto()
    HEAP = auto()  # in the caller's `heap`
    TABLE = auto()  # constant
    ARGUMENT = auto()


@dataclass(eq=False)
class Storage:
    """A variable or an array."""

    name: str
    kind: Kind
    home: Home
    count: int = 0  # of its numbers, unless it is an argument
    data: bytes = b""  # of a table
    own_size: Value | None = None  # if each thread of a grid has a copy, of so many numbers
    is_read: bool = False
    is_written: bool = False


@dataclass(eq=False)
class Value:
    """A number, or a vector of them."""

    kind: Kind
    width: int
    syntax: Syntax
    operands: Sequence[Value | Storage] = ()
    callee: str = ""  # a function of the same file that it calls
    number: float | None = None  # if it is a constant, in every lane
    operation: str = ""  # if a later one may combine with it
    name: str = ""  # that the model's own code gave it


@dataclass(eq=False)
class Effect:
    """A statement that writes to its `target`. Without one it is always kept."""

    syntax: Syntax
    operands: Sequence[Value | Storage]
    target: Storage | None = None
    callee: str = ""


@dataclass(eq=False)
class IfElse:
    condition: Value
    is_rare: bool
    then: Block = field(default_factory=list)
    otherwise: Block = field(default_factory=list)


@dataclass(eq=False)
class While:
    test: Block = field(default_factory=list)  # which computes the condition
    condition: Value | None = None
    body: Block = field(default_factory=list)
    waits: bool = False  # for another thread, so that it is kept even if it writes nothing


@dataclass(eq=False)
class Comment:
    text: str


Statement = Value | Effect | IfElse | While | Comment
Block = list[Statement]


@dataclass(eq=False)
class CFunction:
    name: str
    arguments: list[Value | Storage] = field(default_factory=list)
    body: Block = field(default_factory=list)
    result: Value | None = None
    arrays: list[Storage] = field(default_factory=list)  # that it declares
    calls: int = 0


def blocks_in(statement: Statement) -> Sequence[Block]:
    """The blocks that a statement holds."""
    if isinstance(statement, IfElse):
        return statement.then, statement.otherwise
    return (statement.test, statement.body) if isinstance(statement, While) else ()


def nested(
    block: Block, owner: Statement | None = None
) -> Iterator[tuple[Statement, Block, Statement | None]]:
    """Every statement at any depth, with its block and the statement that holds that."""
    for statement in block:
        yield statement, block, owner
        for inner in blocks_in(statement):
            yield from nested(inner, statement)
