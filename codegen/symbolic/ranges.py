"""Bounds on an expression over a box, by interval arithmetic on arrays or on a program's nodes.

The bounds are not rounded outwards. Of a function that has no rule here, such as a table, they
hold the values at the ends of its arguments' ranges.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from itertools import product
from typing import Any, NamedTuple

import sympy as sp

from ..model.fields import symbols_in

_TINY = 1e-150  # stands for 0 on either side of a pole; its square is still a number
_ARGUMENTS = sp.symbols("argument:8", cls=sp.Dummy, real=True)
_TURN_AT_ZERO = (sp.Pow, sp.Abs, sp.cosh, sp.log)  # or have a pole there, or their last value
_CRESTS = {sp.cos: 0.0, sp.sin: math.pi / 2}
_REWRITTEN = {
    sp.tan: lambda u: (sp.sin(u), sp.cos(u)),
    sp.cot: lambda u: (sp.cos(u), sp.sin(u)),
    sp.sec: lambda u: (sp.S.One, sp.cos(u)),
    sp.csc: lambda u: (sp.S.One, sp.sin(u)),
}

Evaluator = Callable[[Mapping[sp.Symbol, Any]], Callable[[sp.Basic], Any]]
"""Gives the values of expressions, with these symbols added to those that it knows."""


class Range(NamedTuple):
    """Both ends are NaN if the expression has no value anywhere in the box."""

    low: Any
    high: Any


class Ranges:
    """Call it on an expression. `select` is `np.where`, or its like for nodes."""

    def __init__(
        self, box: Mapping[sp.Symbol, Range], at: Evaluator, select: Callable[..., Any]
    ) -> None:
        self.box, self.at, self.select, self.fixed = box, at, select, at({})
        self._found: dict[sp.Basic, Range] = dict(box)

    def __call__(self, e: sp.Basic) -> Range:
        if e not in self._found:
            self._found[e] = self._bounds(e) if self._moves(e) else Range(*[self.fixed(e)] * 2)
        return self._found[e]

    def hull(self, values: Sequence[Any]) -> Range:
        """The least and the greatest of those that are not NaN."""
        return Range(
            reduce(lambda a, b: self.select((b < a) | ~(a <= a), b, a), values),
            reduce(lambda a, b: self.select((b > a) | ~(a <= a), b, a), values),
        )

    def _moves(self, e: sp.Basic) -> bool:
        return not symbols_in(e).isdisjoint(self.box)

    def _bounds(self, e: sp.Basic) -> Range:
        if e.is_Add:
            return reduce(lambda a, b: Range(a.low + b.low, a.high + b.high), map(self, e.args))
        if e.is_Mul:
            return reduce(self._times, map(self, e.args))
        if isinstance(e, sp.Max | sp.Min):
            ends = zip(*map(self, e.args), strict=True)
            return Range(*(self.hull(each)[isinstance(e, sp.Max)] for each in ends))
        if isinstance(e, sp.Piecewise):
            return self._pieces(e)
        if e.func in _REWRITTEN:
            above, below = _REWRITTEN[e.func](*e.args)
            return self._times(self(above), self(1 / below))
        if isinstance(e, sp.Mod | sp.frac):
            period = e.args[1] if isinstance(e, sp.Mod) else 1
            return self(e.args[0] - period * sp.floor(e.args[0] / period))
        moving = dict(zip(_ARGUMENTS, filter(self._moves, e.args), strict=False))
        named = {arg: name for name, arg in moving.items()}
        function = e.func(*(named.get(arg, arg) for arg in e.args))
        points = product(*(self._extremes(e, self(arg)) for arg in moving.values()))
        return self.hull([self.at(dict(zip(moving, x, strict=True)))(function) for x in points])

    def _times(self, a: Range, b: Range) -> Range:
        if a.low is a.high:
            first, last = a.low * b.low, a.low * b.high
            return Range(self.select(a.low < 0, last, first), self.select(a.low < 0, first, last))
        return self.hull([x * y for x in a for y in b])

    def _extremes(self, e: sp.Basic, argument: Range) -> list[Any]:
        """The values of an argument at which the function may be least or greatest."""
        (low, high), inner = argument, []
        if isinstance(e, _TURN_AT_ZERO):
            inner = [self.select(low > zero, low, zero) for zero in (-_TINY, _TINY)]
        elif e.func in _CRESTS:  # the first crest or trough from `low` on, and the next
            crest, [name, *_] = _CRESTS[e.func], _ARGUMENTS
            first = crest - math.pi * self.at({name: (crest - low) / math.pi})(sp.floor(name))
            inner = [first, first + math.pi]
        return [low, high, *(self.select(x < high, x, high) for x in inner)]

    def _pieces(self, e: sp.Piecewise) -> Range:
        ends, is_open = [], self.fixed(sp.true)
        for piece, condition in e.args:
            is_taken = is_open & self._may_hold(condition)
            ends += [self.select(is_taken, end, math.nan) for end in self(piece)]
            is_open = is_open & self._may_hold(~condition)
        return self.hull(ends)

    def _may_hold(self, condition: sp.Basic) -> Any:
        if not self._moves(condition):
            return self.fixed(condition)
        condition = sp.to_nnf(condition, simplify=False)
        if isinstance(condition, sp.And):
            return reduce(lambda a, b: a & b, map(self._may_hold, condition.args))
        if isinstance(condition, sp.Or):
            return reduce(lambda a, b: a | b, map(self._may_hold, condition.args))
        low, high = self(condition.lhs - condition.rhs)
        if isinstance(condition, sp.Eq | sp.Ne):
            return (
                (low <= 0) & (high >= 0) if isinstance(condition, sp.Eq) else (low < 0) | (high > 0)
            )
        return high >= 0 if isinstance(condition, sp.Gt | sp.Ge) else low <= 0
