"""The check that the paths beyond the sample's most extreme ones cannot matter.

A tail is taken as a power law, P(X > x) ~ x^(−1/index), fitted to the extremes by Hill's estimator.
An index of ½ or more means an infinite variance, and of 1 or more an infinite mean.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..moments import EXTREMES
from ..outcome import Outcome
from ..sampler import Sampler
from ..tally import Tally
from .finding import Finding, may_search, more_samples

_DEPTHS = (8, EXTREMES // 4, EXTREMES - 1)  # the numbers of extremes that are fitted
_TOP_SLACK = 4  # the fit to 8 falls below a quarter of the index once in 1,000 times
_LIGHT = 0.4  # the index up to which the standard error covers what the sample missed
_HEAVIEST = 0.98  # so that the mass beyond the sample stays finite, at 49 times its largest value
_ANCHOR = 8  # the rank from which the largest value is predicted, being steadier than itself
_ALLOWED = 0.5  # of the tolerance


class Tail(NamedTuple):
    """For each output."""

    power: np.ndarray  # an upper bound on the index
    unseen: np.ndarray  # the share of the mean that lies beyond the sample, if the tail is heavy


def tail_of(tally: Tally) -> Tail:
    """The worse of the two sides."""
    distances = tally.extremes
    if distances.shape[-1] < EXTREMES:
        return Tail(*np.zeros((2, distances.shape[1])))
    with np.errstate(all="ignore"):
        top, shallow, deep = (_hill(np.log(distances), depth) for depth in _DEPTHS)
        # A heavy tail shows at every depth. A rare large payment shows only below its own paths.
        bounds = [_TOP_SLACK * top, _raised(shallow, _DEPTHS[1]), _raised(deep, _DEPTHS[2])]
        power = np.minimum(bounds[0], np.maximum(np.fmin(*bounds[1:]), shallow))
    power = np.nan_to_num(power).clip(0, _HEAVIEST)
    largest = distances[..., _ANCHOR - 1].clip(0) * _ANCHOR**power
    unseen = np.where(power > _LIGHT, largest / tally.samples * power / (1 - power), 0)
    side, outputs = unseen.argmax(0), np.arange(unseen.shape[1])
    return Tail(power[side, outputs], unseen[side, outputs])


def _hill(logs: np.ndarray, depth: int) -> np.ndarray:
    return np.asarray(logs[..., :depth].mean(-1) - logs[..., depth])


def _raised(power: np.ndarray, depth: int) -> np.ndarray:
    """By two of its standard errors."""
    return power * (1 + 2 / math.sqrt(depth))


def tails(sampler: Sampler, outcome: Outcome, tol: float, budget: float) -> Finding | None:
    for tally in outcome.tallies:
        power, unseen = (each[: sampler.payoffs] for each in tail_of(tally))
        excess = unseen / (_ALLOWED * tol)
        if excess[worst := excess.argmax()] <= 1:
            continue
        doubt = (
            f"The payoff has a heavy tail, which falls about as x^-{1 / power[worst]:.2g}. Paths "
            f"rarer than any of these {tally.samples:,} could add {unseen[worst]:.2g}, so the "
            "error is unknown. Use a bounded payoff, such as a put for a call, or raise tol."
        )
        finding = more_samples(doubt, sampler, tally, 4 if excess[worst] > 2 else 2)
        # The unseen mass falls as samples^(index − 1).
        growth = math.log(excess[worst]) / (1 - power[worst])
        hopeless = growth > math.log(budget / max(tally.cost, 1)) and not may_search(sampler, tally)
        remedy = None if hopeless else finding.remedy
        return replace(finding, remedy=remedy, outputs=np.flatnonzero(excess > 1))
    return None
