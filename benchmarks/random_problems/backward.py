"""Finite differences for the backward equation u_t + b u_z + a u_zz + f = 0, with a = noise²/2.

Central differences on a mesh that has a node at every kink, and an L-stable Runge–Kutta method in
time. Both are of order 2, and each level halves both. The variance w solves the same equation with
the source 2 a u_z², which avoids the cancellation in E[P²] - E[P]² when the noise is small.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
import sympy as sp
from scipy.linalg.lapack import dgttrf, dgttrs

from . import mesh
from .mesh import Array
from .parts import Claim, Setting
from .symbols import CALL_DATES, Values, date, number, numeric, t, z

_GAMMA = 1 - np.sqrt(0.5)  # the diagonal of Alexander's two-stage method
_ASIDE = 1e-6  # a coefficient may jump at a node, so it is read this share of a cell to each side


@dataclass(frozen=True)
class Line:
    """An oracle for an observable z that is a diffusion of its own: dz = drift dt + noise dW."""

    drift: sp.Expr
    noise: sp.Expr
    start: sp.Expr
    ends: tuple[sp.Expr | None, sp.Expr | None] = (None, None)  # of the state space, if finite
    absorbing: bool = False  # otherwise the ends reflect, or are never reached
    features: tuple[tuple[sp.Expr, sp.Expr], ...] = ()  # the place and width of each, in z
    breaks: tuple[sp.Expr, ...] = ()  # times at which the coefficients change quickly

    def covers(self, claim: Claim) -> bool:
        return not claim.averaged and claim.scheduled == 0

    def solve(self, claim: Claim, setting: Setting) -> "Backward":
        return Backward(self, claim, setting)


Solver = Callable[[Array], Array]


class Stepper:
    """Steps of du/dt = L u + source. `factor(part)` gives a solver of (I - part L) u = given."""

    def __init__(self, factor: Callable[[float], Solver]) -> None:
        self._factor, self._step = factor, 0.0

    def advance(self, u: Array, source: Array, step: float) -> Array:
        part = _GAMMA * step
        if step != self._step:
            self._solve, self._step = self._factor(part), step
        forced = u + part * source
        stage = self._solve(forced)
        return self._solve(forced + (1 / _GAMMA - 1) * (stage - u))


def _tridiagonal_solver(down: Array, up: Array, part: float) -> Solver:
    diagonal = 1 + part * (down + up)
    # Rows of one size keep the pivoting sound where cells differ by many decades.
    scale = 1 / (1 + part * (abs(down) + abs(up)))
    below, above = -part * down * scale, -part * up * scale
    factors = dgttrf(below[1:], diagonal * scale, above[:-1])[:5]
    return lambda given: dgttrs(*factors, given * scale)[0]


class Grid:
    """The equation on given nodes. Arrays of two rows hold each cell's left and right end."""

    def __init__(self, line: Line, values: Values, nodes: Array, stopped: list[int]) -> None:
        self.line, self.values, self.nodes, self.stopped = line, values, nodes, stopped
        self.cells = np.diff(nodes)
        self.sides = np.stack([nodes[:-1] + _ASIDE * self.cells, nodes[1:] - _ASIDE * self.cells])
        self.weights = self._gathered(np.stack([self.cells, self.cells]) / 2)

    @staticmethod
    def _gathered(sides: Array) -> Array:
        total = np.append(sides[0], 0)
        total[1:] += sides[1]
        return total

    def _read(self, expression: sp.Expr, time: float) -> Array:
        found = numeric(expression)(self.values, z=self.sides, t=time)
        return np.broadcast_to(found, self.sides.shape)

    def _averaged(self, sides: Array) -> Array:
        return self._gathered(sides * self.cells / 2) / self.weights

    def project(self, expression: sp.Expr) -> Array:
        return self._averaged(self._read(expression, 0))

    def moving_rates(self, time: float) -> tuple[Array, Array]:
        """Of moving one node down, and one node up."""
        b, a = self._read(self.line.drift, time), self._read(self.line.noise, time) ** 2 / 2
        up = np.append(a[0] / self.cells + b[0] / 2, 0) / self.weights
        down = np.append(0, a[1] / self.cells - b[1] / 2) / self.weights
        up[0], down[-1] = max(up[0], 0), max(down[-1], 0)
        up[self.stopped] = down[self.stopped] = 0
        return down, up

    def stepper(self, time: float) -> Stepper:
        return Stepper(partial(_tridiagonal_solver, *self.moving_rates(time)))

    def variance_rate(self, u: Array, time: float) -> Array:
        found = self._averaged((self._read(self.line.noise, time) * np.diff(u) / self.cells) ** 2)
        found[self.stopped] = 0
        return found

    def overshoot(self, paid: sp.Expr) -> Array:
        """The rate at which paths that stop beyond an end are paid more than at that end."""
        return np.zeros_like(self.nodes)

    def before_break(self, u: Array) -> Array:
        """From the solution just after it."""
        return u


