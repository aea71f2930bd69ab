"""The two kinds of time scale that detectors report, and the one rule that each sets the steps.

The methods judge the bias by the differences between three grids, and grids that are all far too
coarse can agree. The rules ask only for steps on which those differences begin to fall steadily.
"""

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..pilot.paths import Pilot
from ..planning.mesh import TOUCH

RATE_STEP = 0.5  # rate × step at which the finest grid is close to the truth, and others are not
CROSSED_ONCE = 0.5  # steps in units of the crossing time, so that all three grids reach a feature
_CROSSED_OFTEN = 2  # likewise where errors average over many crossings, and so show on long steps
_SLACK = 1.2  # on a rate, so that the noise of the next pilot does not ask for more again
HALVINGS_TO_ROUNDING = 40  # of a step, in a search: a shorter part would be lost to rounding


class Rate(NamedTuple):
    """Between two times, something decays, grows or turns at this rate."""

    start: float
    end: float
    rate: float

    @property
    def step(self) -> float:
        return RATE_STEP / self.rate if self.rate else math.inf


class Feature(NamedTuple):
    """Between two times, paths may meet something narrow, and cross it in this time."""

    start: float
    end: float
    crossing: float
    stake: float = math.inf  # its chance times its effect on a payoff, if that is known
    recurs: bool = False  # whether a path that meets it does so many times

    @property
    def step(self) -> float:
        return self.crossing * (_CROSSED_OFTEN if self.recurs else CROSSED_ONCE)


class LowOrder(NamedTuple):
    """Something that the steps leave unresolved gives the bias at most these orders."""

    assured: float
    best: float = math.inf


Scale: TypeAlias = Rate | Feature


def is_unresolved(scale: Scale, pilot: Pilot) -> bool:
    """Whether it matters, and some step of the pilot's between its times is too long for it."""
    if (steps := pilot.steps).max() <= scale.step:
        return False
    overlaps = np.minimum(pilot.times[1:], scale.end) - np.maximum(pilot.times[:-1], scale.start)
    inside = overlaps > TOUCH * np.minimum(steps, scale.end - scale.start)
    longest = steps.max(where=inside, initial=0)
    if isinstance(scale, Rate):
        return bool(is_too_fast(scale.rate, longest))
    return bool(longest > (1 + TOUCH) * scale.step and scale.stake > pilot.run.tol)


def is_too_fast(rate: Any, step: Any) -> Any:
    return rate * step > _SLACK * RATE_STEP
