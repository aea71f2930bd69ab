"""Reading tables in a kernel. `data[slot]` is where one begins, as `TableForm` has packed it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from ..ir.control import Variable, either, repeat, repeat_while, when
from ..ir.gathers import Reader, gather_rows
from ..ir.lanes import (
    Lanes,
    Real,
    any_negative,
    as_word,
    fma,
    lift,
    rounded,
    select,
    side_by_side,
    to_float,
    to_word,
)
from ..ir.memory import Memory, Rows, rows_of
from ..targets.backend import UNIFORM, WORD, Shape, backend
from .elementary import LARGEST, ROUNDER, at_least, at_most

Orders = Sequence[int]  # of a derivative, along each axis
_LOW_BITS = 2**51 - 1  # in which `ROUNDER` leaves an integer


def _nearest_word(x: Lanes) -> Lanes:
    """Return the integer nearest to x >= 0. AVX2 has no instruction that converts to words."""
    return as_word(rounded(x) + ROUNDER) & _LOW_BITS


class _Cell(NamedTuple):
    """A cell along one axis, which holds the x with low <= x < high."""

    number: Lanes
    low: Lanes
    high: Lanes


class _Axis:
    """The knots along one axis of a packed table."""

    end: Lanes  # where the next axis begins, or the cells

    def __init__(self, data: Memory, position: Lanes) -> None:
        self.data, self.cells, self.edges = data, data[position] - 1.0, position + 1
        self.end = self.edges + to_word(self.cells) + 1
        self.first, self.last = data[self.edges], data[self.end - 1]

    def inside(self, x: Real) -> Lanes:
        """Return x clipped to the knots, as tables are flat beyond them."""
        return at_most(at_least(lift(x), self.first), self.last)

    def is_beyond(self, x: Real) -> Lanes:
        return (self.first > x) | (self.last < x)

    def without_nan(self, x: Lanes) -> Lanes:
        """Return a clipped x, with the first knot in place of NaN."""
        return select(x > self.first, x, self.first)


def _axes(data: Memory, slot: int, count: int) -> list[_Axis]:
    """Return the first so many axes of a table."""
    axes = [_Axis(data, to_word(data[slot]))]
    while len(axes) < count:
        axes.append(_Axis(data, axes[-1].end))
    return axes


class _Guide:
    """Finds cells along an axis by even buckets, which `guide_table` describes."""

    def __init__(self, axis: _Axis, header: Lanes) -> None:
        self.axis, data = axis, axis.data
        self.scale, self.last_bucket = data[header], data[header + 1]
        self.buckets = header + to_word(data[header + 2])

    def cell(self, x: Lanes) -> _Cell:
        """Return the cell that holds a clipped x, or for NaN the first."""
        x, data = self.axis.without_nan(x), self.axis.data
        bucket = (x - self.axis.first) * self.scale
        bucket = _nearest_word(select(bucket < self.last_bucket, bucket, self.last_bucket))
        place, row = Rows(1, x.shape, WORD), Rows(4, x.shape)
        place[0] = bucket << 2
        gather_rows(data, place, row, lambda read, k: read(k + self.buckets))
        number, *edges = row.read()
        is_past = x >= edges[1]
        low, high = select(is_past, edges[1], edges[0]), select(is_past, edges[2], edges[1])
        found = _Cell(number + select(is_past, 1.0, 0.0), low, high)

        def bisected() -> _Cell:
            return self._bisected(x, number, data[place[0] + self.buckets + 4])

        return _Cell(*either(x >= high, bisected, lambda: found, likely=False))

    def _bisected(self, x: Lanes, least: Lanes, most: Lanes) -> _Cell:
        """Return the cell that holds x, whose number is known to lie between these."""
        data, edges = self.axis.data, self.axis.edges
        low, high = Variable(_nearest_word(least)), Variable(_nearest_word(most))
        with repeat_while(lambda: low.get() < high.get()):
            middle = (low.get() + high.get() + 1) >> 1
            is_past = data[middle + edges] <= x
            low.set(select(is_past, middle, low.get()))
            high.set(select(is_past, high.get(), middle - 1))
        number, place = to_float(low.get()), low.get() + edges
        is_last = number + 1.0 >= self.axis.cells
        return _Cell(number, data[place], select(is_last, LARGEST, data[place + 1]))


class _Power(NamedTuple):
    """An axis of a cell's polynomial, as one reading takes it."""

    terms: int
    order: int  # of the derivative
    offset: Lanes  # into the cell


