"""The Asian call of Ninomiya and Victoir under Heston, at falling tolerances.

python -m examples.asian [FIGURE]
"""

import sys

import matplotlib.pyplot as plt
import nvsde
import sympy as sp
from nvsde.models import heston

S, v = heston.state
PAYOFF = sp.Max(nvsde.integral(S) - 1.05, 0)
START = {S: 1, v: 0.09}
PARAMS = {"r": 0.05, "kappa": 2, "theta": 0.09, "xi": 0.1, "rho": 0}
PUBLISHED = 0.0604735  # to 2e-6


def price(tol, method="qmc"):
    return nvsde.expectation(
        heston, PAYOFF, 1, tol=tol, method=method, x0=START, params=PARAMS, seed=1
    )


def main(path="asian.png", tolerances=(1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6), finest_mc=3e-5):
    runs = {
        "qmc": [price(tol) for tol in tolerances],
        "mc": [price(tol, "mc") for tol in tolerances if tol >= finest_mc],
    }
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 2.8), layout="constrained")
    for method, found in runs.items():
        asked = [each.tol for each in found]
        left.loglog(asked, [abs(each.value - PUBLISHED) for each in found], "o", label=method)
        right.loglog(asked, [each.cost for each in found], "o-")
        for each in found:
            print(f"{method:3} tol {each.tol:.0e}: {each.value:.7f}, {each.cost:.1e} path-steps")
    left.loglog(tolerances, tolerances, "k:", label="tolerance")
    left.set(xlabel="tolerance", title="distance from the published value")
    right.set(xlabel="tolerance", title="path-steps")
    left.legend()
    figure.savefig(path, dpi=160)
    plt.close(figure)
    return runs


if __name__ == "__main__":
    main(*sys.argv[1:2])
