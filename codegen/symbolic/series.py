"""Truncated Laurent series whose coefficients are SymPy expressions.

SymPy's own `series` takes seconds on a rate function, and finds a pole in 0.01·(v + 55) over
1 − exp(−0.1·v − 5.5), whose constants agree only to rounding.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import sympy as sp
from sympy.codegen.cfunctions import expm1, log1p

from .cancellation import Cancellation, is_rounding
from .derivatives import derivative
from .special import ExpDivided, Exprel
from .trees import size, symbols_in

OFFSET = sp.Dummy("offset", real=True)
"""The variable of every series."""

# Their Taylor series converge for a change of 1 in the argument, wherever it starts.
_UNIT_SCALE = (sp.exp, sp.sin, sp.cos, sp.sinh, sp.cosh, sp.tanh, sp.atan, sp.asinh, sp.erf)
_UNIT_SCALE += (sp.erfc, expm1, Exprel, ExpDivided)  # type: ignore[assignment]
# The distance from the argument to the function's singularity.
_SCALES = {
    sp.log: lambda at: at,
    log1p: lambda at: 1 + at,
    **dict.fromkeys((sp.asin, sp.acos, sp.atanh), lambda at: (1 - at**2) / 2),
}
ANALYTIC = (*_UNIT_SCALE, *_SCALES)

_LOW_DEGREE = 4  # a power up to this has no terms beyond those that are kept
_LARGEST_WRITTEN_OUT = 200  # nodes; larger coefficients get names, or their size would double
_MOST_PRODUCTS = 40_000  # a few seconds of SymPy


class NoSeries(Exception):
    """The expression has a branch point or an essential singularity, or is too large."""


@dataclass(frozen=True)
class Series:
    """Σ terms[k]·OFFSET^(order + k) + O(OFFSET^end). The first term, if any, is not 0."""

    order: int
    terms: tuple[sp.Expr, ...]

    @property
    def end(self) -> int:
        return self.order + len(self.terms)

    def __getitem__(self, power: int) -> sp.Expr:
        return self.terms[power - self.order] if power >= self.order else sp.S.Zero


class TooShort(NoSeries):
    """All the known terms of a divisor cancel."""


class Expansion:
    """Expands expressions, starting from `length` terms of each symbol.

    The result is valid where |rate·OFFSETᵏ| is small for each (rate, k) in `rates`.
    """

    def __init__(self, length: int) -> None:
        self.length, self.products = length, 0
        self.names: dict[sp.Symbol, sp.Expr] = {}
        self.rates: dict[tuple[sp.Expr, int], None] = {}
        self.sums = Cancellation(self.names)
        self.done: dict[sp.Expr, Series] = {}

    def __call__(self, expr: sp.Expr) -> Series:
        if expr not in self.done:
            self.done[expr] = self._expand(expr)
        return self.done[expr]

    def _expand(self, expr: sp.Expr) -> Series:
        if OFFSET not in symbols_in(expr):
            return self._constant(expr)
        if expr == OFFSET:
            return Series(1, self._constant(sp.S.One).terms)
        if expr.is_Add:
            return self._sum([self(term) for term in expr.args])
        if expr.is_Mul:
            constant, varying = expr.as_independent(OFFSET, as_Add=False)
            product = self._constant(sp.S.One)
            for factor in sp.Mul.make_args(varying):
                product = self._product(product, self(factor))
            return self._product(product, self._constant(constant))
        if expr.is_Pow and OFFSET in symbols_in(expr.exp):
            return self(sp.exp(expr.exp * sp.log(expr.base), evaluate=False))
        if expr.is_Pow:
            return self._power(self(expr.base), expr.exp)
        if isinstance(expr, ExpDivided):
            return self._of_several(expr)
        return self._function(expr)

    def _constant(self, value: sp.Expr) -> Series:
        return self._stripped(0, [self._total([value]), *[sp.S.Zero] * (self.length - 1)])

    def _stripped(self, order: int, terms: Sequence[sp.Expr]) -> Series:
        zeros = next((k for k, term in enumerate(terms) if term != 0), len(terms))
        return Series(order + zeros, tuple(terms[zeros:]))

    def _total(self, terms: Iterable[sp.Expr]) -> sp.Expr:
        total = self.sums.total(terms)
        if total.is_number and not (total.is_Number and total.is_finite):
            raise NoSeries
        if size(total) <= _LARGEST_WRITTEN_OUT:
            return total
        name = sp.Dummy(f"c{len(self.names)}", real=True)
        self.names[name] = total
        return name

    def _dot(self, pairs: Iterable[tuple[sp.Expr, sp.Expr]]) -> sp.Expr:
        products = [a * b for a, b in pairs if a is not sp.S.Zero and b is not sp.S.Zero]
        self.products += sum(not product.is_Number for product in products)
        if self.products > _MOST_PRODUCTS:
            raise NoSeries
        return self._total(products)

    def _sum(self, parts: Sequence[Series]) -> Series:
        powers = range(min(part.order for part in parts), min(part.end for part in parts))
        return self._stripped(powers.start, [self._total(p[k] for p in parts) for k in powers])

    def _product(self, a: Series, b: Series) -> Series:
        known = range(min(len(a.terms), len(b.terms)))
        terms = (self._dot((a.terms[j], b.terms[k - j]) for j in range(k + 1)) for k in known)
        return Series(a.order + b.order, tuple(terms))

    def _power(self, base: Series, power: sp.Expr) -> Series:
        if power.is_Integer and power > 0:
            if power > _LOW_DEGREE and base.terms:
                self._note_rates(base.terms, base.terms[0] / power)
            half = self._power(base, power // 2) if power > 1 else self._constant(sp.S.One)
            square = self._product(half, half)
            return self._product(square, base) if power % 2 else square
        if not base.terms:
            raise TooShort
        if base.order and not power.is_Integer:
            raise NoSeries
        a = base.terms
        self._note_rates(a, a[0] / sp.Max(1, abs(power) / _LOW_DEGREE))
        terms = [self._total([a[0] ** power])]
        for k in range(1, len(a)):  # from y′·a = power·y·a′
            weights = (((power + 1) * j - k) / k * a[j] / a[0] for j in range(1, k + 1))
            terms.append(self._dot(zip(weights, reversed(terms), strict=True)))
        return Series(int(base.order * power), tuple(terms))

    def _argument(self, expr: sp.Expr) -> list[sp.Expr]:
        series = self(expr)
        if series.end <= 0:
            raise TooShort
        if series.order < 0:
            raise NoSeries
        return [series[k] for k in range(min(series.end, self.length))]

    def _function(self, expr: sp.Function) -> Series:
        a = self._argument(expr.args[0])
        scale = _SCALES[expr.func](a[0]) if expr.func in _SCALES else sp.S.One
        if self._total([scale]) == 0:
            raise NoSeries
        self._note_rates(a, scale)
        change, power = self._stripped(1, a[1:]), self._constant(sp.S.One)
        slope, parts = expr.func(OFFSET), []
        for k in range(len(a)):
            factor = self._total([slope.xreplace({OFFSET: a[0]}) / math.factorial(k)])
            if expr.func in (sp.sin, sp.cos) and is_rounding(factor * math.factorial(k), a[0]):
                factor = sp.S.Zero  # at a multiple of π/2
            parts.append((factor, power))
            slope, power = sp.expand_mul(derivative(slope, OFFSET)), self._product(power, change)
        terms = [self._dot((factor, each[k]) for factor, each in parts) for k in range(len(a))]
        return self._stripped(0, terms)

    def _of_several(self, expr: sp.Function) -> Series:
        """The series of a function of several arguments, by repeated differentiation.

        That needs arguments without a 0/0 of their own.
        """
        for arg in expr.args:
            self._note_rates(self._argument(arg), sp.S.One)
        terms = []
        for k in range(self.length):
            terms.append(self._total([expr.xreplace({OFFSET: sp.S.Zero}) / math.factorial(k)]))
            expr = sp.expand_mul(derivative(expr, OFFSET))
        return self._stripped(0, terms)

    def _note_rates(self, terms: Sequence[sp.Expr], scale: sp.Expr) -> None:
        """Add to `rates` the first two terms that vary: the first alone may be 0 at run time."""
        varying = [(term / scale, k) for k, term in enumerate(terms) if k and term != 0]
        self.rates.update(dict.fromkeys(varying[:2]))
