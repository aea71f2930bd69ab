"""The search for an entry of a bracket of arrays that is certainly not zero."""

from contextlib import suppress
from itertools import islice, product
from random import Random

import sympy as sp

from ..model.arrays.display import as_written
from ..model.arrays.entries import Entry, Join, at_entry, in_order, indices_in, reindexed
from ..model.arrays.fields import ArrayField
from ..model.arrays.system import ArraySystem
from ..symbolic.budget import NODE, WORK, Budget, OutOfBudget
from ..symbolic.building import built
from ..symbolic.domain import implied_interval
from ..symbolic.enclosure import Enclosure, Undefined
from ..symbolic.trees import size, symbols_in
from .witness import Witness

_SIZES = (4, 2, 7)  # that are tried for every size that is a symbol
_PLACES = 3  # the first values of each index, which hold neighbours and coincidences
_MOST_ENTRIES = 250  # of one component that are tried, at each size
_JOINS = {Join.SUM: sp.Add, Join.PRODUCT: sp.Mul, Join.LARGEST: sp.Max}


class _Point:
    """Exact values for the sizes, and for every entry and parameter as it is first read."""

    def __init__(self, system: ArraySystem, count: int, budget: Budget) -> None:
        self.system, self.count, self.budget, self.random = system, count, budget, Random(count)
        self.values: dict[sp.Symbol, sp.Expr] = {}
        self._sums: dict[Entry, sp.Expr] = {}

    def __call__(self, expr: sp.Basic) -> sp.Expr:
        """A formula whose indices are numbers, with its sums written out and its values put in."""
        self.budget.spend(NODE * size(expr))
        if isinstance(expr, sp.Piecewise):  # a piece that is not taken may lie outside its array
            return next((self(piece) for piece, where in expr.args if self(where)), sp.nan)
        if not expr.is_Symbol:
            return built(expr.func, *map(self, expr.args)) if expr.args else expr
        if isinstance(expr, Entry):
            expr = expr.array[list(map(self, expr.indices))]
            if not all(
                n is None or 0 <= k < self(n)
                for k, n in zip(expr.indices, expr.array.shape, strict=True)
            ):
                raise Undefined
            if expr.array.definition:
                return self._sum(expr)
        if expr not in self.values:
            self.values[expr] = self._drawn(expr)
        return self.values[expr]

    def _sum(self, entry: Entry) -> sp.Expr:
        if entry not in self._sums:
            assert entry.array.definition is not None
            join, term, index, *ends = entry.array.definition
            assert index is not None
            low, high = (self(at_entry(end, entry)) for end in ends)
            term = at_entry(term, entry)
            terms = [self(reindexed(term, {index: k})) for k in range(low, high + 1)]
            self._sums[entry] = built(_JOINS[join], *terms)
        return self._sums[entry]

    def _drawn(self, x: sp.Symbol) -> sp.Expr:
        """A value in the symbol's domain. Between 0 and 1 it suits roots and correlations too."""
        name = x.array.name if isinstance(x, Entry) else x.name
        if name in self.system.constants:
            return sp.Rational(self.system.constants[name][tuple(map(int, x.indices))])
        if name in self.system.wholes or x.is_integer:
            return sp.Integer(self.random.randrange(2) if isinstance(x, Entry) else self.count)
        low, high = implied_interval(x)
        if isinstance(x, Entry) and x.array in self.system.domain:
            low, high = (self(at_entry(end, x)) for end in self.system.domain[x.array])
        share = sp.Rational(self.random.randrange(1, 97), 97)
        if low.is_finite and high.is_finite:
            return low + share * (high - low)
        return low + share if low.is_finite else high - share if high.is_finite else share


def array_witness(
    system: ArraySystem, pair: tuple[int, int], bracket: ArrayField
) -> Witness | None:
    """A point at which an entry of the bracket is not zero, at some size; or None."""
    budget = Budget(2 * WORK)
    with suppress(OutOfBudget, RecursionError):
        for count, (array, component) in product(_SIZES, bracket.items()):
            point = _Point(system, count, budget)
            indices = in_order(indices_in(component) | {*array.axes})
            with suppress(Undefined, TypeError):
                ranges = [range(min(point(index.size), _PLACES)) for index in indices]
                for places in islice(product(*ranges), _MOST_ENTRIES):
                    at = dict(zip(indices, map(sp.Integer, places), strict=True))
                    with suppress(Undefined, TypeError):
                        value = point(reindexed(component, at))
                        if not symbols_in(value) and value.is_real and Enclosure({}).sign(value):
                            values = {as_written(x, {}): e for x, e in point.values.items()}
                            return Witness(pair, values, sp.ImmutableMatrix([value]))
    return None
