"""The check that the levels of a multilevel estimate add up."""

from itertools import pairwise

import numpy as np

from ..methods.outcome import Outcome
from ..planning.run import Run
from .failed_check import FailedCheck

_CLEAR = 5  # standard errors: chance passes it once in 2 million times
_NEGLIGIBLE = 0.1  # of the tolerance
_ROUNDING = 1e-12  # of the value


def telescope(run: Run, outcome: Outcome) -> FailedCheck | None:
    """The coarse side of a level and the fine side of the one below have one law."""
    for lower, upper in pairwise(outcome.terms):
        own = (0, 1) if len(lower.design.features) > 1 else (1,)
        gap = abs(upper.mean(-1, 1) - lower.mean(*own))
        noise = np.hypot(upper.stderr(-1, 1), lower.stderr(*own))
        allowed = _CLEAR * noise + _NEGLIGIBLE * run.tol + _ROUNDING * abs(lower.mean(*own))
        if (apart := (gap > allowed)[: run.compiled.payoff_count]).any():
            warning = (
                f"The telescoping check failed at {upper.grid.steps} steps: two samples of one "
                f"level disagree by over {_CLEAR} standard errors. The payoff may have very heavy "
                'tails. Compare with method="qmc".'
            )
            return FailedCheck(warning, outputs=np.flatnonzero(apart))
    return None
