"""A driven qubit under homodyne measurement: single records, and their mean.

python -m examples.qubit [FIGURE]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import nvsde
import sympy as sp
from nvsde import dt
from scipy.linalg import expm

H = sp.Matrix([[0, 2], [2, 0]])  # the drive
c = sp.Matrix([[0, 0], [1, 0]])  # the decay, whose light is measured
psi, dW = sp.ImmutableMatrix(sp.symbols("up down")), nvsde.wiener("dW")
signal = (psi.H * (c + c.H) * psi)[0] / (psi.H * psi)[0]
drift = (-sp.I * H - (c.H * c - signal * c + signal**2 / 4 * sp.eye(2)) / 2) * psi
noise = (c - signal / 2 * sp.eye(2)) * psi
QUBIT = nvsde.SDE.from_equations({psi: drift * dt + noise * dW}, x0=[1, 0], name="qubit")


def exact(times):
    """The excited population, by the master equation."""
    h, low, one = np.array(H, float), np.array(c, float), np.eye(2)
    decay = np.kron(low, low) - (np.kron(low.T @ low, one) + np.kron(one, low.T @ low)) / 2
    generator = -1j * (np.kron(h, one) - np.kron(one, h)) + decay
    return np.array([expm(t * generator)[0, 0].real for t in times])


def main(path="qubit.png", paths=4000):
    data = nvsde.simulate(QUBIT, T=5.0, steps=250, paths=paths, seed=1)
    excited = abs(data.up) ** 2
    figure, ax = plt.subplots(figsize=(6, 3), layout="constrained")
    ax.plot(data.time, excited[:4].T, color="0.75", linewidth=0.7)
    ax.plot(data.time, exact(data.time.values), "k", linewidth=1, label="master equation")
    ax.plot(data.time[::10], excited.mean("path")[::10], "o", ms=4, label="mean of the records")
    ax.set(xlabel="time", ylabel="excited population")
    ax.legend(loc="upper right")
    figure.savefig(path, dpi=160)
    plt.close(figure)
    return excited


if __name__ == "__main__":
    main(*sys.argv[1:2])
