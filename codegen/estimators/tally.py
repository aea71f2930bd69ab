"""The samples of one design on one grid, as moments, and what they say."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..runtime.grid import Grid
from .moments import Moments
from .task import Design


@dataclass(frozen=True)
class Measured:
    """A value for each output, with its standard error."""

    value: np.ndarray
    stderr: np.ndarray


@dataclass(eq=False)
class Tally:
    design: Design
    level: int
    grid: Grid
    stream: int
    moments: Moments | None = None

    @property
    def count(self) -> int:
        """Samples in each replicate."""
        return self.moments.count if self.moments else 0

    @property
    def samples(self) -> int:
        return self.count * self.design.replicates

    @property
    def price(self) -> int:
        """Path-steps for one sample of one scenario."""
        return sum(self.grid.steps // walk.stride for walk in self.design.walks)

    @property
    def _found(self) -> Moments:
        assert self.moments is not None
        return self.moments

    def measure(self, *rows: Sequence[float]) -> list[Measured]:
        """For each row of weights, the mean of that weighted sum of the features."""
        found, replicates = self._found, self.design.replicates
        weights = np.array([(*row, *[0] * (len(found.mean) - len(row))) for row in rows], float)
        means = (weights[:, :, None, None] * found.mean).sum(1)
        if self.design.quasi:
            spread = means - means[..., :1]
            spread -= spread.sum(-1, keepdims=True) / replicates
            errors = np.sqrt((spread * spread).sum(-1) / (replicates * (replicates - 1)))
            # Strata can put the same count on each side of a jump in every replicate. Then the
            # error is that of one replicate having one point more.
            least = abs(weights[:, :1]) * 2 * np.sqrt(self.variance()) / self.samples
            errors = np.where(errors > 1e-6 * least / self.count, errors, least)
        else:
            errors = np.sqrt(np.array([self.variance(*row) for row in rows]) / self.count)
        return list(map(Measured, means.sum(-1) / replicates, errors))

    def mean(self, *weights: float) -> np.ndarray:
        """Of a weighted sum of the features, by default the first, for each output."""
        if not weights:
            return self._found.mean[0].sum(-1) / self.design.replicates
        return self.measure(weights)[0].value

    def stderr(self, *weights: float) -> np.ndarray:
        return self.measure(weights or (1,))[0].stderr

    def variance(self, *weights: float) -> np.ndarray:
        """Of one sample. For Sobol points it is known of the first feature only."""
        if not weights:
            return self._found.variance
        terms = list(enumerate(weights))
        total = sum(a * b * self._found.products[i, j] for i, a in terms for j, b in terms)
        return np.maximum(np.sum(total, axis=-1), 0) / (self.samples - self.design.replicates)

    @property
    def kurtosis(self) -> np.ndarray:
        return self._found.kurtosis
