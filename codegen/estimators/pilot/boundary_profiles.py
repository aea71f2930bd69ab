"""Boundary profiles: the chance that paths come near a pole, or an end where the noise dies.

No step lands nearer to such an end than the drift carries it in half a step, and the law of a step
is rough for some way beyond. No coarse pilot can count the paths in that layer. So the model is
read at points whose distances from the end halve, and taken as a diffusion along that line.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from ...evaluation.formulas import Formulas
from ...model.fields import covariance_rate
from ...model.sde import SDE
from ...structure.drifts import ito_drift
from ...structure.ends import noise_rows
from ...symbolic.building import substituted
from ...symbolic.derivatives import derivative
from ...symbolic.trees import symbols_in
from ..planning.run import Run
from .paths import Pilot, usual_ends

_OCTAVES = 36  # of distance: steps for any nearer feature would be lost to rounding
_BEYOND = 2  # octaves that lie past the paths' mean distance, so that a feature near it shows
_REPELLING = 1e-6  # drift × distance / variance, which vanishes at an ordinary level and not here
_DYING = 0.9  # the variance's fall in an octave, for noise like the distance to the power 0.08
_SLOWEST = 0.999  # fall of a chance in an octave, so that its series has a sum
_SLOW_ORDER = 1.5  # from which a bias is at most 1.6 times what order 2 makes of the differences
_LEAST_ORDER = 0.1  # for errors that hardly fall, which would give the bias no bound


class SingularEnd(NamedTuple):
    x: sp.Symbol
    at: sp.Expr
    inward: int  # +1 at the low end
    drift: sp.Expr
    variance: sp.Expr
    absorbs: bool


@dataclass(frozen=True)
class BoundaryProfile:
    """Points between the paths and an end. Each array has an entry for each distance."""

    end: SingularEnd
    time: float  # at which the paths were read
    distances: np.ndarray
    along: Formulas  # of the shape (distance, path)
    inflow: np.ndarray  # the drift away from the end
    variance: np.ndarray

    @cached_property
    def crossing_times(self) -> np.ndarray:
        return np.asarray(crossing_time(self.distances, self.inflow, self.variance))

    @cached_property
    def chances_within(self) -> np.ndarray:
        """Generous chances of lying within each distance, and not on the end itself.

        Paths that come from farther off are rarer near the end than in equilibrium, where the
        density is exp(∫2b/σ²)/σ². An absorbing end thins that by the chance of an escape from it.
        """
        logs = self._log_shells[_BEYOND:]
        if self.end.absorbs:
            logs = logs + np.logaddexp.accumulate(self._log_scales[_BEYOND:][::-1])[::-1]
        shells = np.exp(logs - logs.max())
        shells[-1] /= 1 - np.fmin(shells[-1] / shells[-2], _SLOWEST)  # for all the nearer octaves
        settled = np.cumsum(shells[::-1])[::-1] / shells.sum()
        chances = np.fmin(settled, self.chances_reached[_BEYOND:])
        return np.append(np.ones(_BEYOND), np.nan_to_num(chances))

    @cached_property
    def chances_reached(self) -> np.ndarray:
        """Bounds on the chances that the noise has brought a path so near by now."""
        travel = self._integrated(self.variance**-0.5)
        return np.asarray(np.exp(-(travel**2) / (2 * self.time)))

    @cached_property
    def hitting_times(self) -> np.ndarray:
        """The mean times to hit each distance from the paths' own: 2∫ s′(y) ∫ m(z) dz dy, z > y."""
        logs = self._log_scales + np.logaddexp.accumulate(self._log_shells)
        return np.asarray(2 * math.log(2) ** 2 * np.cumsum(np.exp(logs)))

    @cached_property
    def _log_scales(self) -> np.ndarray:
        """log(distance × s′), where s is the diffusion's scale function."""
        logs = np.log(self.distances) + self._integrated(2 * self.inflow / self.variance)
        return np.nan_to_num(logs, nan=-np.inf)

    @cached_property
    def _log_shells(self) -> np.ndarray:
        """log(distance × m), where m = 1/(σ²s′) is its speed density."""
        logs = np.log(self.distances**2 / self.variance) - self._log_scales
        return np.nan_to_num(logs, nan=-np.inf, posinf=-np.inf)

    def _integrated(self, density: np.ndarray) -> np.ndarray:
        """The integral from each distance to the paths' mean one, by trapezoids in log d.

        It is 0 for those beyond, which may lie outside the domain.
        """
        each = (density * self.distances)[_BEYOND:]
        return np.append(np.zeros(_BEYOND + 1), np.cumsum(each[1:] + each[:-1]) * math.log(2) / 2)


