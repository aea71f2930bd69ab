"""Values at a point in interval arithmetic, so that "not zero" is a proof and not a guess."""

from collections.abc import Mapping
from functools import lru_cache, reduce
from operator import mul
from typing import Any

import sympy as sp
from mpmath.ctx_iv import MPIntervalContext

Point = Mapping[sp.Symbol, sp.Expr]

_LARGEST_ARGUMENT = 10**6
_FORMULAS = {
    sp.exp: lambda iv, u: iv.exp(u),
    sp.sin: lambda iv, u: iv.sin(u),
    sp.cos: lambda iv, u: iv.cos(u),
    sp.sinh: lambda iv, u: (iv.exp(u) - iv.exp(-u)) / 2,
    sp.cosh: lambda iv, u: (iv.exp(u) + iv.exp(-u)) / 2,
    sp.tanh: lambda iv, u: 1 - 2 / (iv.exp(2 * u) + 1),
    sp.tan: lambda iv, u: iv.sin(u) / iv.cos(u),
}


class Undefined(Exception):
    """The value is not real and finite, lies on a kink, or is too large to bound."""


class UnknownFunction(Undefined):
    """The value depends on a function of which nothing is known."""


@lru_cache
def _context(bits: int) -> Any:
    context = MPIntervalContext()
    context.prec = bits
    return context


class Enclosure:
    """Intervals that hold the values of expressions at one point.

    >>> x = sp.Symbol("x")
    >>> at = Enclosure({x: sp.Rational(1, 3)}, bits=200)
    >>> at.sign(sp.sin(x) ** 2 + sp.cos(x) ** 2 - 1 + sp.Rational(1, 10**30))
    1
    """

    def __init__(self, point: Point, bits: int = 128) -> None:
        self.point, self.bits, self.iv = point, bits, _context(bits)
        self._known: dict[sp.Basic, Any] = {}

    @property
    def work(self) -> int:
        return len(self._known)

    def sign(self, expr: sp.Expr) -> int:
        """+1 or -1 if that is certain, else 0."""
        value = self.of(expr)
        return 1 if value.a > 0 else -1 if value.b < 0 else 0

    def value(self, expr: sp.Expr) -> sp.Expr:
        """The middle of the interval to 17 digits, or 0 if the interval holds 0."""
        return self._floats(self.of(expr).mid)[0].evalf(17) if self.sign(expr) else sp.S.Zero

    def of(self, expr: sp.Expr) -> Any:
        if expr not in self._known:
            value = self._enclose(expr)
            if not isinstance(value, self.iv.mpf) or not abs(value).b < self.iv.inf:
                raise Undefined
            self._known[expr] = value
        return self._known[expr]

    def _enclose(self, expr: sp.Expr) -> Any:
        iv = self.iv
        if expr.is_Rational:
            return iv.mpf(expr.p) / expr.q
        if expr.is_Symbol:
            return self.of(self.point[expr])
        if expr.is_NumberSymbol:
            return self._padded([expr.evalf(self.bits // 3 + 10)])
        if expr.is_Atom:
            raise Undefined
        if expr.is_Add:
            return sum(map(self.of, expr.args))
        if expr.is_Mul:
            return reduce(mul, map(self.of, expr.args))
        if expr.is_Pow:
            return self._power(expr.base, expr.exp)
        if isinstance(expr, sp.Piecewise):
            for piece, where in expr.args:
                if self._truth(where):
                    return self.of(piece)
            raise Undefined
        if isinstance(expr, sp.Max | sp.Min):
            pick, values = max if isinstance(expr, sp.Max) else min, list(map(self.of, expr.args))
            return iv.mpf([pick(v.a for v in values), pick(v.b for v in values)])
        if not isinstance(expr, sp.Function) or not _is_sympys_own(expr):
            raise UnknownFunction
        if isinstance(expr, sp.Abs):
            return abs(self.of(expr.args[0]))
        if isinstance(expr, sp.sign | sp.Heaviside):
            return self.of(expr.func(self._strict_sign(expr.args[0])))
        if isinstance(expr, sp.log):
            return self._log(expr.args[0])
        if expr.func in _FORMULAS:
            return _FORMULAS[expr.func](iv, self._moderate(self.of(expr.args[0])))
        return self._special(expr)

    def _strict_sign(self, expr: sp.Expr) -> int:
        if not (sign := self.sign(expr)):
            raise Undefined
        return sign

    def _truth(self, where: sp.Basic) -> bool:
        values = {r: r.func(self._strict_sign(r.lhs - r.rhs), 0) for r in where.atoms(sp.Rel)}
        if (result := where.xreplace(values)) not in (sp.true, sp.false):
            raise Undefined
        return bool(result)

    def _moderate(self, value: Any, limit: int = _LARGEST_ARGUMENT) -> Any:
        if abs(value).b > limit:
            raise Undefined
        return value

    def _log(self, expr: sp.Expr) -> Any:
        if self.sign(expr) != 1:
            raise Undefined
        return self.iv.log(self.of(expr))

    def _power(self, base: sp.Expr, exponent: sp.Expr) -> Any:
        whole = self.point[exponent] if exponent.is_Symbol else exponent
        if whole.is_Integer and abs(whole) < _LARGEST_ARGUMENT:
            return self.of(base) ** int(whole)
        if abs(self.of(base)).b == 0 and self.sign(exponent) == 1:
            return self.iv.mpf(0)
        return self.iv.exp(self._moderate(self.of(exponent) * self._log(base)))

    def _special(self, expr: sp.Expr) -> Any:
        """Enclose a function without an interval form: widen its values at its arguments' ends."""
        ends = []
        for arg in expr.args:
            if not isinstance(arg, sp.Expr):
                raise UnknownFunction
            value = self._moderate(self.of(arg), 1000)
            if value.delta.b > self.iv.mpf(2) ** (-self.bits // 2):
                raise Undefined
            ends.append([arg, arg] if arg.is_Integer else self._floats(value))
        if isinstance(expr, sp.floor | sp.ceiling | sp.frac | sp.Mod):
            ratio = expr.args[0] / expr.args[1] if isinstance(expr, sp.Mod) else expr.args[0]
            self._strict_sign(sp.sin(sp.pi * ratio, evaluate=False))  # not on a step
        try:
            values = [expr.func(*at).evalf(self.bits // 3 + 10) for at in zip(*ends, strict=True)]
        except (ArithmeticError, ValueError, TypeError):
            raise Undefined from None
        if not all(value.is_Float or value == 0 for value in values):
            raise Undefined
        return self._padded(values)

    def _floats(self, value: Any) -> list[sp.Float]:
        return [sp.Float(end, precision=self.bits + 40) for end in value._mpi_]

    def _padded(self, values: list[sp.Expr]) -> Any:
        first, last = (self.iv.mpf(str(value)) for value in (values[0], values[-1]))
        radius = 1000 * abs(first - last) + (abs(first) + 1) * self.iv.mpf(2) ** (10 - self.bits)
        return first + radius * self.iv.mpf([-1, 1])


def _is_sympys_own(expr: sp.Expr) -> bool:
    return (type(expr).__module__ or "").startswith("sympy.functions.") or isinstance(expr, sp.Mod)
