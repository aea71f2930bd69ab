"""The search for a branch of a payoff that matters, but is too rare for the sample to have shown.

The payoffs are read on made-up final states, which have the paths' mean and twice their spread. If
the state is about normal, what has the chance Φ(z) there has the chance Φ(2z) on the paths.
"""

import math
from contextlib import suppress

import numpy as np
from scipy.special import ndtr, ndtri

from .sampler import ArraySampler
from .terms import LevelTerm, PowerSums

_WIDENING = 2  # of the spread: one state in a thousand then shows a chance of 1e-9
_MOST_PATHS, _MOST_STATES = 256, 1024  # whose spread is taken, and that are made up
_MOST_NUMBERS = 2**22  # in either, which is 32 MB
_FEWEST_ROWS = 32  # of either, however large the state
_OUTLYING = _WIDENING**3  # times the sample's reach: what stretching alone does to a cubic
NEGLIGIBLE_SHARE = 0.3  # of the tolerance: what the unseen values may add to the mean
WANTED_HITS = 10  # paths that should take the branch. The check of the tails then asks for more


def _most_rows(sampler: ArraySampler) -> int:
    return int(max(_MOST_NUMBERS // sampler.data.inputs.start.size, _FEWEST_ROWS))


def pilot_paths(term: LevelTerm) -> int:
    """How many of a term's paths a search walks again."""
    return min(term.sums.count, _MOST_PATHS, _most_rows(term.sampler))


class RareBranches:
    """The payoffs on the stretched states of one term's paths."""

    def __init__(self, term: LevelTerm) -> None:
        sampler, count, rows = term.sampler, pilot_paths(term), _most_rows(term.sampler)
        ends = sampler.final_states(sampler.data, term.base, term.parts, term.source, count)
        generator = np.random.default_rng(term.source.seed % 2**64)
        weights = generator.normal(
            0, _WIDENING / math.sqrt(count), (min(rows, _MOST_STATES), count)
        )
        self.cost = count * term.steps
        self.payoffs = np.zeros((1, sampler.width))
        with suppress(sampler.module.DomainError):  # they say nothing if a formula has no value
            self.payoffs = sampler.payoffs_at(_stretched(sampler, ends, weights))

    def paths_needed(self, seen: PowerSums, tol: np.ndarray) -> float:
        """The paths that would show each branch that matters and that a sample lacks, or 0."""
        reach = np.maximum(seen.high - seen.mean, seen.mean - seen.low)
        gaps = np.nan_to_num(abs(self.payoffs - np.median(self.payoffs, 0)), posinf=0)
        gaps = -np.sort(-np.where(gaps > _OUTLYING * reach, gaps, 0), 0)[: len(gaps) // 2]
        chances = ndtr(_WIDENING * ndtri(np.arange(len(gaps) + 1) / len(self.payoffs)))
        beyond = np.cumsum(gaps * np.diff(chances)[:, None], 0)  # in the mean, from the largest
        matters = (beyond > NEGLIGIBLE_SHARE * tol).any(1)
        return WANTED_HITS / chances[1 + matters.argmax()] if matters.any() else 0.0


def _stretched(sampler: ArraySampler, ends: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The mean of the ends, plus their deviations in each row's weights.

    A family that is kept positive is stretched in its logarithm. Any other that has a domain stays
    within the values that it was seen to take.
    """
    system, shapes = sampler.request.system, sampler.data.inputs.shapes
    found, last = [], 0
    for variable in system.variables:
        for array in variable.arrays:
            x = ends[:, last : (last := last + math.prod(shapes[variable.name]))]
            low, high = system.domain.get(array, (None, None))
            in_logs = low == 0 and high.is_infinite and (x > 0).all()
            values = np.log(x) if in_logs else x
            values = values.mean(0) + weights @ (values - values.mean(0))
            if in_logs:
                values = np.exp(values)
            elif array in system.domain:
                values = values.clip(x.min(0), x.max(0))
            found.append(values)
    return np.hstack(found)