def slow_order(errors: np.ndarray, steps: np.ndarray) -> float:
    """The order at which the first error falls to the last, or inf if the usual ones will do."""
    order = np.log(errors[0] / errors[-1]) / np.log(steps[0] / steps[-1])
    return max(order, _LEAST_ORDER) if order < _SLOW_ORDER else math.inf


@lru_cache(maxsize=64)
def possible_ends(sde: SDE) -> list[SingularEnd]:
    """Poles, and where the noise may die while the drift does not, or paths are absorbed."""
    found, correlation = [], sde.correlation.todok()
    for x, row in noise_rows(sde).items():
        if not row:
            continue
        drift = ito_drift(sde).get(x, sp.S.Zero)
        may_die = any(x in symbols_in(loading) for loading in row.values())
        for at, inward in _levels(sde, x, sp.Tuple(drift, *row.values())):
            inflow = substituted(drift, {x: at})
            absorbs = sde.boundary.get(x) == "absorb" and at in sde.domain[x]
            if inflow.has(sp.zoo, sp.nan) or (may_die and (absorbs or inflow != 0)):
                variance = covariance_rate(row, row, correlation)
                found.append(SingularEnd(x, at, inward, drift, variance, absorbs))
    return found


def _levels(sde: SDE, x: sp.Symbol, formulas: sp.Basic) -> list[tuple[sp.Expr, int]]:
    """The domain's ends. Since those need not be declared, also 0 and where roots and poles lie."""
    low, high = sde.domain[x]
    levels = [(sp.S.Zero if low == -sp.oo else low, 1), *([] if high == sp.oo else [(high, -1)])]
    for base, power in (each.args for each in sp.ordered(formulas.atoms(sp.Pow))):
        if (power.is_integer and power.is_positive) or symbols_in(base) & set(sde.state) != {x}:
            continue
        if x not in symbols_in(slope := derivative(base, x)) and slope != 0:
            zero = -base.xreplace({x: sp.S.Zero}) / slope
            levels += [(zero, 1), (zero, -1)]  # the paths show which side is meant
    return list(dict.fromkeys(levels))


def ends_in(run: Run) -> Iterator[tuple[sp.Symbol, sp.Expr]]:
    """Each variable with such an end, and its place. Absorbed paths would have no distance."""
    for end in possible_ends(run.sde):
        if not end.absorbs and profile_of(end, usual_ends(run), -1):
            yield end.x, end.at


def profile_of(end: SingularEnd, pilot: Pilot, row: int) -> BoundaryProfile | None:
    """The end's profile at this row of the pilot, or None if it proves to be an ordinary level."""
    here = pilot.at(row)
    gaps = end.inward * (here(end.x) - here(end.at))
    gaps = gaps[np.isfinite(gaps)]
    if not gaps.size or gaps.min() < 0 or gaps.mean() == 0:
        return None
    # Powers of 2, so that the next pilot finds the same distances and asks for no more.
    distances = 2.0 ** (math.floor(math.log2(gaps.mean())) + _BEYOND - np.arange(_OCTAVES))
    places = here(end.at) + end.inward * distances[:, None] + 0 * here(end.x)
    along = here.given({end.x: places})
    inflow, variance = (
        np.median(np.nan_to_num(along(e) + 0 * places), axis=1)
        for e in (end.inward * end.drift, end.variance)
    )
    repels = inflow[-1] * distances[-1] > _REPELLING * variance[-1]
    dies = end.absorbs and variance[-1] < _DYING * variance[-2]
    if not ((repels or dies) and variance[_BEYOND] > 0):
        return None
    return BoundaryProfile(end, pilot.times[pilot.nodes[row]], distances, along, inflow, variance)


def crossing_time(width: Any, drift: Any, variance: Any) -> Any:
    """The time to cross a width by the drift or by the noise, whichever is faster."""
    return width / np.fmax(drift, variance / width)
