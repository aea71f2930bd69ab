"""Backward induction in two variables, on given dates. Neither solver takes steps between them."""

from collections.abc import Callable
from functools import cache
from itertools import pairwise

import numpy as np
from scipy.interpolate import RectBivariateSpline
from scipy.linalg import expm

from ..mesh import Array
from ..parts import Redraw
from ..symbols import Values, numeric
from .claims import Claim, Dates

_FINEST = 3  # this level takes about a second, and the next ten
_TURN = 0.55  # radians: a kink that lies along no grid line has errors that cancel along it


def _continuation(
    dates: Dates, reward: Callable[[float], Array], back: Callable[[Array, float], Array]
) -> Array:
    """The value of not exercising at time 0. `back(u, gap)` is the mean of u a gap later."""
    if dates is None:
        raise ValueError("the solvers in two variables need dates")
    u = -np.inf
    for end, begin in pairwise(sorted({0.0, *dates}, reverse=True)):
        u = back(np.maximum(u, reward(end)), end - begin)
    return u


def _check_level(level: int) -> None:
    if level > _FINEST:
        raise Redraw("the resolutions disagree")


class Pair:
    """Two correlated Black–Scholes assets, by quadrature over two independent Brownian motions."""

    def value(self, claim: Claim, dates: Dates, p: Values, level: int, wide: bool) -> float:
        """The claim's value at the start, under the best policy."""
        _check_level(level)
        half = (40 if wide else 32) * 2**level  # 32 cells reach 6.4 standard deviations
        w = np.arange(-half, half + 1) * 0.2 * np.sqrt(dates[-1]) / 2**level
        assets = []
        for start, noise, paid, angle in (
            (p["S"], p["sigma"], p["q"], _TURN),
            (p["S2"], p["sigma2"], p["q2"], _TURN + np.arccos(p["rho"])),
        ):
            motion = np.add.outer(np.cos(angle) * w, np.sin(angle) * w)
            assets.append((start * np.exp(noise * motion), p["r"] - paid - noise**2 / 2))

        def reward(time: float) -> Array:
            first, second = (price * np.exp(growth * time) for price, growth in assets)
            return numeric(claim.reward)(p, z=first, y=second, t=time)

        def back(u: Array, gap: float) -> Array:
            # The cap keeps the kernel clear of subnormal numbers, which are slow.
            kernel = np.exp(-np.minimum(np.subtract.outer(w, w) ** 2 / (2 * gap), 100))
            kernel /= kernel.sum(axis=1, keepdims=True)
            return kernel @ u @ kernel.T

        held = _continuation(dates, reward, back)[half, half]
        return float(max(held, reward(0.0)[half, half]) if dates[0] == 0 else held)


class Heston:
    """Heston's model, by Fourier series in log S and a matrix exponential in v for each frequency.

    The series wraps around, so the reward must be bounded. The grid has a node at the strike.
    """

    def value(self, claim: Claim, dates: Dates, p: Values, level: int, wide: bool) -> float:
        """The claim's value at the start, under the best policy."""
        _check_level(level + 1)  # a level costs what the next does for a pair
        half, rows = (count * 2**level for count in ((80, 13) if wide else (64, 12)))
        gap = p["width"] / 6 / 2**level  # 64 cells reach ten widths, for the heavy tails
        logs = np.log(p["K"]) + gap * np.arange(-half, half)
        v = p["high"] * (np.sinh(np.arange(rows + 1) / 4 / 2**level) / np.sinh(3)) ** 1.5
        first, second = _differences(v)
        ik = 2j * np.pi * np.fft.rfftfreq(2 * half, gap)[:, None, None]
        column, noise = v[:, None], p["sigma"]
        generator = (
            (ik * (p["r"] - p["q"] - column / 2) + ik**2 * column / 2) * np.eye(len(v))
            + (p["rate"] * (p["centre"] - column) + ik * p["rho"] * noise * column) * first
            + noise**2 * column / 2 * second
        )
        transition = cache(lambda length: expm(generator * length))

        def reward(time: float) -> Array:
            return numeric(claim.reward)(p, z=np.exp(logs)[:, None] + 0 * v, t=time)

        def back(u: Array, length: float) -> Array:
            moved = transition(float(f"{length:.10g}")) @ np.fft.rfft(u, axis=0)[..., None]
            return np.fft.irfft(moved[..., 0], axis=0)

        spline = RectBivariateSpline(logs, v, _continuation(dates, reward, back))
        held = float(spline.ev(np.log(p["S"]), p["v"]))
        now = float(numeric(claim.reward)(p, z=p["S"], t=0.0))
        return max(held, now) if dates[0] == 0 else held


def _differences(nodes: Array) -> tuple[Array, Array]:
    """Matrices of the first and second derivative, from three nodes. The last row is linear."""
    first, second = np.zeros((2, len(nodes), len(nodes)))
    for i in range(len(nodes) - 1):
        near = slice(max(i - 1, 0), max(i + 2, 3))
        weights = np.linalg.inv(np.vander(nodes[near] - nodes[i], increasing=True))
        first[i, near], second[i, near] = weights[1], 2 * weights[2]
    first[-1, -2:] = np.array([-1, 1]) / (nodes[-1] - nodes[-2])
    return first, second
