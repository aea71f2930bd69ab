"""Backward induction in one variable, by finite differences.

Central differences on a mesh with a node at every kink, and Alexander's L-stable two-stage method
in time. Both are of order 2, and each level halves both. If exercise is allowed at any time, each
stage is a linear complementarity problem, which policy iteration solves exactly.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from math import ceil

import numpy as np
import sympy as sp
from scipy import fft
from scipy.interpolate import CubicSpline
from scipy.linalg.lapack import dgtsv

from ..mesh import Array
from ..parts import Redraw
from ..symbols import Values, number, numeric
from .claims import SCHEDULE, Claim, Dates

_GAMMA = 1 - np.sqrt(0.5)  # the diagonal of Alexander's method
_CELL = 0.04  # of level 0, in asinh: 0.08 widths, below the noise between two of 100 dates
_STEPS = 16  # of level 0 over the horizon: about eight to a period of the fastest forcing
_MARGIN = 0.3  # in asinh: the wider domain reaches a third further
_ASIDE = 1e-6  # a reward may jump at a node, so it is read this share of a cell to each side
_TIE = 1e-12  # a smaller relative gain from exercise is rounding, and would make the policy cycle


@dataclass(frozen=True)
class Line:
    """dz = drift dt + noise dW, on a mesh from the value "low" to "high" that is finest within a
    "width" of "middle"."""

    drift: sp.Expr
    noise: sp.Expr
    start: sp.Expr
    logarithmic: bool = False  # the mesh and its width are in log z
    ends: tuple[str, str] = ("cut", "cut")  # or "reflect", or "natural" where the noise vanishes
    lattice: bool = False  # z moves by ±1, at the rates (noise² ± drift) / 2
    reset: sp.Expr | None = None  # the new z on each date of the schedule
    jump_rate: sp.Expr = sp.S.Zero
    jump_tail: Callable[[Values, Array], Array] | None = None  # P(a jump of log z > each size)

    def value(self, claim: Claim, dates: Dates, values: Values, level: int, wide: bool) -> float:
        """The claim's value at the start, under the best policy."""
        grid = _Grid(self, claim, values, _mesh(self, claim, values, level, wide), dates is None)
        last = values["T"] if dates is None else dates[-1]
        scheduled = SCHEDULE if self.reset is not None or claim.coupon != 0 else ()
        times = sorted({0.0, last, *(dates or ()), *(s for s in scheduled if s < last)})
        u = grid.layers(grid.reward(last))
        for end, begin in pairwise(reversed(times)):
            if dates and end in dates and end < last:
                u[0] = grid.exercised(u[0], end)
            if end in scheduled:
                u[0] = grid.before_event(u[0], end)
            shares = np.linspace(0, 1, ceil(1 + _STEPS * (end - begin) / last) * 2**level + 1)
            if dates is None:
                u[0] = np.maximum(u[0], grid.floor(end))
                shares **= 2  # a free boundary sets off as the root of the time
            for later, earlier in pairwise(end - (end - begin) * shares):
                part = _GAMMA * (later - earlier)
                stage = grid.implicit(u, u, later - part, part)
                u = grid.implicit(u + (1 / _GAMMA - 1) * (stage - u), stage, earlier, part)
        start = number(self.start, values)
        held = float(CubicSpline(grid.nodes, u[-1])(start))
        if (dates is None or dates[0] == 0) and not claim.knocks_in:
            return max(held, float(numeric(claim.reward)(values, z=start, t=0.0)))
        return held


