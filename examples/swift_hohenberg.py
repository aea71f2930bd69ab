"""Noise draws a pattern on a torus that would otherwise be blank, against its exact spectrum.

python -m examples.swift_hohenberg [FIGURE]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import nvsde
import sympy as sp
from nvsde import dt

DAMPING, Q2 = 0.02, 0.5  # the slowest rate of decay, and the squared wavenumber that has it

n, i, j = sp.symbols("n i j", integer=True)
u, dW = sp.IndexedBase("u", shape=(n, n)), nvsde.wiener("dW", shape=(n, n))


def helmholtz(f):
    """(q² + Δ) f, where Δ is the Laplacian of five points."""
    return lambda i, j: (Q2 - 4) * f(i, j) + f(i + 1, j) + f(i - 1, j) + f(i, j + 1) + f(i, j - 1)


drift = -DAMPING * u[i, j] - helmholtz(helmholtz(lambda i, j: u[i % n, j % n]))(i, j)
FIELD = nvsde.SDE.from_equations({u[i, j]: drift * dt + dW[i, j]}, x0={u: 0}, name="pattern")


def wavenumbers(size):
    """The k of each Fourier mode, for which Δ is −k²."""
    along = 2 * np.sin(np.pi * np.arange(size) / size)
    return np.hypot(along[:, None], along)


def exact(k):
    """A mode is an Ornstein–Uhlenbeck process, whose variance is 1 over twice its rate."""
    return 1 / (2 * (DAMPING + (Q2 - k**2) ** 2))


def main(path="swift_hohenberg.png", size=96, T=600):
    given = {"params": {n: size}, "save_at": np.arange(150, T + 1, 5)}
    field = nvsde.simulate(FIELD, T, 80 * T, 1, seed=1, **given).u.sel(path=0)
    k, power = wavenumbers(size), (abs(np.fft.fft2(field, norm="ortho")) ** 2).mean(0)
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
    field.sel(time=T).plot(ax=left, cmap="RdBu_r")
    left.set(aspect="equal", title="")
    curve = np.linspace(0, k.max(), 300)
    right.semilogy(k.ravel(), power.ravel(), ".", ms=2, label="each mode's mean")
    right.semilogy(curve, exact(curve), "k", linewidth=1, label="exact")
    right.set(xlabel="wavenumber k", ylabel="power")
    right.legend(markerscale=4)
    figure.savefig(path, dpi=160)
    plt.close(figure)
    print(f"variance of an entry: {power.mean():.3f}, exact {exact(k).mean():.3f}")
    return k, power


if __name__ == "__main__":
    main(*sys.argv[1:2])
