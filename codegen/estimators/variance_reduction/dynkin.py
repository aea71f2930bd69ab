"""The weights of a barrier's controls from Dynkin's formula, fitted on pilot paths."""

from dataclasses import replace

import numpy as np

from ...model.functionals import Survival
from ...runtime.kernels.dynkin import FUNCTIONS, SINES
from ..pilot.paths import end_results, trial_level
from ..planning.run import Run
from ..sampling.design import Design, DynkinWeights
from ..sampling.thresholds import SQUARABLE
from .linear_algebra import regression

_DYNKIN_PATHS = 2048  # eighty for each weight, so that the fit adds little variance
# The ridge falls on the second derivative of a sum, as a smoothing spline's does. So beyond the
# pilot's paths it goes on straight, and brings no heavy tail.
_BENDS = np.array([*range(1, 2 * SINES, 2)] * 2 + [1]) ** 2
_SMOOTHING_RIDGE = 1e-4  # of the mean variance. A tenth of it left a Heston put a kurtosis of 240


def fit_dynkin(run: Run, design: Design) -> DynkinWeights | None:
    """The weights that leave the payoffs the least variance, if the module has these controls."""
    compiled = run.compiled
    if [type(f) for f in compiled.barriers] != [Survival] or compiled.passes > 1:
        return None
    # No payoff takes any of them, and each then follows the results alone.
    alone = np.vstack([np.zeros((compiled.payoff_count, FUNCTIONS)), np.eye(FUNCTIONS)])
    grid = run.mesh.grid(2 ** trial_level(run))
    results = end_results(run, replace(design, dynkin=DynkinWeights(alone)), grid, _DYNKIN_PATHS)
    payoffs, controls = results[run.payoffs], results[-FUNCTIONS:]
    if not (abs(np.vstack([payoffs, controls])) < SQUARABLE).all() or not np.ptp(controls, 1).any():
        return None
    scaled = (controls - controls.mean(1, keepdims=True)) / _BENDS[:, None]
    return DynkinWeights(regression(scaled, payoffs, _SMOOTHING_RIDGE) / _BENDS)
