"""Means and covariances of delay equations, to second order in the step of an even grid."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.integrate import cumulative_trapezoid, trapezoid
from scipy.interpolate import make_interp_spline

from ..mesh import Array
from ..parts import Redraw

Curve = Callable[[Array], Array]

_DAMPING = 1e-14  # over a period of the transform, which is four horizons
_WRAPPED = 1e-6  # more than this in the last horizon means growth beyond 30-fold in each


class Link(NamedTuple):
    """The term gain · y[source](t − delay) of y[target]'. Before the delay has passed, the term is
    early(t − delay)."""

    target: int
    source: int
    gain: float
    delay: float
    early: Curve = np.zeros_like


def primitive(y: Array, times: Array) -> Array:
    return cumulative_trapezoid(y, times, axis=0, initial=0)


def solve(links: Sequence[Link], start: Array, times: Array, force: float = 0) -> Array:
    """The solution of y' = force + the links, by time and entry, and in further columns the
    fundamental solution, which starts at the identity and has no history and no force.

    y − start is taken as piecewise linear and 0 before the start. Its integral over a delayed step
    weights three grid points by a quadratic B-spline, for any delay. That recurrence is a
    convolution, which a damped Fourier transform inverts.
    """
    n, count, h = len(start), len(times), times[1]
    starts = np.column_stack([start, np.eye(n)])
    kernel, driven = np.zeros((count + 3, n, n)), np.zeros((count, n, n + 1))
    kernel[0], kernel[1] = np.eye(n), -np.eye(n)
    driven[:, :, 0] = force * times[:, None]
    for target, source, gain, delay, early in links:
        whole, part = divmod(delay / h, 1)
        if whole < count:
            weights = np.array([(1 - part) ** 2, 1 + 2 * part * (1 - part), part**2]) / 2
            kernel[int(whole) : int(whole) + 3, target, source] -= h * gain * weights
        before = np.minimum(times, delay)
        driven[:, target] += gain * np.outer(times - before, starts[source])
        driven[1:, target, 0] += np.cumsum(
            early((before[1:] + before[:-1]) / 2 - delay) * np.diff(before)
        )
    size = fft.next_fast_len(4 * count, real=True)
    damping = _DAMPING ** (np.arange(size) / size)[:, None, None]
    left, right = (
        fft.rfft(y * damping[: len(y)], size, axis=0)
        for y in (kernel, np.diff(driven, axis=0, prepend=0))
    )
    damped = fft.irfft(right / left if n == 1 else np.linalg.solve(left, right), size, axis=0)
    if not abs(damped[-count:, :, 1:]).max() <= _WRAPPED * abs(damped[:, :, 1:]).max():
        raise Redraw("it grows too fast")
    return starts + (damped / damping)[:count]


def logistic(rate: float, delay: float, history: Curve, times: Array) -> Array:
    """Hutchinson's y' = rate · y · (1 − y(t − delay)), by the method of steps in log y."""
    grid = np.linspace(-delay, 0, math.ceil(delay / times[1]) + 1)
    at, pieces = [grid[-1:]], [history(grid)]
    for k in range(1, math.ceil(times[-1] / delay) + 1):
        pieces.append(pieces[-1][-1] * np.exp(rate * primitive(1 - pieces[-1], grid)))
        at.append(grid[1:] + k * delay)
    y = np.concatenate([pieces[0][-1:], *(piece[1:] for piece in pieces[1:])])
    return np.interp(times, np.concatenate(at), y)


@dataclass(frozen=True)
class Process:
    """y(t) = means(t) + ∫ fundamental(t − r) dM(r), where the entries of the martingale M are
    uncorrelated and each has the variance `injected`. Arrays are by time, then by entry."""

    times: Array
    means: Array
    fundamental: Array
    injected: Array
    history: Curve

    def mean(self, t: float, entry: int = 0) -> float:
        return float(self.history(t) if t < 0 else np.interp(t, self.times, self.means[:, entry]))

    def covariance(self, s: float, t: float, entry: int = 0) -> float:
        if min(s, t) <= 0:
            return 0.0
        edges = np.linspace(0, min(s, t), len(self.times))
        middles = (edges[1:] + edges[:-1]) / 2
        response = make_interp_spline(self.times, self.fundamental[:, entry], k=1)
        products = (response(s - middles) * response(t - middles)).sum(axis=1)
        return float(products @ np.diff(np.interp(edges, self.times, self.injected)))

    def product(self, s: float, t: float) -> float:
        """E[y(s) y(t)] for the first entry."""
        return self.mean(s) * self.mean(t) + self.covariance(s, t)

    def integrated_square(self) -> float:
        """E ∫ y² dt for the first entry. Noise at r adds ∫ fundamental² over the time left."""
        left = primitive((self.fundamental[:, 0] ** 2).sum(axis=1), self.times)[::-1]
        of_means = trapezoid(self.means[:, 0] ** 2, self.times)
        return float(of_means + trapezoid(left, self.injected))
