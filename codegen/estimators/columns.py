"""Where each quantity lies among a sample's outputs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import sympy as sp


@dataclass(frozen=True)
class Columns:
    """Outputs come in blocks, with a column for each payoff: the payoffs, then a derivative for
    each pathwise symbol, then for each bumped symbol a derivative and the error of its bump.
    """

    count: int  # of payoffs
    pathwise: Sequence[sp.Symbol] = ()
    bumped: Sequence[sp.Symbol] = ()

    def _block(self, number: int, blocks: int = 1) -> np.ndarray:
        return np.arange(number * self.count, (number + blocks) * self.count)

    @property
    def payoffs(self) -> slice:
        return slice(self.count)

    @property
    def tangents(self) -> np.ndarray:
        """All the pathwise derivatives."""
        return self._block(1, len(self.pathwise))

    @property
    def slopes(self) -> np.ndarray:
        """All the derivatives."""
        return np.concatenate([self.tangents, *map(self.slope, self.bumped)])

    def slope(self, x: sp.Symbol) -> np.ndarray:
        if x in self.pathwise:
            return self._block(1 + self.pathwise.index(x))
        return self._block(1 + len(self.pathwise) + 2 * self.bumped.index(x))

    def bump_error(self, x: sp.Symbol) -> np.ndarray:
        return self.slope(x) + self.count
