"""Where each quantity lies among a sample's outputs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...model.request import Variable
from .wrt import Wanted


@dataclass(frozen=True)
class Columns:
    """The layout of the outputs, in blocks with a column for each payoff.

    First come the payoffs, then each pathwise derivative, then for each difference a derivative and
    the error of its bump. A pathwise table's block is that of a parallel shift. A bumped one has a
    difference for each value.
    """

    count: int  # of payoffs
    pathwise: Sequence[Variable]
    bumped: Mapping[Wanted, int]  # how many differences each has

    def blocks(self, *numbers: int) -> np.ndarray:
        return (self.count * np.array(numbers, int)[:, None] + np.arange(self.count)).ravel()

    @property
    def size(self) -> int:
        return self.count * (1 + len(self.pathwise) + 2 * sum(self.bumped.values()))

    @property
    def tangents(self) -> np.ndarray:
        """All the pathwise derivatives."""
        return self.blocks(*range(1, 1 + len(self.pathwise)))

    @property
    def derivatives(self) -> np.ndarray:
        """All the derivatives."""
        return np.concatenate([self.tangents, *map(self.derivative, self.bumped)])

    def derivative(self, x: Wanted) -> np.ndarray:
        return self.blocks(*self._numbers[x])

    @cached_property
    def _numbers(self) -> dict[Wanted, range]:
        """The numbers of each derivative's blocks."""
        found = {x: range(k, k + 1) for k, x in enumerate(self.pathwise, 1)}
        first = 1 + len(self.pathwise)
        for x, count in self.bumped.items():
            found[x], first = range(first, first + 2 * count, 2), first + 2 * count
        return found

    def bump_error(self, x: Wanted) -> np.ndarray:
        return self.derivative(x) + self.count

    def variable_at(self, column: int) -> Wanted | None:
        """What a column is the derivative in, or None for a payoff."""
        return next((x for x, own in self._numbers.items() if column // self.count in own), None)

    def pathwise_among(self, chosen: np.ndarray) -> list[Variable]:
        """The variables with a column among these."""
        return [x for x in self.pathwise if np.isin(self.derivative(x), chosen).any()]
