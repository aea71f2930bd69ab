"""`steps="auto"`: the search for a number of steps that passes the check."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..runtime.host.simulator import Walked
from ..runtime.solver.grid import Grid
from .check_sizes import FEWEST_PATHS, Sizes
from .paired_paths import Pairing, Stretch
from .step_check import check
from .step_fault import StepFault

FIRST_STEPS = 16  # so that even an exact model's paths can be drawn
MOST_GROWTH = 8  # at a time, as steps that are far too long say little about short ones
_MOST_STEPS = 2**25  # a second for one path, and a quarter of a gigabyte if each is kept
MOST_WORK = 1e12  # operations: about a minute
_CHECKED_PATHS = 128  # a check takes at least the work of so many


class Found(NamedTuple):
    steps: int
    pairing: Pairing  # whose run has them
    walked: Walked
    fault: StepFault | None  # if the search ended at its limit


def find_steps(pairing: Pairing, grid_of: Callable[[int], Grid]) -> Found:
    """Double the steps until they pass, and take the run's paths on them."""
    steps = FIRST_STEPS
    while True:
        run = pairing.run._replace(grid=grid_of(steps))
        pairing, fault = replace(pairing, run=run), None
        sizes = Sizes(pairing, run.grid.steps)
        try:
            # One step first: on many that are too long for the drift, jumps may excite billions.
            first = pairing.over(Stretch(0, run.start, np.array([1])), FEWEST_PATHS, seed=0)
            if not (few := pairing.simulator.walk(first)).inaccuracy:
                few = pairing.simulator.walk(pairing.sample(FEWEST_PATHS, run.start))
            sizes = Sizes(pairing, few.cost, few.searched, is_thorough=True)
            passes = not few.inaccuracy and not (fault := check(sizes, starts={}))
            if passes and not (walked := pairing.walk(run)).inaccuracy:
                return Found(steps, pairing, walked, None)
        except pairing.module.DomainError as error:  # shorter steps may keep the paths sound
            fault = StepFault(error=error)
        work = max(run.paths, _CHECKED_PATHS) * sizes.path_work
        if (room := min(_MOST_STEPS / steps, MOST_WORK / work, MOST_GROWTH)) < 2:
            return Found(steps, pairing, pairing.walk(run), fault)
        wanted = fault.growth(pairing) if fault and fault.bias else MOST_GROWTH
        steps *= 2 ** min(math.ceil(math.log2(wanted)), math.floor(math.log2(room)))
