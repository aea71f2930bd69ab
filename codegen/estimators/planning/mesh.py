"""The cells that an estimator's grids divide: one step each at level 0, halved by every level."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...runtime.solver.grid import Grid

_CELL_LEVEL = 2  # the first level with three grids to compare
_FEW_CELLS = 3  # these start a level higher, so that η alternates on the coarsest grid too
_HALVINGS_AT_ONCE = 3  # what coarse paths ask for is often far too much
_SHORTEST = 2.0**-30  # of the horizon: shorter steps would lose their times to rounding
TOUCH = 1e-3  # of a cell: one that overlaps a stretch of time by less lies outside it


class StepLimit(NamedTuple):
    """A limit on the length of every step between two times."""

    start: float
    end: float
    step: float


@dataclass(frozen=True, eq=False)
class Mesh:
    """A partition of the horizon. Each cell is a piece between two cuts, or half of a cell."""

    starts: np.ndarray
    lengths: np.ndarray
    pieces: np.ndarray  # the piece that each cell lies in
    _grids: dict[int, Grid] = field(default_factory=dict, init=False, repr=False)
    _times: dict[int, np.ndarray] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def between(cls, cuts: Sequence[float]) -> "Mesh":
        return cls(np.array(cuts[:-1]), np.diff(cuts), np.arange(len(cuts) - 1))

    @property
    def cells(self) -> int:
        return len(self.starts)

    @property
    def first_level(self) -> int:
        """The coarsest level on which an estimate may stand, and the one that meets the limits."""
        return _CELL_LEVEL + (self.cells <= _FEW_CELLS)

    def grid(self, count: int) -> Grid:
        """The grid with `count` steps in each cell. Equal cells of one piece share a segment."""
        if count not in self._grids:
            self._grids[count] = self._divided(count)
        return self._grids[count]

    def _divided(self, count: int) -> Grid:
        changes = (np.diff(self.lengths) != 0) | (np.diff(self.pieces) != 0)
        first = np.flatnonzero(np.append(True, changes))
        runs = np.diff(np.append(first, self.cells))
        segments = np.column_stack([self.starts[first], self.lengths[first] / count, runs * count])
        return Grid(segments.ravel(), np.empty(0), count * self.cells, ())

    def times(self, count: int) -> np.ndarray:
        """The nodes of `grid(count)`."""
        if count not in self._times:
            inner = self.starts[:, None] + self.lengths[:, None] * (np.arange(count) / count)
            self._times[count] = np.append(inner, self.starts[-1] + self.lengths[-1])
            self._times[count].flags.writeable = False  # since calls share it
        return self._times[count]

    def halved(self, chosen: np.ndarray | bool = True) -> "Mesh":
        parts = np.broadcast_to(1 + np.asarray(chosen), self.cells)
        starts, lengths = np.repeat(self.starts, parts), np.repeat(self.lengths / parts, parts)
        second = np.cumsum(parts)[parts == 2] - 1
        starts[second] += lengths[second]
        return Mesh(starts, lengths, np.repeat(self.pieces, parts))

    def with_steps(self, steps: int) -> "Mesh":
        """The mesh halved all over, at least once, until its first level has so many steps."""
        mesh = self.halved()
        while mesh.cells * 2**mesh.first_level < steps:
            mesh = mesh.halved()
        return mesh

    def balanced(self) -> "Mesh":
        """The mesh with its long cells halved, which would get no more steps than short ones."""
        mesh, longest = self, 2 * self.lengths.mean()
        while (too_long := mesh.lengths > longest).any():
            mesh = mesh.halved(too_long)
        return mesh

    def can_meet(self, step: float) -> bool:
        """Whether cells can be made short enough for such steps."""
        return bool(step * 2**_CELL_LEVEL >= _SHORTEST * self.lengths.sum())

    def refined(self, limits: Sequence[StepLimit], may_extend: bool = False) -> "Mesh":
        """A mesh closer to the limits; this one, if no cell that they touch can be halved.

        A cell is halved only a few times, or if the mesh `may_extend`, until it is as most are.
        """
        mesh, shortest = self, _SHORTEST * self.lengths.sum()
        for halvings in itertools.count() if limits else ():
            if halvings == _HALVINGS_AT_ONCE + self.first_level - _CELL_LEVEL:
                shortest = max(shortest, float(np.median(self.lengths)) if may_extend else np.inf)
            allowed, ends = np.full(mesh.cells, np.inf), mesh.starts + mesh.lengths
            longest = mesh.lengths.max() / 2**_CELL_LEVEL
            for start, end, step in (limit for limit in limits if limit.step < longest):
                slack = TOUCH * np.minimum(mesh.lengths, end - start)
                inside = (mesh.starts + slack < end) & (ends - slack > start)
                allowed[inside] = np.minimum(allowed[inside], step * 2**_CELL_LEVEL)
            too_long = mesh.lengths > np.maximum(allowed * (1 + 1e-9), shortest)
            if not too_long.any():
                break
            mesh = mesh.halved(too_long)
        return mesh


@lru_cache(maxsize=16)  # so that short calls share its grids
def first_mesh(cuts: tuple[float, ...], is_exact: bool) -> Mesh:
    """The mesh of a problem's dates and breakpoints, balanced unless the step is exact."""
    return Mesh.between(cuts) if is_exact else Mesh.between(cuts).balanced()
