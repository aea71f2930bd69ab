"""Sparsely linked excitatory and inhibitory neurons, against their mean-field firing rate.

python -m examples.balanced_network [FIGURE]

It is a network of Brunel's kind, with a delay for each axon and no refractory time. Units are ms
and mV.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import nvsde
import scipy.sparse
import sympy as sp
from nvsde import dt
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import erfcx

TAU, THRESHOLD, RESET, NOISE = 20, 20, 10, 2
SHARES, WEIGHTS = np.array([0.8, 0.2]), np.array([0.1, -0.6])  # excitatory, and inhibitory

n, i, j = sp.symbols("n i j", integer=True)
V, spikes, arrived, lag = (sp.IndexedBase(x, (n,)) for x in ("V", "spikes", "arrived", "lag"))
J, drive = sp.IndexedBase("J", shape=(n, n)), sp.Symbol("drive", real=True)
dW = nvsde.wiener("dW", shape=(n,))
fire = nvsde.event({V[i]: RESET, spikes[i]: spikes[i] + 1}, when=V[i] > THRESHOLD)
arrive = nvsde.event(
    {arrived[i]: arrived[i] + 1, V[j]: V[j] + J[j, i]},
    when=nvsde.delayed(spikes[i], lag[i]) > arrived[i],
)
NEURONS = nvsde.SDE.from_equations(
    {V[i]: (drive - V[i]) / TAU * dt + NOISE / sp.sqrt(TAU) * dW[i], spikes[i]: 0, arrived[i]: 0},
    events=[fire, arrive],
    x0={V[i]: RESET + (THRESHOLD - RESET) * i / n, spikes: 0, arrived: 0},
    name="balanced_network",
)


def synapses(size, inputs):
    """A row for each neuron, with so many inputs. They are drawn from each kind by its share."""
    random, kinds = np.random.default_rng(1), []
    for share, weight in zip(SHARES, WEIGHTS, strict=True):
        sources, count = round(share * size), round(share * inputs)
        chosen = np.ravel([random.choice(sources, count, replace=False) for _ in range(size)])
        rows = np.full(chosen.size, weight), chosen, count * np.arange(size + 1)
        kinds.append(scipy.sparse.csr_array(rows, (size, sources)))
    return scipy.sparse.hstack(kinds)


def exact(drive, inputs):
    """The rate, in Hz, at which a neuron fires if its inputs are Poisson trains of that rate."""

    def excess(rate):
        arrivals = SHARES * inputs * rate * TAU
        mean, spread = drive + arrivals @ WEIGHTS, np.sqrt(NOISE**2 + arrivals @ WEIGHTS**2)
        ends = (mean - THRESHOLD) / spread, (mean - RESET) / spread
        return 1 / (TAU * np.sqrt(np.pi) * quad(erfcx, *ends)[0]) - rate  # Siegert's formula

    return 1000 * brentq(excess, 0, 0.2)


def spike_counts(links, strength, T=400):
    """Each neuron's spikes so far, at every millisecond after the first 100.

    The check of the steps is off: of one chaotic path, it would cost as much as several runs.
    """
    lags = np.random.default_rng(2).uniform(0.5, 3, links.shape[0])
    given = {"params": {J: links, drive: strength, lag: lags}, "save_at": np.arange(100, T + 1)}
    return nvsde.simulate(NEURONS, T, 50 * T, 1, seed=1, check=False, **given).spikes.sel(path=0)


def main(path="balanced_network.png", size=10_000, inputs=400, drives=(20, 25, 30, 35, 40)):
    links, rates = synapses(size, inputs), []
    for strength in drives:
        fired = spike_counts(links, strength).diff("time")
        rates.append(1000 * fired.mean().item())
        print(f"{strength} mV: {rates[-1]:5.2f} Hz, mean field {exact(strength, inputs):5.2f} Hz")
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
    times, neurons = np.nonzero(fired.values[:, :80])
    left.plot(fired.time[times], neurons, "k|", ms=2)
    left.set(xlabel="time (ms)", ylabel=f"neuron, at a drive of {drives[-1]} mV")
    curve = np.linspace(15, max(drives), 60)
    right.plot(curve, [exact(x, inputs) for x in curve], "k", linewidth=1, label="mean field")
    right.plot(curve, [exact(x, 0) for x in curve], "k:", linewidth=1, label="without links")
    right.plot(drives, rates, "o", label=f"{size:,} neurons")
    right.set(xlabel="drive (mV)", ylabel="firing rate (Hz)", ylim=(0, 2 * max(rates)))
    right.legend()
    figure.savefig(path, dpi=160)
    plt.close(figure)
    return rates


if __name__ == "__main__":
    main(*sys.argv[1:2])