def _mesh(line: Line, claim: Claim, values: Values, level: int, wide: bool) -> Array:
    """Nodes that are evenly spaced in asinh(distance from the middle) between any two kinks."""
    low, high = values["low"], values["high"]
    if line.lattice:
        return np.arange(low, high * (1 + _MARGIN * wide))
    marked = [*claim.kinks, *([] if claim.barrier is None else [claim.barrier])]
    knots = [low, high, *(k for k in (number(m, values) for m in marked) if low < k < high)]
    inward, outward = (np.log, np.exp) if line.logarithmic else (np.asarray, np.asarray)
    middle, scale = inward(values["middle"]), 2 * values["width"]
    places = list(np.arcsinh((inward(np.unique(knots)) - middle) / scale))
    places = [places[0] - _MARGIN] * (wide and line.ends[0] == "cut") + places
    places += [places[-1] + _MARGIN] * (wide and line.ends[1] == "cut")
    pieces = [
        np.linspace(a, b, ceil((b - a) / _CELL) * 2**level, endpoint=False)
        for a, b in pairwise(places)
    ]
    nodes = outward(middle + scale * np.sinh(np.concatenate([*pieces, places[-1:]])))
    for knot in knots:  # undo the rounding, which could put a node just outside the domain
        nodes[abs(nodes - knot).argmin()] = knot
    return nodes


