"""A down-and-out call and its Greeks, from one run at each spot, beside the closed form.

python -m examples.barrier [FIGURE]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import nvsde
import sympy as sp
from nvsde.models import black_scholes

from .exact import black_scholes_call

(S,) = black_scholes.state
r = sp.Symbol("r", real=True)
PAYOFF = sp.exp(-r) * sp.Max(S - 100, 0) * nvsde.survives(S > 85)


def down_and_out_call(*, S=100.0, K=100.0, B=85.0, T=1.0, r=0.05, sigma=0.2):
    """By reflection, for B <= K."""
    plain, image = (black_scholes_call(S=s, K=K, T=T, r=r, sigma=sigma) for s in (S, B * B / S))
    return plain - (B / S) ** (2 * r / sigma**2 - 1) * image


def exact(spot, step=1e-4):
    """Price, delta and vega."""
    delta = down_and_out_call(S=spot + step) - down_and_out_call(S=spot - step)
    vega = down_and_out_call(S=spot, sigma=0.2 + step) - down_and_out_call(S=spot, sigma=0.2 - step)
    return down_and_out_call(S=spot), delta / (2 * step), vega / (2 * step)


def simulated(spot, tol):
    """The same three, each with its value and standard error."""
    found = nvsde.expectation(black_scholes, PAYOFF, 1, tol=tol, x0=spot, wrt=[S, "sigma"], seed=1)
    return found, found.gradient[S], found.gradient["sigma"]


def main(path="barrier.png", spots=(85.5, 88, 92, 96, 100, 105, 110, 120, 130), tol=5e-3):
    rows, curve = [simulated(spot, tol) for spot in spots], np.linspace(85.01, 130)
    figure, axes = plt.subplots(1, 3, figsize=(9, 2.8), layout="constrained")
    for k, (ax, title) in enumerate(zip(axes, ("price", "delta", "vega"), strict=True)):
        ax.plot(curve, [exact(spot)[k] for spot in curve], "k", linewidth=1, label="closed form")
        values, bars = [row[k].value for row in rows], [2 * row[k].stderr for row in rows]
        ax.errorbar(spots, values, bars, fmt="o", markersize=4, label="nvsde, ±2 s.e.")
        ax.set(title=title, xlabel="spot")
    axes[0].legend()
    figure.savefig(path, dpi=160)
    plt.close(figure)
    for spot, row in zip(spots, rows, strict=True):
        print(f"S = {spot:5}", *(f"{each.value:9.4f} +- {each.stderr:.4f}" for each in row))
    return rows


if __name__ == "__main__":
    main(*sys.argv[1:2])
