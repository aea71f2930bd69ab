"""The body of a loop: a straight-line program for one entry, and the sums that it takes first."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import sympy as sp

from ..model.arrays.entries import (
    Array,
    Entry,
    Index,
    Join,
    Role,
    entries_in,
    in_order,
    indices_in,
    reindexed,
    with_terms,
)
from ..model.arrays.ranges import is_inside, is_within
from ..model.arrays.sums import defined_entry
from ..model.tables import Knot, TableValue
from ..program.graph import Graph, LoopLevel, Node, clamp, select
from ..program.schedule import usual_cost
from ..program.translate import Translator
from ..structure.array_structure import ArrayStructure
from ..symbolic.building import rebuilt
from ..symbolic.trees import symbols_in
from ..time_dependence.pieces import MIDSTEP, freeze_pieces
from ..time_dependence.singular_times import STEP

SHARE, KEEP = (sp.Symbol(f"{name} (stage)", real=True) for name in ("share", "keep"))
"""The `StageNumbers` of a call."""

_COIN_SALT = 2**29  # clear of the salts of boundaries and barriers
_BOUNDED = (sp.sin, sp.cos, sp.tanh, sp.Abs, sp.Max, sp.Min, sp.sign, sp.atan, sp.erf)


class Clamped(sp.Function):
    """Clamped(x, low, high): the nearest value to x between the ends."""


class Checked(sp.Function):
    """Checked(x, low, high): x if it lies between the ends, and otherwise NaN."""


class KeptDifference(sp.Function):
    """a − b for (a, b), which SymPy must not multiply out, as it is far smaller than a."""


class Coin(sp.Function):
    """Coin(dW): +1 or -1, hashed from the digits of an increment and independent of it."""


class _LoopTranslator(Translator):
    def _translate(self, expr: sp.Basic) -> Node:
        if isinstance(expr, Coin):
            return select(self(expr.args[0]).under("uniform_from", _COIN_SALT) < 0.5, 1, -1)
        if isinstance(expr, KeptDifference):
            return self(expr.args[0]) - self(expr.args[1])
        if not isinstance(expr, Clamped | Checked):
            return super()._translate(expr)
        x, low, high = map(self, expr.args)
        if isinstance(expr, Clamped):
            return clamp(x, low, high)
        return select((low <= x) & (x <= high), x, float("nan"))


class LinkMatrix(NamedTuple):
    """A matrix that multiplies a sum's term. The sum runs along its row or column `index`."""

    matrix: Array
    axis: int
    index: sp.Expr


class InnerRange(NamedTuple):
    """What an inner loop runs over."""

    join: Join
    index: Index
    low: sp.Expr
    high: sp.Expr
    link: LinkMatrix | None


class InnerSum(NamedTuple):
    """Sums that one inner loop takes together."""

    span: InnerRange
    entries: Sequence[Entry]  # that stand for them outside
    scope: Scope


@dataclass(frozen=True, eq=False)
class Scope:
    """A straight-line program, whose inputs are entries, indices and numbers of the stage."""

    inputs: Mapping[Node, sp.Expr]
    results: Sequence[Node]
    sums: Sequence[InnerSum] = ()

    def nested(self) -> Iterator[InnerSum]:
        """Its sums, however deep."""
        for inner in self.sums:
            yield inner
            yield from inner.scope.nested()

    @property
    def reads(self) -> list[Entry]:
        """The entries that it reads from memory, in its sums too."""
        scopes = [self, *(inner.scope for inner in self.nested())]
        computed = {entry for inner in self.nested() for entry in inner.entries}
        inputs = (x for scope in scopes for e in scope.inputs.values() for x in symbols_in(e))
        return [x for x in inputs if isinstance(x, Entry) and x not in computed]

    @property
    def work(self) -> sp.Expr:
        """About how many operations it takes, as a formula in the sizes."""
        counts = (inner.span.index.size or 1 for inner in self.sums)
        within = (count * inner.scope.work for count, inner in zip(counts, self.sums, strict=True))
        return sp.Add(max(usual_cost(self.results), 1), *within)


Stored = Callable[[Entry, int], bool]
"""Whether a sum that is read within so many indices has an array of its own, or is taken there."""


