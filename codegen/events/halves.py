"""When a step is too long to tell where a path meets an edge, so that it must be taken in halves.

Each rule gives the most parts that the step may be cut into, or 0 if it can stand. None reads a
drawn crossing: halving only the steps that drew one would give their paths a second chance.
"""

from collections.abc import Mapping
from typing import NamedTuple

import sympy as sp

from ..model.fields import derivative, symbols_in
from ..payoffs.barriers import Barrier
from ..payoffs.span import Span
from ..program.graph import Node, apply, clamp, select, sqrt
from ..runtime.happening import SAME_TIME
from ..schemes.correlation import covariance
from ..structure.runaways import Runaway
from ..structure.structure import Structure
from ..symbolic.ranges import Range, Ranges

MOST_PARTS = 2.0**40  # shorter ones would be lost in the rounding of time
MOST_NOISY_PARTS = 2.0**32  # a path that lingers at a level takes the root of this many
# An exponential runaway then has less than 1% of a step to go, and its size grows only as a
# logarithm, so that whatever reads it loses nothing.
_EXPONENTIAL_PARTS = 2.0**8
_RATE_STEP = 1  # rate × length, at which RK2's halves misplace a spike by about 1% of the step
_EXCURSION = 2.5  # deviations beyond both its ends, which a bridge passes once in 270,000 times
_BEND = 0.5  # of a gap's slope, by which it may change over all that a step can reach
_CROSSING_BEND = 1e-3  # likewise where a parabola places a crossing, to about the square of this
_OVERSHOOT = 4  # times the way that a step should go: only a blow-up ends so far past an edge
_STEPS = (sp.floor, sp.ceiling, sp.sign, sp.Heaviside)


def moving_in(structure: Structure, e: sp.Basic) -> list[sp.Symbol]:
    """Its symbols that change within a step."""
    moving, sde = {*structure.flowing, structure.sde.time}, structure.sde
    return [x for x in (*sde.state, sde.time) if x in moving and x in symbols_in(e)]


def is_straight(structure: Structure, e: sp.Expr) -> bool:
    """Whether it is linear in all that changes within a step."""
    slopes = [derivative(e, x) for x in moving_in(structure, e)]
    return not moving_in(structure, sp.Tuple(*slopes, *_steps_in(e)))


def _steps_in(e: sp.Expr) -> list[sp.Expr]:
    """Parts that are constant wherever it does not jump."""
    teeth = [sp.floor(part.args[0] / part.args[1]) for part in e.atoms(sp.Mod)]
    teeth += [sp.floor(part.args[0]) for part in e.atoms(sp.frac)]
    return list(sp.ordered([*e.atoms(*_STEPS), *teeth]))


def parts_for_runaway(span: Span, runaway: Runaway) -> Node:
    """Parts must be short beside its rate at both their ends."""
    first, last = (rate * span.stage.h for rate in span.ends(runaway.rate))
    is_followed = (abs(first) <= _RATE_STEP) & (abs(last) <= _RATE_STEP)
    most = (
        select(first > 0, _EXPONENTIAL_PARTS, MOST_PARTS) if runaway.is_exponential else MOST_PARTS
    )
    return select(is_followed, 0, most)


def has_blown_up(span: Span, runaway: Runaway) -> Node:
    """Whether it outgrew the step and lost its value, or has less time left than can be told."""
    stage, (first, last) = span.stage, span.ends(runaway.rate)
    is_lost = (first * stage.h > _RATE_STEP) & ~apply("finite", last)
    return is_lost | (first * abs(stage.t) * SAME_TIME > 1) if runaway.is_exponential else is_lost


def parts_for_overshoot(first: Node, last: Node, move: Node) -> Node:
    """From the gaps at both ends, and the size of the `move` that the start foretold."""
    return select((first >= 0) & ~(last >= -_OVERSHOOT * (first + move)), MOST_PARTS, 0)


class Sweep(NamedTuple):
    """A curved edge, seen from the box that holds a step's path."""

    is_reached: Node  # some of the box is past the edge
    is_left: Node  # and some of it is not
    bend: Node  # the change of the gap's slope over the box, as a share of that slope

    def is_bent(self, is_placed: Node) -> Node:
        """`is_placed` if a parabola is to place a crossing."""
        return (
            self.is_reached
            & self.is_left
            & ~(self.bend <= select(is_placed, _CROSSING_BEND, _BEND))
        )


def sweep_of(span: Span, edge: Barrier) -> Sweep:
    stage, graph, gap = span.stage, span.stage.graph, edge.level - edge.height
    box = {x: _swept(span, x) for x in moving_in(stage.structure, gap)}
    over = Ranges(box, lambda more: stage.at({**span.before, **more}), select)
    slopes = {x: derivative(gap, x) for x in box}
    change = _along(box, {x: over(e).high - over(e).low for x, e in slopes.items()})
    size = _along(box, {x: abs(span.ends(e)[0]) for x, e in slopes.items()})
    jumps = graph.any_of(over(part).low < over(part).high for part in _steps_in(gap))
    bend = select(jumps, graph.lift(float("inf")), select(change > 0, change / size, change))
    first, last = span.ends(gap)
    is_left = (over(gap).high >= 0) | ~(first < 0)
    return Sweep((over(gap).low < 0) | (last < 0), is_left, bend)


def _along(box: Mapping[sp.Symbol, Range], slopes: Mapping[sp.Symbol, Node]) -> Node:
    widths = [high - low for low, high in box.values()]
    moves = (select(w > 0, w * slopes[x], 0) for x, w in zip(box, widths, strict=True))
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
