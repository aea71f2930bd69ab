"""Fit Heston's v0, xi and rho to a smile, with the Jacobian from the run that gives the prices.

python -m examples.calibration [FIGURE]
"""

import sys
from functools import lru_cache

import matplotlib.pyplot as plt
import numpy as np
import nvsde
import sympy as sp
from nvsde.models import heston
from scipy.optimize import brentq, least_squares

from .exact import black_scholes_call, heston_call

S, v = heston.state
r = sp.Symbol("r", real=True)
STRIKES = (80, 90, 100, 110, 120, 130)
CALLS = [sp.exp(-r) * sp.Max(S - strike, 0) for strike in STRIKES]
UNKNOWNS = ("v", "xi", "rho")  # a state variable stands for its starting value
TRUTH, GUESS = (0.05, 0.35, -0.6), (0.02, 0.15, -0.1)
BOUNDS = ((0.005, 0.05, -0.95), (0.2, 0.5, 0.95))


def quotes():
    """The market: prices by Fourier inversion at the true parameters."""
    return np.array([heston_call(K=K, **dict(zip(UNKNOWNS, TRUTH, strict=True))) for K in STRIKES])


@lru_cache(maxsize=1)
def priced(v0, xi, rho, tol):
    """One seed throughout, so that the optimiser sees nearly the same noise at every point."""
    params = {"xi": xi, "rho": rho}
    return nvsde.expectation(
        heston, CALLS, 1, tol=tol, x0={v: v0}, params=params, wrt=UNKNOWNS, seed=1
    )


def calibrate(market, tol):
    def residuals(point):
        return priced(*point, tol).value - market

    def jacobian(point):
        return np.column_stack([priced(*point, tol).gradient[name].value for name in UNKNOWNS])

    # Steps much smaller than the Monte Carlo error only chase noise.
    return least_squares(residuals, GUESS, jacobian, bounds=BOUNDS, x_scale="jac", xtol=1e-3)


def smile(prices):
    def implied(strike, price):
        return brentq(lambda s: black_scholes_call(K=strike, r=0.02, sigma=s) - price, 0.01, 1)

    return list(map(implied, STRIKES, prices))


def main(path="calibration.png", tol=2e-3):
    market = quotes()
    fit = calibrate(market, tol)
    figure, ax = plt.subplots(figsize=(5, 3), layout="constrained")
    ax.plot(STRIKES, smile(market), "ko", label="market")
    ax.plot(STRIKES, smile(priced(*GUESS, tol).value), "--", label="first guess")
    ax.plot(STRIKES, smile(market + fit.fun), label=f"after {fit.nfev} runs")
    ax.set(xlabel="strike", ylabel="implied volatility")
    ax.legend()
    figure.savefig(path, dpi=160)
    plt.close(figure)
    for name, found, true in zip(UNKNOWNS, fit.x, TRUTH, strict=True):
        print(f"{name:3} {found:8.4f}, true {true}")
    return fit


if __name__ == "__main__":
    main(*sys.argv[1:2])
