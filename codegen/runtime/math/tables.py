"""Reading tables in a kernel. `data[slot]` is where one begins, as `TableForm` has packed it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

from ..ir.control import Variable, repeat, repeat_while, when
from ..ir.lanes import Lanes, Real, lift, select, side_by_side, to_float, to_word
from ..ir.memory import Memory, rows_of
from .elementary import at_least, at_most, horner


class _Axis:
    """The knots along one axis of a packed table."""

    end: Lanes  # where the next axis begins, or the cells

    def __init__(self, data: Memory, slot: int, axis: int) -> None:
        position = _Axis(data, slot, axis - 1).end if axis else to_word(data[slot])
        self.data, self.cells, self.edges = data, to_word(data[position]) - 1, position + 1
        self.end = self.edges + self.cells + 1

    def inside(self, x: Real) -> Lanes:
        """Return x clipped to the knots, as tables are flat beyond them."""
        return at_most(at_least(lift(x), self.data[self.edges]), self.data[self.end - 1])

    def is_beyond(self, x: Real) -> Lanes:
        return (self.inside(x) < x) | (self.inside(x) > x)


def cell_at(data: Memory, slot: int, axis: int, x: Real) -> Lanes:
    """Return the number of the cell that holds x along this axis."""
    along = _Axis(data, slot, axis)
    return to_float(last_not_after(data, along.edges, along.cells, along.inside(x)))


def last_not_after(data: Memory, first: Lanes | int, count: Lanes | int, x: Lanes) -> Lanes:
    """Return the place of the last of so many sorted numbers that is at most x, or else 0."""
    index, span = Variable(0, x.shape), Variable(count)
    with repeat_while(lambda: span.get() > 1):
        half = span.get() >> 1
        middle = index.get() + half
        index.set(select(data[middle + first] <= x, middle, index.get()))
        span.set(span.get() - half)
    return index.get()


def dates_passed(dates: Memory, count: int, t: Real) -> list[Lanes]:
    """How many of these sorted dates are at or before t, and the last of them."""
    index = last_not_after(dates, 0, count, lift(t))
    return [select(dates[index] <= t, to_float(index + 1), 0.0), dates[index]]


def is_beyond_knots(data: Memory, slot: int, axis: int, x: Real) -> Lanes:
    """Whether x lies where the table is flat along this axis."""
    return _Axis(data, slot, axis).is_beyond(x)


def _place(
    data: Memory, slot: int, terms: Sequence[int], orders: Sequence[int], where: Sequence[Real]
) -> tuple[Lanes, list[Lanes], Lanes]:
    """Where the cell's polynomial begins, the offsets into it, and whether the result is 0."""
    cell: Lanes | int = 0
    offsets, flat = [], lift(False)
    for k, order in enumerate(orders):
        along, x, index = _Axis(data, slot, k), where[k], to_word(lift(where[len(orders) + k]))
        offsets.append(along.inside(x) - data[along.edges + index])
        flat = flat | along.is_beyond(x) if order else flat
        cell = along.cells * cell + index
    return along.end + cell * math.prod(terms), offsets, flat


def lookup(
    data: Memory, slot: int, terms: Sequence[int], orders: Sequence[int], *where: Real
) -> Lanes:
    """The table, differentiated `orders` times along each axis. `where` is a point and its cell."""
    start, offsets, flat = _place(data, slot, terms, orders, where)

    def polynomial(first: Lanes, axis: int) -> Lanes:
        if axis == len(orders):
            return data[first]
        stride, order = math.prod(terms[axis + 1 :]), orders[axis]
        parts = [
            polynomial(first + k * stride, axis + 1) * math.perm(k, order)
            for k in range(terms[axis] - 1, order - 1, -1)
        ]
        return horner(parts or [0.0], offsets[axis])

    return select(flat, 0.0, polynomial(start, 0))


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
    reads: Sequence[Sequence[int]],
    sums: TableSums,
    values: Sequence[Real],
) -> Real:
    """Add the adjoints of lookups to their cell's sums, and return that of a parallel shift.

    `reads` has each lookup's orders. The values are their common `where`, then their adjoints.
    """
    where, adjoints = values[: 2 * len(terms)], values[2 * len(terms) :]
    shares: list[Real] = [0.0] * math.prod(terms)
    with when(sums.are_wanted):
        for orders, adjoint in zip(reads, adjoints, strict=True):
            start, offsets, flat = _place(data, slot, terms, orders, where)
            powers = [[lift(1.0), x, x * x, x * x * x] for x in offsets]
            for place, degrees in enumerate(itertools.product(*map(range, terms))):
                if factor := math.prod(map(math.perm, degrees, orders)):
                    share = select(flat, 0.0, sums.weight * adjoint)
                    for of_axis, degree, order in zip(powers, degrees, orders, strict=True):
                        share = share * of_axis[degree - order]
                    shares[place] = share * factor + shares[place]
        rows = rows_of([to_float(start + sums.starts), *shares])
        with repeat(rows.width) as lane:  # one at a time, since lanes may share a cell
            first = to_word(rows.memory[lane])
            own = [rows.memory[lane + (k + 1) * rows.width] for k in range(len(shares))]
            sums.memory.add(first, side_by_side(own))
    return next((y for orders, y in zip(reads, adjoints, strict=True) if not any(orders)), 0.0)
