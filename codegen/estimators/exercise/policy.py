"""A policy of exercise, by backward induction on paths that the bounds never see."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...runtime.kernels.continuation import Continuation
from ..sampling.task import BLOCK
from ..variance_reduction.linear_algebra import one_thread
from .ridges import MOST_INPUTS, Fit, Regression
from .sampler import BranchSampler

_EAGERNESS = 0.125  # about this share of a fit's paths has jumped by the first date
_RENEWAL = 4  # dates between new ridges. On every date they narrowed the gap no further
_FEWEST_FITTED = 512  # paths: fewer save no time, as the calls of NumPy then cost most
_PATHS_PER_WEIGHT = 16  # so a fit keeps a quarter of its targets' noise
_PASSES = 4  # over the Jacobian for a date, typically, in operations as costly as a kernel's
SHOWN_PATHS = 1024  # the most that a plot of the exercise region has on a date


class FitSize(NamedTuple):
    """How much a fit has of each thing."""

    ridges: int
    paths: int
    inner: int

    @classmethod
    def of(cls, sampler: BranchSampler, ridges: int, inner: int, least: int) -> "FitSize":
        """The size with enough paths for so many ridges, and at `least` so many."""
        paths = max(_PATHS_PER_WEIGHT * _unknowns(sampler, ridges), _FEWEST_FITTED, least)
        return cls(ridges, BLOCK * math.ceil(paths / BLOCK), inner)

    def regression_work(self, sampler: BranchSampler) -> float:
        """The operations of the regressions, for each path."""
        return _PASSES * _unknowns(sampler, self.ridges) ** 2 * len(sampler.schedule.marks)


def _unknowns(sampler: BranchSampler, ridges: int) -> int:
    return ridges * (min(sampler.features - 1, MOST_INPUTS) + 2)


@dataclass(frozen=True)
class Policy:
    """Stop where the reward is at least the fitted value of going on."""

    fits: list[Fit]  # for each date but the last
    continuation: Continuation
    choices: (
        np.ndarray
    )  # (date, 3, path): whether some fitted paths stop, and their last 2 features


def fitted_policy(
    sampler: BranchSampler, size: FitSize, stream: int, like: Policy | None
) -> Policy:
    """Regress the inner samples' mean of each date's value on the features of the date before.

    Each fit starts from the next date's, or from that of a policy which it is `like`.
    """
    module, dates = sampler.run.compiled.module, len(sampler.schedule.marks)
    weights = np.zeros((dates, sampler.weight_count(size.ridges)))
    continuation = Continuation(size.ridges, weights.ravel(), sampler.floor)
    task = sampler.task(continuation, stream, range(size.paths), size.inner)
    records = _recorded(sampler, size, stream, continuation._replace(ridges=0))
    rng, fits = np.random.default_rng([task.seed % 2**64, stream]), list[Fit]()
    choices = np.empty((dates, 3, min(size.paths, SHOWN_PATHS)))
    with one_thread():
        for k in reversed(range(dates)):
            starts, position = records[k, : module.CARRIED], records[k, module.CARRIED :]
            (reward, paid, scale), features = position[:3], position[3:]
            going_on: np.ndarray | float = -math.inf
            if k < dates - 1:
                means = sampler.results(replace(task, only=k + 1, starts=starts)).mean
                start = like.fits[k] if like else fits[-1] if fits else None
                renews = not like and k % _RENEWAL == 0
                regression = Regression.of(features, scale, means - paid)
                fit, residuals = regression.fitted(size.ridges, start, renews, rng)
                weights[k], going_on = fit.row(size.ridges), means - residuals
                fits.append(fit)
            stops = (reward >= going_on) & (reward > sampler.floor)
            choices[k] = [x[:SHOWN_PATHS] for x in (stops, *features[-2:])]
    return Policy(fits[::-1], continuation, choices)


def _recorded(
    sampler: BranchSampler, size: FitSize, stream: int, blank: Continuation
) -> np.ndarray:
    """The fit's paths on each date. Wider increments take some of them far into the tails.

    With many drivers a path is far from the centre already, so they are widened less.
    """
    spread = 1 + 1 / math.sqrt(max(sampler.run.compiled.model.noise.draws, 1))
    task = sampler.task(blank, stream, range(size.paths), 0)
    task = replace(task, eagerness=_EAGERNESS, spread=spread, recorded=range(sampler.rows))
    work = sampler.work(0) + size.regression_work(sampler)
    return sampler.checked(task.run(sampler.run.compiled.module), work).records
