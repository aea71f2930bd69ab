"""Arrays, their entries and their indices.

An entry is a real SymPy symbol that knows its array and indices. So whatever works on scalar
formulas works on the body of a family. A sum is an array too, defined by its term: no formula
binds an index, and equal sums are one array.
"""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from enum import Enum
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import sympy as sp
from sympy.printing.repr import ReprPrinter

from ...symbolic.trees import symbols_in

Sizes: TypeAlias = tuple[sp.Expr | None, ...]
"""The size of each axis, in the model's whole numbers. A sum's axis may have no known size."""


class _KeyPrinter(ReprPrinter):
    """`srepr`, but equal symbols print alike however their assumptions were typed."""

    def _print_Symbol(self, symbol: sp.Symbol) -> str:
        return f"Symbol({symbol.name!r}, {sorted(symbol.assumptions0.items())})"


def _key(*parts: object) -> str:
    """A short text that tells these parts from any others, and is the same in every process."""
    return hashlib.sha256(_KeyPrinter().doprint(parts).encode()).hexdigest()[:16]


class Index(sp.Symbol):
    """An index that runs from 0 to below its size. Positions tell a formula's indices apart."""

    position: int
    size: sp.Expr | None

    @classmethod
    @lru_cache(maxsize=1 << 10)
    def of(cls, position: int, size: sp.Expr | None) -> Index:
        signs = {} if size is None else {"nonnegative": True}
        index = cls(f"i{position:03}#{_key(size)}", integer=True, **signs)
        index.position, index.size = position, size
        return index

    def _sympystr(self, printer: Any) -> str:
        return "ijklmpq"[self.position % 7]


def axes_for(shape: Sizes, first: int = 0) -> tuple[Index, ...]:
    """The indices in which the formulas of an array of this shape are written."""
    return tuple(Index.of(first + k, size) for k, size in enumerate(shape))


class Role(Enum):
    STATE = "state"
    DRIVER = "driver"
    PARAMETER = "parameter"
    DEFINED = "defined"  # by a formula in other arrays
    PLACEHOLDER = "placeholder"  # for something that a later stage supplies
    PAST = "past"  # a variable a while ago, as it is read. Its last index is the delay
    DELAYED = "delayed"  # an input of the step, which the runtime recalls from stored values


class Join(Enum):
    """How a definition joins its terms."""

    SUM = "sum"
    PRODUCT = "product"
    LARGEST = "largest"
    NONE = "term"  # it has just one


class Definition(NamedTuple):
    """An array's entry at its own axes: the terms for `summed` from `low` to `high`, joined."""

    join: Join
    term: sp.Expr
    summed: Index | None = None
    low: sp.Expr = sp.S.Zero
    high: sp.Expr = sp.S.Zero


class Use(Enum):
    """Where a delayed value is read, which decides when and how it is interpolated."""

    DRIFT = "drift"
    NOISE = "noise"
    RATE = "rates"
    EVENT = "events"  # their conditions and new values
    PAYOFF = "payoffs"


class Recall(NamedTuple):
    """An array's entry at its own axes: Σ weight · source, with each read `delay` ago."""

    source: Entry  # of a variable, or of an array that a formula of the variables defines
    delay: sp.Expr
    weight: sp.Expr
    summed: Index | None  # over its whole axis
    use: Use


@dataclass(frozen=True, eq=False)
class Array:
    """A real array, or with no axes a number. `facts` are SymPy's assumptions on its entries."""

    name: str
    shape: Sizes
    role: Role
    facts: tuple[str, ...] = ()
    definition: Definition | None = None
    recall: Recall | None = None
    key: str = field(init=False, repr=False)

    def __post_init__(self) -> None:
        defined = self.definition and (self.definition.join.value, *self.definition[1:])
        recalled = self.recall and (*self.recall[:-1], self.recall.use.value)
        parts = (self.name, self.shape, self.role.value, self.facts, defined or recalled)
        object.__setattr__(self, "key", _key(*parts))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Array) and self.key == other.key

    def __hash__(self) -> int:
        return hash(self.key)

    @property
    def axes(self) -> tuple[Index, ...]:
        return axes_for(self.shape)

    @property
    def own(self) -> Entry:
        """Its entry at its own axes."""
        return self[self.axes]

    def __getitem__(self, indices: Iterable[Any]) -> Entry:
        return _entry(self, tuple(map(sp.S, indices)))


class Entry(sp.Symbol):
    """One entry of an array."""

    array: Array
    indices: tuple[sp.Expr, ...]

    def _sympystr(self, printer: Any) -> str:
        inside = ", ".join(map(printer.doprint, self.indices))
        return f"{self.array.name}[{inside}]" if inside else self.array.name


@lru_cache(maxsize=1 << 14)
def _entry(array: Array, indices: tuple[sp.Expr, ...]) -> Entry:
    facts = dict.fromkeys(("real", *array.facts), True)
    entry = Entry(f"{array.name}#{_key(array.key, indices)}", **facts)
    entry.array, entry.indices = array, indices
    return entry


def in_order(symbols: Iterable[sp.Symbol]) -> list[Any]:
    """The symbols in an order that is the same in every process."""
    return sorted(symbols, key=lambda symbol: symbol.name)


def entries_in(expr: sp.Basic) -> list[Entry]:
    """The entries that stand in the formula itself, and not in its sums or indices."""
    return in_order(x for x in symbols_in(expr) if isinstance(x, Entry))


@lru_cache(maxsize=1 << 14)
def indices_in(expr: sp.Basic) -> frozenset[Index]:
    """The indices on which a formula depends."""
    if isinstance(expr, Entry):
        return frozenset().union(*map(indices_in, expr.indices))
    if expr.is_Symbol:
        return frozenset([expr] if isinstance(expr, Index) else [])
    return frozenset().union(*map(indices_in, symbols_in(expr)))


@lru_cache(maxsize=1 << 14)
def sources_of(expr: sp.Basic) -> frozenset[Array | sp.Symbol]:
    """The undefined arrays and the plain symbols that a formula reads, through sums and indices."""
    if isinstance(expr, Entry):
        defined = expr.array.definition
        parts = [defined.term, defined.low, defined.high] if defined else []
        own = [] if defined else [expr.array]
        return frozenset(own).union(*map(sources_of, [*parts, *expr.indices]))
    if expr.is_Symbol:
        return frozenset([] if isinstance(expr, Index) else [expr])
    return frozenset().union(*map(sources_of, symbols_in(expr)))


def with_terms(exprs: Iterable[sp.Basic]) -> Iterator[sp.Basic]:
    """The formulas, and the term of each sum that they read, however deep."""
    seen, waiting = set[Array](), list(exprs)
    while waiting:
        yield (expr := waiting.pop())
        for array in (entry.array for entry in entries_in(expr)):
            if array.definition and array not in seen:
                seen.add(array)
                waiting.append(array.definition.term)


def reindexed(expr: sp.Basic, values: Mapping[Index, sp.Expr]) -> Any:
    """The formula with these values put in for its indices, all at once."""
    new = {}
    for x in symbols_in(expr):
        if isinstance(x, Entry) and not indices_in(x).isdisjoint(values):
            new[x] = x.array[[reindexed(index, values) for index in x.indices]]
        elif x in values:
            new[x] = sp.S(values[x])
    return expr.xreplace(new) if new else expr


def at_entry(expr: sp.Basic, entry: Entry) -> Any:
    """A formula in the axes of an entry's array, read at that entry."""
    return reindexed(expr, dict(zip(entry.array.axes, entry.indices, strict=True)))
