"""The search for a clock that matters, but rings too rarely for the sample to have shown it.

Each family of clocks gets a count of its firings, and a factor on its rate, which is 1 except in
this search. A rare clock is sped up until it fires, which shows its chance and its effect.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...runtime.arrays.inputs import read_array_inputs
from ...runtime.arrays.launcher import RunData
from .derivatives import state_columns
from .rare_branches import HARMLESS, HITS, pilot_paths
from .terms import LevelTerm

_COMMON = 1 / 8  # of the paths: even the smallest sample then holds a few firings
_SPEED_UP, _TRIES = 16, 6  # so it fires at most twice on average. They reach a chance of 1e-8


class RareClock(NamedTuple):
    chance: float  # that it fires on a path
    effect: np.ndarray  # on each payoff's mean, at most


class RareClocks:
    """The clocks that fire on few of one term's paths."""

    def __init__(self, term: LevelTerm) -> None:
        self.term, self.sampler, self.cost = term, term.sampler, 0
        self.found: list[RareClock] = []
        ends = self._ends(self.sampler.data)
        for count, factor in self.sampler.request.clocks:
            column = state_columns(self.sampler.data, count)
            if (ends[:, column] > 0).mean() < _COMMON:
                with suppress(self.sampler.module.DomainError):  # faster, it may break the model
                    self._speed_up(column, factor, self.sampler.payoffs_at(ends))

    def _ends(self, data: RunData) -> np.ndarray:
        term, paths = self.term, pilot_paths(self.term)
        self.cost += paths * term.steps
        return self.sampler.final_states(data, term.base, term.parts, term.source, paths)

    def _speed_up(self, column: slice, factor: str, usual: np.ndarray) -> None:
        request, model = self.sampler.request, self.sampler.model
        for times in _SPEED_UP ** np.arange(1.0, _TRIES + 1):
            inputs = read_array_inputs(model, request.x0, {**request.params, factor: times}, None)
            ends = self._ends(RunData(model, inputs))
            if (ends[:, column] > 0).mean() >= _COMMON:
                effect = abs(self.sampler.payoffs_at(ends) - usual).mean(0) / times
                share = min((ends[:, column] > 0).mean(), 1 - _COMMON)
                self.found.append(RareClock(-math.log1p(-share) / times, effect))
                return

    def paths_needed(self, tol: np.ndarray) -> float:
        """The paths that would show each clock that matters, or 0."""
        chances = [x.chance for x in self.found if (x.effect > HARMLESS * tol).any()]
        return HITS / min(chances, default=math.inf)