def _polynomial(coefficient: Callable[[int], Lanes], powers: Sequence[_Power]) -> Lanes:
    """Return a polynomial, whose coefficients are numbered with the last axis changing fastest.

    The first axis is summed first, so the bits are the same if that was done beforehand. Horner's
    rule is repeated for each order of a derivative, which so shares the work of the value.
    """
    if not powers:
        return coefficient(0)
    *earlier, (terms, order, offset) = powers
    if order >= terms:
        return lift(0.0)
    parts = [
        _polynomial(lambda place, k=k: coefficient(place * terms + k), earlier)  # type: ignore[misc]
        for k in reversed(range(terms))
    ]
    for _ in range(order + 1):
        *parts, remainder = itertools.accumulate(parts, lambda total, c: fma(total, offset, c))
    return rounded(remainder * math.factorial(order)) if order > 1 else remainder


class _Reading:
    """The cells that hold a vector's point, and their polynomials.

    The axes that are `summed` are uniform, and those polynomials are in the `others` alone.
    """

    def __init__(self, table: PackedTable, shapes: Sequence[Shape], summed: int) -> None:
        self.table, self.summed, self.others = table, table.nesting[:summed], table.nesting[summed:]
        self.cells = [Rows(len(_Cell._fields), shape) for shape in shapes]
        self.places = Rows(1, max(shapes), WORD)  # of the polynomials, along the other axes
        self.coefficients = Rows(math.prod(table.terms[k] for k in self.others), max(shapes))

    def cell(self, axis: int) -> _Cell:
        return _Cell(*self.cells[axis].from_memory().read())

    def search(self, axis: int, x: Lanes) -> None:
        """Find the cells that hold a clipped x."""
        self.cells[axis].write(self.table.guides[axis].cell(x))

    def has_left(self, axis: int, x: Lanes) -> Lanes:
        """Whether some lane of a clipped x is not in its cell."""
        _, low, high = self.cell(axis)
        return any_negative(select(x >= high, -1, as_word(x - low)))

    def locate(self) -> None:
        """Set the places from the cells."""
        self.places[0] = self.table.place({k: self.cells[k][0] for k in self.others})

    def gather(self, inside: Sequence[Lanes]) -> None:
        """Set the polynomials from the places."""
        table, cells = self.table, {k: self.cell(k) for k in self.summed}
        first = table.start + table.place({k: cell.number for k, cell in cells.items()})
        powers = [_Power(table.terms[k], 0, inside[k] - cell.low) for k, cell in cells.items()]

        def summed(read: Reader, place: Lanes) -> Lanes:
            return _polynomial(lambda k: read(place + first + k * self.coefficients.count), powers)

        gather_rows(table.data, self.places, self.coefficients, summed)


