"""What the stiff scheme must still resolve, although it is stable at any step.

On steps that are long beside a fast mode, it gives that mode a normal law with the right variance.
All such grids agree with one another, so whatever else the mode does must be found here.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..pilot.drift import NUDGE, Drift
from ..pilot.paths import Pilot, generator
from ..planning.mesh import Demand
from ..sampling.moments import SQUARABLE
from .averages import hides_averages

_POINTS = 24  # of the pilot's, each with an eigendecomposition
_PROBES = 8  # random displacements at each
_RATE_STEP = 0.5  # rate × step at which a mode counts as resolved
_SLACK = 2  # so that the next pilot does not ask for more again
_GRADING = 0.25  # of the time since the start, for a step in the initial layer
_FORGOTTEN = 10  # times a mode's memory, after which 1/20,000 of an error in it is left
_STREAM = 4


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
        """(state, coordinate, driver), without the correlation."""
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


class FastModes(NamedTuple):
    are_skipped: bool = False  # by the pilot's mesh
    demands: Sequence[Demand] = ()


@np.errstate(all="ignore")
def fast_modes(pilot: Pilot, tol: float) -> FastModes:
    run, times = pilot.run, pilot.times
    if not run.compiled.model.is_implicit:
        return FastModes()
    n, longest = len(run.compiled.sde.state), np.diff(times).max()
    states = pilot.values[:, :n]
    sizes = abs(np.nan_to_num(states, posinf=0, neginf=0)).max((0, 2))
    sizes = np.where(sizes > 0, sizes, 1)
    rows, paths = np.nonzero(pilot.running & np.isfinite(states).all(1))
    noise, fastest, needed = generator(run, _STREAM), 0.0, 0.0
    spread, at_end = _spread(pilot.payoffs), list[Demand]()
    for k in np.unique(np.linspace(0, len(rows) - 1, _POINTS).astype(int)) if len(rows) else ():
        point = _Point(pilot, times[pilot.nodes[rows[k]]], states[rows[k], :, paths[k]], sizes)
        rates = point.modes[0]
        fast = abs(rates) * longest > _SLACK * _RATE_STEP
        fastest = max(fastest, abs(rates).max())
        # Where a mode rings or grows, the rule loses its phase.
        turning = fast & (abs(rates.imag) > -rates.real)
        needed = max(needed, abs(rates).max(where=turning, initial=0))
        if not (rows[k] and (decaying := fast & ~turning).any()):
            continue
        bend, speeds = point.bend(decaying, noise), abs(rates[decaying])
        if bend * spread > tol:  # their law matters, for as long as the payoffs remember it
            start = times[-1] - _FORGOTTEN / (-rates[decaying].real).min()
            at_end.append(Demand(max(start, 0), times[-1], _RATE_STEP / speeds.max()))
            if bend * _remembered_spread(point, decaying) > tol:
                needed = max(needed, speeds.max())
    are_skipped = fastest * longest > _SLACK * _RATE_STEP
    if are_skipped and not needed and hides_averages(run, tol):
        needed = fastest
    throughout = [Demand(0, times[-1], _RATE_STEP / needed)] if needed else []
    unmet = [each for each in at_end if _is_unmet(each, times)]
    return FastModes(are_skipped, [*throughout, *unmet, *_initial_layers(pilot, fastest)])


def _spread(payoffs: np.ndarray) -> float:
    return float(np.nan_to_num(payoffs).clip(-SQUARABLE, SQUARABLE).std(-1).max())


def _remembered_spread(point: _Point, fast: np.ndarray) -> float:
    """The payoffs' spread if these modes end alike on all paths, as they do on a few of them."""
    pilot, state = point.pilot, point.pilot.sde.state
    ends = pilot.values[-1, : len(state)]
    parts = (point.modes[1][:, fast] @ point.projection(fast) @ np.nan_to_num(ends)).real
    alike = (ends - parts)[:, None] + parts[:, :_PROBES, None]
    return _spread(pilot.payoffs_with(dict(zip(state, alike, strict=True))))


def _is_unmet(demand: Demand, times: np.ndarray) -> bool:
    start, end, step = demand
    within = (times[1:] > start + step / 2) & (times[:-1] < end)
    return bool(np.diff(times)[within].max(initial=0) > _SLACK * step)


def _initial_layers(pilot: Pilot, rate: float) -> Iterator[Demand]:
    """From the start and from each change of the model, steps that grow with the time since."""
    run, times = pilot.run, pilot.times
    setup, steps = run.compiled.setup, np.diff(times)
    changes = (
        setup.breakpoints(0.0, times[-1])[run.compiled.module.DATES :] if setup.breakpoints else []
    )
    for start in (0.0, *(time for time in changes if 0 < time < times[-1])):
        step = _RATE_STEP / rate if rate else np.inf
        while step < steps.max():
            if _is_unmet(demand := Demand(start, start + 2 * step / _GRADING, step), times):
                yield demand
            step *= 2
