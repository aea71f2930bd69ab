"""The check that the paths beyond the sample's most extreme ones cannot matter.

A tail is taken as a power law, P(X > x) ~ x^(−1/index), fitted to the extremes by Hill's estimator.
An index of ½ or more means an infinite variance, and of 1 or more an infinite mean.
"""

import math
from typing import NamedTuple

import numpy as np

from ...structure.degrees import is_affine
from ..methods.outcome import Outcome
from ..planning.run import Run
from ..sampling.moments import EXTREMES
from ..sampling.statistics import Sample
from ..sampling.thresholds import UNSEEN
from .failed_check import FailedCheck, may_search, too_few

# The extremes that are fitted, and a factor that makes the fit an upper bound. The last is two of
# its standard errors. The others serve only to clear a mixture, and fail once in 1,000 times.
_FITS = {8: 4, 32: 1.9, EXTREMES - 1: 1.18}
_EXCESS_SLACK = 0.35  # three standard errors of the second estimator, and its bias
_GIVEN_UP = 2**17  # samples before a tail is given up on: in fewer, a light one can look heavy
_LIGHT = 0.4  # the index up to which the standard error covers what the sample missed
_HEAVIEST = 0.98  # the index at which the mass beyond the sample is 49 times its largest value's
# An index that is clearly past ½ may still be rising, as where a moment explodes: it maps to that.
_DISTRUST = ((0, 0.55, 0.7), (0, 0.55, _HEAVIEST))
_ANCHOR = 8  # the rank from which the largest value is predicted, being steadier than itself
_UNSEEN_SHARE = 0.5  # of the tolerance, for the mean beyond the sample, which the fit overstates


class Tail(NamedTuple):
    """The fitted tail of each output."""

    power: np.ndarray  # an upper bound on the index
    unseen: np.ndarray  # the share of the mean that lies beyond the sample, if the tail is heavy


def tail_of(sample: Sample, may_rise: bool = True) -> Tail:
    """The worse of a sample's two tails. `may_rise` says whether the index may grow farther out."""
    distances = sample.extremes
    if distances.shape[-1] < EXTREMES:
        return Tail(*np.zeros((2, distances.shape[1])))
    with np.errstate(all="ignore"):
        logs = np.log(distances)
        # A heavy tail shows at every depth. A rare large payment shows only below its own paths.
        bounds = [_hill(logs, depth) * factor for depth, factor in _FITS.items()]
        power = np.fmax(np.minimum(np.minimum(*bounds[:2]), np.fmin(bounds[2], 1)), 0)  # NaN is 0
        power = np.fmin(power, _by_excesses(distances) + _EXCESS_SLACK)
    power = np.interp(power, *_DISTRUST) if may_rise else power.clip(0, _HEAVIEST)
    largest = distances[..., _ANCHOR - 1].clip(0) * _ANCHOR**power
    unseen = np.where(power > _LIGHT, largest / sample.size * power / (1 - power), 0)
    side, outputs = np.where(unseen.any(0), unseen, power).argmax(0), np.arange(unseen.shape[1])
    return Tail(power[side, outputs], unseen[side, outputs])


def is_light(sample: Sample, payoffs: int) -> bool:
    return bool((tail_of(sample).power[:payoffs] < _LIGHT).all())


def _hill(logs: np.ndarray, depth: int) -> np.ndarray:
    return np.asarray(logs[..., :depth].sum(-1) / depth - logs[..., depth])


def _by_excesses(distances: np.ndarray) -> np.ndarray:
    """The index by probability-weighted moments of the excesses over the least extreme.

    It is noisier than Hill's, but is not misled by a light tail that starts close to the mean, as
    that of an option far out of the money does.
    """
    excesses = distances[..., :-1] - distances[..., -1:]
    beyond = np.arange(EXTREMES - 1) / (EXTREMES - 2)
    plain, weighted = (x.sum(-1) / len(beyond) for x in (excesses, beyond * excesses))
    return np.asarray(2 - plain / (plain - 2 * weighted))


def tails(run: Run, outcome: Outcome) -> FailedCheck | None:
    for sample in outcome.terms:
        # The index of a lognormal, or of a polynomial of a light tail, only falls. Rare crossings
        # make the differences of levels look heavy.
        may_rise = sample is outcome.terms[0] and not is_affine(run.sde)
        may_rise &= not (sample.design.known and run.plan.reduction.was_light)
        power, unseen = tail_of(sample, may_rise)
        if (spans := run.compiled.problem.spans) and not sample.design.importance:
            unseen = np.minimum(unseen, UNSEEN * np.array(spans) / sample.size)  # they are bounded
        excess = unseen / (_UNSEEN_SHARE * run.tolerances)
        cut_short = outcome.ahead and sample.size < _GIVEN_UP  # and fails for that reason
        if excess[worst := int(excess.argmax())] <= 1 or cut_short:
            continue
        warning = (
            f"The {run.subject(worst)} has a heavy tail, and may have no finite variance. Paths "
            f"rarer than any of these {sample.size:,} could add "
            f"{unseen[worst] / run.tolerances[worst]:.2g} tol, "
            "so the error is unknown. If the payoff has no bound, use one that has, such as a put "
            "for a call. Otherwise raise tol or the budget."
        )
        # The unseen mass falls as samples^(index − 1).
        growth = math.log(excess[worst]) / (1 - power[worst])
        hopeless = growth > math.log(run.budget / max(sample.cost, 1))
        hopeless &= sample.size >= _GIVEN_UP and not may_search(run, sample)
        factor = 4 if excess[worst] > 2 else 2
        return too_few(warning, sample, factor, not hopeless, outputs=np.flatnonzero(excess > 1))
    return None
