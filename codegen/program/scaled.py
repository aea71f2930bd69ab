"""Formulas whose parts overflow though their value does not, such as exp(u)/(1 + exp(u)).

They are computed as written. Where a part leaves the safe range, a rare branch computes them
again with each number held as a mantissa times exp(scale), which cannot overflow.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import sympy as sp
from sympy.codegen.cfunctions import expm1, log1p

from .graph import LoopLevel, Node, apply, exp, largest, select

# For the product of a formula's parts. The rest of a double's range is left to their derivatives.
_SAFE = 1e250
# Lower powers of ordinary numbers stay in range, even when a derivative squares them.
_STEEP_POWER = 8
# Stands for log 0. It is so far below any double that a true pole still overflows.
_LOG_OF_ZERO = -(2.0**14)
_NO_SCALE = -1e300  # of a sum whose terms are all 0
_LARGEST_SCALE = 700.0  # whose exp is finite

_EXPONENTIALS = (sp.exp, sp.cosh, sp.sinh, expm1)


@dataclass(frozen=True)
class Scaled:
    """mantissa · exp(scale)"""

    mantissa: Node
    scale: Node

    def plain(self) -> Node:
        finite = apply("at_most", self.scale, _LARGEST_SCALE)
        return self.mantissa * _exp(select(self.mantissa.equals(0), finite, self.scale))

    def log_of_size(self, of_zero: float) -> Node:
        size = abs(self.mantissa)
        if size.is_constant(1):
            return self.scale
        return self.scale + apply("at_least", apply("log", size), of_zero)


class Guard:
    """Finds the formulas at risk among those that `value` translates, and protects them."""

    def __init__(self, value: Callable[[sp.Basic], Node]) -> None:
        self.value = value
        self.known: dict[sp.Expr, bool] = {}

    def protected(self, expr: sp.Basic, usual: Node) -> Node:
        """The value of expr: `usual`, which is expr as written, except where that is spoilt."""
        parts = self._parts_at_risk(expr)
        if not parts:
            return usual
        limit, safe = _SAFE ** (1 / len(parts)), []
        for part, must_not_vanish in parts:
            size = abs(self.value(part))
            safe += [size < limit, size > 1 / limit] if must_not_vanish else [size < limit]
        spoilt = ~usual.graph.all_of(safe)
        rare = _Evaluator(self, expr).result()
        return usual.graph.apply("override", spoilt, rare, usual, value=usual.serial)

    def _parts_at_risk(self, expr: sp.Basic) -> list[tuple[sp.Expr, bool]]:
        """What may overflow and be brought back into range; and whether 0 spoils it too."""
        if isinstance(expr, sp.log | log1p):
            [inner] = expr.args
            return [(inner, isinstance(expr, sp.log))] if self.is_extreme(inner) else []
        if expr.is_Pow and not expr.exp.is_Integer and self._is_steep_sum(expr.base):
            return [(expr.base, True)]
        if expr.is_Mul:
            below = [1 / factor for factor in expr.args if self._is_steep_divisor(factor)]
            above = [factor for factor in expr.args if below and self.overflows(factor)]
            if above:
                return [(part, False) for part in above] + [(part, True) for part in below]
        return []

    def _is_steep_sum(self, expr: sp.Expr) -> bool:
        return isinstance(expr, sp.Add | sp.cosh | sp.sinh | expm1) and self.overflows(expr)

    def _is_steep_divisor(self, expr: sp.Expr) -> bool:
        if not expr.is_Pow or not expr.exp.could_extract_minus_sign():
            return False
        return self._is_steep_sum(expr.base)

    def is_extreme(self, expr: sp.Expr) -> bool:
        """Whether it may overflow, or vanish because its divisor does."""
        return self.overflows(expr) or any(map(self._is_steep_divisor, sp.Mul.make_args(expr)))

    def overflows(self, expr: sp.Expr) -> bool:
        """Whether it may be infinite at ordinary values of its symbols."""
        if expr not in self.known:
            self.known[expr] = bool(expr.args) and self._overflows(expr) and not expr.is_number
        return self.known[expr]

    def _overflows(self, expr: sp.Expr) -> bool:
        if expr.is_Add or expr.is_Mul:
            return any(map(self.overflows, expr.args))
        if not expr.is_Pow:
            return isinstance(expr, _EXPONENTIALS)
        base, power = expr.args
        if self._is_steep_divisor(expr):
            return False
        if not power.is_Number or abs(power) >= _STEEP_POWER or self.overflows(base):
            return True
        return bool(power < 0) and base.is_Symbol and self.value(base).loop_level == LoopLevel.STATE


class _Evaluator:
    """One formula in scaled numbers."""

    def __init__(self, guard: Guard, formula: sp.Expr) -> None:
        self.guard, self.value, self.formula = guard, guard.value, formula
        self.zero, self.one = self.value(sp.S.Zero), self.value(sp.S.One)
        self.log_of_zero = -math.inf if isinstance(formula, sp.log | log1p) else _LOG_OF_ZERO
        self.units: dict[sp.Expr, sp.Expr] = {}  # the least multiple of each exponent that is used
        for function in formula.atoms(*_EXPONENTIALS):
            multiple, shape = _as_multiple(function.args[0])
            self.units[shape] = min(abs(multiple), self.units.get(shape, sp.oo))

    def result(self) -> Node:
        if not isinstance(self.formula, sp.log | log1p):
            return self._scaled(self.formula).plain()
        inner = self._scaled(self.formula.args[0])
        if isinstance(self.formula, log1p):
            inner = _total([inner, Scaled(self.one, self.zero)])
        return apply("log", inner.mantissa) + inner.scale

    def _scaled(self, expr: sp.Expr) -> Scaled:
        if not self.guard.is_extreme(expr) and not _has_divisor(expr):
            return Scaled(self.value(expr), self.zero)
        if expr.is_Add:
            return _total([self._scaled(term) for term in expr.args])
        if expr.is_Mul:
            parts, graph = [self._scaled(factor) for factor in expr.args], self.one.graph
            mantissa = graph.product(part.mantissa for part in parts)
            return Scaled(mantissa, graph.total(part.scale for part in parts))
        if expr.is_Pow:
            return self._power(*expr.args)
        rising = self._exponential(expr.args[0])
        if isinstance(expr, sp.exp):
            return rising
        if isinstance(expr, expm1):
            return _total([rising, Scaled(-self.one, self.zero)])
        falling = (0.5 if isinstance(expr, sp.cosh) else -0.5) / rising.mantissa
        return _total([Scaled(0.5 * rising.mantissa, rising.scale), Scaled(falling, -rising.scale)])

    def _exponential(self, exponent: sp.Expr) -> Scaled:
        """The exponential as a scaled number.

        exp(3u) is taken as exp(u)³ and scales are whole numbers, so that they cancel exactly.
        """
        multiple, shape = _as_multiple(exponent)
        times = multiple / self.units[shape]
        if not times.is_Integer or abs(times) > _STEEP_POWER:
            times = sp.S.One
        unit = self.value(exponent / times)
        whole = apply("floor", unit)
        return _raised(Scaled(exp(unit - whole), whole), int(times))

    def _power(self, base: sp.Expr, power: sp.Expr) -> Scaled:
        inner = self._scaled(base)
        if power.is_Integer and abs(power) < _STEEP_POWER and self.guard.is_extreme(base):
            return _raised(inner, int(power))
        sign = apply("power", select(inner.mantissa < 0, -1, 1), self.value(power))
        return Scaled(sign, self.value(power) * inner.log_of_size(self.log_of_zero))


def _as_multiple(exponent: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    content, shape = exponent.as_content_primitive()
    return (-content, -shape) if shape.could_extract_minus_sign() else (content, shape)


def _has_divisor(expr: sp.Expr) -> bool:
    factors = sp.Mul.make_args(expr)
    return not expr.is_number and any(f.is_Pow and f.exp.is_negative for f in factors)


def _exp(x: Node) -> Node:
    return x.graph.lift(1) if x.is_constant(0) else exp(x)


def _raised(x: Scaled, power: int) -> Scaled:
    mantissa = x.mantissa.graph.product([x.mantissa] * abs(power))
    return Scaled(mantissa if power > 0 else 1 / mantissa, power * x.scale)


def _total(terms: Sequence[Scaled]) -> Scaled:
    """The sum, on the scale of the largest term that is not 0."""
    scales = (select(term.mantissa.equals(0), _NO_SCALE, term.scale) for term in terms)
    top = apply("at_least", largest(scales), _NO_SCALE)
    shares = (
        term.mantissa * exp(apply("at_most", term.scale - top, _LARGEST_SCALE)) for term in terms
    )
    return Scaled(top.graph.total(shares), top)
