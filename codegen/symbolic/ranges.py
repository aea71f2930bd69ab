"""Bounds on an expression over a box, by interval arithmetic.

They hold wherever every part of the expression has a value, and are not rounded outwards.
`Ranges` guides a search, on arrays or on a program's nodes. `SureRanges` proves, on numbers.
"""

import math
import operator
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from .trees import symbols_in

LEAST = math.ulp(0)  # the least positive number, which stands for an open end at 0
_ARGUMENTS = sp.symbols("argument:8", cls=sp.Dummy, real=True)
_INCREASING = (sp.exp, sp.tanh, sp.atan, sp.erf, sp.sign, sp.Heaviside, sp.floor, sp.ceiling)
_TURN_AT_ZERO = (sp.Pow, sp.Abs, sp.cosh, sp.log)  # or have a pole there, or their last value
_CRESTS = {sp.cos: 0.0, sp.sin: math.pi / 2}
_QUOTIENTS = {
    sp.tan: lambda u: (sp.sin(u), sp.cos(u)),
    sp.cot: lambda u: (sp.cos(u), sp.sin(u)),
    sp.sec: lambda u: (sp.S.One, sp.cos(u)),
    sp.csc: lambda u: (sp.S.One, sp.sin(u)),
}
_ORDERS = {">": operator.gt, ">=": operator.ge, "<": operator.lt, "<=": operator.le}

Evaluator = Callable[[Mapping[sp.Symbol, Any]], Callable[[sp.Basic], Any]]
"""Gives the values of expressions, with these symbols added to those that it knows."""


class Range(NamedTuple):
    low: Any
    high: Any


UNKNOWN = Range(np.float64(-np.inf), np.float64(np.inf))


class Ranges:
    """Bounds an expression when called on it. `select` is `np.where`, or its like for nodes.

    Both ends are NaN if the expression has no value anywhere in the box. Of a function that has no
    rule here, such as a table, they hold only the values at the ends of its arguments' ranges.
    """

    _BESIDE_POLE: Sequence[float] = (-1e-150, 1e-150)  # whose squares are still numbers

    def __init__(
        self, box: Mapping[sp.Symbol, Range], at: Evaluator, select: Callable[..., Any]
    ) -> None:
        self.box, self.at, self.select, self.fixed = box, at, select, at({})
        self._found: dict[sp.Basic, Range] = {}

    def __call__(self, e: sp.Basic) -> Range:
        if e not in self._found:
            self._found[e] = self._bounds(e)
        return self._found[e]

    def _moves(self, e: sp.Basic) -> bool:
        return not self.box.keys().isdisjoint(symbols_in(e))

    def _bounds(self, e: sp.Basic) -> Range:
        if e in self.box:
            return self.box[e]
        if not self._moves(e):
            return Range(*[self.fixed(e)] * 2)
        if e.is_Add:
            return reduce(lambda a, b: Range(a.low + b.low, a.high + b.high), map(self, e.args))
        if e.is_Mul:
            return reduce(self._times, map(self, e.args))
        if isinstance(e, sp.Max | sp.Min):
            ends = zip(*map(self, e.args), strict=True)
            return Range(*(self._hull(each)[isinstance(e, sp.Max)] for each in ends))
        if isinstance(e, sp.Piecewise):
            sides = ((taken, end) for piece, _, taken in self._branches(e) for end in self(piece))
            return self._hull([self.select(taken, end, math.nan) for taken, end in sides])
        if isinstance(e, _INCREASING):
            values = self._extremes(e)
            return Range(values[0], values[-1])
        if e.func in _CRESTS:
            return self._of_wave(e)
        if e.func in _QUOTIENTS:
            above, below = _QUOTIENTS[e.func](*e.args)
            return self._times(self(above), self(1 / below))
        if isinstance(e, sp.Mod | sp.frac):
            period = e.args[1] if isinstance(e, sp.Mod) else 1
            return self(e.args[0] - period * sp.floor(e.args[0] / period))
        return self._of_function(e)

    def _hull(self, values: Sequence[Any]) -> Range:
        """The least and the greatest of those that are not NaN."""
        return Range(
            reduce(lambda a, b: self.select((b < a) | ~(a <= a), b, a), values),
            reduce(lambda a, b: self.select((b > a) | ~(a <= a), b, a), values),
        )

    def _times(self, a: Range, b: Range) -> Range:
        """The range of a product. An infinite end stands for finite numbers, so 0 times it is 0."""
        select = self.select
        if (k := a.low) is a.high:
            first, last = (select((k < 0) | (k > 0), k * end, k) for end in b)
            return Range(select(k < 0, last, first), select(k < 0, first, last))
        zero = select((a.low <= a.high) & (b.low <= b.high), 0.0, math.nan)
        corners = [select(x * y <= x * y, x * y, zero) for x in a for y in b]
        return Range(
            reduce(lambda x, y: select(y < x, y, x), corners),
            reduce(lambda x, y: select(y > x, y, x), corners),
        )

    def _of_wave(self, e: sp.Basic) -> Range:
        def passes(phase: float) -> Any:
            turns = sp.floor((_ARGUMENTS[0] - phase) / math.tau, evaluate=False)
            first, last = (self.at({_ARGUMENTS[0]: end})(turns) for end in self(e.args[0]))
            return first < last

        crest, (low, high) = _CRESTS[e.func], self._hull(self._extremes(e))
        return Range(
            self.select(passes(crest + math.pi), -1.0, low), self.select(passes(crest), 1.0, high)
        )

    def _of_function(self, e: sp.Basic) -> Range:
        return self._hull(self._extremes(e))

    def _extremes(self, e: sp.Basic) -> list[Any]:
        """A function's values at the ends of its arguments' ranges, and where it turns."""
        moving = dict(zip(_ARGUMENTS, filter(self._moves, e.args), strict=False))
        named = {arg: name for name, arg in moving.items()}
        function = e.func(*(named.get(arg, arg) for arg in e.args))
        turns: Sequence[float] = (0.0,) if isinstance(e, _TURN_AT_ZERO) else ()
        if isinstance(e, sp.log) or (e.is_Pow and not e.exp.is_nonnegative):
            turns = self._BESIDE_POLE
        points = []
        for low, high in map(self, moving.values()):
            inner = (self.select(low > x, low, x) for x in turns)
            points.append([low, high, *(self.select(x < high, x, high) for x in inner)])
        return [self.at(dict(zip(moving, x, strict=True)))(function) for x in product(*points)]

    def _branches(self, e: sp.Piecewise) -> Iterator[tuple[sp.Expr, sp.Basic, Any]]:
        """Each piece, its condition, and whether it may be taken."""
        is_open = self.fixed(sp.true)
        for piece, condition in e.args:
            yield piece, condition, is_open & self._may_hold(condition)
            is_open = is_open & self._may_hold(~condition)

    def _may_hold(self, condition: sp.Basic) -> Any:
        condition = sp.to_nnf(condition, simplify=False)
        if not self._moves(condition):
            return self.fixed(condition)
        if isinstance(condition, sp.And | sp.Or):
            join = operator.and_ if isinstance(condition, sp.And) else operator.or_
            return reduce(join, map(self._may_hold, condition.args))
        low, high = self(condition.lhs - condition.rhs)
        if isinstance(condition, sp.Eq):
            return (low <= 0) & (high >= 0)
        if isinstance(condition, sp.Ne):
            return (low < 0) | (high > 0)
        return _ORDERS[condition.rel_op](high if isinstance(condition, sp.Gt | sp.Ge) else low, 0)