class Backward:
    """One claim on one mesh. The mesh moves with the knots, so differences in them are smooth."""

    def __init__(self, line: Line, claim: Claim, setting: Setting, grid: type[Grid] = Grid) -> None:
        self.line, self.claim, self.setting, self.kind = line, claim, setting, grid
        values = setting.values
        barriers = (claim.below, claim.above)
        ends = [e if b is None else b for b, e in zip(barriers, line.ends, strict=True)]
        self.cut = [end is None for end in ends]
        self.killing = [i for i, b in zip((0, -1), barriers, strict=True) if b is not None]
        self.stopped = [0, -1] if line.absorbing else self.killing
        first, last = (
            edge if end is None else number(end, values)
            for end, edge in zip(ends, setting.span, strict=True)
        )

        marked = [line.start, *claim.kinks, *(b for b in barriers if b is not None)]
        foci = [(number(place, values), setting.width / 4) for place in marked]
        foci += [(number(place, values), number(width, values)) for place, width in line.features]
        marked += [place for place, _ in line.features]
        self.knots = {number(place, values): place for place in reversed(marked)}
        self.knots = {at: place for at, place in self.knots.items() if first < at < last}
        self.knots |= {first: ends[0], last: ends[1]}
        self.places = np.array(sorted(self.knots))
        cells = int(np.clip(3 * (last - first) / setting.width, 60, 500))
        self.nodes = mesh.graded(self.places, foci, cells)
        self.origin = int(np.searchsorted(self.nodes, number(line.start, values)))

        # The first step is well below the fastest time scale, and below the time to leave.
        leaving = (last - first) ** 2 / self._greatest_noise() ** 2 / values["T"]
        shortest = min(1 / max(setting.pace, 10), leaving)
        self.shares = mesh.time_steps(int(min(16 + 2 * setting.sweep, 300)), shortest / 100)

    def _greatest_noise(self) -> float:
        values = self.setting.values
        return float(np.max(np.abs(numeric(self.line.noise)(values, z=self.nodes, t=0.0))))

    def mean(self, values: Values, level: int, wide: bool = False) -> float:
        return self._moments(values, level, wide, with_variance=False)[0]

    def variance(self) -> float:
        return self._moments(self.setting.values, 1, False, with_variance=True)[1]

    def _grid(self, values: Values, level: int, wide: bool) -> tuple[Grid, int]:
        """The grid, and the index of the start."""
        moved = [
            at if self.knots[at] is None else number(self.knots[at], values) for at in self.places
        ]
        nodes = self.nodes + np.interp(self.nodes, self.places, moved - self.places)
        before, after = (mesh.margin(nodes) if wide and cut else np.empty(0) for cut in self.cut)
        nodes = np.concatenate([nodes[0] - before[::-1], nodes, nodes[-1] + after])
        grid = self.kind(self.line, values, mesh.halved(nodes, level), self.stopped)
        return grid, (self.origin + len(before)) * 2**level

    def _moments(
        self, values: Values, level: int, wide: bool, with_variance: bool
    ) -> tuple[float, float]:
        line, claim = self.line, self.claim
        grid, origin = self._grid(values, level, wide)
        u, source = grid.project(claim.terminal), grid.project(claim.running)
        u[self.killing] = source[self.killing] = 0
        if claim.stops:
            u[self.killing] = numeric(claim.terminal)(values, z=grid.nodes[self.killing])
            source += grid.overshoot(claim.terminal)
        w = np.zeros_like(u)

        fixed = number(date, values) if claim.fixing != 0 else None
        breaks = {number(moment, values) for moment in line.breaks}
        calls = CALL_DATES if claim.called else ()
        inner = {fixed or 0.0, *breaks, *calls}
        times = sorted({0.0, values["T"], *(s for s in inner if 0 < s < values["T"])})
        varies = _varies_between_breaks(line)
        for end, begin in pairwise(reversed(times)):
            if end == fixed:
                u = u + grid.project(claim.fixing)
            if end in calls:
                kept = grid.project(sp.Piecewise((0, z > claim.called), (1, True)))
                u, w = kept * u + (1 - kept) * values["prize"], kept * w
            if end in breaks:
                u, w = grid.before_break(u), grid.before_break(w)
            stepper, now = grid.stepper((begin + end) / 2), end
            for step in np.repeat(self.shares * (end - begin) / 2**level, 2**level):
                middle, now = now - step / 2, now - step
                stepper = grid.stepper(middle) if varies else stepper
                later, u = u, stepper.advance(u, source, step)
                if with_variance:
                    w = stepper.advance(w, grid.variance_rate((u + later) / 2, middle), step)
        return float(u[origin]), float(w[origin])


def _varies_between_breaks(line: Line) -> bool:
    """Whether time occurs anywhere but in a condition."""
    both = sp.Tuple(line.drift, line.noise)
    return t in both.xreplace({c: sp.Dummy() > 0 for c in both.atoms(sp.Rel)}).free_symbols
