"""The terms of a multilevel sum, each with the moments of its sample."""

from collections.abc import Callable

import numpy as np

from ...runtime.kernels.paths import NORMAL, NoiseSource
from ...runtime.targets.cpu import PATH_LANES
from ..sampling.spaces import space_of
from .sampler import ArraySampler

_BATCH_NUMBERS, _BATCH_WORK = 2**22, 5e9  # of one batch: 32 MB, and half a second between reports
_AT_ONCE = 2**26  # numbers in all the batches that a GPU takes in one call: half a gigabyte


class PowerSums:
    """Sums of powers of each column, about its value on the first path."""

    def __init__(self) -> None:
        self.count, self.centre, self.sums = 0, np.zeros(0), np.zeros((4, 0))
        self.low, self.high = np.array(np.inf), np.array(-np.inf)

    def add(self, rows: np.ndarray) -> None:
        if not self.count:
            self.centre, self.sums = rows[0].copy(), np.zeros((4, rows.shape[1]))
        gaps = rows - self.centre
        squares = gaps * gaps
        with np.errstate(over="ignore", invalid="ignore"):
            self.sums += [x.sum(0) for x in (gaps, squares, squares * gaps, squares * squares)]
        self.count += len(rows)
        self.low, self.high = np.minimum(self.low, rows.min(0)), np.maximum(self.high, rows.max(0))

    @property
    def mean(self) -> np.ndarray:
        return np.asarray(self.centre + self.sums[0] / self.count)

    @property
    def variance(self) -> np.ndarray:
        first, second = self.sums[:2] / self.count
        return np.asarray((second - first**2).clip(0) * self.count / max(self.count - 1, 1))

    @property
    def kurtosis(self) -> np.ndarray:
        """It is 0 for a column that is constant."""
        with np.errstate(all="ignore"):
            m1, m2, m3, m4 = self.sums / self.count
            found = (m4 - 4 * m1 * m3 + 6 * m1**2 * m2 - 3 * m1**4) / (m2 - m1**2) ** 2
        return np.where(self.variance > 0, np.nan_to_num(found, nan=np.inf, posinf=np.inf), 0.0)


class LevelTerm:
    """Paths on a grid of `parts` times so many steps, less the same paths on a coarser one.

    The coarser grid takes `merged` steps as one. With 1, nothing is taken off.
    """

    def __init__(
        self, sampler: ArraySampler, steps: int, parts: int, merged: int, seed: int
    ) -> None:
        self.sampler, self.base, self.parts, self.merged = sampler, steps, parts, merged
        [key] = np.random.SeedSequence([seed % 2**64, steps, parts, merged]).generate_state(
            1, np.uint64
        )
        self.source = NoiseSource(NORMAL, int(key.astype(np.int64)))
        self.steps = sampler.run(sampler.data, steps, parts).grid.steps
        self.cost = sampler.passes * (self.steps + self.steps // merged * (merged > 1))
        self.sums, self.fine = PowerSums(), PowerSums()

    def draw_to(self, count: float, spend: Callable[[int], None]) -> None:
        """Add paths until it has so many. `spend` is told the path-steps of each batch."""
        sampler = self.sampler
        most = min(
            _BATCH_NUMBERS / sampler.row_length,
            _BATCH_WORK / (self.cost * sampler.data.plan().work),
        )
        batch = max(int(most) // (2 * PATH_LANES), 1) * 2 * PATH_LANES
        count = -(-int(np.ceil(count)) // PATH_LANES) * PATH_LANES if sampler.model.is_random else 1
        at_once = min(
            space_of(sampler.module).tasks_at_once, _AT_ONCE // batch // sampler.row_length
        )
        while (first := self.sums.count) < count:
            paths = range(first, min(first + batch * max(at_once, 1), count))
            rows = sampler.sample(self.base, self.parts, self.source, paths)
            batches = [rows[k : k + batch] for k in range(0, len(paths), batch)]
            for each in batches:
                self.fine.add(each[:, : sampler.width])
            if self.merged > 1:
                source = self.source._replace(merged=self.merged)
                rows -= sampler.sample(self.base, self.parts // self.merged, source, paths)
            for each in batches:
                self.sums.add(each)
            spend(len(paths) * self.cost)
