"""How an array lies in memory. The same code serves the host's ints and a kernel's words."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

ENTRY_LANES = 16
"""The most entries in a vector. Rows are padded to a multiple, so a vector never spans two."""


class Extent(NamedTuple):
    """An array's sizes, and the axis along which neighbouring entries lie side by side."""

    sizes: Sequence[Any]
    lanes: int = -1

    @property
    def order(self) -> list[int]:
        """The axes, from the slowest to the fastest."""
        axes = list(range(len(self.sizes)))
        return [*(k for k in axes if k != axes[self.lanes]), axes[self.lanes]] if axes else []

    def strides(self, padding: int) -> tuple[list[Any], Any]:
        """Return each axis's stride and the whole length, with rows padded to a power of 2."""
        strides: list[Any] = [1] * len(self.sizes)
        length: Any = 1 if self.sizes else padding
        for count, axis in enumerate(reversed(self.order)):
            size = self.sizes[axis]
            strides[axis] = length
            length = length * (size if count else (size + (padding - 1)) & -padding)
        return strides, length
