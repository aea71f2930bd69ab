"""The means and covariances of large models, from equations that share no numerics with nvsde."""

from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.stats import norm

from ..mesh import Array

ACCURACY = 1e-10  # relative, of the solution of the moment equations


class Moments(NamedTuple):
    """Of all the real entries of the state, at one time."""

    mean: Array
    covariance: Array
    kurtosis: Array | float = 3.0  # it only gives the standard error of a variance

    def first(self, count: int) -> "Moments":
        return Moments(self.mean[:count], self.covariance[:count, :count])


class Dynamics(NamedTuple):
    at: Callable[[float], Moments]
    pace: float  # the horizon over the shortest time that a step must resolve


def closed_moments(
    T: float,
    start: Array,
    rates: Array,
    noise: Array | Callable[[Array, Array], Array],
    push: Array | float | Callable[[float], Array] = 0.0,
    pace: float = 0.0,
) -> Dynamics:
    """The moments of dx = (rates·x + push) dt + dM, where M is a martingale.

    `noise` is the mean of dM dMᵀ/dt. If it is a matrix, this is Lyapunov's equation and x is
    normal. Otherwise it is a function of E[x] and E[x xᵀ], and x has about a lognormal's tails.
    `pace` is that of the noise or the push.
    """
    start, size = np.ravel(start), np.size(start)

    def slopes(time: float, both: Array) -> Array:
        mean, covariance = both[:size], both[size:].reshape(size, size)
        added = noise(mean, covariance + np.outer(mean, mean)) if callable(noise) else noise
        moved = rates @ covariance
        drift = rates @ mean + (push(time) if callable(push) else push)
        return np.append(drift, moved + moved.T + added)

    first = np.append(start, np.zeros(size**2))
    pace = max(pace, T * abs(np.linalg.eigvals(rates)).max(), 1)
    variance = abs(slopes(0, first)[size:]).max() * T / pace
    floors = ACCURACY * np.repeat([np.sqrt(variance), variance], [size, size**2])
    accuracy = {"rtol": ACCURACY, "atol": floors, "max_step": 2 * T / pace}
    solution = solve_ivp(slopes, (0, T), first, "DOP853", dense_output=True, **accuracy).sol

    def at(time: float) -> Moments:
        both = solution(time)
        mean, covariance = both[:size], both[size:].reshape(size, size)
        if not callable(noise):
            return Moments(mean, covariance)
        w = 1 + np.diag(covariance) / mean**2
        return Moments(mean, covariance, w**4 + 2 * w**3 + 3 * w**2 - 3)

    return Dynamics(at, pace)


def contagion(T: float, start: Array, caught: Array, links: Array, cured: float) -> Dynamics:
    """Agents that are 0 or 1, by the exponential of the generator of all 2ⁿ states."""
    states = np.array([*product((0, 1), repeat=len(start))])
    generator, bits = np.zeros((len(states),) * 2), 2 ** np.arange(len(start))[::-1]
    for k, x in enumerate(states):
        generator[k, k ^ bits] = np.where(x, cured, caught + links @ x)
        generator[k, k] = -generator[k].sum()

    def at(time: float) -> Moments:
        chances = expm(time * generator)[int(start @ bits)]
        mean = chances @ states
        covariance = states.T * chances @ states - np.outer(mean, mean)
        return Moments(mean, covariance, 1 / (mean * (1 - mean)) - 3)

    return Dynamics(at, -T * generator.min())


def lindblad(T: float, start: Array, hamiltonian: Array, loss: Array) -> Dynamics:
    """The mean populations of the levels. Their variances are those of a path that collapses."""
    one, lost = np.eye(len(start)), loss.conj().T @ loss
    generator = -1j * (np.kron(hamiltonian, one) - np.kron(one, hamiltonian.T))
    generator += np.kron(loss, loss.conj()) - (np.kron(lost, one) + np.kron(one, lost.T)) / 2

    def at(time: float) -> Moments:
        mean = (expm(time * generator) @ start.ravel()).reshape(start.shape).diagonal().real
        return Moments(mean, np.diag(mean) - np.outer(mean, mean))

    return Dynamics(at, T * abs(np.linalg.eigvals(generator)).max())


def folded(normal: Dynamics) -> Dynamics:
    """The absolute values of independent normal entries."""

    def at(time: float) -> Moments:
        mean, covariance, _ = normal.at(time)
        spread = np.sqrt(np.diag(covariance))
        size = 2 * spread * norm.pdf(mean / spread) + mean * (2 * norm.cdf(mean / spread) - 1)
        return Moments(size, np.diag(mean**2 + spread**2 - size**2), 3.9)

    return Dynamics(at, normal.pace)
