"""Sample statistics: the moments of the paths of one design on one grid, and what they say."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...runtime.solver.grid import Grid
from .design import Design
from .moments import Moments
from .task import Done

_ALIKE = 1e-6  # replicates that agree so closely have met a slope as steep as a jump


class Measured(NamedTuple):
    """A value for each output, with its standard error."""

    value: np.ndarray
    stderr: np.ndarray


@dataclass(eq=False)
class Sample:
    """The statistics of the paths drawn so far for one design on one grid."""

    design: Design
    level: int
    grid: Grid
    stream: int
    scenarios: int = 1  # times the passes of any strip
    continuous: int = 0  # the leading outputs that are known not to jump
    jumping: int = 0  # or that are known to
    moments: Moments | None = None
    cost: int = 0  # path-steps, over all scenarios
    event_counts: Any = 0  # with their exposures, over one walk of one scenario
    sums: Any = 0  # the adjoints of tables, as in `Done`
    survivors: Any = 0  # likewise

    @property
    def count(self) -> int:
        """Paths in each replicate."""
        return self.moments.count if self.moments else 0

    @property
    def size(self) -> int:
        """Paths in all the replicates."""
        return self.count * self.design.replicates

    @property
    def price(self) -> float:
        """Path-steps for one path of one scenario: as measured, since paths may stop early."""
        if self.cost:
            return self.cost / (self.size * self.scenarios)
        return sum(self.grid.steps // walk.stride for walk in self.design.walks)

    def cost_to(self, count: float) -> float:
        """The path-steps that it takes to have `count` paths in each replicate."""
        return max(0, count - self.count) * self.design.replicates * self.price * self.scenarios

    @property
    def cost_of_next(self) -> float:
        """The path-steps of one more path in each replicate."""
        return self.cost_to(self.count + 1)

    def add_counts(self, done: Done) -> None:
        """Add all of a task's results but its moments, which are merged with other tasks' first."""
        self.cost += done.steps
        self.event_counts += done.event_counts / len(self.design.walks)
        self.sums += done.sums
        self.survivors += done.survivors

    @property
    def _found(self) -> Moments:
        assert self.moments is not None
        return self.moments

    def _weighted(self, rows: Sequence[Sequence[float]]) -> tuple[np.ndarray, np.ndarray]:
        """The rows as a matrix, and each one's mean for each output and replicate."""
        mean = self._found.mean
        weights = np.array([(*row, *[0] * (len(mean) - len(row))) for row in rows], float)
        return weights, (weights[:, :, None, None] * mean).sum(1)

    def measure(self, *rows: Sequence[float]) -> list[Measured]:
        """For each row of weights, the mean of that weighted sum of the features."""
        replicates = self.design.replicates
        weights, means = self._weighted(rows)
        if self.design.quasi:
            spread = means - means[..., :1]
            spread -= spread.sum(-1, keepdims=True) / replicates
            errors = np.sqrt((spread * spread).sum(-1) / (replicates * (replicates - 1)))
            errors = np.maximum(errors, abs(weights[:, :1]) * self._least_error(errors))
        else:
            errors = np.sqrt(np.array([self.variance(*row) for row in rows]) / self.count)
        return list(map(Measured, means.sum(-1) / replicates, errors))

    def _least_error(self, errors: np.ndarray) -> np.ndarray:
        """The least standard error that Sobol points may claim, since strata can hide a jump.

        It is that of one replicate having one point more beyond the jump. A payoff that is known to
        jump may do so by its whole range; otherwise a jump at the median is assumed.
        """
        jumps = 2 * np.sqrt(self.variance())
        if self.jumping:
            jumps[: self.jumping] = self._found.extremes[:, : self.jumping].max(-1).sum(0)
        least = jumps / self.size
        may_jump = errors < _ALIKE * least / self.count
        may_jump[:, self.continuous :] = True
        return np.where(may_jump, least, 0)

    def mean(self, *weights: float) -> np.ndarray:
        """The mean of a weighted sum of the features, by default the first, for each output."""
        means = self._weighted([weights])[1][0] if weights else self._found.mean[0]
        return means.sum(-1) / self.design.replicates

    def stderr(self, *weights: float) -> np.ndarray:
        return self.measure(weights or (1,))[0].stderr

    def variance(self, *weights: float) -> np.ndarray:
        """The variance of one path. For Sobol points it is known of the first feature only."""
        return self._found.variance_of(weights) if weights else self._found.variance

    @property
    def kurtosis(self) -> np.ndarray:
        return self._found.kurtosis

    @property
    def extremes(self) -> np.ndarray:
        """How far the extremes lie beyond the mean, as (side, output, rank), farthest first."""
        mean = self.mean()[:, None]
        return np.asarray(self._found.ranked - [mean, -mean])
