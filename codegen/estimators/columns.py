"""Where each quantity lies among a sample's outputs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ..model.request import Variable
from .wrt import Wanted


@dataclass(frozen=True)
class Columns:
    """Outputs come in blocks, with a column for each payoff: the payoffs, then a derivative for
    each pathwise variable, then for each difference a derivative and the error of its bump.

    A pathwise table's block is that of a parallel shift. A bumped one has a difference per value.
    """

    count: int  # of payoffs
    pathwise: Sequence[Variable]
    bumped: Mapping[Wanted, int]  # how many differences each has

    def blocks(self, *numbers: int) -> np.ndarray:
        return (self.count * np.array(numbers, int)[:, None] + np.arange(self.count)).ravel()

    @property
    def payoffs(self) -> slice:
        return slice(self.count)

    @property
    def tangents(self) -> np.ndarray:
        """All the pathwise derivatives."""
        return self.blocks(*range(1, 1 + len(self.pathwise)))

    @property
    def slopes(self) -> np.ndarray:
        """All the derivatives."""
        return np.concatenate([self.tangents, *map(self.slope, self.bumped)])

    def slope(self, x: Wanted) -> np.ndarray:
        if x in self.pathwise:
            return self.blocks(1 + self.pathwise.index(x))
        earlier = list(self.bumped.values())[: list(self.bumped).index(x)]
        first = 1 + len(self.pathwise) + 2 * sum(earlier)
        return self.blocks(*range(first, first + 2 * self.bumped[x], 2))

    def bump_error(self, x: Wanted) -> np.ndarray:
        return self.slope(x) + self.count

    def pathwise_among(self, chosen: np.ndarray) -> list[Variable]:
        """The variables with a column among these."""
        return [x for x in self.pathwise if np.isin(self.slope(x), chosen).any()]
