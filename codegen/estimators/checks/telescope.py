"""The check that the levels of a multilevel estimate add up."""

from itertools import pairwise

import numpy as np

from ..methods.outcome import Outcome
from ..planning.run import Run
from ..sampling.thresholds import ROUNDED, SLIGHT
from .failed_check import FailedCheck

_CERTAIN = 5  # standard errors: chance passes it once in 2 million times


def telescope(run: Run, outcome: Outcome) -> FailedCheck | None:
    """Fails unless a level's coarse side agrees with the fine side below, which has its law."""
    for lower, upper in pairwise(outcome.terms):
        own = (0, 1) if len(lower.design.features) > 1 else (1,)
        gap = abs(upper.mean(-1, 1) - lower.mean(*own))
        noise = np.hypot(upper.stderr(-1, 1), lower.stderr(*own))
        allowed = _CERTAIN * noise + SLIGHT * run.tolerances + ROUNDED * abs(lower.mean(*own))
        if (apart := gap > allowed).any():
            warning = (
                f"The telescoping check failed at {upper.grid.steps} steps: two samples of one "
                f"level disagree by over {_CERTAIN} standard errors. The payoff may have very "
                'heavy tails. Compare with method="qmc".'
            )
            return FailedCheck(warning, outputs=np.flatnonzero(apart))
    return None
