"""Tables given at run time, as natural cubic splines: twice differentiable, flat outside."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .control import Memory, Variable, repeat_while
from .elementary import at_least, at_most, horner
from .lanes import Lanes, Real, lift, select, to_word
from .table_data import table_arrays


def packed_table(name: str, arguments: Sequence[str], given: Any) -> np.ndarray:
    """For each axis its length and knots; then each cell's polynomial, lowest powers first."""
    *grids, values = table_arrays(name, arguments, given)
    for axis, knots in enumerate(grids):
        values = np.moveaxis(_spline(knots, np.moveaxis(values, axis, 0)), 0, axis)
    return np.concatenate([*(np.append(len(knots), knots) for knots in grids), values.ravel()])


def _spline(knots: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Splines along the first axis; a new last axis holds each cell's four coefficients."""
    gap = np.diff(knots).reshape(-1, *[1] * (y.ndim - 1))
    slope = np.diff(y, axis=0) / gap
    bend, ratio = np.zeros(y.shape), np.zeros(y.shape)  # half the second derivative
    for i in range(1, len(knots) - 1):  # tridiagonal elimination
        pivot = 2 * (gap[i - 1] + gap[i]) - gap[i - 1] * ratio[i - 1]
        ratio[i] = gap[i] / pivot
        bend[i] = (3 * (slope[i] - slope[i - 1]) - gap[i - 1] * bend[i - 1]) / pivot
    for i in range(len(knots) - 2, 0, -1):
        bend[i] -= ratio[i] * bend[i + 1]
    linear = slope - gap * (2 * bend[:-1] + bend[1:]) / 3
    return np.stack([y[:-1], linear, bend[:-1], np.diff(bend, axis=0) / (3 * gap)], axis=-1)


def lookup(data: Memory, slot: int, orders: Sequence[int], *point: Real) -> Lanes:
    """The table whose offset is data[slot], differentiated `orders` times along each axis."""
    position = to_word(data[slot])
    cell: Lanes | int = 0
    offsets, flat = [], lift(False)
    for order, x in zip(orders, map(lift, point), strict=True):
        cells, knots = to_word(data[position]) - 1, position + 1
        inside = at_most(at_least(x, data[knots]), data[knots + cells])
        index = _bisect(data, knots, cells, inside)
        offsets.append(inside - data[knots + index])
        if order:
            flat = flat | (x < inside) | (x > inside)
        cell, position = cells * cell + index, knots + cells + 1

    def polynomial(first: Lanes, axis: int) -> Lanes:
        if axis == len(orders):
            return data[first]
        stride, order = 4 ** (len(orders) - axis - 1), orders[axis]
        terms = [
            polynomial(first + k * stride, axis + 1) * math.perm(k, order)
            for k in range(3, order - 1, -1)
        ]
        return horner(terms or [0.0], offsets[axis])

    return select(flat, 0.0, polynomial(position + cell * 4 ** len(orders), 0))


def _bisect(data: Memory, knots: Lanes, cells: Lanes, x: Lanes) -> Lanes:
    index, span = Variable(0, x.width), Variable(cells)
    with repeat_while(lambda: span.get() > 1):
        half = span.get() >> 1
        middle = index.get() + half
        index.set(select(data[knots + middle] <= x, middle, index.get()))
        span.set(span.get() - half)
    return index.get()
