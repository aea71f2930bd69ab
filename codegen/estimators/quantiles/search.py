"""The search for the threshold that a payoff passes with a given chance, of at most a half.

Each round estimates the chances of a few thresholds, and the next puts its own where those cross
the level. Far from it, loose errors walk out into the tail. Near it, the errors shrink until the
last round alone, with its own checks, brackets the quantile closely enough.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..problem.arguments import TOLERANCES
from .crossing import SURE_SIDE, Chances, LevelCrossing, roundest

_MOST_ROUNDS = 80  # enough to cross 200 decades and then gain 15 digits
# Times the level: from a chance within this, the crossing is placed by interpolation.
_NEAR_LEVEL = 10
_FALL_PER_ROUND = 30  # the fall in the chance that one round of the walk aims at
_WIDER = 4  # times the stride, after a round that gained little
_ROUGH_CHANCE = 0.2  # of a chance: an error at which it is still surely above 0
_DECADES = 10.0 ** np.arange(1, 6)  # the first thresholds, in tolerances
_WALK = np.array([0, 0.25, 0.5, 0.75, 1])  # few, as each may take a search for its rare paths
# Of a window's half-width. They lie closest where the crossing is expected.
_OFFSETS = np.array([0.14, 0.28, 0.43, 0.63, 1])
_WINDOW = 4  # errors of the round before: the next crossing and its own interval then lie within
_SAMPLING_SHARE = 0.8  # of the tolerance. The rest is for the space between two thresholds
_RUNGS = (3, 6)  # of the errors: from the last round to the one before, and between earlier ones
_FUTILE = 200  # times smaller errors that leave the place as vague, before a gap is declared
_UNIT = 0.01  # of the first thresholds, where rtol alone gives no scale
_DIVE = 1e-8  # of a cell: the gap round an atom at 0, of which rtol alone asks for no size
_LARGEST = 1e300  # of a threshold, so that a window's width is finite
_GAP = 8  # units in the last place, that two thresholds keep between them


class SearchRound(NamedTuple):
    """Rising thresholds, and the error that is allowed in the chance of passing each."""

    thresholds: np.ndarray
    allowed: np.ndarray


@dataclass
class Search:
    """Ask for the chances of `following`, and `read` them, until nothing follows."""

    level: float
    resolution: Callable[[float], float]  # a distance from this threshold that cannot matter
    tolerance: Callable[["Search", LevelCrossing], float]  # for the error of this crossing
    following: SearchRound | None = field(init=False)
    read_so_far: list[Chances] = field(default_factory=list)
    crossing: LevelCrossing | None = None  # of the latest round that had one
    fault: str = ""  # why it ended short of the tolerance
    _progress: LevelCrossing | None = None  # the last one that was much surer than those before
    _stride: float = 1  # of the next window that goes beyond the last, in its natural lengths

    def __post_init__(self) -> None:
        outer = (self.resolution(0) or _UNIT) * np.append(0.25, _DECADES)  # 0 is often an atom
        allowed = _ROUGH_CHANCE * max(self.level, 1 / _FALL_PER_ROUND)
        self.following = SearchRound(
            np.append(-outer[::-1], outer), np.full(2 * len(outer), allowed)
        )

    def read(self, chances: Chances) -> None:
        """Take the chances that `following` asked for, and plan the next round if one is needed."""
        assert self.following
        allowed = min(_ROUGH_CHANCE * self.level, float(self.following.allowed.min()))
        self.read_so_far.append(chances)
        self.following = self._planned(chances, allowed)
        if self.following and len(self.read_so_far) >= _MOST_ROUNDS:
            self.stop("the search did not settle")
        elif self.following and len(self.following.thresholds) < 2:
            self.stop("it is beyond the range or the precision of floating point")

    def stop(self, fault: str) -> None:
        self.following, self.fault = None, fault

    def _planned(self, chances: Chances, allowed: float) -> SearchRound | None:
        inner, outer = chances.last_above(self.level), chances.first_below(self.level)
        between = slice(inner + 1, outer)
        is_vague = (SURE_SIDE * chances.errors[between] > self.level).any()
        if inner >= 0 and outer < len(chances.values):
            self.crossing = LevelCrossing(chances, self.level)
            if self.crossing.error <= (tolerance := self.tolerance(self, self.crossing)):
                return None
            if not tolerance and self.crossing.width < TOLERANCES[0]:
                self.fault = "it cannot be told from 0, where rtol means nothing. Give tol too"
                return None
            if not is_vague:
                return self._closer(self.crossing, tolerance, allowed)
        if inner >= 0 and is_vague and (chances.values[between] <= self.level).any():
            return self._round(self._down_a_drop(chances, inner), allowed)
        return self._round(self._beyond(chances, inner), allowed)

    def _down_a_drop(self, chances: Chances, inner: int) -> np.ndarray:
        """Thresholds where the chance fell from above the level to one that its error hides.

        Once they are close enough they stay, and each round lowers the outer one's error.
        """
        self._stride, c = 1, chances.thresholds
        low, high = c[inner], c[chances.last_above(self.level, 0) + 1]
        if high - low <= (resolution := self.resolution(low)):
            return np.array([low, high])
        steps = low + (high - low) * _WALK
        is_abrupt = chances.values[inner] > _FALL_PER_ROUND * self.level and high == c[inner + 1]
        return _beside_atom(steps, low, high, steps[2], resolution) if is_abrupt else steps

    def _beyond(self, chances: Chances, inner: int) -> np.ndarray:
        """Thresholds past one end of a window that did not hold the crossing surely."""
        c, values = chances.thresholds, chances.values
        stride, decay = self._stride, self._reach_of_decay(chances)
        if inner < 0 or values[0] < _NEAR_LEVEL * values[-1]:  # it fell little, as a heavy tail
            self._stride *= _WIDER
        if inner < 0:
            outer = min(chances.first_below(self.level), len(c) - 1)
            return np.append(c[0] - stride * (c[-1] - c[0]) * _WALK, c[outer])
        if values[-1] < self.level:  # it has passed the crossing, though not surely
            stride = self._stride = 1
        reach = decay if math.isfinite(decay) else c[-1] - c[0]
        return np.append(c[inner], c[-1] + stride * reach * _WALK)

    def _reach_of_decay(self, chances: Chances) -> float:
        """How far beyond the last threshold the next should go, if the tail stays exponential."""
        last = chances.values[-1]
        higher = np.flatnonzero(chances.values > 2 * last)
        if not higher.size or last < self.level:
            return math.inf
        length = chances.thresholds[-1] - chances.thresholds[higher[-1]]
        fall = min(_FALL_PER_ROUND, 4 * last / self.level)
        return float(length * math.log(fall) / math.log(chances.values[higher[-1]] / last))

    def _closer(self, found: LevelCrossing, tolerance: float, allowed: float) -> SearchRound | None:
        """A narrower window round the crossing, with errors to match; or None if that is futile."""
        self._stride, centre, (low, high) = 1, found.interpolated, found.ends
        before = self._progress
        if not before or found.is_sharp or before.is_sharp or found.spread < before.spread / 2:
            self._progress = found
        elif _FUTILE * found.chance_error < before.chance_error or found.is_exact:
            self.fault = "the distribution is flat there, or too nearly so"
            return None
        goal = _rung_below(max(found.spread, found.width / SURE_SIDE), tolerance)
        if found.spread:
            allowed = min(allowed, found.chance_error * goal / found.spread)
        sides = np.full(2, _WINDOW * max(found.spread, goal))
        if found.is_sharp:
            sides = np.array([centre - low, high - centre]) + SURE_SIDE * found.spread
            # A side that is too short would leave no room for the next round's noise.
            sides = np.maximum(sides, _OFFSETS[0] * found.width)
        sides = np.minimum(
            sides, abs(np.array(found.chances.bounds(self.level, 2 * SURE_SIDE)) - centre)
        )
        left, right = centre - sides[0] * _OFFSETS, centre + sides[1] * _OFFSETS
        if not found.is_sharp:
            return self._round(np.concatenate([left, [centre], right]), allowed)
        others = np.concatenate([left[1:], [centre], right[1:]])
        return self._round(_beside_atom(others, low, high, centre, tolerance), allowed)

    def _round(self, thresholds: np.ndarray, allowed: float) -> SearchRound:
        """These thresholds with that error, or a looser one where the chance is far too high.

        Earlier rounds bound each chance by those of its neighbours. One that may be far above the
        level needs to be known only to a share of itself, and one that surely is, only to be sure.
        """
        c = np.unique(thresholds[abs(thresholds) < _LARGEST])
        c = c[np.diff(c, prepend=-np.inf) > _GAP * np.spacing(abs(c))]
        known = [each.range_at(c) for each in self.read_so_far]
        least, most = np.max([x for x, _ in known], axis=0), np.min([x for _, x in known], axis=0)
        is_far = most > _NEAR_LEVEL * self.level
        loose = np.maximum(
            is_far * most * _ROUGH_CHANCE / _FALL_PER_ROUND,
            (least - 2 * self.level) * _ROUGH_CHANCE / 2,
        )
        return SearchRound(c, np.maximum(allowed, loose))


def _beside_atom(
    others: np.ndarray, low: float, high: float, near: float, resolution: float
) -> np.ndarray:
    """The thresholds, with two that would settle an atom at a round number between low and high.

    One on the atom itself would leave that to rounding.
    """
    atom, width = roundest(low, high, near), high - low
    gap = min(resolution or _DIVE * width, width / _NEAR_LEVEL) / 4
    return np.append(others[abs(others - atom) > 2 * gap], [atom - gap, atom + gap])


def _rung_below(error: float, tolerance: float) -> float:
    """The error to aim at next, on a ladder whose last step is short, as the last round is dear."""
    goal, step = _SAMPLING_SHARE * tolerance, _RUNGS[0]
    if not goal:
        return error / _RUNGS[1]
    while 1.5 * step * goal < error:
        goal, step = step * goal, _RUNGS[1]
    return goal
