"""Fit a local-volatility surface to a grid of calls. One run gives every price and the Jacobian.

python -m examples.local_volatility [FIGURE]
"""

import sys
from functools import lru_cache

import matplotlib.pyplot as plt
import numpy as np
import nvsde
import sympy as sp
from scipy.optimize import least_squares

from .exact import heston_call

S, t = sp.Symbol("S", positive=True), sp.Symbol("t", real=True)
vol = nvsde.table("vol", interpolation=("previous", "linear"))
MODEL = nvsde.SDE(S, 0, vol(t, S) * S, x0=100, time=t)

EXPIRIES, STRIKES = (0.25, 0.5, 1.0), (85, 92.5, 100, 107.5, 115)
CALLS = [nvsde.at(sp.Max(S - K, 0), T) for T in EXPIRIES for K in STRIKES]
KNOTS = ((0, *EXPIRIES[:-1]), STRIKES)  # a row of values holds until the next expiry
SHAPE = (len(EXPIRIES), len(STRIKES))
SMOOTHNESS = 0.5  # the price that a bend of one unit of volatility counts as


@lru_cache(maxsize=1)
def priced(values, tol):
    """One seed throughout, so that the optimiser sees nearly the same noise at every point."""
    params = {vol: (*KNOTS, np.reshape(values, SHAPE))}
    return nvsde.expectation(MODEL, CALLS, EXPIRIES[-1], tol=tol, params=params, wrt=[vol], seed=1)


def calibrate(market, tol):
    bends = SMOOTHNESS * np.kron(np.eye(SHAPE[0]), np.diff(np.eye(SHAPE[1]), 2, axis=0))

    def residuals(values):
        return np.append(priced(tuple(values), tol).value - market, bends @ values)

    def jacobian(values):
        slopes = priced(tuple(values), tol).gradient[vol].value  # (call, time, level)
        return np.vstack([slopes.reshape(len(CALLS), -1), bends])

    # Steps much smaller than the Monte Carlo error only chase noise.
    guess = np.full(len(CALLS), 0.2)
    return least_squares(residuals, guess, jacobian, bounds=(0.03, 1), xtol=tol, max_nfev=8)


def main(path="local_volatility.png", tol=0.01):
    market = np.array([heston_call(K=K, T=T, r=0) for T in EXPIRIES for K in STRIKES])
    fit = calibrate(market, tol)
    misses = fit.fun[: len(CALLS)]
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
    for T, values, miss in zip(EXPIRIES, fit.x.reshape(SHAPE), misses.reshape(SHAPE), strict=True):
        left.plot(STRIKES, values, "o-", label=f"until {T:g}")
        right.plot(STRIKES, miss, "o-")
    left.set(xlabel="price of the asset", ylabel="local volatility")
    right.set(xlabel="strike", ylabel="model less market")
    left.legend()
    figure.savefig(path, dpi=160)
    plt.close(figure)
    print(f"{len(CALLS)} calls fitted to within {abs(misses).max():.3f} in {fit.nfev} runs")
    return fit


if __name__ == "__main__":
    main(*sys.argv[1:2])
