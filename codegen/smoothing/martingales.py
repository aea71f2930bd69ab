"""Exponential martingales of a price whose volatility is a function of linear factors.

If dx/x = μ dt + σ dB, then xᵖ·exp(−p∫μ dt − p(p − 1)/2·∫σ² dt) is a local martingale. Its noise is
that of a position in x which grows as the power p − 1 of the price. So a few of them hedge a call,
which takes away most of its noise on every grid, however rough the volatility is.

It is a true martingale if the factors do not explode when B gets the drift p·σ. They stay linear if
σ is linear in them. If log σ is, then for p > 0 the drift must lower each factor's term in it:
those terms then stay below their Gaussian paths.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp

from ..evaluation.formulas import Formulas
from ..model.fields import covariance_rate
from ..model.functionals import TimeIntegral
from ..model.sde import SDE
from ..structure.drifts import ito_drift
from ..structure.splitting import splitting_of
from ..symbolic.budget import Budget, work_to_rebuild
from ..symbolic.derivatives import derivative, multiply
from ..symbolic.tidy import common_factors
from ..symbolic.trees import symbols_in

_EXPONENTS = (1, 2, 3)  # their hedge is a quadratic in the price. More add a tail, and gain nothing
_TIMES = 65  # at which the signs of the feedbacks are read


@dataclass(frozen=True)
class ExponentialMartingales:
    controls: tuple[sp.Expr, ...]
    price: sp.Symbol
    time: sp.Symbol | None
    feedbacks: Sequence[sp.Expr]  # each has the sign of the drift that one factor's term gets

    def means(self, value: Formulas, T: float) -> np.ndarray:
        """Each control's mean, or NaN if it may be no true martingale. `value` reads the start."""
        later = value.given({self.time: np.linspace(0, T, _TIMES)})
        is_true = all(np.all(later(each) <= 0) for each in self.feedbacks)
        return np.where(is_true, value(self.price) ** np.array(_EXPONENTS), np.nan)


def exponential_martingales(sde: SDE, x: sp.Expr, budget: Budget) -> ExponentialMartingales | None:
    """Those of the one quantity x that the payoffs read, if it is such a price."""
    if x not in sde.state or x in sde.boundary or sde.domain[x][1] != sp.oo:
        return None
    parts, rho = splitting_of(sde, only_factors=True), sde.correlation.todok()
    if not parts.has_rates or len(parts.rows[x]) != 1:
        return None
    [(driver, loading)] = parts.rows[x].items()
    sigma, mu = (
        multiply(e, 1 / x) for e in (loading, common_factors(ito_drift(sde).get(x, 0 * x)))
    )
    factors = [y for y in sde.state if y in symbols_in(sigma)]
    if not factors or x in symbols_in(mu) or not set(factors) <= set(parts.factors):
        return None
    budget.spend(work_to_rebuild(sigma))
    feedbacks = []
    for y in () if _is_linear(sigma, factors) else factors:
        weight = _log_derivative(sigma, y)
        if parts.matrix[y].keys() - {y} or symbols_in(weight) & {*sde.state, sde.time}:
            return None
        feedbacks.append(weight * covariance_rate({driver: sigma}, parts.rows[y], rho))
    growth, variance = TimeIntegral(mu) if mu != 0 else 0, TimeIntegral(sigma**2)
    controls = (x**p * sp.exp(-p * growth - p * (p - 1) // 2 * variance) for p in _EXPONENTS)
    return ExponentialMartingales(tuple(controls), x, sde.time, feedbacks)


def _is_linear(e: sp.Expr, factors: Sequence[sp.Symbol]) -> bool:
    return bool(e.is_polynomial(*factors)) and all(
        symbols_in(derivative(e, y)).isdisjoint(factors) for y in factors
    )


def _log_derivative(e: sp.Expr, y: sp.Symbol) -> sp.Expr:
    """The derivative of log e in y, without the quotients that SymPy would not cancel."""
    if y not in symbols_in(e):
        return sp.S.Zero
    if e.is_Mul:
        return sp.Add(*(_log_derivative(factor, y) for factor in e.args))
    if isinstance(e, sp.exp):
        return derivative(e.exp, y)
    if e.is_Pow and y not in symbols_in(e.exp):
        return e.exp * _log_derivative(e.base, y)
    return derivative(e, y) / e