class PackedTable:
    """A table in a kernel's data. A cell's coefficients have their axes in the order `nesting`."""

    def __init__(
        self, data: Memory, slot: int, terms: Sequence[int], nesting: Sequence[int] = ()
    ) -> None:
        self.data, self.terms, self.nesting = data, terms, nesting or range(len(terms))
        self.axes = _axes(data, slot, len(terms))
        self.start, self.strides = self.axes[-1].end, [lift(float(math.prod(terms)))]
        for axis in reversed(self.axes):
            self.strides.insert(0, rounded(self.strides[0] * axis.cells))
        headers = self.start + to_word(self.strides.pop(0))
        self.guides = [_Guide(axis, headers + 3 * k) for k, axis in enumerate(self.axes)]

    def at(self, reads: Sequence[Orders], point: Sequence[Real]) -> list[Lanes]:
        """Return the table at a point, differentiated by each of these orders."""
        inside = [axis.inside(x) for axis, x in zip(self.axes, point, strict=True)]
        reading, found = self._reading(inside, reads), []
        offsets = {k: inside[k] - reading.cell(k).low for k in reading.others}
        coefficients = reading.coefficients.from_memory().read()
        for orders in reads:
            powers = [_Power(self.terms[k], orders[k], x) for k, x in offsets.items()]
            value = _polynomial(coefficients.__getitem__, powers)
            found.append(select(self.is_flat(orders, point), 0.0, value) if any(orders) else value)
        return found

    def is_flat(self, orders: Orders, point: Sequence[Real]) -> Lanes:
        """Whether the point is beyond the knots along an axis that is differentiated."""
        flat = lift(False)
        for axis, order, x in zip(self.axes, orders, point, strict=True):
            flat = flat | axis.is_beyond(x) if order else flat
        return flat

    def place(self, cells: Mapping[int, Lanes]) -> Lanes:
        """Return how far from the first polynomial the cells of these numbers take one, by axis."""
        total = lift(ROUNDER)
        for axis, number in cells.items():
            total = fma(number, self.strides[axis], total)
        return as_word(total) & _LOW_BITS

    def _summable(self, inside: Sequence[Lanes], reads: Sequence[Orders]) -> int:
        """Return how many of the first axes are uniform and not differentiated, but never all."""
        own = (inside[k].shape.is_varying or any(each[k] for each in reads) for k in self.nesting)
        return next((k for k, is_own in enumerate(own) if is_own), len(inside) - 1)

    def _reading(self, inside: Sequence[Lanes], reads: Sequence[Orders]) -> _Reading:
        """Return the reading at a clipped point."""
        reading = _Reading(self, [x.shape for x in inside], self._summable(inside, reads))
        for axis, x in enumerate(inside):
            reading.search(axis, x)
        reading.locate()
        reading.gather(inside)
        return reading


class TableCursor(PackedTable):
    """A table that keeps its latest reading, for the next one along the same paths.

    Most stages of a Runge-Kutta method are so near the one before that no lane changes its cell.
    Then nothing is searched, and unless the time has changed nothing is gathered.
    """

    def __init__(
        self, data: Memory, slot: int, terms: Sequence[int], nesting: Sequence[int] = ()
    ) -> None:
        super().__init__(data, slot, terms, nesting)
        # A reading for each kind of point, with where its summed axes were read.
        self.readings: dict[tuple[object, ...], tuple[_Reading, Rows]] = {}
        self.latest = Variable(-1)  # which of those is up to date

    def _reading(self, inside: Sequence[Lanes], reads: Sequence[Orders]) -> _Reading:
        if backend().target.has_grid:  # whose threads would wait for any that changes its cell
            return super()._reading(inside, reads)
        summed, shapes = self._summable(inside, reads), [x.shape for x in inside]
        if (kind := (summed, *shapes)) not in self.readings:
            self.readings[kind] = _Reading(self, shapes, summed), Rows(summed, UNIFORM)
        (reading, summed_at), number = self.readings[kind], list(self.readings).index(kind)
        with when(is_new := ~self.latest.get().equals(number), likely=False):
            self.latest.set(number)
            for rows in (*reading.cells, summed_at):
                rows.write([math.nan] * rows.count)
        is_stale = Variable(is_new)
        for row, k in enumerate(reading.summed):
            with when(~summed_at[row].equals(inside[k])):
                summed_at[row], (_, low, high) = inside[k], reading.cell(k)
                with when(has_left := ~((low <= inside[k]) & (inside[k] < high)), likely=False):
                    reading.search(k, inside[k])
                is_stale.set(is_stale.get() | (has_left if self.terms[k] == 1 else True))
        for k in reading.others:
            hides_nan = any(orders[k] >= self.terms[k] - 1 for orders in reads)
            x = self.axes[k].without_nan(inside[k]) if hides_nan else inside[k]
            with when(is_new | reading.has_left(k, x)):
                reading.search(k, x)
                reading.locate()
                is_stale.set(True)
        with when(is_stale.get()):
            reading.gather(inside)
        return reading


