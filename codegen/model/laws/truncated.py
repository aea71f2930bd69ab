"""Laws that are cut off at one bound or at two.

Each is an increasing function of a standard variable. That is drawn by inverting the logarithm of
its upper tail, which neither underflows nor rounds to 1 however far out the bounds are.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import sympy as sp
from sympy.codegen.cfunctions import expm1, log1p

from .continuous import CONTINUOUS
from .functions import IfNonnegative, IfPositive, LogNormalTail
from .law import Law
from .quantiles import NormalTailQuantile

ABOVE, BELOW, BETWEEN = "Above", "Below", "Between"
_LEAST = sp.Float(1e-300)  # stands for a bound of 0 or less under a logarithm


class _Standard(NamedTuple):
    log_tail: Callable[[sp.Expr], sp.Expr]  # log P(Z > z)
    inverse: Callable[[sp.Expr], sp.Expr]
    is_symmetric: bool = True


_NORMAL = _Standard(LogNormalTail, NormalTailQuantile)
_EXPONENTIAL = _Standard(lambda z: -z, lambda log: -log, is_symmetric=False)
_CAUCHY = _Standard(
    lambda z: sp.log(sp.atan2(1, z, evaluate=False) / sp.pi),
    lambda log: sp.cos(sp.pi * sp.exp(log)) / sp.sin(sp.pi * sp.exp(log)),
)


class _Family(NamedTuple):
    standard: _Standard
    to_standard: Callable[..., sp.Expr]  # of a bound, which may be outside the support
    from_standard: Callable[..., sp.Expr]


def _shifted(standard: _Standard) -> _Family:
    return _Family(standard, lambda y, m, s: (y - m) / s, lambda z, m, s: m + s * z)


FAMILIES: Mapping[str, _Family] = {
    "Normal": _shifted(_NORMAL),
    "Cauchy": _shifted(_CAUCHY),
    "LogNormal": _Family(
        _NORMAL,
        lambda y, m, s: (sp.log(sp.Max(y, _LEAST)) - m) / s,
        lambda z, m, s: sp.exp(m + s * z),
    ),
    "Exponential": _Family(
        _EXPONENTIAL, lambda y, rate: rate * sp.Max(y, 0), lambda z, rate: z / rate
    ),
    "Rayleigh": _Family(
        _EXPONENTIAL, lambda y, s: (sp.Max(y, 0) / s) ** 2 / 2, lambda z, s: s * sp.sqrt(2 * z)
    ),
    "Weibull": _Family(
        _EXPONENTIAL, lambda y, a, k: (sp.Max(y, 0) / a) ** k, lambda z, a, k: a * z ** (1 / k)
    ),
    "Pareto": _Family(
        _EXPONENTIAL,
        lambda y, least, k: k * sp.log(sp.Max(y / least, 1)),
        lambda z, least, k: least * sp.exp(z / k),
    ),
}


class _Window(NamedTuple):
    """The part of a standard law that is kept, mirrored if it lies mostly in the lower tail."""

    sign: sp.Expr  # -1 if it is mirrored
    log_tail: sp.Expr  # at its lower end
    share: sp.Expr  # of that tail, which it holds


def _window(standard: _Standard, low: sp.Expr | None, high: sp.Expr | None) -> _Window:
    one, log_tail = sp.S.One, standard.log_tail
    if high is None:
        return _Window(one, log_tail(low), one)
    if low is None:
        if standard.is_symmetric:
            return _Window(-one, log_tail(-high), one)
        low = sp.S.Zero
    sign = one
    if standard.is_symmetric:
        sign = sp.Piecewise((-1, low + high < 0), (1, True))
        low, high = sp.Max(low, -high), sp.Max(high, -low)
    return _Window(sign, log_tail(low), -expm1(log_tail(high) - log_tail(low)))


class _Truncation(NamedTuple):
    """A law with bounds. Its parameters are those of the whole law, and then the bounds."""

    whole: Law
    family: _Family
    side: str

    def _split(self, given: Sequence[sp.Expr]) -> tuple[Sequence[sp.Expr], sp.Expr, sp.Expr]:
        if self.side == BETWEEN:
            return given[:-2], given[-2], given[-1]
        return (
            (given[:-1], given[-1], sp.oo)
            if self.side == ABOVE
            else (given[:-1], -sp.oo, given[-1])
        )

    def _kept(self, given: Sequence[sp.Expr]) -> _Window:
        own, *bounds = self._split(given)
        ends = (None if y.is_infinite else self.family.to_standard(y, *own) for y in bounds)
        return _window(self.family.standard, *ends)

    def value(self, u: sp.Expr, *given: sp.Expr) -> sp.Expr:
        (own, low, high), (sign, log_tail, share) = self._split(given), self._kept(given)
        passed = (1 - sign) / 2 + sign * u  # so that the value rises with u, mirrored or not
        z = sign * self.family.standard.inverse(log_tail + log1p(-passed * share))
        value = self.family.from_standard(z, *own)
        if self.side != BELOW:  # rounding may leave it just outside
            value = sp.Max(value, low, evaluate=False)
        return value if self.side == ABOVE else sp.Min(value, high, evaluate=False)

    def log_density(self, y: sp.Expr, *given: sp.Expr) -> sp.Expr:
        (own, low, high), (_, log_tail, share) = self._split(given), self._kept(given)
        inside = IfPositive(share, self.whole.log_density(y, *own) - log_tail - sp.log(share))
        for gap in (y - low, high - y):
            inside = inside if gap.has(sp.oo) else IfNonnegative(gap, inside)
        for x in self.positive(*given):
            inside = IfPositive(x, inside)
        return inside

    def support(self, *given: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        own, low, high = self._split(given)
        return sp.Max(low, self.whole.support(*own)[0]), high

    def positive(self, *given: sp.Expr) -> list[sp.Expr]:
        own, (low, high) = self._split(given)[0], self.support(*given)
        width = [] if low.is_infinite or high.is_infinite else [high - low]
        return [*self.whole.positive(*own), *self.whole.nonnegative(*own), *width]


def _truncated(name: str, side: str) -> Law:
    cut = _Truncation(CONTINUOUS[name], FAMILIES[name], side)
    return Law(cut.value, cut.log_density, cut.support, cut.positive)


TRUNCATED: Mapping[str, Law] = {
    name + side: _truncated(name, side) for name in FAMILIES for side in (ABOVE, BELOW, BETWEEN)
}
