"""Six models, each written for nvsde and as array formulas for the peers. All end at T = 1."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import nvsde
import sympy as sp

from examples import exact, large

ASSETS, BASKET_RHO, SABR_RHO = 40, 0.3, -0.3
BASKET_CORRELATION = BASKET_RHO + (1 - BASKET_RHO) * np.eye(ASSETS)
BASKET_FACTOR = np.linalg.cholesky(BASKET_CORRELATION)


@dataclass(frozen=True)
class Case:
    """A peer's state is a tuple of arrays, with paths on the last axis.

    `coefficients(xp, *state)` gives a (drift, volatility) for each array, where xp is NumPy or
    jax.numpy, and `mix` gives each array's increment from independent ones of shape (d, paths).
    """

    name: str
    model: nvsde.SDE
    x0: tuple[float | np.ndarray, ...]
    drivers: int
    coefficients: Callable
    mix: Callable
    payoff: Callable[[np.ndarray], np.ndarray]  # of shape (paths, n)
    exact: float | None = None
    euler_bias: float = 0.0  # a bound on the bias times the number of steps
    params: dict[str, float] = field(default_factory=dict)

    def start(self, paths: int) -> tuple[np.ndarray, ...]:
        return tuple(np.multiply.outer(x, np.ones(paths)) for x in self.x0)


def correlated(rho: float) -> Callable:
    return lambda z: (z[0], rho * z[0] + math.sqrt(1 - rho * rho) * z[1])


def heston_coefficients(xp, S, v):
    v = xp.maximum(v, 0.0)
    root = xp.sqrt(v)
    return (0.02 * S, root * S), (0.08 - 2 * v, 0.3 * root)


def sabr() -> nvsde.SDE:
    """With β = ½ written in, as it is for the peers."""
    (F, alpha), (dW, dZ) = sp.symbols("F alpha", positive=True), nvsde.wiener("dW dZ")
    return nvsde.SDE.from_equations(
        {F: alpha * sp.sqrt(F) * dW, alpha: 0.4 * alpha * dZ},
        correlation={(dW, dZ): SABR_RHO},
        boundary={F: "absorb"},
        x0=[0.5, 0.5],
    )


def runge_kutta() -> nvsde.SDE:
    """dX = −X dt + dW / √(1 + X²). Neither of its flows has a closed form."""
    x = sp.Symbol("x", real=True)
    return nvsde.SDE(x, -x, 1 / sp.sqrt(1 + x**2), x0=1)


BLACK_SCHOLES = Case(
    "Black–Scholes",
    nvsde.models.black_scholes,
    (100.0,),
    1,
    lambda xp, S: ((0.05 * S, 0.2 * S),),
    lambda z: (z[0],),
    lambda x: math.exp(-0.05) * np.maximum(x[:, 0] - 100, 0),
    exact.black_scholes_call(),
    euler_bias=0.5,
)
HESTON = Case(
    "Heston",
    nvsde.models.heston,
    (100.0, 0.04),
    2,
    heston_coefficients,
    correlated(-0.7),
    lambda x: math.exp(-0.02) * np.maximum(x[:, 0] - 100, 0),
    exact.heston_call(),
    euler_bias=1.0,
)
SABR = Case(
    "SABR",
    sabr(),
    (0.5, 0.5),
    2,
    lambda xp, F, alpha: ((0.0, alpha * xp.sqrt(xp.maximum(F, 0.0))), (0.0, 0.4 * alpha)),
    correlated(SABR_RHO),
    lambda x: np.maximum(x[:, 0] - 0.5, 0),
    euler_bias=0.02,
)
DUFFING = Case(
    "Duffing–van der Pol",
    nvsde.models.duffing_van_der_pol,
    (1.0, 0.0),
    1,
    lambda xp, q, p: ((p, 0.0), (0.2 * p - q - q * q * (q + p), 0.5 * q)),
    lambda z: (0.0, z[0]),
    lambda x: x[:, 1] ** 2,
    euler_bias=2.5,
)
RUNGE_KUTTA = Case(
    "Runge–Kutta flows",
    runge_kutta(),
    (1.0,),
    1,
    lambda xp, x: ((-x, 1 / xp.sqrt(1 + x * x)),),
    lambda z: (z[0],),
    lambda x: x[:, 0] ** 2,
    euler_bias=0.3,
)
BASKET = Case(
    f"basket of {ASSETS}",
    large.basket(ASSETS),
    (np.ones(ASSETS),),
    ASSETS,
    lambda xp, S: ((0.05 * S, 0.2 * S),),
    lambda z: (BASKET_FACTOR @ z,),
    lambda x: math.exp(-0.05) * np.maximum(x.mean(1) - 1, 0),
    euler_bias=0.005,
    params={"rho": BASKET_RHO},
)
CASES = [BLACK_SCHOLES, HESTON, SABR, DUFFING, RUNGE_KUTTA, BASKET]