def lookup(
    data: Memory,
    slot: int,
    terms: Sequence[int],
    nesting: Sequence[int],
    orders: Orders,
    *point: Real,
) -> Lanes:
    """Return the table at a point, differentiated `orders` times along each axis."""
    return PackedTable(data, slot, terms, nesting).at([orders], point)[0]


def is_beyond_knots(data: Memory, slot: int, axis: int, x: Real) -> Lanes:
    """Whether x lies where the table is flat along this axis."""
    return _axes(data, slot, axis + 1)[axis].is_beyond(x)


def dates_passed(dates: Memory, count: int, t: Real) -> list[Lanes]:
    """How many of these sorted dates are at or before t, and the last of them."""
    found, span = Variable(0, lift(t).shape), Variable(count)
    with repeat_while(lambda: span.get() > 1):
        half = span.get() >> 1
        middle = found.get() + half
        found.set(select(dates[middle] <= t, middle, found.get()))
        span.set(span.get() - half)
    index = found.get()
    return [select(dates[index] <= t, to_float(index + 1), 0.0), dates[index]]


class TableSums(NamedTuple):
    """Where the adjoints of tables are added up."""

    memory: Memory
    starts: Lanes  # for each lane, of a part of it that is laid out as `data`
    weight: Lanes  # of each lane
    are_wanted: Lanes


def deposit(
    data: Memory,
    slot: int,
    terms: Sequence[int],
    reads: Sequence[Orders],
    sums: TableSums,
    values: Sequence[Real],
) -> Real:
    """Add the adjoints of lookups to their cell's sums, and return that of a parallel shift.

    `reads` has each lookup's orders. The values are their common point, then their adjoints. A
    cell's sums have their axes in the order of the table's arguments, whatever its `nesting`.
    """
    point, adjoints = values[: len(terms)], values[len(terms) :]
    shares: list[Real] = [0.0] * math.prod(terms)
    with when(sums.are_wanted):
        table = PackedTable(data, slot, terms)
        inside = [axis.inside(x) for axis, x in zip(table.axes, point, strict=True)]
        cells = [guide.cell(x) for guide, x in zip(table.guides, inside, strict=True)]
        offsets = [x - cell.low for x, cell in zip(inside, cells, strict=True)]
        powers = [[lift(1.0), x, x * x, x * x * x] for x in offsets]
        for orders, adjoint in zip(reads, adjoints, strict=True):
            for place, degrees in enumerate(itertools.product(*map(range, terms))):
                if factor := math.prod(map(math.perm, degrees, orders)):
                    share = select(table.is_flat(orders, point), 0.0, sums.weight * adjoint)
                    for of_axis, degree, order in zip(powers, degrees, orders, strict=True):
                        share = share * of_axis[degree - order]
                    shares[place] = share * factor + shares[place]
        start = table.start + table.place({k: cell.number for k, cell in enumerate(cells)})
        rows = rows_of([to_float(start + sums.starts), *shares])
        with repeat(rows.width) as lane:  # one at a time, since lanes may share a cell
            first = to_word(rows.memory[lane])
            own = [rows.memory[lane + (k + 1) * rows.width] for k in range(len(shares))]
            sums.memory.add(first, side_by_side(own))
    return next((y for orders, y in zip(reads, adjoints, strict=True) if not any(orders)), 0.0)
