"""Noisy oscillators fall into step, against the theory of infinitely many.

python -m examples.kuramoto [FIGURE]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import nvsde
import sympy as sp
from scipy.optimize import brentq
from scipy.special import i0e, i1e


def network(n):
    """Identical oscillators, each coupled to all, with unit diffusion."""
    theta, K = sp.IndexedBase("theta", shape=(n,)), sp.Symbol("K", real=True)
    pull = [K / n * sum(sp.sin(theta[j] - theta[i]) for j in range(n)) for i in range(n)]
    return nvsde.SDE(theta, pull, sp.sqrt(2) * sp.eye(n), x0={theta: np.zeros(n)})


def exact(coupling):
    """The order parameter solves r = I₁(Kr)/I₀(Kr), which has a positive root above K = 2."""
    if coupling <= 2:
        return 0.0
    return brentq(lambda r: i1e(coupling * r) / i0e(coupling * r) - r, 1e-6, 1)


def order(model, couplings, paths=200):
    """One run sweeps the coupling over the paths."""
    swept = np.repeat(couplings, paths)
    data = nvsde.simulate(model, 20, 400, len(swept), params={"K": swept}, save_at=[20], seed=1)
    r = abs(np.exp(1j * data.to_dataarray("node")).mean("node"))
    return r.isel(time=0).groupby("K").mean()


def main(path="kuramoto.png", sizes=(10, 40), couplings=(0.5, 1, 1.5, 2, 2.5, 3, 4, 5, 6)):
    found = [order(network(n), couplings) for n in sizes]
    figure, ax = plt.subplots(figsize=(5, 3), layout="constrained")
    curve = np.linspace(0, max(couplings), 200)
    ax.plot(curve, list(map(exact, curve)), "k", linewidth=1, label="infinitely many")
    for n, r in zip(sizes, found, strict=True):
        ax.plot(r.K, r, "o", label=f"{n} oscillators")
    ax.set(xlabel="coupling K", ylabel="order parameter")
    ax.legend()
    figure.savefig(path, dpi=160)
    plt.close(figure)
    return found


if __name__ == "__main__":
    main(*sys.argv[1:2])
