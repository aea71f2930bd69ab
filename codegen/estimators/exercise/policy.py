"""A policy of exercise, by backward induction on paths that the bounds never see."""

from dataclasses import dataclass, replace

import numpy as np

from ...runtime.kernels.continuation import Continuation
from ..variance_reduction.linear_algebra import one_thread
from .ridges import Fit, Regression
from .sampler import BranchSampler

_EAGERNESS = 0.125  # about this share of a fit's paths has jumped by the first date
_COLD_STEPS, _WARM_STEPS = 12, 6  # of a fit: with new ridges, and with a near fit's
import os
CARRY=float(os.environ.get("CARRY",0))

@dataclass(frozen=True)
class Policy:
    """Stop where the reward is at least the fitted value of going on."""

    fits: list[Fit]  # for each date but the last
    continuation: Continuation
    positions: np.ndarray  # (date, row, path) of some of the fit's paths: whether they stop, and features


def fitted_policy(
    sampler: BranchSampler, stream: int, paths: int, inner: int, ridges: int, like: Policy | None
) -> Policy:
    """Regress the inner samples' mean of each date's value on the features of the date before.

    A policy that it is `like` has the same dates, and gives each fit its start.
    """
    module, count, features = sampler.run.compiled.module, len(sampler.schedule.marks), sampler.features
    weights = np.zeros((count, ridges * (features + 2) + 2 * features + 1))
    continuation = Continuation(ridges, weights.ravel(), sampler.floor)
    task = sampler.task(continuation._replace(ridges=0), stream, range(paths), 0)
    task = replace(task, eagerness=_EAGERNESS, is_recorded=True)
    records = sampler.checked(task.run(module), task, sampler.work(0)).records
    rng, fits = np.random.default_rng([sampler.run.call.seed % 2**64, stream]), list[Fit]()
    task = sampler.task(continuation, stream, range(paths), inner)
    positions = np.zeros((count, 1 + features, min(paths, 1024)))
    D = 0
    with one_thread():
        for k in reversed(range(count - 1)):
            starts, (reward, paid, scale), x = np.split(records[k], [module.CARRIED, module.CARRIED + 3])
            means = sampler.results(replace(task, only=k + 1, starts=starts)).mean + CARRY*D
            start = like.fits[k] if like else fits[-1] if fits else None
            regression = Regression.of(x, scale, means - paid)
            fit, residuals = regression.fitted(ridges, start, _WARM_STEPS if start else _COLD_STEPS, rng)
            weights[k] = fit.row(ridges)
            fits.append(fit)
            stops = (reward >= means - residuals) & (reward > sampler.floor)
            D = np.where(stops, 0, residuals)
            positions[k] = np.vstack([stops, x])[:, :1024]
    return Policy(fits[::-1], continuation, positions)
