"""The search for a clock that matters, but rings too rarely for the sample to have shown it.

Each clock gets a count of its firings, and a factor on its rate, which is 1 except in this search.
The rare clocks of a family are sped up until some fire, which shows their chance and their effect.
Those that still fire seldom are then sped up further.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...runtime.arrays.inputs import read_array_inputs
from ...runtime.arrays.launcher import RunData
from .rare_branches import NEGLIGIBLE_SHARE, WANTED_HITS, pilot_paths
from .terms import LevelTerm

_OFTEN_FIRED = 1 / 8  # of the paths: even the smallest sample then holds a few firings
_SPEED_UP, _TRIES = 16, 6  # so it fires at most twice on average. They reach a chance of 1e-8


class RareEffect(NamedTuple):
    """What some clocks do to each payoff."""

    chance: np.ndarray  # the mean number of times that they change it on a path
    size: np.ndarray  # of the change in its mean, at most


class RareClocks:
    """The clocks that fire on few of one term's paths."""

    def __init__(self, term: LevelTerm) -> None:
        self.term, self.sampler, self.cost = term, term.sampler, 0
        self.found: list[RareEffect] = []
        ends = self._ends(self.sampler.data)
        for count, factor in self.sampler.request.clocks:
            columns = self.sampler.data.state_columns(count)
            fired = ends[:, columns] > 0
            is_rare = (fired.sum(0) < WANTED_HITS) | (fired.any(1).mean() < _OFTEN_FIRED)
            with suppress(self.sampler.module.DomainError):  # faster, they may break the model
                self._speed_up(columns, factor, is_rare, ends)

    def _ends(self, data: RunData) -> np.ndarray:
        term, paths = self.term, pilot_paths(self.term)
        self.cost += paths * term.steps
        return self.sampler.final_states(data, term.base, term.parts, term.source, paths)

    def _speed_up(
        self, columns: slice, factor: str, is_rare: np.ndarray, usual: np.ndarray
    ) -> None:
        sampler, request = self.sampler, self.sampler.request
        for times in _SPEED_UP ** np.arange(1.0, _TRIES + 1):
            if not is_rare.any():
                return
            factors = np.where(is_rare, times, 1).reshape(sampler.data.inputs.shapes[factor])
            params = {**request.params, factor: factors}
            inputs = read_array_inputs(sampler.model, request.x0, params, None)
            ends = self._ends(RunData(sampler.model, inputs))
            fired = (ends[:, columns] > 0) & is_rare
            if fired.any(1).mean() >= _OFTEN_FIRED:
                gaps = abs(sampler.payoffs_at(ends) - sampler.payoffs_at(usual))
                hits = np.minimum(_mean_hits(gaps), ends[:, columns][:, is_rare].sum(1).mean())
                self.found.append(RareEffect(hits / times, gaps.mean(0) / times))
                is_rare = is_rare & (fired.sum(0) < WANTED_HITS)

    def paths_needed(self, tol: np.ndarray) -> float:
        """The paths that would show each clock that matters, or 0."""
        chances = (
            x.chance[x.size > NEGLIGIBLE_SHARE * tol].min(initial=math.inf) for x in self.found
        )
        return float(WANTED_HITS / min(chances, default=math.inf))


def _mean_hits(gaps: np.ndarray) -> np.ndarray:
    """For each column, the mean of a Poisson count that has its spread, or its kurtosis if less.

    So many small effects count as a common one, and a large one among them as rare.
    """
    tiny, mean, deviation = np.finfo(float).tiny, gaps.mean(0), gaps.std(0)
    excess = (((gaps - mean) / deviation.clip(tiny)) ** 4).mean(0) - 3
    return np.asarray(1 / np.maximum((deviation / mean.clip(tiny)) ** 2, excess).clip(tiny))