class _Grid:
    """One claim on one mesh. A solution has a row, and a second for "not yet knocked in"."""

    def __init__(
        self, line: Line, claim: Claim, values: Values, nodes: Array, american: bool
    ) -> None:
        self.line, self.claim, self.values, self.nodes = line, claim, values, nodes
        self.american, self.cells = american, np.diff(nodes)
        self.halves = np.stack([np.append(0, self.cells), np.append(self.cells, 0)]) / 2
        self.weights = self.halves.sum(axis=0)
        self.sides = nodes + _ASIDE * (not line.lattice) * self.halves * [[-1], [1]]
        self.beyond = nodes <= (-np.inf if claim.barrier is None else number(claim.barrier, values))
        self.stopped = np.zeros(len(nodes), bool)  # where the latest stage exercised
        self.varies = "t" in map(str, sp.Tuple(line.drift, line.noise).free_symbols)
        self.rates = self._rates(0.0)
        self.leaving = self._read(line.jump_rate + claim.short_rate, 0.0)
        if line.jump_tail:
            self.logs = np.log(nodes)
            # Jumps are summed on an even mesh, about as fine as the graded one is in its middle.
            count = fft.next_fast_len(3 * len(nodes), real=True)
            self.even, gap = np.linspace(self.logs[0], self.logs[-1], count, retstep=True)
            tails = line.jump_tail(values, gap * (0.5 - fft.fftfreq(2 * count) * 2 * count))
            self.kernel = number(line.jump_rate, values) * fft.rfft(tails)

    def _read(self, formula: sp.Expr, time: float, at: Array | None = None) -> Array:
        at = self.nodes if at is None else at
        return numeric(formula)(self.values, z=at, t=time) + np.zeros_like(at)

    def _rates(self, time: float) -> tuple[Array, Array]:
        """The rates of moving one node down, and one node up."""
        b, a = self._read(self.line.drift, time), self._read(self.line.noise, time) ** 2
        below, above = self.cells[:-1], self.cells[1:]
        down, up = np.zeros((2, len(b)))
        down[1:-1] = (a[1:-1] - b[1:-1] * above) / (below * (below + above))
        up[1:-1] = (a[1:-1] + b[1:-1] * below) / (above * (below + above))
        for rate, i, inward in (up, 0, b[0]), (down, -1, -b[-1]):
            reflects = self.line.ends[i] == "reflect"
            rate[i] = (a[i] / self.cells[i] if reflects else max(inward, 0)) / self.cells[i]
        return down, up

    def _arriving(self, u: Array) -> Array:
        """The jump rate times the mean of u after a jump: u[0] + Σ Δu P(landing above that Δ)."""
        rises = np.diff(np.interp(self.even, self.logs, u))
        summed = fft.irfft(fft.rfft(rises, 2 * len(self.even)) * self.kernel)[: len(self.even)]
        base = number(self.line.jump_rate, self.values) * u[0]
        return base + np.interp(self.logs, self.even, summed)

    def _averaged(self, sides: Array) -> Array:
        return (sides * self.halves).sum(axis=0) / self.weights

    def reward(self, time: float) -> Array:
        return self._averaged(self._read(self.claim.reward, time, self.sides))

    def floor(self, time: float) -> Array:
        """The reward on a node's better side, which a path at the node reaches at once."""
        return self._read(self.claim.reward, time, self.sides).max(axis=0)

    def layers(self, reward: Array) -> Array:
        """The solution on the last date."""
        return np.stack([reward, reward * self.beyond][: 1 + self.claim.knocks_in])

    def exercised(self, u: Array, time: float) -> Array:
        """The larger of u and the reward."""
        gains = self._read(self.claim.reward, time, self.sides) - u
        u = u + self._averaged(np.maximum(gains, 0))
        if self.line.lattice:
            return u
        # Where the gain changes sign within a cell, take off the area by which the chord overstates
        # its positive part. The error then falls evenly with the level, and can be extrapolated.
        (crossed,) = np.nonzero(gains[1, :-1] * gains[0, 1:] < 0)
        left, right = abs(gains[1, crossed]), abs(gains[0, crossed + 1])
        area = self.cells[crossed] * left * right / (2 * (left + right))
        for node, share in (crossed, right), (crossed + 1, left):
            u[node] -= area * share / (left + right) / self.weights[node]
        return u

    def before_event(self, u: Array, time: float) -> Array:
        """The solution just before a date of the schedule, from that just after."""
        if self.line.reset is not None:
            landed = np.clip(self._read(self.line.reset, time), self.nodes[0], self.nodes[-1])
            u = CubicSpline(self.nodes, u)(landed)
        return u + self._read(self.claim.coupon, time)

    def implicit(self, given: Array, guess: Array, time: float, part: float) -> Array:
        """The u with u - part (L u + running) = given, wherever the holder goes on."""
        down, up = self._rates(time) if self.varies else self.rates
        bands = (-part * down[1:], 1 + part * (down + up + self.leaving), -part * up[:-1])
        floor = self.floor(time) if self.american else None
        u, known = guess.copy(), given[0]
        if self.claim.running != 0:
            known = known + part * self._read(self.claim.running, time)
        # Each pass over the jumps gains a power of the step, so two keep the order.
        for _ in range(2 if self.line.jump_tail else 1):
            arriving = part * self._arriving(u[0]) if self.line.jump_tail else 0
            u[0] = self._stopping(bands, known + arriving, floor)
        if self.claim.knocks_in:
            u[1] = _solved(bands, given[1], self.beyond, u[0])
        return u

    def _stopping(self, bands: tuple[Array, ...], given: Array, floor: Array | None) -> Array:
        """The solution that is 0 beyond a knock-out barrier, and nowhere below any floor."""
        out = self.beyond & (not self.claim.knocks_in)
        if floor is None:
            return _solved(bands, given, out, 0.0)
        floor = np.where(out, np.maximum(floor, 0), floor)  # one may exercise just before the hit
        least = floor - _TIE * abs(floor).max()
        for _ in self.nodes:  # each pass may free as little as one node
            u = _solved(bands, given, self.stopped | out, floor)
            excess = bands[1] * u - given
            excess[1:] += bands[0] * u[:-1]
            excess[:-1] += bands[2] * u[1:]
            before, self.stopped = self.stopped, np.where(self.stopped, excess > 0, u < least)
            if np.array_equal(before, self.stopped):
                return u
        raise Redraw("the policy does not settle")


def _solved(bands: tuple[Array, ...], given: Array, pinned: Array, held: Array | float) -> Array:
    """The solution of a tridiagonal system, but equal to `held` on the pinned nodes."""
    below, diagonal, above = bands
    scale = ~pinned / diagonal  # rows of one size keep the pivoting sound
    right = np.where(pinned, held, given * scale)
    return dgtsv(below * scale[1:], np.ones(len(scale)), above * scale[:-1], right)[3]
