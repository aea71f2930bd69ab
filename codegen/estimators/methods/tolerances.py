"""What each output's tolerance leaves for the errors that a method controls."""

import numpy as np

from ..planning.run import Run
from ..sampling.statistics import Measured

MOST_BUMP_ERROR = 0.6  # of a tolerance: past it, a smaller bump costs less than more samples


def allowed_errors(run: Run, estimate: Measured, bias: np.ndarray) -> np.ndarray:
    """For each judged output, the error e = √(stderr² + bias²) that sampling and steps may leave.

    A bump's error b adds to the bias, which is r·e. So e solves e² + 2·b·r·e + b² = tol².
    """
    allowed = run.tolerances.copy()
    for x in filter(run.compiled.problem.demands.tolerance, run.plan.differences.bumps):
        own, error = run.columns.derivative(x), estimate.value[run.columns.bump_error(x)]
        b = np.minimum(abs(error) / allowed[own], MOST_BUMP_ERROR)
        r = np.sin(np.arctan2(bias[own], estimate.stderr[own]))
        allowed[own] *= np.sqrt(1 - b**2 * (1 - r**2)) - b * r
    return np.asarray(allowed[run.judged])
