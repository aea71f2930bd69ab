"""The check of `simulate`: whether its steps visibly change the law of the paths.

A few Brownian paths are walked on the run's grid and on a finer one. Each round has four times the
work of the last, and follows only if that one left a doubt.
"""

import math
from dataclasses import dataclass
from itertools import count

import numpy as np

from ..runtime.paths import THREE_POINT
from ..runtime.simulator import Walked
from .paired_paths import Pairing, Stretch, also_saving
from .step_bias import Comparison
from .verdict import Verdict

# Work is counted in operations, and not in seconds, so that a call always has the same verdict.
_SHARE, _FREE = 0.07, 1.5e7  # of the run's work, and about a millisecond: the first round
_MOST_SHARE, _MOST_FREE = 4, 4e9  # likewise, for the last round
_GROWTH = 4
_ADAPTIVE, _IMPLICIT = 25, 5  # plain steps in the time of one part of such a step
_KEPT, _COMPARED = 60, 500  # operations for a number that a run keeps, and one that is compared

FEWEST_PATHS = 16  # a vector of them
_PARTS = (2, 3, 5, 7, 13, 31)  # primes, so that a period that fools one grid misses the other
_USUAL_PARTS, _FEW_STEPS = 3, 128  # a fine grid has more parts only if its steps are still few
_PATHS_PER_PART = 32  # in the square of the parts: depth finds stalls, and numbers rare paths
_MOST_NODES, _JUDGED = 64, 8
_SETTLING = 4  # steps before which a variance is too small for its relative error to matter
_STRETCHES, _SHORTEST = 4, 8  # the most that stand for a long run, and their fewest steps
_SEED = 0x0B5E55ED  # any will do


