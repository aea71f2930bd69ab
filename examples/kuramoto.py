"""Noisy oscillators fall into step, against the theory of infinitely many.

python -m examples.kuramoto [FIGURE]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import nvsde
import sympy as sp
from nvsde import dt
from scipy.optimize import brentq
from scipy.special import i0e, i1e

n, i, j = sp.symbols("n i j", integer=True)
theta, K = sp.IndexedBase("theta", shape=(n,)), sp.Symbol("K", real=True)
dW = nvsde.wiener("dW", shape=(n,))
pull = K / n * sp.Sum(sp.sin(theta[j] - theta[i]), (j, 0, n - 1))
OSCILLATORS = nvsde.SDE.from_equations(
    {theta[i]: pull * dt + sp.sqrt(2) * dW[i]}, x0={theta: 0}, name="kuramoto"
)


def exact(coupling):
    """The order parameter solves r = I₁(Kr)/I₀(Kr), which has a positive root above K = 2."""
    if coupling <= 2:
        return 0.0
    return brentq(lambda r: i1e(coupling * r) / i0e(coupling * r) - r, 1e-6, 1)


def order(size, couplings):
    """The order parameter's mean over time. One run sweeps the coupling over the paths."""
    given = {"params": {n: size, K: couplings}, "save_at": np.arange(30, 61)}
    data = nvsde.simulate(OSCILLATORS, 60, 1500, len(couplings), seed=1, **given)
    return abs(np.exp(1j * data.theta).mean("i")).mean("time")


def main(path="kuramoto.png", sizes=(30, 10_000), couplings=(0.5, 1, 1.7, 2.3, 3, 4, 5, 6)):
    found = [order(size, couplings) for size in sizes]
    figure, ax = plt.subplots(figsize=(5, 3), layout="constrained")
    curve = np.linspace(0, max(couplings), 200)
    ax.plot(curve, list(map(exact, curve)), "k", linewidth=1, label="infinitely many")
    for size, r in zip(sizes, found, strict=True):
        ax.plot(r.K, r, "o", label=f"{size:,} oscillators")
    ax.set(xlabel="coupling K", ylabel="order parameter")
    ax.legend()
    figure.savefig(path, dpi=160)
    plt.close(figure)
    for coupling, r in zip(couplings, found[-1].values, strict=True):
        print(f"K = {coupling:3}: {r:.3f}, for infinitely many {exact(coupling):.3f}")
    return found


if __name__ == "__main__":
    main(*sys.argv[1:2])
