"""How many paths, parts and nodes the check of `simulate` can afford.

Work is counted in operations and not in seconds, so that a call always has the same verdict.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .paired_paths import Pairing

FEWEST_PATHS = 16  # a vector of them
_FIRST_SHARE, _FIRST_WORK = 0.09, 1e7  # of the run's work, and under a millisecond more
_LAST_SHARE, _LAST_WORK = 4, 4e9  # likewise, for the most that a doubt is worth
_ADAPTIVE, _IMPLICIT = 25, 5  # plain steps that take as long as one part of such a step
_KEPT, _COMPARED = 60, 500  # operations for a number that a run keeps, and one that is compared

_PARTS = (2, 3, 5, 7, 13, 31)  # primes, so that a period that fools one grid misses the other
_USUAL_PARTS = 3  # show a bias of order 1 or 2 for the least work
_FEW_STEPS = 128  # on a fine grid: grids with fewer may be so coarse that they agree
_PATHS_PER_PART = 32  # that must be affordable for each part, and at that many times the cost

_MOST_NODES = 64  # that are averaged over: more are seldom independent
_JUDGED = 8  # saved nodes. Of more, about so many at even distances stand for the rest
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


def _pair_cost(parts: int) -> float:
    """In coarse paths. The coarse walk draws all the fine noise, which is about half of a step."""
    return 1 + parts + (parts - 1) / 2


def _evenly(first: int, last: int, count: float) -> np.ndarray:
    """About so many nodes after the first, up to the last."""
    return np.unique(np.ceil(np.linspace(first, last, max(int(count), 1) + 1)[1:]).astype(int))


def stretch_starts(paths: int, steps: int) -> np.ndarray:
    """The nodes at which a run must keep its state, if it has too few paths to be checked whole."""
    is_few = paths * _FIRST_SHARE < FEWEST_PATHS * _pair_cost(_PARTS[0])
    is_long = steps >= _STRETCHES * _SHORTEST**2
    return np.arange(1, _STRETCHES if is_few and is_long else 1) * (steps // _STRETCHES)


@dataclass(frozen=True)
class Sizes:
    """The sizes of the comparisons for one run."""

    pairing: Pairing
    path_cost: float  # in steps, with the jumps and the parts of steps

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
        return _FIRST_SHARE * self._run_work + _FIRST_WORK

    @property
    def last_work(self) -> float:
        return _LAST_SHARE * self._run_work + _LAST_WORK

    @property
    def _fewest_paths(self) -> int:
        return FEWEST_PATHS if self.pairing.paths_differ else 1

    def whole(self, work: float) -> Round:
        """A round over the whole run, for about this much work."""
        saved, node_work = self.pairing.saved_nodes, _COMPARED * len(self.pairing.model.state)
        last, judged = int(saved[-1]), saved
        if len(saved) > _JUDGED:  # a transient shows at nodes that grow from the start
            early = _SETTLING ** np.arange(1, math.log(last, _SETTLING))
            wanted = np.append(early, _evenly(0, last, _JUDGED).clip(_SETTLING))
            judged = np.unique(saved[np.searchsorted(saved, wanted)])
        # Comparing may take as long as walking, within half of the work.
        room = min(
            max(self.path_work / node_work, 2 * _JUDGED), work / 2 / FEWEST_PATHS / node_work
        )
        nodes = np.union1d(judged, _evenly(last // 2, last, min(room, _MOST_NODES)))

        affordable = math.sqrt(work / self.path_work / _PATHS_PER_PART)
        most = min(affordable, max(_USUAL_PARTS, _FEW_STEPS / last))
        parts = max((p for p in _PARTS if p <= most), default=_PARTS[0])
        each = self.path_work * _pair_cost(parts) + node_work * len(nodes)
        vectors = max(int(work / each / FEWEST_PATHS), 1) if self.pairing.model.is_random else 1
        paths = vectors * self._fewest_paths
        return Round(paths, parts, nodes, judged, max(work, paths * each))

    def stretch(self, work: float, stretches: int) -> Round | None:
        """A round for each of so many stretches, or None if the work nearly covers the whole run.

        Its nodes are counted from the start of the stretch.
        """
        steps, parts = self.pairing.run.grid.steps, _PARTS[0]
        share = work / (self._fewest_paths * _pair_cost(parts) * self.path_work)
        length = max(int(steps * share / stretches), math.ceil(_SHORTEST / self.halvings))
        if 2 * length * stretches >= steps:
            return None
        nodes = _evenly(0, length, 2 * _JUDGED)
        nodes = nodes[nodes >= min(_SETTLING, length)]
        return Round(self._fewest_paths, parts, nodes, nodes)
