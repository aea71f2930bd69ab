"""Arrays inside a kernel, as a model's loops read and write them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from ..ir.control import either, repeat
from ..ir.lanes import Lanes, Real, lane_numbers, lane_of, lift, select, spread
from ..ir.memory import Memory
from ..targets.backend import UNIFORM, WORD, Shape, varying
from .extents import Extent
from .places import CONTIGUOUS, NEARLY_CONTIGUOUS, SCATTERED, Place, Whole, as_place

Indices = Whole | Sequence[Whole]


def places_of(indices: Indices) -> list[Place]:
    """Return what stands between an array's brackets as a list of indices."""
    return list(map(as_place, indices if isinstance(indices, tuple | list) else [indices]))


def is_within(values: Sequence[Lanes], sizes: Sequence[Lanes]) -> Lanes:
    """Whether these indices name an entry of an array of these sizes."""
    inside = lift(True)
    for value, size in zip(values, sizes, strict=True):
        inside = inside & (value >= 0) & (value < size)
    return inside


class DenseView:
    """An array that holds every entry.

    `copies` says where it begins for each axis that it has been laid along: a parameter may be
    held several times, so that every loop reads it contiguously. Entries are `spacing` apart, and
    each has the `shape` of one number or of a vector of paths.
    """

    def __init__(
        self,
        memory: Memory,
        sizes: Sequence[Whole],
        copies: Mapping[int, Lanes],
        padding: int,
        spacing: int = 1,
        shape: Shape = UNIFORM,
    ) -> None:
        self.memory, self.copies, self.padding = memory, copies, padding
        self.sizes = [as_place(size).at(0) for size in sizes]
        self.spacing, self.shape = spacing, shape

    @property
    def extent(self) -> Extent:
        """Its sizes, and the axis along which its first copy is laid."""
        return Extent(self.sizes, next(iter(self.copies)))

    def of_lane(self, lane: Lanes) -> DenseView:
        """Return the array of one path of the vector."""
        if not self.shape.is_varying:
            return self
        copies = {axis: start + lane for axis, start in self.copies.items()}
        return DenseView(self.memory, self.sizes, copies, self.padding, self.spacing)

    def position(self, values: Sequence[Lanes], copy: int | None = None) -> Lanes:
        """Return where an entry lies in memory."""
        copy = self.extent.lanes if copy is None else copy
        strides, _ = Extent(self.sizes, copy).strides(self.padding)
        offset = sum((x * stride for x, stride in zip(values, strides, strict=True)), lift(0, WORD))
        return self.copies[copy] + offset * self.spacing

    def __getitem__(self, indices: Indices) -> Lanes:
        return self._read(places_of(indices), is_checked=False)

    def checked(self, *indices: Whole) -> Lanes:
        """Read an entry that may lie outside the array, where it is NaN."""
        return self._read(places_of(indices), is_checked=True)

    def _read(self, places: Sequence[Place], is_checked: bool) -> Lanes:
        def one(lane: Lanes | int) -> Lanes:
            values = [place.at(lane) for place in places]
            if not is_checked:
                return self.memory.load(self.position(values), self.shape)
            inside = is_within(values, self.sizes)
            position = self.position([select(inside, x, 0) for x in values])
            return select(inside, self.memory.load(position, self.shape), math.nan)

        moving = [axis for axis, place in enumerate(places) if place.lanes]
        if not moving:
            return one(0)
        axis, place = moving[0], places[moving[0]]
        lanes, copy = place.lanes, axis if axis in self.copies else axis - len(places)
        assert lanes is not None
        if len(moving) > 1 or place.motion == SCATTERED or copy not in self.copies:
            is_short = not is_checked and all(x.motion != NEARLY_CONTIGUOUS for x in places)
            return lanes.each(one) if is_short else lanes.in_turn(one)

        first = [each.at(0) for each in places]

        def side_by_side() -> list[Lanes]:
            return [self.memory.load(self.position(first, copy), varying(lanes.width))]

        if place.motion == CONTIGUOUS and not is_checked:
            return side_by_side()[0]
        last = place.at(lanes.width - 1)
        is_run = (last - first[axis]).equals(lanes.last)
        if is_checked:
            is_run = is_run & is_within(first, self.sizes) & (last < self.sizes[axis])

        def in_turn() -> list[Lanes]:
            return [lanes.in_turn(one)]

        def round_the_end() -> list[Lanes]:
            """Read a vector that passes the end of a ring once as two, which overlap."""
            if (period := place.period) is None or is_checked:
                return in_turn()
            start, shape = self.position(first, copy), varying(lanes.width)
            ends = [self.memory.load(x, shape) for x in (start, start - period)]
            joined = select(lane_numbers(shape) < period - first[axis], *ends)
            is_once = (last + period - first[axis]).equals(lanes.last)
            return either(~is_once, in_turn, lambda: [joined], likely=False)

        return either(~is_run, round_the_end, side_by_side, likely=False)[0]

    def store(self, places: Sequence[Place], x: Real) -> None:
        """Write the entries that a loop stands at. A row's padding gets 0."""
        moving = next((place for place in places if place.lanes), None)
        first = self.position([place.at(0) for place in places])
        if not (moving and moving.lanes):
            self.memory[first] = spread(lift(x), self.shape)
        elif moving.motion == CONTIGUOUS:
            self.memory[first] = select(moving.lanes.present, x, 0.0)
        else:
            for lane in range(moving.lanes.width):
                position = self.position([place.at(lane) for place in places])
                self.memory[position] = lane_of(x, lift(lane, WORD))

    def add(self, indices: Indices, x: Real) -> None:
        """Add to an entry, in a kernel whose lanes are paths. Outside the array nothing is."""
        values = [place.at(0) for place in places_of(indices)]
        inside = is_within(values, self.sizes)
        position = self.position([select(inside, value, 0) for value in values])
        self.memory[position] = self.memory.load(position, self.shape) + select(inside, x, 0.0)

    def row(self, index: Whole) -> None:
        """Return None: a sum along a dense matrix skips nothing."""

    column = row


class IndexView:
    """An array of whole numbers, whose entries may be indices of other arrays."""

    def __init__(self, numbers: DenseView) -> None:
        self.numbers = numbers

    def __getitem__(self, indices: Indices) -> Place:
        """Return an entry. Outside the array it is -1, which in turn lies outside any other."""
        places, numbers = places_of(indices), self.numbers

        def at(lane: Lanes | int) -> Lanes:
            values = [place.at(lane) for place in places]
            inside = is_within(values, numbers.sizes)
            position = numbers.position([select(inside, x, 0) for x in values])
            return select(inside, numbers.memory[position], -1)

        lanes = next((place.lanes for place in places if place.lanes), None)
        return Place(at, SCATTERED, lanes) if lanes else as_place(at(0))

    def of_lane(self, lane: Lanes) -> IndexView:
        """Return itself, as all paths share it."""
        return self


def copy_numbers(memory: Memory, source: Lanes, target: Lanes, count: Lanes, width: int) -> None:
    """Copy so many vectors of this width."""
    with repeat(count) as k:
        memory[target + k * width] = memory.load(source + k * width, varying(width))


def clear_numbers(memory: Memory, first: Lanes, count: Lanes, width: int) -> None:
    """Set so many vectors of this width to 0."""
    with repeat(count) as k:
        memory[first + k * width] = spread(lift(0.0), varying(width))
