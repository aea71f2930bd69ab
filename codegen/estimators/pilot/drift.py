"""The model's drift at points beside a pilot's paths, and whether it has a ridge."""

import math
from dataclasses import dataclass

import numpy as np

from ...evaluation.formulas import Formulas
from ...structure.degrees import is_nonlinear
from ..sampling.thresholds import NUDGE
from .paths import STRETCH, Pilot

_RIDGE_POINTS = 512  # at which the Jacobian is taken: a few milliseconds' worth
_USUAL_POINTS = 32  # and for a median
_AMPLIFIED = 3  # rate × horizon on a ridge: below e³, a sample can still see the largest tangents


@dataclass(frozen=True)
class Drift:
    """The drift at points of shape (point, coordinate), each with its own time."""

    pilot: Pilot
    times: np.ndarray

    def formulas(self, points: np.ndarray) -> Formulas:
        sde = self.pilot.sde
        state = dict(zip(sde.state, points.T, strict=True))
        return Formulas(self.pilot.compiled.params, {sde.time: self.times, **state})

    def __call__(self, points: np.ndarray) -> np.ndarray:
        values = map(self.formulas(points), self.pilot.sde.drift)
        return np.array([0 * self.times + value for value in values]).T

    def eigenvalues(self, points: np.ndarray, ranges: np.ndarray) -> np.ndarray:
        """The eigenvalues of the Jacobian, at those points that are inside the domain."""
        nudges = NUDGE * np.where(ranges > 0, ranges, 1)
        here, at = self(points), self.formulas(points)
        jacobians = np.stack([self(points + each) - here for each in np.diag(nudges)], -1) / nudges
        sound = np.isfinite(jacobians).all((1, 2))
        for x, (low, high) in self.pilot.sde.domain.items():
            sound &= (at(low) < at(x)) & (at(x) < at(high))
        return np.asarray(np.linalg.eigvals(jacobians[sound]))


def usual_rates(pilot: Pilot) -> tuple[float, float]:
    """The drift's slowest and fastest rate at the first time, as medians over where paths go."""
    if not len(points := pilot.live_states(_USUAL_POINTS)):
        return math.nan, math.nan
    sizes = np.median(abs(points - np.median(points, 0)), 0)  # long steps throw some far off
    rates = np.sort(abs(Drift(pilot, np.zeros(len(points))).eigenvalues(points, sizes)))
    slowest, fastest = np.median(rates[:, [0, -1]], 0) if rates.size else (math.nan, math.nan)
    return float(slowest), float(fastest)


def has_ridge(pilot: Pilot) -> bool:
    """Whether the drift parts neighbours far faster somewhere than where paths usually are."""
    run, sde = pilot.run, pilot.sde
    if not is_nonlinear(sde):
        return False
    n, (nodes, _, paths) = len(sde.state), pilot.values.shape
    rows, columns = (
        np.linspace(0, nodes - 1, _RIDGE_POINTS).astype(int),
        np.arange(_RIDGE_POINTS) % paths,
    )
    with np.errstate(all="ignore"):
        states = np.nan_to_num(pilot.values[:, :n])
        centres = states.mean(-1)[rows]
        reach = np.resize([1, (1 + STRETCH) / 2, STRETCH], _RIDGE_POINTS)[:, None]
        points = centres + reach * (states[rows, :, columns] - centres)
        drift = Drift(pilot, pilot.times[pilot.nodes[rows]])
        rates = drift.eigenvalues(points, np.ptp(points, axis=0)).real.max(-1)
    if not (rates := rates[np.isfinite(rates)]).size:
        return False
    return bool((rates.max() - max(rates.min(), 0)) * run.compiled.problem.T > _AMPLIFIED)