class SureRanges(Ranges):
    """Bounds that are proved.

    Ends may be infinite, and are never NaN. A condition's values are 0 and 1. A function that has
    no rule here, or no value in a part of the box, is `UNKNOWN`. Silence NumPy's warnings around
    the calls.
    """

    _BESIDE_POLE = (-LEAST, 0.0, LEAST)

    def __init__(self, box: Mapping[sp.Symbol, Range], at: Evaluator) -> None:
        super().__init__(box, at, np.where)

    def _bounds(self, e: sp.Basic) -> Range:
        if isinstance(e, sp.Rel) or e.is_Boolean:
            return spanning(not self._may_hold(~e), self._may_hold(e))
        if isinstance(e, sp.Piecewise) and all(self._may_hold(~test) for _, test in e.args):
            return UNKNOWN
        low, high = spanning(*super()._bounds(e))
        if 0 in (low, high) and low < high and self._is_nonzero(e):  # but it has underflowed
            return spanning(low or LEAST, high or -LEAST)
        return Range(low, high)

    def _of_function(self, e: sp.Basic) -> Range:
        has_rule = isinstance(e, _TURN_AT_ZERO)
        if e.is_Pow and self(e.exp).low < self(e.exp).high:
            has_rule = self(e.base).low >= 0  # (−1)ⁿ is not monotone
        is_point = all(low == high for low, high in map(self, filter(self._moves, e.args)))
        return spanning(*self._extremes(e)) if has_rule or is_point else UNKNOWN

    def _is_nonzero(self, e: sp.Basic) -> bool:
        if e.is_Mul or (e.is_Pow and self(e.exp).low > 0):
            factors = e.args if e.is_Mul else [e.base]
            return all(low > 0 or high < 0 for low, high in map(self, factors))
        return isinstance(e, sp.exp)


def spanning(*values: Any) -> Range:
    """The least range that holds these numbers, or `UNKNOWN` if one is NaN."""
    ends = np.array(UNKNOWN if any(map(math.isnan, values)) else values, float)
    return Range(ends.min(), ends.max())
