"""Loops over entries, and sums along an index: what a model's formulas are wrapped in.

The lanes of a vector hold either neighbouring entries of one path, or one entry of several paths.
Every sum adds its terms in an order that depends on neither, so both give the same bits.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from ..ir.control import Variable, repeat, repeat_while, when
from ..ir.lanes import Lanes, Real, lane_of, lift, rounded, select
from ..ir.memory import Rows
from ..math.elementary import larger
from ..targets.backend import FLOAT, UNIFORM, WORD, varying
from .extents import ENTRY_LANES, Extent
from .links import SLICE_ROWS, Links, SparseView
from .places import EntryLanes, Place, Whole, as_place, contiguous_from
from .programs import LoopRecorder
from .team import Team

_PARTIAL_SUMS = 8  # of a sum over all the entries: term j goes to number j % 8

Terms = Callable[[Place], Sequence[Real]]


class Reduction(NamedTuple):
    """A way to join terms, and the term that changes nothing."""

    join: Callable[[Any, Any], Lanes]
    neutral: float


ADDED = Reduction(operator.add, 0.0)
MULTIPLIED = Reduction(operator.mul, 1.0)
LARGEST_TERM = Reduction(larger, -math.inf)


class KernelLoops(LoopRecorder):
    """Writes loops for a vector of so many paths. With one path, its lanes hold entries."""

    def __init__(self, paths: int, team: Team) -> None:
        super().__init__()
        self.paths, self.team = paths, team
        self.padding = ENTRY_LANES if paths == 1 else 1
        self.of_paths = UNIFORM if paths == 1 else varying(paths)
        self.is_returning: Real = False
        self.shape = self.of_paths  # of the values in the loop that is being written

    @contextmanager
    def sweep(
        self, extent: Extent, width: int = ENTRY_LANES, linked: Any = None, is_shared: bool = True
    ) -> Iterator[list[Place]]:
        """Loop over an array's entries, up to `width` at a time, with their indices.

        If `linked` is a sparse matrix and an axis, the lanes take its slices. The team shares the
        entries, or else this thread takes them all.
        """
        if not extent.sizes:
            with when(self.team.is_leader | (not is_shared)):
                yield []
            return
        sizes = [as_place(size).at(0) for size in extent.sizes]
        *outer, along = extent.order
        is_sliced = self.paths == 1 and linked and isinstance(linked[0], SparseView)
        width = 1 if self.paths > 1 else SLICE_ROWS if is_sliced else width
        vectors = (sizes[along] + (width - 1)) / width
        with self._vectors([sizes[k] for k in outer], vectors, is_shared) as (indices, vector):
            if linked and width > 1 and not (is_sliced or outer):
                vector = select(self.is_returning, vectors - 1 - vector, vector)
            first = vector * width
            if is_sliced:
                place = linked[0].rows_of_slice(linked[1], vector)
            elif width > 1:
                left = sizes[along] - first
                place = contiguous_from(
                    first, EntryLanes(width, select(left < width, left, width) - 1)
                )
            else:
                place = as_place(first)
            before, self.shape = self.shape, varying(width) if width > 1 else self.of_paths
            places = list(map(as_place, indices))
            places.insert(along, place)
            yield places
            self.shape = before

    @contextmanager
    def _vectors(
        self, outer: Sequence[Lanes], vectors: Lanes, is_shared: bool
    ) -> Iterator[tuple[list[Lanes], Lanes]]:
        """Loop over rows of so many vectors, with each row's indices and the vector's number."""
        count = vectors
        for size in outer:
            count = select(size > 0, count * size, 0)
        first, last = self.team.share(count) if is_shared else (lift(0, WORD), count)
        if not outer:
            with repeat(last - first) as k:
                yield [], first + k
            return
        row = Variable(first / select(vectors > 0, vectors, 1))
        with repeat_while(lambda: (row.get() * vectors < last) & (vectors > 0)):
            indices, start = [row.get()], row.get() * vectors
            for size in reversed(outer[1:]):
                indices[:1] = [indices[0] / size, indices[0] - indices[0] / size * size]
            begin = select(first > start, first - start, 0)
            end = select(last - start < vectors, last - start, vectors)
            with repeat(end - begin) as k:
                yield indices, begin + k
            row.set(row.get() + 1)

    @contextmanager
    def _along(self, low: Whole, high: Whole, links: Links | None) -> Iterator[Place]:
        """Loop over an index from low to high, or over those of the links that lie there."""
        first, last = as_place(low).at(0), as_place(high).at(0)
        if links is None:
            with repeat(last - first + 1) as k:
                yield as_place(first + k)
            return
        with links.others() as other:
            if other.lanes:  # the compiler slices only a sum over whole rows
                yield other
            else:
                with when((other.at(0) >= first) & (other.at(0) <= last), likely=True):
                    yield other

    def each(
        self, body: Callable[[Place], object], low: Whole, high: Whole, links: Links | None = None
    ) -> None:
        """Run the body for each index from low to high, skipping those that are not links."""
        with self._along(low, high, links) as index:
            body(index)

    def total(
        self,
        terms: Terms,
        count: int,
        low: Whole,
        high: Whole,
        links: Links | None = None,
        by: Reduction = ADDED,
    ) -> list[Lanes]:
        """Return so many sums, of terms(j) for j from low to high, taken in that order."""
        sums = [Variable(by.neutral, self.shape, FLOAT) for _ in range(count)]
        with self._along(low, high, links) as index:
            for so_far, term in zip(sums, terms(index), strict=True):
                so_far.set(by.join(so_far.get(), lift(term)))
        return [so_far.get() for so_far in sums]

    def grand_total(
        self, terms: Terms, count: int, size: Whole, by: Reduction = ADDED
    ) -> list[Lanes]:
        """Return so many sums of terms(j) over a whole axis, in a loop that has no other index."""
        if self.paths > 1:
            partials = [Rows(_PARTIAL_SUMS, self.shape) for _ in range(count)]
            for rows in partials:
                rows.write([by.neutral] * _PARTIAL_SUMS)
            with self.sweep(Extent([size]), is_shared=False) as [index]:
                row = index.at(0) & (_PARTIAL_SUMS - 1)
                for rows, term in zip(partials, terms(index), strict=True):
                    rows[row] = by.join(rows[row], rounded(lift(term)))
            return [_in_pairs(by, rows.read()) for rows in partials]
        sums = [Variable(by.neutral, varying(_PARTIAL_SUMS), FLOAT) for _ in range(count)]
        with self.sweep(Extent([size]), _PARTIAL_SUMS, is_shared=False) as [index]:
            assert index.lanes is not None
            for so_far, term in zip(sums, terms(index), strict=True):
                so_far.set(by.join(so_far.get(), select(index.lanes.present, term, by.neutral)))
        lanes = [lift(lane, WORD) for lane in range(_PARTIAL_SUMS)]
        return [_in_pairs(by, [lane_of(so_far.get(), k) for k in lanes]) for so_far in sums]


def _in_pairs(by: Reduction, values: Sequence[Lanes]) -> Lanes:
    """Join the values, whose number is a power of 2, as a balanced tree."""
    while len(values) > 1:
        values = [rounded(by.join(a, b)) for a, b in zip(values[::2], values[1::2], strict=True)]
    return values[0]
