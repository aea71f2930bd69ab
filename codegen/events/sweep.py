"""A curved edge, seen from a box that holds the whole of a step's path."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import sympy as sp

from ..payoffs.barriers import Barrier
from ..payoffs.span import Span
from ..program.graph import Node, apply, clamp, select, sqrt
from ..schemes.correlation import covariance
from ..symbolic.derivatives import derivative
from ..symbolic.ranges import Range, Ranges
from .edges import moving_in, steps_in

_EXCURSION = 2.5  # deviations beyond both its ends, which a bridge passes once in 270,000 times
_BEND = 0.5  # of a gap's gradient, by which it may change over all that a step can reach
_CROSSING_BEND = 1e-3  # likewise where a parabola places a crossing, to about the square of this


class SweptEdge(NamedTuple):
    is_reached: Node  # some of the box is past the edge
    is_left: Node  # and some of it is not
    bend: Node  # the change of the gap's gradient over the box, as a share of that gradient

    def is_bent(self, is_placed: Node) -> Node:
        """Whether the edge bends too much. `is_placed` if a parabola is to place a crossing."""
        return (
            self.is_reached
            & self.is_left
            & ~(self.bend <= select(is_placed, _CROSSING_BEND, _BEND))
        )


def sweep_of(span: Span, edge: Barrier) -> SweptEdge:
    stage, graph, gap = span.stage, span.stage.graph, edge.level - edge.height
    box = {x: _swept(span, x) for x in moving_in(stage.structure, gap)}
    over = Ranges(box, lambda more: stage.at({**span.before, **more}), select)
    gradient = {x: derivative(gap, x) for x in box}
    changes = {x: over(e).high - over(e).low for x, e in gradient.items()}
    if stage.structure.noise_of(gap):
        changes = {x: each * _weight_in_bridge(span, x, box[x]) for x, each in changes.items()}
    change = _along(box, changes)
    size = _along(box, {x: abs(span.ends(e)[0]) for x, e in gradient.items()})
    jumps = graph.any_of(over(part).low < over(part).high for part in steps_in(gap))
    bend = select(jumps, math.inf, select(change > 0, change / size, change))
    first, last = span.ends(gap)
    is_left = (over(gap).high >= 0) | ~(first < 0)
    return SweptEdge((over(gap).low < 0) | (last < 0), is_left, bend)


def _weight_in_bridge(span: Span, x: sp.Symbol, swept: Range) -> Node:
    """The weight of x's range in the noise that a bridge adds to it.

    A path surely covers what the drift adds to a range, but only a deviation of the rest.
    """
    stage, width = span.stage, swept.high - swept.low
    speed = sp.S.One if x == stage.sde.time else stage.structure.drift_of(x)
    covered = 2 * _EXCURSION * apply("at_most", abs(stage.h * span.ends(speed)[0]) / width, 1)
    return 1 + covered * covered


def _along(box: Mapping[sp.Symbol, Range], gradient: Mapping[sp.Symbol, Node]) -> Node:
    widths = [high - low for low, high in box.values()]
    moves = (select(w > 0, w * gradient[x], 0) for x, w in zip(box, widths, strict=True))
    return widths[0].graph.total(moves)


def _swept(span: Span, x: sp.Symbol) -> Range:
    """Its ends, and what the noise or a turn of the drift can add between them."""
    stage, first, last = span.stage, span.before[x], span.after[x]
    if x == stage.sde.time:
        return Range(first, last)
    low, high = apply("smaller", first, last), apply("larger", first, last)
    if row := stage.structure.rows[x]:
        loads = span.loads(row)[0]
        reach = _EXCURSION * sqrt(stage.h * covariance(stage, loads, loads))
        low, high = low - reach, high + reach
    else:  # a parabola lies within its ends and the point where their tangents meet
        turn = first + 0.5 * stage.h * span.ends(stage.structure.drift_of(x))[0]
        low, high = select(turn < low, turn, low), select(turn > high, turn, high)
    return Range(*(clamp(end, *stage.ends(x)) for end in (low, high)))
