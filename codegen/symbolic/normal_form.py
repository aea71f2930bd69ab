"""Expressions as polynomials in generators, so that identities become cancellations.

A generator is a symbol, an opaque function value, exp(m) or b^m for a monomial m, or a sum that
stands under a root or a division. Circular and hyperbolic functions become exponentials. Each
rewriting is an identity wherever the expression is real and finite, so an empty result proves
that it is zero. A result that is not empty proves nothing.
"""

import math
import zlib
from collections.abc import Callable, Hashable
from functools import reduce
from typing import NamedTuple

import sympy as sp

from .budget import Budget
from .domain import Domain
from .polynomials import (
    ONE,
    Monomial,
    Number,
    Polynomial,
    add,
    constant,
    number,
    raised,
    scale,
    times,
)
from .rewrites import RECIPROCALS
from .signs import signed_factors

_REWRITES: dict[type, Callable[..., sp.Expr]] = {
    **RECIPROCALS,
    sp.tanh: lambda u: sp.sinh(u) / sp.cosh(u),
    sp.coth: lambda u: sp.cosh(u) / sp.sinh(u),
    sp.asinh: lambda u: sp.log(u + sp.sqrt(u**2 + 1)),
    sp.acosh: lambda u: sp.log(u + sp.sqrt(u**2 - 1)),
    sp.atanh: lambda u: (sp.log(1 + u) - sp.log(1 - u)) / 2,
    sp.acos: lambda u: sp.pi / 2 - sp.asin(u),
    sp.erfc: lambda u: 1 - sp.erf(u),
}
_ANGLES = (sp.asin, sp.atan, sp.atan2)
_ROUNDING = 1e-9  # of the terms' sizes: far above what floats lose, and a wrong guess costs a proof


