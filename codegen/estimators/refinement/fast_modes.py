"""What the stiff scheme must still resolve, although it is stable at any step.

On steps that are long beside a fast mode, it gives that mode a normal law with the right variance.
All such grids agree with one another, so whatever else the mode does must be found here.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..pilot.drift import Drift
from ..pilot.paths import Pilot, Stream, generator
from ..sampling.thresholds import NUDGE, SQUARABLE
from .averages import hides_averages
from .scales import RATE_STEP, LowOrder, Rate, is_too_fast, is_unresolved

_STATES = 24  # of the pilot's, each with an eigendecomposition
_PROBES = 8  # random displacements at each
_LAYER = 4  # times a mode's memory, after which it has 2% left and the steps may double
_FORGOTTEN = 10  # times a mode's memory, after which 1/20,000 of an error in it is left


@dataclass(frozen=True)
class _Point:
    """The model near one state. Arrays of states have a row for each."""

    pilot: Pilot
    time: float
    state: np.ndarray
    sizes: np.ndarray

    def drift(self, states: np.ndarray) -> np.ndarray:
        return Drift(self.pilot, np.full(len(states), self.time))(states)

    def noise(self, states: np.ndarray) -> np.ndarray:
        """The loadings, as (state, coordinate, driver), without the correlation."""
        sde = self.pilot.sde
        at = Drift(self.pilot, np.array(self.time)).formulas(states)
        found = np.zeros((len(states), *sde.diffusion.shape))
        for (i, j), loading in sde.diffusion.todok().items():
            found[:, i, j] = at(loading)
        return found

    @cached_property
    def jacobian(self) -> np.ndarray:
        nudges = NUDGE * self.sizes
        moved = self.drift(np.vstack([self.state, self.state + np.diag(nudges)]))
        return np.asarray((moved[1:] - moved[0]).T / nudges)

    @cached_property
    def modes(self) -> tuple[np.ndarray, np.ndarray]:
        """The rates, and their vectors as columns. All are 0 where the drift has no value."""
        scaled = self.jacobian * self.sizes / self.sizes[:, None]
        rates, vectors = np.linalg.eig(np.nan_to_num(scaled, posinf=0, neginf=0))
        return rates, vectors * self.sizes[:, None]

    def projection(self, fast: np.ndarray) -> np.ndarray:
        """The amplitudes of these modes in a displacement of the state, as a matrix."""
        return np.asarray(np.linalg.pinv(self.modes[1] / self.sizes[:, None])[fast] / self.sizes)

    def bend(self, fast: np.ndarray, noise: np.random.Generator) -> float:
        """The share by which the fast modes' drift or noise is not linear over their spread."""
        rates, vectors = self.modes[0][fast], self.modes[1][:, fast]
        onto = self.projection(fast)
        [loads] = onto @ np.nan_to_num(self.noise(self.state[None]))
        modal = -(loads @ loads.conj().T) / (rates[:, None] + rates.conj())
        covariance = (vectors @ modal @ vectors.conj().T).real / np.outer(self.sizes, self.sizes)
        spreads = np.sqrt(abs(np.diag(modal)))
        if not (np.isfinite(covariance).all() and spreads.any()):
            return 0.0
        variances, axes = np.linalg.eigh(covariance)
        moves = (
            noise.standard_normal((_PROBES, len(axes)))
            * np.sqrt(variances.clip(0))
            @ axes.T
            * self.sizes
        )
        rest = (
            self.drift(self.state + moves) - self.drift(self.state[None]) - moves @ self.jacobian.T
        )
        shifts = np.sqrt((abs(rest @ onto.T / rates) ** 2).mean(0))
        changes = np.sqrt((abs(onto @ self.noise(self.state + moves) - loads) ** 2).sum(2).mean(0))
        noisy = spreads > 1e-6 * spreads.max()
        shares = np.maximum(shifts / spreads, changes / np.linalg.norm(loads, axis=1))[noisy]
        return float(np.nan_to_num(shares, nan=1).max())


def fast_modes(pilot: Pilot) -> Iterator[Rate | LowOrder]:
    """The rates of the modes that must be followed. Skipping the others costs an order."""
    if not pilot.compiled.model.is_implicit:
        return
    tol, T, longest = pilot.run.tol, pilot.times[-1], pilot.steps.max()
    noise, fastest, needed = generator(pilot.run, Stream.FAST_MODES), 0.0, 0.0
    spread = _spread(pilot.payoffs)
    for point in _points(pilot):
        rates = point.modes[0]
        fast = is_too_fast(abs(rates), longest)
        fastest = max(fastest, abs(rates).max())
        # Where a mode rings or grows, the rule loses its phase.
        turning = fast & (abs(rates.imag) > -rates.real)
        needed = max(needed, abs(rates).max(where=turning, initial=0))
        if not (point.time and (decaying := fast & ~turning).any()):
            continue
        bend, speeds = point.bend(decaying, noise), abs(rates[decaying])
        if bend * spread > tol:  # their law matters, for as long as the payoffs remember it
            yield Rate(max(T - _FORGOTTEN / (-rates[decaying].real).min(), 0), T, speeds.max())
            if bend * _remembered_spread(point, decaying) > tol:
                needed = max(needed, speeds.max())
    if is_unresolved(Rate(0, T, fastest), pilot):
        yield LowOrder(1, 1)
        yield from initial_layers(pilot, fastest)
        yield Rate(0, T, needed or fastest * hides_averages(pilot.run))


def _points(pilot: Pilot) -> Iterator[_Point]:
    """Some of the states that running paths visit, spread evenly over time."""
    states = pilot.values[:, : len(pilot.sde.state)]
    sizes = abs(np.nan_to_num(states, posinf=0, neginf=0)).max((0, 2))
    rows, paths = np.nonzero(pilot.running & np.isfinite(states).all(1))
    for k in np.unique(np.linspace(0, len(rows) - 1, _STATES).astype(int)) if len(rows) else ():
        time, state = pilot.times[pilot.nodes[rows[k]]], states[rows[k], :, paths[k]]
        yield _Point(pilot, time, state, np.where(sizes > 0, sizes, 1))


def _spread(payoffs: np.ndarray) -> float:
    return float(np.nan_to_num(payoffs).clip(-SQUARABLE, SQUARABLE).std(-1).max())


def _remembered_spread(point: _Point, fast: np.ndarray) -> float:
    """The payoffs' spread if these modes end alike on all paths, as they do on a few of them."""
    pilot, state = point.pilot, point.pilot.sde.state
    ends = pilot.values[-1, : len(state)]
    parts = (point.modes[1][:, fast] @ point.projection(fast) @ np.nan_to_num(ends)).real
    alike = (ends - parts)[:, None] + parts[:, :_PROBES, None]
    return _spread(pilot.payoffs_with(dict(zip(state, alike, strict=True))))


def initial_layers(pilot: Pilot, rate: float) -> Iterator[Rate]:
    """From the start and from each change of the model, rates that fall with the time since."""
    setup, T = pilot.compiled.setup, pilot.times[-1]
    changes = setup.breakpoints(0.0, T)[pilot.compiled.base.fixings :] if setup.breakpoints else []
    for start in (0.0, *(time for time in changes if 0 < time < T)):
        for slower in rate / 2.0 ** np.arange(math.log2(rate * T / RATE_STEP)):
            yield Rate(start, start + _LAYER / slower, slower)
