"""The dates of exercise and the steps between them, as the kernel takes them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from ...runtime.host.pricer import TWIN_TIMES
from ...runtime.solver.grid import Interval

_MOMENT = 1e-6  # of the time between two cuts: how near to a jump in time one may exercise
_SAME_STEP = 1e-9  # steps whose lengths differ by less, relatively, differ only by rounding


@dataclass(frozen=True, eq=False)
class DatedGrid:
    """Cells, each of so many equal steps. Some of their ends are dates, of exercise or of data."""

    nodes: np.ndarray  # the cells' ends
    marks: np.ndarray  # the number of each date's node. A date of exercise at 0 is left out
    sparsity: np.ndarray  # of each date, as in `Interval`
    parts: int = 1

    @property
    def dates(self) -> np.ndarray:
        return np.asarray(self.nodes[self.marks])

    @property
    def steps(self) -> int:
        return (len(self.nodes) - 1) * self.parts

    @cached_property
    def longest(self) -> int:
        """The most steps between two dates."""
        return int(np.diff(self.marks, prepend=0).max()) * self.parts

    def divided(self, parts: int) -> "DatedGrid":
        """The same dates, with each step in so many parts."""
        return replace(self, parts=self.parts * parts)

    def with_more_dates(self, times: int) -> "DatedGrid":
        """The grid with so many times the dates, and steps that are no longer."""
        places = np.arange(1, len(self.marks) * times + 1) / times
        dates = np.interp(places, range(len(self.marks) + 1), [0, *self.dates])
        return schedule_of(dates, np.zeros(len(dates)), self.nodes.tolist(), None)

    def stretched(self, cuts: Sequence[float], moved: Sequence[float]) -> "DatedGrid":
        """The schedule after a bump has moved its cuts."""
        return self if cuts == moved else replace(self, nodes=np.interp(self.nodes, cuts, moved))

    @cached_property
    def rows(self) -> tuple[np.ndarray, np.ndarray]:
        """The kernel's intervals and segments. Equal cells between two dates share a segment."""
        nodes, lengths, firsts = self.nodes, np.diff(self.nodes), np.append(0, self.marks[:-1])
        changes = np.flatnonzero(abs(np.diff(lengths)) > _SAME_STEP * lengths[1:]) + 1
        edges = np.union1d(changes, [0, *self.marks]).astype(int)
        counts = np.diff(edges) * self.parts
        segments = np.column_stack([nodes[edges[:-1]], np.diff(nodes[edges]) / counts, counts])
        begin, end = np.searchsorted(edges, firsts), np.searchsorted(edges, self.marks)
        steps = firsts * self.parts, (self.marks - firsts) * self.parts
        intervals = Interval(nodes[firsts], self.dates, begin, end - begin, *steps, self.sparsity)
        return np.column_stack(intervals).ravel(), segments.ravel()

    @cached_property
    def bridge(self) -> np.ndarray:
        """The Brownian bridge to each date, as `Branches` takes it."""
        steps = np.repeat(np.diff(self.nodes) / self.parts, self.parts)
        found = []
        for own in np.split(steps, self.marks[:-1] * self.parts):
            left = own[::-1].cumsum()[::-1]
            variances = np.append(own[:-1] * left[1:] / left[:-1], left[0])
            found.append(np.column_stack([own / left, np.sqrt(variances)]))
        return np.concatenate(found).ravel()


def schedule_of(
    dates: np.ndarray, sparsity: np.ndarray, cuts: Sequence[float], mesh: np.ndarray | None
) -> DatedGrid:
    """The schedule with a node on each date and cut, and steps no longer than the mesh's there."""
    slack, times = TWIN_TIMES * dates[-1], np.asarray(cuts)[1:]
    nearest = dates[np.searchsorted(dates, times - slack).clip(max=len(dates) - 1)]
    nodes = np.union1d([0, *dates], times[abs(times - nearest) > slack])
    if mesh is not None:
        places = np.interp(nodes, mesh, np.arange(len(mesh)))
        counts = np.ceil(np.diff(places) - _SAME_STEP).clip(1).astype(int)
        ends = np.append(0, np.cumsum(counts))
        finer = np.interp(np.arange(ends[-1] + 1), ends, places)
        nodes, given = np.interp(finer, np.arange(len(mesh)), mesh), nodes
        nodes[ends] = given
    return DatedGrid(nodes, np.searchsorted(nodes, dates), sparsity)


def dates_for_any_time(
    count: int, cuts: Sequence[float], may_jump: bool
) -> tuple[np.ndarray, np.ndarray]:
    """About so many dates that stand for all times, and their sparsity.

    Each cut is one. If the reward `may_jump` there, as at a dividend, so are the moments on either
    side of it. All those are kept however the dates are thinned.
    """
    dates, sparsity = list[np.ndarray](), list[np.ndarray]()
    for start, end in pairwise(cuts):
        quarters = max(math.ceil(count / 4 * (end - start) / cuts[-1] - _SAME_STEP), 1)
        moment = _MOMENT * (end - start)
        sides = [start + moment, end - moment] * may_jump
        dates += [np.linspace(start, end, 4 * quarters + 1)[1:], np.array(sides)]
        sparsity += [np.tile([0, 1, 0, 2], quarters), np.full(len(sides), 2)]
    order = np.argsort(np.concatenate(dates))
    return np.concatenate(dates)[order], np.concatenate(sparsity)[order]
