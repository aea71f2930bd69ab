"""`steps="auto"`: the search for a number of steps that passes the check."""

import math
from collections.abc import Callable
from dataclasses import replace

from ..runtime.grid import Grid
from ..runtime.simulator import Walked
from .paired_paths import Pairing
from .step_check import FEWEST_PATHS, Check
from .verdict import Verdict

FIRST_STEPS = 16  # so that even an exact model's paths can be drawn
_MOST_GROWTH = 8  # at a time, as steps that are far too long say little about short ones
_MOST_STEPS, _MOST_WORK = 2**22, 1e12  # the second in operations: about a minute
_CHECKED_PATHS = 128  # whose work a check takes at least


def find_steps(
    pairing: Pairing, grid_of: Callable[[int], Grid]
) -> tuple[int, Pairing, Walked, Verdict | None]:
    """Double the steps until they pass, and take the run's paths on them.

    At the limit of the work it gives the paths with the verdict on them, unless they fail.
    """
    steps = FIRST_STEPS
    while True:
        run = pairing.run._replace(grid=grid_of(steps))
        pairing, work = replace(pairing, run=run), 0.0
        try:
            few = pairing.walk(pairing.sample(FEWEST_PATHS, run.start))
            check = Check(pairing, few.cost / FEWEST_PATHS, is_thorough=True)
            work = max(run.paths, _CHECKED_PATHS) * check.path_work
            verdict = Verdict(doubt=few.doubt) if few.doubt else check.verdict({})
            if verdict is None and not (walked := pairing.walk(run)).doubt:
                return steps, pairing, walked, None
        except pairing.module.DomainError as error:
            verdict = Verdict(error=error)
        wanted = verdict.growth(pairing) if verdict and verdict.bias else _MOST_GROWTH
        room = min(_MOST_STEPS / steps, _MOST_WORK / max(work, 1), _MOST_GROWTH)
        if room < 2:
            return steps, pairing, pairing.walk(run), verdict
        steps *= 2 ** min(math.ceil(math.log2(wanted)), math.floor(math.log2(room)))
