"""Twelve problems for the time to an accuracy. They use only what every release offers."""

from typing import Any, NamedTuple

import numpy as np
import nvsde
import sympy as sp
from nvsde import at, integral, models, survives

from examples import exact, literature

FAR_STRIKE = 300
FAR_VALUE = exact.black_scholes_call(K=FAR_STRIKE) * np.exp(0.05)  # not discounted


class Problem(NamedTuple):
    sde: nvsde.SDE
    payoff: Any
    T: float
    tol: float
    params: dict[Any, Any] | None = None

    def estimate(self, seed: int) -> nvsde.Estimate:
        options = {"tol": self.tol, "params": self.params, "seed": seed, "threads": 1}
        return nvsde.expectation(self.sde, self.payoff, self.T, **options)


def assets(count: int) -> nvsde.SDE:
    """Volatilities from 15% to nearly 35%, and correlations of 0.4."""
    prices = sp.symbols(f"X0:{count}", positive=True)
    loadings = [(0.15 + 0.2 * k / count) * price for k, price in enumerate(prices)]
    return nvsde.SDE(
        prices,
        [0.03 * price for price in prices],
        sp.diag(*loadings),
        correlation=np.where(np.eye(count), 1.0, 0.4),
        x0=[100] * count,
    )


def _problems() -> dict[str, Problem]:
    heston, wide, narrow = models.heston, assets(20), assets(5)
    S, forward = heston.state[0], models.sabr.state[0]
    call = sp.Max(S - 100, 0)
    monthly = sp.Add(*(at(S, sp.Rational(month, 12)) for month in range(1, 13))) / 12
    early = [(100 + 2 * quarter, at(S, sp.Rational(quarter, 4)) > 105) for quarter in range(1, 8)]
    andersen = literature.HESTON["Andersen I"]
    return {
        "Heston call": Problem(heston, call, 1, 0.003),
        "Andersen I": Problem(heston, call, andersen.T, 0.02, andersen.params),
        "Heston digital": Problem(heston, S > 100, 1, 1e-4),
        "Heston monthly Asian": Problem(heston, sp.Max(monthly - 100, 0), 1, 0.002),
        "Heston barrier": Problem(heston, call * survives(S > 85), 1, 0.005),
        "Heston autocallable": Problem(
            heston, sp.Piecewise(*early, (100, S > 70), (S, True)), 2, 0.005
        ),
        "basket of 20": Problem(wide, sp.Max(sp.Add(*wide.state) / 20 - 100, 0), 1, 0.001),
        "worst of 5": Problem(narrow, sp.Max(100 - sp.Min(*narrow.state), 0), 1, 0.001),
        "SABR call": Problem(models.sabr, sp.Max(forward - 0.5, 0), 2, 1e-4),
        "CIR bond": Problem(models.cir, sp.exp(-integral(models.cir.state[0])), 10, 1e-6),
        "Langevin moment": Problem(models.langevin, models.langevin.state[0] ** 2, 10, 5e-4),
        "far call": Problem(models.black_scholes, sp.Max(S - FAR_STRIKE, 0), 1, 5e-9),
    }


PROBLEMS = _problems()
