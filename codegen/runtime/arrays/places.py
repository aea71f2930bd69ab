"""Indices inside a kernel. Each knows how it moves across the lanes, which decides how to read."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

from ..ir.control import either, repeat
from ..ir.lanes import Lanes, lane_numbers, lift, select, side_by_side, to_float
from ..ir.memory import Rows
from ..targets.backend import WORD, varying

# From one lane to the next an index stays, rises by 1, rises by at most 1, or does anything.
STILL, CONTIGUOUS, NEARLY_CONTIGUOUS, SCATTERED = range(4)

Whole = Any  # a `Place`, an int or uniform `Lanes` of words


class EntryLanes(NamedTuple):
    """A vector whose lanes hold entries of one path."""

    width: int
    last: Lanes | int  # the last lane that holds an entry. Any later ones repeat its index

    def each(self, value: Callable[[int], Lanes]) -> Lanes:
        """Return the vector of value(lane), with the code written out for each lane."""
        return side_by_side([value(lane) for lane in range(self.width)])

    def in_turn(self, value: Callable[[Lanes], Lanes]) -> Lanes:
        """Return the vector of value(lane) from a loop, which is slower but compiles sooner."""
        found = Rows(1, varying(self.width))
        with repeat(self.width) as lane:
            found.memory[lane] = value(lane)
        return found[0]

    @property
    def present(self) -> Lanes:
        """The mask of the lanes that hold an entry."""
        return lane_numbers(varying(self.width)) <= self.last


def _wrapped(x: Lanes, period: Lanes) -> Lanes:
    """Return x % period as Python does, dividing only where x is out of range."""

    def divided() -> list[Lanes]:
        return [x - period * _floor_divided(x, period)]

    return either((x < 0) | (x >= period), divided, lambda: [x], likely=False)[0]


def _floor_divided(x: Lanes, divisor: Lanes) -> Lanes:
    """Return x // divisor as Python does, or x if the divisor is 0."""
    divisor = select(divisor.equals(0), 1, divisor)
    quotient = x / divisor
    rest = x - quotient * divisor
    return select(~rest.equals(0) & ((rest ^ divisor) < 0), quotient - 1, quotient)


def _lifted(rule: Callable[..., Lanes], keeps_motion: bool = False) -> Callable[..., Place]:
    """Return a function of indices. With `keeps_motion` it adds a still index to a moving one."""

    def apply(*given: Whole) -> Place:
        places = list(map(as_place, given))
        moving = [place for place in places if place.lanes]
        if not moving:
            return as_place(rule(*(place.at(0) for place in places)))
        motion = moving[0].motion if keeps_motion and len(moving) == 1 else SCATTERED
        return Place(lambda lane: rule(*(x.at(lane) for x in places)), motion, moving[0].lanes)

    return apply


class Place:
    """An index, or a condition on indices. `at(lane)` is its value in one lane."""

    link: Any = None  # if it runs along a sparse matrix: that matrix, the other index, the weight
    period: Lanes | None = None  # if it is a contiguous index that wraps round
    sliced: Lanes | None = None  # if it runs over the rows of a sparse matrix: the slice's number

    def __init__(
        self, at: Callable[[Any], Lanes], motion: int = STILL, lanes: EntryLanes | None = None
    ) -> None:
        self.at, self.motion, self.lanes = at, motion, lanes

    __add__ = __radd__ = _lifted(operator.add, keeps_motion=True)
    __mul__ = __rmul__ = _lifted(operator.mul)
    __floordiv__ = _lifted(_floor_divided)
    __lt__, __le__ = _lifted(operator.lt), _lifted(operator.le)
    __gt__, __ge__ = _lifted(operator.gt), _lifted(operator.ge)
    __and__, __or__ = _lifted(operator.and_), _lifted(operator.or_)
    __invert__ = _lifted(operator.invert)

    def __neg__(self) -> Place:
        return self * -1

    def __sub__(self, other: Whole) -> Place:
        return self + -other

    def __rsub__(self, other: Whole) -> Place:
        return -self + other

    def __rfloordiv__(self, other: Whole) -> Place:
        return as_place(other) // self

    def __mod__(self, period: Whole) -> Place:
        found = _lifted(_wrapped)(self, period)
        if self.motion == CONTIGUOUS and not as_place(period).lanes:
            found.motion, found.period = NEARLY_CONTIGUOUS, as_place(period).at(0)
        return found

    def __rmod__(self, other: Whole) -> Place:
        return as_place(other) % self

    def __abs__(self) -> Place:
        return larger_index(self, -self)

    def words(self) -> Lanes:
        """Return its value in every lane."""
        if not self.lanes:
            return self.at(0)
        if self.motion == CONTIGUOUS:
            return self.at(0) + lane_numbers(varying(self.lanes.width))
        return self.lanes.each(self.at)


def as_place(x: Whole) -> Place:
    """Return a number as an index that is the same in every lane, and an index as it is."""
    if isinstance(x, Place):
        return x
    word = lift(x, WORD)
    return Place(lambda _: word)


def contiguous_from(first: Lanes, lanes: EntryLanes) -> Place:
    """Return the index that is `first` in lane 0, and rises by 1 in each lane."""

    def at(lane: Lanes | int) -> Lanes:
        if isinstance(lane, int) and lane == 0:
            return first
        lane = lift(lane, WORD)
        return first + select(lane < lanes.last, lane, lanes.last)

    return Place(at, CONTIGUOUS, lanes)


def _extreme_index(beats: Callable[[Any, Any], Any], a: Whole, b: Whole) -> Whole:
    """Return whichever index beats the other. Sizes on the host are plain numbers."""
    if not (isinstance(a, Place) or isinstance(b, Place)):
        return a if beats(a, b) else b
    found = _lifted(lambda x, y: select(beats(x, y), x, y), keeps_motion=True)(a, b)
    if found.motion == CONTIGUOUS:
        found.motion = NEARLY_CONTIGUOUS
    return found


def larger_index(a: Whole, b: Whole) -> Whole:
    """Return max(a, b)."""
    return _extreme_index(operator.gt, a, b)


def smaller_index(a: Whole, b: Whole) -> Whole:
    """Return min(a, b)."""
    return _extreme_index(operator.lt, a, b)


def same_index(a: Whole, b: Whole) -> Place:
    """Return the condition a == b."""
    return _lifted(Lanes.equals)(a, b)


def chosen_index(condition: Place, a: Whole, b: Whole) -> Place:
    """Return a where the condition holds, and b elsewhere."""
    return _lifted(select)(condition, a, b)


def index_value(index: Whole) -> Lanes:
    """Return an index as a float, for use in a formula."""
    place = as_place(index)
    if place.lanes and place.motion == CONTIGUOUS:
        return to_float(place.at(0)) + to_float(lane_numbers(varying(place.lanes.width)))
    return to_float(place.words())
