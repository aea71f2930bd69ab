"""Contracts with early exercise whose values are known. All are discounted."""

from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import nvsde
import sympy as sp
from nvsde import models

S, v = models.heston.state
r, K, t = sp.symbols("r K t", real=True)
PUT = sp.exp(-r * t) * sp.Max(K - S, 0)


class Contract(NamedTuple):
    sde: nvsde.SDE
    payoff: sp.Expr
    settings: Mapping[str, Any]
    known: tuple[float, float]  # the ends of a published interval, or one value twice

    def estimate(self, seed: int, **changes: Any) -> nvsde.Estimate:
        settings = {**self.settings, "seed": seed, "threads": 1, **changes}
        return nvsde.expectation(self.sde, self.payoff, **settings)


def put(
    sde: nvsde.SDE, T: float, dates: int, tol: float, x0: Any, value: float, **params: float
) -> Contract:
    """A put on so many even dates, or on none for an American one."""
    payoff = nvsde.exercise(PUT, T * np.arange(1, dates + 1) / dates if dates else None)
    return Contract(sde, payoff, {"T": T, "tol": tol, "x0": x0, "params": params}, (value, value))


@cache
def best_of(assets: int, tol: float, lower: float, upper: float) -> Contract:
    """The call on the largest of so many independent assets, on nine dates."""
    prices = sp.symbols(f"S:{assets}", positive=True)
    sde = nvsde.SDE(prices, [-x / 20 for x in prices], sp.diag(*prices) / 5, x0=[100] * assets)
    payoff = nvsde.exercise(
        sp.exp(-t / 20) * sp.Max(sp.Max(*prices) - 100, 0), np.arange(1, 10) / 3
    )
    return Contract(sde, payoff, {"T": 3, "tol": tol}, (lower, upper))


def swaption() -> Contract:
    from examples.swaption import MODEL, ON_A_GRID, SWAPTION

    return Contract(MODEL, SWAPTION, {"T": 5, "tol": 0.001}, (ON_A_GRID, ON_A_GRID))


_stock = partial(partial, put, models.black_scholes)
_heston = partial(
    partial, put, models.heston, 0.25, 0, 0.002, K=10, r=0.1, kappa=5, theta=0.16, xi=0.9, rho=0.1
)
_JUMPS = {"sigma": 0.15, "lam": 0.1, "mu": -0.9, "delta": 0.45}

CONTRACTS: dict[str, Callable[[], Contract]] = {
    # Fang and Oosterlee's case, and Longstaff and Schwartz's. The values are by convolution.
    "put, 10 dates": _stock(1, 10, 0.005, 100, 10.47952, K=110, r=0.1, sigma=0.2),
    "put, 50 dates": _stock(1, 50, 0.005, 36, 4.47781, K=40, r=0.06, sigma=0.2),
    "put, 100 dates": _stock(2, 100, 0.005, 36, 4.84023, K=40, r=0.06, sigma=0.2),
    "volatile put, 50 dates": _stock(1, 50, 0.005, 36, 7.10127, K=40, r=0.06, sigma=0.4),
    "volatile put, 100 dates": _stock(2, 100, 0.005, 36, 8.50678, K=40, r=0.06, sigma=0.4),
    "American put": _stock(1, 0, 0.005, 36, 4.48667, K=40, r=0.06, sigma=0.2),
    # Ikonen and Toivanen.
    "American Heston put at 9": _heston({S: 9, v: 0.0625}, 1.10763),
    "American Heston put at 10": _heston({S: 10, v: 0.0625}, 0.52004),
    "American Heston put at 11": _heston({S: 11, v: 0.0625}, 0.21368),
    # d'Halluin, Forsyth and Labahn.
    "American Merton put": partial(
        put, models.merton, 0.25, 0, 0.005, 100, 3.24125, K=100, r=0.05, **_JUMPS
    ),
    "swaption": swaption,
    "best of 2": partial(best_of, 2, 0.02, 13.902, 13.902),  # by a binomial tree
    # The 95% intervals of Becker, Cheridito and Jentzen.
    "best of 5": partial(best_of, 5, 0.02, 26.138, 26.174),
    "best of 10": partial(best_of, 10, 0.02, 38.300, 38.367),
    "best of 20": partial(best_of, 20, 0.05, 51.549, 51.803),
    "best of 50": partial(best_of, 50, 0.05, 69.560, 69.945),
}
