"""Sparse matrices inside a kernel: their links, row by row."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from ..ir.control import Variable, repeat, repeat_while, when
from ..ir.lanes import Lanes, Real, converted, select
from ..ir.memory import Memory
from ..targets.backend import WORD, varying
from .places import SCATTERED, EntryLanes, Place, Whole, as_place
from .views import DenseView, Indices, is_within, places_of

SLICE_ROWS = 8
"""The rows that a vector sums at once. Their links are interleaved (the sliced ELLPACK format)."""


class LinkOrder(NamedTuple):
    """One way to list a matrix's links."""

    axis: int  # 0 for row by row, and 1 for column by column
    is_sliced: bool


class LinkLists(NamedTuple):
    """Where the lists of one `LinkOrder` begin in a kernel's arrays."""

    starts: Lanes  # in the words: the first link of each row or slice, and the end of the last
    rows: Lanes  # in the words: which rows each slice has
    others: Lanes  # in the half words: each link's index on the other axis
    weights: Lanes  # in the numbers


class PackedArrays(NamedTuple):
    """The parameters of a model with arrays, as a kernel takes them."""

    numbers: Memory
    words: Memory
    half_words: Memory


BY_ROWS = LinkOrder(0, False)


class SparseView:
    """A matrix that holds only its links. It always lists them `BY_ROWS`."""

    def __init__(
        self, data: PackedArrays, sizes: Sequence[Whole], lists: Mapping[LinkOrder, LinkLists]
    ) -> None:
        self.data, self.lists = data, lists
        self.sizes = [as_place(size).at(0) for size in sizes]

    def of_lane(self, lane: Lanes) -> SparseView:
        """Return itself, as all paths share it."""
        return self

    def row(self, index: Whole) -> Links:
        """Return the links of one row."""
        return Links(self, 0, as_place(index))

    def column(self, index: Whole) -> Links:
        """Return the links of one column."""
        return Links(self, 1, as_place(index))

    def other_end(self, lists: LinkLists, link: Lanes) -> Lanes:
        """Return a link's index on the axis along which it is listed."""
        return converted(self.data.half_words[lists.others + link], WORD)

    def rows_of_slice(self, axis: int, number: Lanes) -> Place:
        """Return the index that has, in each lane, a row of this slice."""
        first = self.lists[LinkOrder(axis, True)].rows + number * SLICE_ROWS
        lanes = EntryLanes(SLICE_ROWS, SLICE_ROWS - 1)
        place = Place(lambda lane: self.data.words[first + lane], SCATTERED, lanes)
        place.sliced = number
        return place

    def find(self, row: Lanes, column: Lanes) -> tuple[Lanes, Lanes]:
        """Return a link's number `BY_ROWS`, by bisection, and whether there is such a link."""
        lists, inside = self.lists[BY_ROWS], is_within([row, column], self.sizes)
        start = lists.starts + select(inside, row, 0)
        end = self.data.words[start + 1]
        low, high = Variable(self.data.words[start]), Variable(end)
        with repeat_while(lambda: low.get() < high.get()):
            middle = (low.get() + high.get()) >> 1
            is_before = self.other_end(lists, middle) < column
            low.set(select(is_before, middle + 1, low.get()))
            high.set(select(is_before, high.get(), middle))
        link = low.get()
        return link, inside & (link < end) & self.other_end(lists, link).equals(column)

    def __getitem__(self, indices: Indices) -> Lanes:
        row, column = places = places_of(indices)
        for along, other, axis in ((column, row, 0), (row, column, 1)):
            if along.link and along.link[:2] == (self, axis) and along.link[2] is other:
                return along.link[3]

        def one(lane: Lanes | int) -> Lanes:
            values = [place.at(lane) for place in places]
            link, is_found = self.find(*values)
            weight = select(is_found, self.data.numbers[self.lists[BY_ROWS].weights + link], 0.0)
            return select(is_within(values, self.sizes), weight, math.nan)

        lanes = row.lanes or column.lanes
        return lanes.in_turn(one) if lanes else one(0)

    def checked(self, *indices: Whole) -> Lanes:
        """Read an entry that may lie outside the matrix, where it is NaN."""
        return self[indices]


class Links(NamedTuple):
    """The links of one row or column of a sparse matrix, or of one in each lane."""

    matrix: SparseView
    axis: int
    outer: Place

    @contextmanager
    def others(self) -> Iterator[Place]:
        """Loop over the links, with the index at the other end of each."""
        matrix, lanes = self.matrix, self.outer.lanes
        lists, words = matrix.lists[LinkOrder(self.axis, bool(lanes))], matrix.data.words
        number = self.outer.sliced if lanes else self.outer.at(0)
        assert number is not None
        start, width = words[lists.starts + number], lanes.width if lanes else 1
        with repeat((words[lists.starts + number + 1] - start) / width) as k:
            link = start + k * width
            if lanes:
                other = Place(lambda lane: matrix.other_end(lists, link + lane), SCATTERED, lanes)
                weight = matrix.data.numbers.load(lists.weights + link, varying(width))
            else:
                other = as_place(matrix.other_end(lists, link))
                weight = matrix.data.numbers[lists.weights + link]
            other.link = (matrix, self.axis, self.outer, weight)
            yield other


class LinkAdjoints(NamedTuple):
    """The adjoints of a sparse matrix's links, in their order `BY_ROWS`."""

    matrix: SparseView
    sums: DenseView

    def add(self, indices: Indices, x: Real) -> None:
        """Add to the adjoint of this entry, if it is a link."""
        link, is_found = self.matrix.find(*(place.at(0) for place in places_of(indices)))
        with when(is_found):
            self.sums.add(link, x)