def walk_and_check(pairing: Pairing) -> tuple[Walked, Verdict | None]:
    """Take the run's paths, and check their steps."""
    run = pairing.run
    is_few = run.paths * _SHARE < FEWEST_PATHS * _pair_cost(_PARTS[0])
    firsts = np.arange(1, _STRETCHES if is_few else 1) * (run.grid.steps // _STRETCHES)
    firsts = firsts[firsts > 0]
    walked = pairing.walk(run._replace(grid=also_saving(run.grid, firsts)))
    states, starts = np.split(walked.states, [walked.states.shape[1] - len(firsts)], axis=1)
    check = Check(pairing, walked.cost / run.paths)
    verdict = check.verdict(
        dict(zip([0, *firsts], [run.start, *starts.swapaxes(0, 1)], strict=True))
    )
    return walked._replace(states=states), verdict


def _pair_cost(parts: int) -> float:
    """In coarse paths. The coarse walk draws all the fine noise, which is about half of a step."""
    return 1 + parts + (parts - 1) / 2


@dataclass(frozen=True)
class Check:
    pairing: Pairing
    steps: float  # that one path costs, with its jumps and the parts of its steps
    is_thorough: bool = False  # so that it goes on until every bias is shown to be small

    @property
    def path_work(self) -> float:
        """The operations of one path."""
        model, run = self.pairing.simulator.model, self.pairing.run
        return (
            model.work
            * self.steps
            * (_ADAPTIVE if run.tolerance else _IMPLICIT if model.ladder else 1)
        )

    @property
    def run_work(self) -> float:
        run, numbers = self.pairing.run, len(self.pairing.simulator.model.state)
        return run.paths * (self.path_work + _KEPT * numbers * len(run.grid.saves) / 2)

    @property
    def fewest_paths(self) -> int:
        run = self.pairing.run
        differ = run.start.ndim == 2 or run.parameters.sweep.size
        return (
            FEWEST_PATHS
            if self.pairing.simulator.model.is_random
            else min(run.paths if differ else 1, FEWEST_PATHS)
        )

    def verdict(self, starts: dict[int, np.ndarray]) -> Verdict | None:
        """None if the steps pass. `starts` has the run's states at some nodes."""
        run, is_exact = self.pairing.run, self.pairing.module.STRONG_ORDER == math.inf
        if (is_exact and run.source.kind != THREE_POINT) or not self.pairing.saved_nodes.size:
            return None
        work = _SHARE * self.run_work + _FREE
        try:
            while not self.is_thorough and (firsts := self._stretches(work, starts)):
                if not self._may_be_biased(*firsts):
                    return None
                work *= _GROWTH
            return self._rounds(work)
        except self.pairing.module.DomainError as error:
            return Verdict(error=error)

    def _rounds(self, work: float) -> Verdict | None:
        """Compare the grids over the whole run."""
        pairing, most = self.pairing, _MOST_SHARE * self.run_work + _MOST_FREE
        for seed in count(_SEED):
            parts = self._parts(work)
            nodes, judged = self._nodes(work)
            each = self.path_work * _pair_cost(parts) + _COMPARED * self._size * len(nodes)
            paths = max(int(work / each / FEWEST_PATHS), 1) * FEWEST_PATHS
            if not pairing.simulator.model.is_random:
                paths = self.fewest_paths
            pair = pairing.pair(
                Stretch(0, pairing.run.start, nodes), paths, parts, seed, self._halvings
            )
            found = Comparison(pair, nodes, judged, pairing.run.paths)
            work = _GROWTH * max(work, paths * each)
            is_last = work > most
            if bias := found.failure(is_last):
                return Verdict(bias, parts=parts)
            if self.is_thorough and pair.doubt:
                return Verdict(doubt=pair.doubt)
            if is_last or not (
                found.is_suspect or found.is_blind or (self.is_thorough and not found.is_decided)
            ):
                return None
        raise AssertionError

    @property
    def _size(self) -> int:
        return len(self.pairing.simulator.model.state)

    @property
    def _halvings(self) -> float:
        return self.steps / self.pairing.run.grid.steps

    def _parts(self, work: float) -> int:
        affordable = math.sqrt(work / self.path_work / _PATHS_PER_PART)
        useful = max(_USUAL_PARTS, _FEW_STEPS / self.pairing.run.grid.steps)
        return max(p for p in _PARTS if p <= max(min(affordable, useful), _PARTS[0]))

    def _nodes(self, work: float) -> tuple[np.ndarray, np.ndarray]:
        """Those at which states are compared, and the saved ones among them that are judged.

        Of many saved nodes, some are judged at even distances, and some that double from the start.
        """
        saved = self.pairing.saved_nodes
        last, room = int(saved[-1]), work / (2 * _COMPARED * self._size * FEWEST_PATHS)
        room = min(room, _MOST_NODES, max(self.path_work / (_COMPARED * self._size), 2 * _JUDGED))
        judged = saved
        if len(saved) > _JUDGED:
            doubling = _SETTLING * _GROWTH ** np.arange(math.log(last / _SETTLING, _GROWTH))
            wanted = np.append(doubling, _evenly(0, last, _JUDGED).clip(_SETTLING))
            judged = np.unique(saved[np.searchsorted(saved, wanted)])
        return np.union1d(judged, _evenly(last // 2, last, room)), judged

    def _stretches(self, work: float, starts: dict[int, np.ndarray]) -> tuple[dict, int] | None:
        """Where they start and their length, if this work does not reach over the whole run."""
        steps = int(self.pairing.saved_nodes[-1])
        whole = self.fewest_paths * _pair_cost(_PARTS[0]) * self.path_work
        affordable, shortest = steps * work / whole, math.ceil(_SHORTEST / self._halvings)
        kept = {k: x for k, x in starts.items() if k < steps}
        if affordable < len(kept) * _SHORTEST * shortest:
            kept = {0: starts[0]}
        length = max(int(affordable / len(kept)), shortest)
        return (kept, length) if 2 * length * len(kept) < steps else None

    def _may_be_biased(self, starts: dict[int, np.ndarray], length: int) -> bool:
        """Compare the grids over these stretches. They can clear the steps, but not fail them."""
        pairing, parts = self.pairing, _PARTS[0]
        for first, start in starts.items():
            offsets = _evenly(0, length, 2 * _JUDGED)
            offsets = offsets[offsets >= min(_SETTLING, length)]
            stretch = Stretch(first, start, first + offsets)
            pair = pairing.pair(stretch, self.fewest_paths, parts, _SEED + first, self._halvings)
            found = Comparison(pair, offsets, offsets, pairing.run.paths)
            if found.is_suspect or found.may_add_up(pairing.run.grid.steps / length):
                return True
        return False


def _evenly(first: int, last: int, count: float) -> np.ndarray:
    """About so many nodes after the first, up to the last."""
    return np.unique(np.ceil(np.linspace(first, last, max(int(count), 1) + 1)[1:]).astype(int))
