"""A Bermudan payer swaption under Hull and White's model, beside its value on a grid.

python -m examples.swaption [FIGURE]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import nvsde
import sympy as sp

ON_A_GRID = 1.88930  # by backward induction, as in tests/benchmarks/test_exercise_problems.py
REVERSION, VOLATILITY, CURVE, FIXED = 0.03, 0.01, 0.01, 0.011
PAYMENTS = np.arange(1.5, 5.5, 0.5)

x, t = sp.symbols("x t", real=True)  # x is the short rate less the flat curve
VARIANCE = VOLATILITY**2 * (1 - sp.exp(-2 * REVERSION * t)) / (2 * REVERSION)
MODEL = nvsde.SDE(x, VARIANCE - REVERSION * x, VOLATILITY, x0=0, time=t)


def bond(maturity):
    """The price at t of 1 that is paid then, or 0 once it is paid."""
    duration = (1 - sp.exp(-REVERSION * (maturity - t))) / REVERSION
    price = sp.exp(-CURVE * (maturity - t) - duration * x - duration**2 * VARIANCE / 2)
    return sp.Piecewise((price, t < maturity), (0, True))


SWAP = 100 * (1 - bond(5) - FIXED / 2 * sum(map(bond, PAYMENTS)))
DISCOUNT = sp.exp(-CURVE * t) * sp.exp(-nvsde.integral(x))
SWAPTION = nvsde.exercise(DISCOUNT * sp.Max(SWAP, 0), PAYMENTS - 0.5)


def main(path="swaption.png", tol=5e-4):
    found = nvsde.expectation(MODEL, SWAPTION, T=5, tol=tol, seed=1)
    figure = found.plot()
    figure.savefig(path, dpi=160)
    plt.close(figure)
    print(found, f"on a grid  {ON_A_GRID}", sep="\n")
    return found


if __name__ == "__main__":
    main(*sys.argv[1:2])