class NormalForm:
    """The generators met so far, on one domain."""

    def __init__(self, domain: Domain, budget: Budget) -> None:
        self.domain, self.budget = domain, budget
        self.meanings: list[sp.Expr] = []
        self._indices: dict[Hashable, int] = {}
        self._definitions: dict[int, Polynomial] = {}
        self._families: dict[Hashable, list[tuple[int, list[Polynomial]]]] = {}
        self._known: dict[sp.Expr, Polynomial] = {}
        # Generator 0 is -1, so that its square root is the imaginary unit.
        self._definitions[self._generator(-1, sp.S.NegativeOne)] = constant(-1)
        self._i: Polynomial = {((0, number(1, 2)),): 1}

    def residue(self, p: Polynomial) -> Polynomial:
        """A part of p's numerator that does not cancel. It is empty if p is shown to vanish."""
        self.budget.spend(len(p))
        defined = [index for monomial in p for index, _ in monomial if index in self._definitions]
        if not defined:
            return p
        # A definition holds only earlier generators, so the last one goes for good.
        last = max(defined)
        classes: dict[Number, dict[int, Polynomial]] = {}
        for monomial, coefficient in p.items():
            exponent = dict(monomial).get(last, 0)
            whole = math.floor(exponent)
            rest = tuple(item for item in monomial if item[0] != last)
            classes.setdefault(exponent - whole, {}).setdefault(whole, {})[rest] = coefficient
        for by_power in classes.values():
            total: Polynomial = {}
            previous = max(by_power)
            for whole in sorted(by_power, reverse=True):  # Horner's rule
                step = raised(self._definitions[last], previous - whole, self.budget)
                total, previous = add([self._times(total, step), by_power[whole]]), whole
            if left := self.residue(total):
                return left
        return {}

    def expression(self, p: Polynomial) -> sp.Expr:
        return sp.Add(*(sp.S(c) * self._meaning(monomial) for monomial, c in p.items()))

    def of(self, expr: sp.Expr) -> Polynomial:
        if expr not in self._known:
            self.budget.spend(2)
            self._known[expr] = self._convert(expr)
        return self._known[expr]

    def _convert(self, expr: sp.Expr) -> Polynomial:
        if expr.is_Rational:
            return constant(number(expr.p, expr.q))
        if expr in (sp.nan, sp.zoo, sp.oo, -sp.oo):
            raise ZeroDivisionError
        if expr.is_Add:
            return add(map(self.of, expr.args))
        if expr.is_Mul:
            return self._times(*map(self.of, expr.args))
        if expr.is_Pow:
            return self._power(expr.base, expr.exp)
        if expr is sp.E:
            return self._exp(ONE)
        if expr is sp.I:
            return self._i
        if expr.func in _REWRITES:
            return self.of(_REWRITES[expr.func](*expr.args))
        if isinstance(expr, sp.exp):
            return self._exp(self.of(expr.args[0]))
        if isinstance(expr, sp.sin | sp.cos | sp.sinh | sp.cosh):
            return self._wave(expr)
        if isinstance(expr, sp.log):
            factors = signed_factors(expr.args[0], self.domain, self.budget)
            return add(self._times(self.of(k), self._log(base)) for base, k in factors)
        if isinstance(expr, sp.Function) and all(isinstance(a, sp.Expr) for a in expr.args):
            return _single(self._member(expr.func, [self.of(a) for a in expr.args], expr))
        return _single(self._generator(expr, expr))

    def _times(self, *factors: Polynomial) -> Polynomial:
        return reduce(lambda p, q: times(p, q, self.budget), factors) if factors else ONE

    def _meaning(self, monomial: Monomial) -> sp.Expr:
        return sp.Mul(*(self.meanings[index] ** sp.S(k) for index, k in monomial))

    def _generator(self, key: Hashable, meaning: sp.Expr) -> int:
        if key not in self._indices:
            self._indices[key] = len(self.meanings)
            self.meanings.append(meaning)
        return self._indices[key]

    def _member(self, family: Hashable, args: list[Polynomial], meaning: sp.Expr) -> int:
        """The generator for family(args), shared with any whose arguments are proved equal."""
        members = self._families.setdefault((family, len(args)), [])
        for index, others in members:
            pairs = zip(args, others, strict=True)
            if all(a == b or not self.residue(add([a, scale(b, -1)])) for a, b in pairs):
                return index
        members.append((self._generator((family, len(self.meanings)), meaning), args))
        return members[-1][0]

    def _base(self, base: sp.Expr) -> int:
        """A generator equal to base."""
        p = self.of(base)
        if not self.residue(p):
            raise ZeroDivisionError
        (monomial, coefficient), *others = p.items()
        is_generator = not others and coefficient == 1 and [k for _, k in monomial] == [1]
        # A power of exp(m) stands for exp(c·m), which is another branch if m is not real.
        if is_generator and not isinstance(self.meanings[monomial[0][0]], sp.exp):
            return monomial[0][0]
        index = self._member("base", [p], base)
        self._definitions.setdefault(index, p)
        return index

    def _log(self, base: sp.Expr) -> Polynomial:
        if base is sp.E:
            return ONE
        index = self._base(base)
        return _single(self._generator(("log", index), sp.log(base, evaluate=False)))

    def _power(self, base: sp.Expr, exponent: sp.Expr) -> Polynomial:
        if exponent.is_Integer:
            return self._integer_power(self.of(base), int(exponent), base)
        if exponent.is_positive and not self.residue(self.of(base)):
            return {}
        return self._exp(
            add(
                self._times(self.of(exponent), self.of(k), self._log(factor))
                for factor, k in signed_factors(base, self.domain, self.budget)
            )
        )

    def _integer_power(self, p: Polynomial, k: int, meaning: sp.Expr) -> Polynomial:
        if 0 <= k <= 6 or (k > 0 and not p):
            return raised(p, min(k, 6), self.budget)
        if len(p) == 1:
            ((monomial, c),) = p.items()
            self.budget.spend(0 if abs(c) == 1 else abs(k))
            c = c**k if k > 0 else number(1, c**-k)
            return {tuple((index, e * k) for index, e in monomial): c}
        return _single(self._base(meaning), k)

    def _exp(self, p: Polynomial) -> Polynomial:
        return self._times(*(self._exp_term(monomial, c) for monomial, c in p.items()))

    def _exp_term(self, monomial: Monomial, c: Number) -> Polynomial:
        """exp(c · monomial)."""
        exponents = dict(monomial)
        if len(monomial) == 1 and monomial[0][1] == 1:
            inner = self.meanings[monomial[0][0]]
            if isinstance(inner, sp.log):
                return _single(self._base(inner.args[0]), c)
        if len(monomial) == 2 and exponents.get(0) == number(1, 2) and monomial[1][1] == 1:
            angle = self.meanings[monomial[1][0]]
            if angle is sp.pi and 12 % c.denominator == 0:
                return self.of(sp.cos(angle * sp.S(c)) + sp.I * sp.sin(angle * sp.S(c)))
            if isinstance(angle, _ANGLES) and c.denominator == 1:
                turn = sp.cos(angle) + (1 if c > 0 else -1) * sp.I * sp.sin(angle)
                if not turn.has(angle):
                    return raised(self.of(turn), abs(c.numerator), self.budget)
        key = ("exp", monomial)
        if key not in self._indices:
            self._generator(key, sp.exp(self._meaning(monomial), evaluate=False))
        return _single(self._indices[key], c)

    def _wave(self, expr: sp.Expr) -> Polynomial:
        circular, odd = isinstance(expr, sp.sin | sp.cos), isinstance(expr, sp.sin | sp.sinh)
        u = self.of(expr.args[0])
        u = self._times(u, self._i) if circular else u
        total = add([self._exp(u), scale(self._exp(scale(u, -1)), -1 if odd else 1)])
        if circular and odd:  # 1/i = -i
            return scale(self._times(total, self._i), number(-1, 2))
        return scale(total, number(1, 2))


