"""Whether a part of a step may reach an edge, where the law or the model changes suddenly.

Comparing a part with its halves cannot tell: both may step over a region, or take the wrong one of
two ends.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

from ..ir.lanes import Lanes, Real, lift
from ..math.elementary import at_least, at_most, sqrt

_DEVIATIONS = 2.5  # a bridge between points this far from an edge touches it once in 300,000 times


class EdgeGap(NamedTuple):
    """The distance from a state to one edge."""

    size: Real  # its sign tells the side
    variance: Real  # of that, in a unit of time
    is_switch: Real  # 1 where a coefficient changes its formula, and 0 for an end or a condition


class InReach(NamedTuple):
    """Whether a part may reach each kind of edge."""

    of_event: Lanes  # an end of the domain, or the edge of an event's condition
    of_switch: Lanes


def in_reach(points: Sequence[Sequence[Real]], length: Lanes) -> InReach:
    """Which kinds of edge a part may reach, given the model's `gaps` at some points of it.

    Between the points a gap may close by as much as it changes among them, which allows for any
    curve without a narrow dip, and by what its noise adds. A path that starts on an edge is held
    there or has just left.
    """
    found, size = [lift(False), lift(False)], len(EdgeGap._fields)
    for k in range(0, len(points[0]), size):
        gaps = [EdgeGap(*values[k : k + size]) for values in points]
        sizes = [lift(gap.size) for gap in gaps]
        change = reduce(at_least, sizes) - reduce(at_most, sizes)
        variance = reduce(at_least, (lift(gap.variance) for gap in gaps)) * abs(length)
        is_near = reduce(at_most, map(abs, sizes)) < change + sqrt(variance) * _DEVIATIONS
        found[bool(gaps[0].is_switch)] |= is_near & ~sizes[0].equals(0.0)
    return InReach(*found)
