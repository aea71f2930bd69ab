"""The mean time to climb from the bottom of a double well to its ridge, against quadrature.

python -m examples.double_well [FIGURE]
"""

import math
import sys

import matplotlib.pyplot as plt
import numpy as np
import nvsde
import sympy as sp
from scipy.integrate import dblquad

x = sp.Symbol("x", real=True)
D = sp.Symbol("D", positive=True)  # the temperature


def potential(x):
    return x**4 / 4 - x**2 / 2


WELL = nvsde.SDE(x, -potential(x).diff(x), sp.sqrt(2 * D), x0=-1, name="double_well")


def exact(temperature):
    """The solution of D u'' − U' u' = −1 with u(0) = 0, at −1."""

    def weight(z, y):
        return math.exp((potential(y) - potential(z)) / temperature)

    return dblquad(weight, -1, 0, -6, lambda y: y)[0] / temperature


def escape_time(temperature, accuracy):
    """`exit_time` is capped at T. Its tail is exponential, so ten mean times lose about e⁻¹⁰."""
    kramers = math.pi / math.sqrt(2) * math.exp(0.25 / temperature)
    return nvsde.expectation(
        WELL,
        nvsde.exit_time(x < 0),
        T=10 * kramers,
        tol=accuracy * kramers,
        params={D: temperature},
        seed=1,
    )


def main(path="double_well.png", temperatures=(1, 0.5, 0.3, 0.2, 0.15, 0.12, 0.1), accuracy=0.01):
    found = [escape_time(temperature, accuracy) for temperature in temperatures]
    coldness = np.linspace(1 / max(temperatures), 1 / min(temperatures), 20)
    figure, ax = plt.subplots(figsize=(5, 3), layout="constrained")
    ax.semilogy(coldness, [exact(1 / c) for c in coldness], "k", linewidth=1, label="quadrature")
    ax.semilogy(1 / np.array(temperatures), list(map(float, found)), "o", label="nvsde")
    ax.set(xlabel="1 / temperature", ylabel="mean escape time")
    ax.legend()
    figure.savefig(path, dpi=160)
    plt.close(figure)
    for temperature, each in zip(temperatures, found, strict=True):
        truth = exact(temperature)
        print(f"D = {temperature:4}: {each.value:6.2f} +- {each.stderr:.2f}, exact {truth:.2f}")
    return found


if __name__ == "__main__":
    main(*sys.argv[1:2])