def _single(index: int, exponent: Number = 1) -> Polynomial:
    return {((index, exponent),): 1}


class _Value(NamedTuple):
    value: float
    scale: float  # the value if no terms cancelled


class Probe:
    """Shows cheaply, by its value at one point, that an expression's normal form is not empty.

    Symbols are positive there. Of functions it knows only exp and log. Any other is some
    function of its arguments' values.

    >>> x, y = sp.symbols("x y")
    >>> [Probe().may_vanish(e) for e in (x * (y + 1) - x * y - x, x * (y + 1) - y)]
    [True, False]
    """

    def __init__(self) -> None:
        self._found: dict[sp.Basic, _Value] = {}

    def may_vanish(self, e: sp.Basic) -> bool:
        """False if multiplying it out cannot leave 0."""
        value, scale = self._at(e)
        return not abs(value) > _ROUNDING * scale

    def _at(self, e: sp.Basic) -> _Value:
        if e not in self._found:
            try:
                self._found[e] = self._evaluated(e)
            except (ArithmeticError, ValueError, TypeError):
                self._found[e] = _Value(math.nan, math.nan)
        return self._found[e]

    def _evaluated(self, e: sp.Basic) -> _Value:
        if e.is_Number or e.is_NumberSymbol:
            return _Value(float(e), abs(float(e)))
        values, scales = zip(*map(self._at, e.args), strict=True) if e.args else ((), ())
        if e.is_Add:
            return _Value(sum(values), sum(scales))
        if e.is_Mul:
            return _Value(math.prod(values), math.prod(scales))
        if e.is_Pow and e.exp.is_Integer and e.exp > 0:
            return _Value(values[0] ** values[1], scales[0] ** values[1])
        if e.is_Pow:
            value = math.pow(*values)
        elif isinstance(e, sp.exp | sp.log):
            value = getattr(math, e.func.__name__)(*values)
        else:
            name = zlib.crc32((e.func.__name__ if e.args else str(e)).encode())
            value = 0.75 + math.sin(name % 1000 + name / 2**32 + math.fsum(values)) / 4
        return _Value(value, abs(value))
