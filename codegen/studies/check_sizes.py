"""How many paths, parts and nodes the check of `simulate` can afford.

Work is counted in operations and not in seconds, so that a call always has the same verdict.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import sympy as sp

from .paired_paths import Pairing

FEWEST_PATHS = 16  # a vector of them
_FIRST_SHARE, _FIRST_WORK = 0.08, 1e7  # of the run's work, and under a millisecond more
_LAST_SHARE, _LAST_WORK = 4, 4e9  # likewise, for the most that a doubt is worth
_THOROUGH_WORK = 2e8  # operations, or some 15 ms: the least with which a thorough check starts
_ADAPTIVE, _IMPLICIT = 25, 5  # plain steps that take as long as one part of such a step
_KEPT, _COMPARED = 60, 500  # operations for a number that a run keeps, and one that is compared

_FEWEST_PARTS, _USUAL_PARTS = 2, 3  # the second shows a bias of order 1 or 2 for the least work
_AMPLE = 64  # paths that must be affordable for that
_DEEP = 7  # the fewest parts that may show what those miss

_MOST_NODES = 512  # that are averaged over
_JUDGED, _MOST_JUDGED = 8, 128  # saved nodes: all are judged up to the first, and a sample beyond
_JUDGING = 2e6  # operations of a round, for each node of that sample
_SETTLING = 4  # steps. Before that, an integral of noise has the wrong variance on any grid
_STRETCHES = 4  # the most that stand for a long run
_SHORTEST = 8  # steps, or parts of steps, in one of those


class Round(NamedTuple):
    """One comparison of the grids."""

    paths: int
    parts: int  # of each step, on the fine grid
    nodes: np.ndarray  # at which the states are compared
    judged: np.ndarray  # those among them whose law must be right
    work: float = 0
    is_deep: bool = False


def _pair_cost(parts: int) -> float:
    """The cost of a pair of paths, in coarse paths.

    The coarse walk draws all the fine noise, which is about half of a step.
    """
    return 1 + parts + (parts - 1) / 2


def _evenly(first: int, last: int, count: float) -> np.ndarray:
    """About so many nodes after the first, up to the last."""
    return np.unique(np.ceil(np.linspace(first, last, max(int(count), 1) + 1)[1:]).astype(int))


def stretch_starts(paths: int, steps: int) -> np.ndarray:
    """The nodes at which a run must keep its state, if it has too few paths to be checked whole."""
    is_few = paths * _FIRST_SHARE < FEWEST_PATHS * _pair_cost(_FEWEST_PARTS)
    is_long = steps >= _STRETCHES * _SHORTEST**2
    return np.arange(1, _STRETCHES if is_few and is_long else 1) * (steps // _STRETCHES)


@dataclass(frozen=True)
class Sizes:
    """The sizes of the comparisons for one run."""

    pairing: Pairing
    path_cost: float  # in steps, with the jumps and the parts of steps
    searched: float = 0  # parts of each step that a condition calls for, however long it is
    is_thorough: bool = False  # whether the check goes on until every bias is shown to be small

    @property
    def halvings(self) -> float:
        """The mean number of parts in a step."""
        return self.path_cost / self.pairing.run.grid.steps

    @property
    def path_work(self) -> float:
        model, adapts = self.pairing.model, self.pairing.run.tolerance
        weight = _ADAPTIVE if adapts else _IMPLICIT if model.ladder else 1
        return model.work * self.path_cost * weight

    @property
    def _run_work(self) -> float:
        kept = len(self.pairing.model.state) * len(self.pairing.saved_nodes)
        return self.pairing.run.paths * (self.path_work + _KEPT * kept)

    @property
    def first_work(self) -> float:
        work = _FIRST_SHARE * self._run_work + _FIRST_WORK
        return max(work, _THOROUGH_WORK) if self.is_thorough else work

    @property
    def last_work(self) -> float:
        return _LAST_SHARE * self._run_work + _LAST_WORK

    @property
    def _node_work(self) -> float:
        return _COMPARED * len(self.pairing.model.state)

    @property
    def _fewest_paths(self) -> int:
        return FEWEST_PATHS if self.pairing.paths_differ else 1

    def _nodes(self, work: float, last: int, path_work: float) -> int:
        """How many nodes can be compared.

        That may take a third as long as walking, and half the work.
        """
        wanted = max(path_work / self._node_work, 2 * _JUDGED)
        return int(min(wanted, work / 2 / FEWEST_PATHS / self._node_work, _MOST_NODES, last)) or 1

    def _judged(self, count: int) -> np.ndarray:
        """So many saved nodes at even distances, and those at which a transient would show."""
        saved = self.pairing.saved_nodes
        if len(saved) <= _JUDGED:
            return saved
        early = _SETTLING ** np.arange(1, math.log(saved[-1], _SETTLING))
        wanted = np.append(early, _evenly(0, saved[-1], count).clip(_SETTLING))
        return np.unique(saved[np.searchsorted(saved, wanted)])

    def _beyond_searches(self, parts: int) -> int:
        """The parts of a step for a grid that is so many times finer than the path's own parts."""
        return parts if self.pairing.run.tolerance else round(parts * (1 + self.searched))

    def whole(self, work: float) -> Round:
        """A round over the whole run, for about this much work."""
        last = int(self.pairing.saved_nodes[-1])
        room = self._nodes(work, last, self.path_work)
        judged = self._judged(min(max(room, int(work / _JUDGING)), _MOST_JUDGED))
        nodes = np.union1d(judged, _evenly(last // 2, last, room))
        is_ample = work >= _AMPLE * self.path_work * _pair_cost(_USUAL_PARTS)
        parts = _USUAL_PARTS if is_ample else _FEWEST_PARTS
        each = self.path_work * _pair_cost(parts) + self._node_work * len(nodes)
        vectors = max(int(work / each / FEWEST_PATHS), 1) if self.pairing.model.is_random else 1
        paths = vectors * self._fewest_paths
        return Round(paths, self._beyond_searches(parts), nodes, judged, max(work, paths * each))

    def deep(self, work: float) -> Round:
        """A round of a few paths over the whole run, on the finest grid that this work buys.

        The parts are a prime number, so that a period that fools the other grids misses this one.
        """
        parts = int(sp.prevprime(max(int(_DEEP * self._deep_share(work)), _DEEP) + 1))
        judged = self._judged(_JUDGED)
        return Round(self._deep_paths, parts, judged, judged, is_deep=True)

    def deep_start(self, work: float) -> Round | None:
        """A deep round over the first steps, or None if the work covers the whole run."""
        length = max(int(self.pairing.run.grid.steps * self._deep_share(work)), 1)
        if length >= self.pairing.saved_nodes[-1]:
            return None
        end = np.array([length])
        return Round(self._deep_paths, _DEEP, end, end, is_deep=True)

    @property
    def _deep_paths(self) -> int:
        """The paths of a deep round. With fewer, a doubled variance would often pass for noise."""
        return 2 * FEWEST_PATHS if self.pairing.model.is_random else self._fewest_paths

    def _deep_share(self, work: float) -> float:
        """The share of the run that this work covers with the fewest parts."""
        return work / (self._deep_paths * self.path_work * _pair_cost(_DEEP))

    def stretch(self, work: float, stretches: int) -> Round | None:
        """A round for each of so many stretches, or None if the work nearly covers the whole run.

        Its nodes are counted from the start of the stretch.
        """
        steps, parts = self.pairing.run.grid.steps, _FEWEST_PARTS
        share = work / (self._fewest_paths * _pair_cost(parts) * self.path_work)
        length = max(int(steps * share / stretches), math.ceil(_SHORTEST / self.halvings))
        if 2 * length * stretches >= steps:
            return None
        judged = np.unique(_evenly(0, length, 2 * _JUDGED).clip(min(_SETTLING, length)))
        room = self._nodes(work / stretches, length, self.path_work * length / steps)
        nodes = np.union1d(judged, _evenly(length // 2, length, room))
        return Round(self._fewest_paths, self._beyond_searches(parts), nodes, judged)