class ScopeWriter:
    """Turns formulas into scopes, and collects the times at which they switch."""

    def __init__(self, structure: ArrayStructure, differentiated: Sequence[Array] = ()) -> None:
        self.structure, self.system, self.differentiated = (
            structure,
            structure.system,
            differentiated,
        )
        self.breakpoints: list[sp.Expr] = []

    def is_small(self, shape: Sequence[sp.Expr | None]) -> bool:
        """Whether an array of this shape takes no more memory than a vector or a variable does."""
        if None in shape:
            return False
        larger = (list(x.shape) for x in self.system.state)
        return len(shape) <= 1 or any(
            all(shape.count(n) <= x.count(n) for n in shape) for x in larger
        )

    def is_stored(self, entry: Entry, depth: int) -> bool:
        """Whether to keep a sum in an array: if that is small, or part of a chain of products."""
        array, definition = entry.array, entry.array.definition
        assert definition is not None
        is_product = all(factor.is_Atom for factor in sp.Mul.make_args(definition.term))
        is_reused = is_product and len(indices_in(entry)) < depth and None not in array.shape
        return definition.join is Join.NONE or self.is_small(array.shape) or is_reused

    def scope(
        self,
        formulas: Sequence[sp.Basic],
        indices: Sequence[Index],
        is_stored: Stored | None = None,
        in_pieces: bool = True,
    ) -> Scope:
        """The program for these formulas, inside loops over these indices.

        If it is `in_pieces`, a switch in time is read at the middle of the step.
        """
        is_stored = is_stored or self.is_stored
        formulas = [self._prepared(e, in_pieces) for e in formulas]
        groups: dict[InnerRange, dict[Entry, sp.Expr]] = {}
        for entry in entries_in(sp.Tuple(*formulas)):
            if entry.array.definition and not is_stored(entry, len(indices)):
                span, term = self._opened(entry, indices, is_stored)
                groups.setdefault(span, {})[entry] = term
        sums = [
            InnerSum(
                span,
                list(terms),
                self.scope(list(terms.values()), [*indices, span.index], is_stored, in_pieces),
            )
            for span, terms in groups.items()
        ]
        graph = Graph()
        symbols = in_order(symbols_in(sp.Tuple(*formulas)))
        inputs = {x: graph.input("", self._level(x, indices)) for x in symbols}
        translate = _LoopTranslator(graph, inputs)
        return Scope({node: x for x, node in inputs.items()}, list(map(translate, formulas)), sums)

    def _prepared(self, expr: sp.Basic, in_pieces: bool) -> sp.Basic:
        expr, time = self.structure.plain(expr), self.system.time
        if in_pieces and time is not None:
            found: list[sp.Expr] = []
            moving = [x for x in entries_in(expr) if x.array.role is not Role.PARAMETER]
            expr = freeze_pieces(expr, time, moving, found)
            self.add_breakpoints(found)
        return expr

    def add_breakpoints(self, times: Iterable[sp.Expr]) -> None:
        """Note the switches that a grid can hold: those that all share, or one for each entry."""
        for time in times:
            indices, entries = indices_in(time), entries_in(time)
            is_given = all(x.array.role is Role.PARAMETER and is_inside(x) for x in entries)
            is_listed = len(indices) < 2 and all(x.size is not None for x in indices)
            is_one_time = not time.has(MIDSTEP, Knot, TableValue)
            if not (indices or entries):
                self.breakpoints.append(time)
            elif is_given and is_listed and is_one_time:
                self.breakpoints.append(reindexed(time, {x: Index.of(0, x.size) for x in indices}))

    def _level(self, x: sp.Symbol, indices: Sequence[Index]) -> LoopLevel:
        """How often a symbol changes. The slower terms of a formula are joined first."""
        if x in (STEP, SHARE, KEEP):
            return LoopLevel.STEP_SIZE
        if not isinstance(x, Entry | Index):
            return LoopLevel.TIME if x in (MIDSTEP, self.system.time) else LoopLevel.PARAMETER
        return LoopLevel.STATE if not indices or indices[-1] in indices_in(x) else LoopLevel.TIME

    def _opened(
        self, entry: Entry, outer: Sequence[Index], is_stored: Stored
    ) -> tuple[InnerRange, sp.Expr]:
        """A sum's inner loop and its term, within these indices."""
        assert entry.array.definition is not None
        join, term, summed, low, high = entry.array.definition
        assert summed is not None
        index = Index.of(len(outer), summed.size)
        names = {**dict(zip(entry.array.axes, entry.indices, strict=True)), summed: index}
        term, low, high = (reindexed(e, names) for e in (term, low, high))
        link = self.link_in(term, index, sp.Tuple(low, high)) if join is Join.SUM else None
        hoisted = self._hoisted(term, index, len(outer) + 1, is_stored)
        if link and not _is_always_finite(term):
            hoisted = self.where_linked(hoisted, link, index, sp.S.Zero)
        return InnerRange(join, index, low, high, link), hoisted

    def where_linked(self, term: sp.Expr, link: LinkMatrix, index: Index, idle: sp.Expr) -> sp.Expr:
        """The term, which is `idle` at a weight of 0 even if another of its factors is infinite."""
        if link.matrix in self.differentiated:  # there its derivative in the weight is needed
            return term
        weight = link.matrix[(link.index, index)[:: 1 - 2 * link.axis]]
        return sp.Piecewise((idle, sp.Eq(weight, 0, evaluate=False)), (term, True), evaluate=False)

    def link_in(
        self, term: sp.Expr, index: Index, limits: sp.Tuple, idle: sp.Expr = sp.S.Zero
    ) -> LinkMatrix | None:
        """A parameter matrix that runs along the index, and at whose zeros the term is `idle`."""
        for x in entries_in(term):
            array = x.array
            is_matrix = array.role is Role.PARAMETER and len(array.shape) == 2
            if not is_matrix or array.name in self.system.wholes or index not in x.indices:
                continue
            axis = 1 - x.indices.index(index)
            other, is_whole_row = x.indices[axis], index.size == array.shape[1 - axis]
            if (
                index not in indices_in(other)
                and is_within(other, array.shape[axis])
                and (is_whole_row or (indices_in(limits) and is_inside(x)))
                and term.xreplace({x: sp.S.Zero}) == idle
            ):
                return LinkMatrix(array, axis, other)
        return None

    def _hoisted(self, expr: sp.Basic, index: Index, depth: int, is_stored: Stored) -> sp.Basic:
        """The term of a sum, with each part that fewer indices decide read from an array."""
        held = indices_in(expr)
        if index not in held or expr.is_Atom:
            return expr
        if isinstance(expr, sp.Expr) and self._is_worth_storing(expr, depth, is_stored):
            return defined_entry(Join.NONE, expr)
        if expr.is_Mul or expr.is_Add:
            for part in (indices_in(arg) for arg in expr.args if index in indices_in(arg)):
                group = expr.func(*(arg for arg in expr.args if indices_in(arg) == part))
                if part != held and self._is_worth_storing(group, depth, is_stored):
                    rest = expr.func(*(arg for arg in expr.args if indices_in(arg) != part))
                    rest = self._hoisted(rest, index, depth, is_stored)
                    return expr.func(defined_entry(Join.NONE, group), rest)
        return rebuilt(expr, [self._hoisted(arg, index, depth, is_stored) for arg in expr.args])

    def _is_worth_storing(self, expr: sp.Expr, depth: int, is_stored: Stored) -> bool:
        """Whether a part of a term would be computed many times, or is dear for one thread."""
        held = in_order(indices_in(expr))
        is_repeated = len(held) < depth or (depth == 1 and bool(expr.atoms(sp.Function)))
        if expr.is_Atom or not is_repeated or not self.is_small([x.size for x in held]):
            return False
        return is_stored(defined_entry(Join.NONE, expr), depth)


def _is_always_finite(term: sp.Expr) -> bool:
    """Whether a term is finite if the state is, so that a weight of 0 makes it 0."""
    for expr in with_terms([term]):
        functions = expr.atoms(sp.Function)
        if not all(map(is_inside, entries_in(expr))) or not all(
            isinstance(f, _BOUNDED) for f in functions
        ):
            return False
        if not all(p.exp.is_Integer and p.exp > 0 or p.is_number for p in expr.atoms(sp.Pow)):
            return False
    return True
