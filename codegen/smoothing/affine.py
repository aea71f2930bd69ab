"""Powers of a price whose variance is linear in square-root factors, and their means.

Let y be the price's logarithm. If the drift and the variance of y, and its covariance with each of
some independent factors v, are linear in them, then E exp(p·y) = exp(p·y₀ + φ + Σ ψ·v₀), where each
ψ solves a Riccati equation. A few such powers follow a call closely, on any grid. So as controls
they take away most of its noise, and most of its bias too.

They serve only where a factor takes its own law, and are 0 otherwise. Under a smooth step Sobol
points do as well, and the powers of a price that varies little would bring a heavy tail.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
import sympy as sp

from ..model.fields import covariance_rate
from ..model.functionals import Fixing
from ..model.sde import SDE
from ..model.tables import TableValue
from ..structure.drifts import ito_drift
from ..structure.ends import noise_rows, square_root_factors
from ..symbolic.budget import Budget, work_to_expand
from ..symbolic.tidy import multiplied_out
from ..symbolic.trees import symbols_in

# Those below 1 have a mean whatever the parameters. Higher ones than these add mostly a heavy tail.
_EXPONENTS = tuple(sp.Rational(k, 4) for k in range(1, 7))
_MOMENTS_NEEDED = 3  # of a power above 1: with only two, no sample could measure its variance
_PANELS, _NODES = 24, 16  # of the quadrature of ψ, which is then exact to rounding


class _Factor(NamedTuple):
    """A factor's own coefficients, and its share in those of y."""

    coordinate: sp.Symbol
    level: sp.Expr
    rate: sp.Expr
    own_variance: sp.Expr
    drift: sp.Expr
    variance: sp.Expr
    covariance: sp.Expr


@dataclass(frozen=True)
class AffinePowers:
    controls: tuple[sp.Expr, ...]
    exponents: tuple[sp.Rational, ...]  # of each control
    date: sp.Expr | None  # None is the horizon
    start: sp.Expr  # y, in the state's symbols
    drift: sp.Expr  # of y where the factors are 0
    variance: sp.Expr  # likewise
    factors: tuple[_Factor, ...]

    def means(self, value: Callable[[sp.Expr], float], T: float) -> np.ndarray:
        """Each control's mean, or NaN if its tail is too heavy. `value` reads the start."""
        p, T = np.array(self.exponents, float), T if self.date is None else value(self.date)
        logs = p * value(self.start) + T * p * (value(self.drift) + p * value(self.variance) / 2)
        shares, weights = _quadrature()
        for factor in self.factors:
            start, level, *own = map(value, factor)
            psi = _riccati(p[:, None], T * np.append(shares, 1), *own)
            logs = logs + start * psi[:, -1] + level * T * (psi[:, :-1] * weights).sum(1)
            logs[(p > 1) & np.isnan(_riccati(_MOMENTS_NEEDED * p, T, *own))] = math.nan
        return np.asarray(np.exp(logs))


def _riccati(
    p: np.ndarray,
    t: np.ndarray | float,
    rate: float,
    own_variance: float,
    drift: float,
    variance: float,
    covariance: float,
) -> np.ndarray:
    """ψ(t), where ψ' = a + b·ψ + c·ψ² from 0, or NaN if it has exploded by then.

    It is a·s / (1 − b·s/2), with s = t·tanh(d)/d and d² = (b² − 4ac)·t²/4.
    """
    a, b, c = p * (drift + p * variance / 2), p * covariance - rate, own_variance / 2
    square = (b * b - 4 * a * c) * t * t / 4
    d = np.sqrt(abs(square))
    sine, cosine = np.where(square < 0, np.sin(d), np.tanh(d)), np.where(square < 0, np.cos(d), 1)
    s = t * np.where(d > 0, sine / d, 1)
    is_finite = (cosine > b * s / 2) & ((square >= 0) | (d < math.pi))
    return np.where(is_finite, a * s / (cosine - b * s / 2), math.nan)


@cache
def _quadrature() -> tuple[np.ndarray, np.ndarray]:
    """Gauss's nodes and weights on (0, 1), in panels that halve towards 0, where ψ may be steep."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    ends = np.append(0, 0.5 ** np.arange(_PANELS)[::-1])
    lengths = np.diff(ends)[:, None]
    return (ends[:-1, None] + lengths * (nodes + 1) / 2).ravel(), (lengths * weights / 2).ravel()


def affine_powers(
    sde: SDE, read: sp.Expr, payoffs: Sequence[sp.Expr], budget: Budget
) -> AffinePowers | None:
    """The powers of the one quantity that the payoffs `read`, if it is such a price or its log."""
    x, date = read.operands if type(read) is Fixing else (read, None)
    factors = {factor.coordinate: factor for factor in square_root_factors(sde)}
    if not factors or x not in sde.state or x in factors or x in sde.boundary:
        return None
    is_price = sde.domain[x] == (0, sp.oo)
    if not (is_price or any(e.has(read) for payoff in payoffs for e in payoff.atoms(sp.exp))):
        return None
    rows, rho, scale = noise_rows(sde), sde.correlation.todok(), x if is_price else sp.S.One

    def linear(e: sp.Expr) -> list[sp.Expr] | None:
        """Its constant term, and then its coefficient of each factor."""
        budget.spend(work_to_expand(e))
        e = multiplied_out(e)
        parts = [e.xreplace(dict.fromkeys(factors, sp.S.Zero)), *map(e.diff, factors)]
        varies = not symbols_in(sp.Tuple(*parts)).isdisjoint({*sde.state, sde.time})
        is_linear = not varies and e.is_polynomial(*factors) and not e.has(TableValue)
        return parts if is_linear else None

    spread = covariance_rate(rows[x], rows[x], rho) / scale**2
    drift = linear(ito_drift(sde).get(x, sp.S.Zero) / scale - (spread / 2 if is_price else 0))
    if drift is None or (variance := linear(spread)) is None:
        return None
    found = []
    for k, (v, factor) in enumerate(factors.items(), 1):
        if drift[k] == 0 and variance[k] == 0:
            continue
        covariance = multiplied_out(covariance_rate(rows[x], rows[v], rho) / (scale * v))
        own = (factor.level, factor.rate, factor.variance(sde), drift[k], variance[k], covariance)
        if not symbols_in(sp.Tuple(*own)).isdisjoint({*sde.state, sde.time}):
            return None
        found.append(_Factor(v, *own))
    pairs = combinations((rows[factor.coordinate] for factor in found), 2)
    if not found or any(covariance_rate(*pair, rho) != 0 for pair in pairs):
        return None
    if sp.Tuple(*(e for factor in found for e in factor)).has(TableValue):
        return None
    exponents = tuple(p for p in _EXPONENTS if not (is_price and p == 1))  # a polynomial has that
    is_rough = sp.Or(*(factor.own_variance > 4 * factor.level for factor in found))
    if is_rough == sp.false:
        return None
    controls = tuple(
        sp.Piecewise((read**p if is_price else sp.exp(p * read), is_rough), (0, True))
        for p in exponents
    )
    start = sp.log(x) if is_price else x
    return AffinePowers(controls, exponents, date, start, drift[0], variance[0], tuple(found))
