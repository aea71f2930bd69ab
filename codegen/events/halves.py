"""When a step is too long to tell where a path meets an edge, so that it must be taken in halves.

Each rule gives the most parts that the step may be cut into, or 0 if it can stand. None reads a
drawn crossing: halving only the steps that drew one would give their paths a second chance.
"""

from collections.abc import Mapping, Sequence
from itertools import combinations

import sympy as sp

from ..payoffs.barriers import Barrier
from ..payoffs.span import Span
from ..program.graph import Node, apply, largest, override, select
from ..runtime.events.stepper import SAME_TIME
from ..steps.runaways import Runaway, may_blow_up, runaways
from ..symbolic.trees import symbols_in
from .edges import edges_of, holds, is_straight, regions_in
from .meeting import SHORTEST, Meeting, slope_of
from .sweep import sweep_of

_MOST_PARTS = 2.0**40  # shorter ones would be lost in the rounding of time
_MOST_NOISY_PARTS = 2.0**32  # a path that lingers at a level takes the root of this many
# An exponential runaway then has less than 1% of a step to go, and its size grows only as a
# logarithm, so that whatever reads it loses nothing.
_EXPONENTIAL_PARTS = 2.0**8
_RATE_STEP = 1  # rate × length, at which RK2's halves misplace a spike by about 1% of the step
_OVERSHOOT = 8  # times a step's way and the level: only a blow-up ends so far past an edge
_CROWD = 3  # edges of one region within a step's reach, from which it may enter and leave unseen


def with_halves(
    span: Span, meetings: Mapping[Barrier, Meeting], conditions: Sequence[sp.Basic]
) -> tuple[dict[Barrier, Meeting], Node]:
    """The meetings as far as they can be trusted, and the most parts that the step may need."""
    sde, structure = span.stage.sde, span.stage.structure
    trusted, bent = dict(meetings), dict[Barrier, Node]()
    parts = [_parts_for_runaway(span, each) for each in runaways(sde).values()]
    for edge in meetings:
        gap = edge.level - edge.height
        if not is_straight(structure, gap):
            trusted[edge], bent[edge] = _at_curved_edge(span, edge, trusted[edge])
        if own := [each for x, each in runaways(sde).items() if x in symbols_in(gap)]:
            trusted[edge] = _after_runaways(span, edge, trusted[edge], own)
        elif any(may_blow_up(sde, x) for x in sde.state if x in symbols_in(gap)):
            parts.append(_parts_for_overshoot(span, edge, trusted[edge].move))
            trusted[edge] = _at_once(trusted[edge], parts[-1] > 0)
    parts += [_parts_for_condition(span, each, trusted, bent) for each in conditions]
    return trusted, largest(parts)


def _at_curved_edge(span: Span, edge: Barrier, meeting: Meeting) -> tuple[Meeting, Node]:
    """The meeting, and whether the edge bends too much. Then only the step's two ends count."""
    sweep, (first, last) = sweep_of(span, edge), span.ends(edge.level - edge.height)
    is_noisy = bool(span.stage.structure.noise_of(edge.height))
    is_bent, has_passed = sweep.is_bent(meeting.happens & (not is_noisy)), ~(first < 0) & (last < 0)
    share = select(meeting.share <= 1, meeting.share, SHORTEST)  # an infinite gap gives NaN
    trusted = meeting._replace(
        happens=(is_bent & has_passed) | (~is_bent & meeting.happens & sweep.is_reached),
        share=share,
        is_near=sweep.is_reached & sweep.is_left,
    )
    return _at_once(trusted, is_bent & is_noisy), is_bent


def _at_once(meeting: Meeting, is_wild: Node) -> Meeting:
    """The meeting, moved to the step's start where even the shortest part is too wild to follow."""
    return meeting._replace(share=select(is_wild, 0, meeting.share))


def _parts_for_condition(
    span: Span,
    condition: sp.Basic,
    meetings: Mapping[Barrier, Meeting],
    bent: Mapping[Barrier, Node],
) -> Node:
    """The most parts that a step may need for this condition, or 0.

    It needs some if the condition may hold within it, and an edge bends or several are near.
    """
    stage, structure = span.stage, span.stage.structure
    edges = edges_of(structure, [condition])
    is_unclear = stage.graph.any_of(bent[edge] for edge in edges if edge in bent)
    for sides in regions_in(structure, condition):
        is_unclear |= _is_cornered(span, {edge: meetings[edge].is_near for edge in sides})

    def may_be_past(edge: Barrier, _: bool) -> Node:
        return meetings[edge].is_near | (span.ends(edge.level - edge.height)[0] < 0)

    may_hold = holds(structure, condition, stage.at(span.before), may_be_past)
    is_noisy = any(structure.noise_of(edge.height) for edge in edges)
    return select(is_unclear & may_hold, _MOST_NOISY_PARTS if is_noisy else _MOST_PARTS, 0)


def _is_cornered(span: Span, near: Mapping[Barrier, Node]) -> Node:
    """Whether a path may enter and leave a region with these sides, and no first meeting show it.

    Two sides suffice if both have noise and they are not parallel: it can meet each many times.
    """
    graph, noise_of = span.stage.graph, span.stage.structure.noise_of
    pairs = combinations((edge for edge in near if noise_of(edge.height)), 2)
    found = graph.any_of(
        near[a] & near[b] for a, b in pairs if a.height not in (b.height, -b.height)
    )
    if len(near) < _CROWD:
        return found
    return found | (graph.total(select(each, 1, 0) for each in near.values()) >= _CROWD)


def _after_runaways(span: Span, edge: Barrier, meeting: Meeting, own: Sequence[Runaway]) -> Meeting:
    """The meeting, in which a variable that blows up towards the edge meets it at once."""
    is_gone = span.stage.graph.any_of(_has_blown_up(span, each) for each in own)
    is_gone &= (span.ends(edge.level - edge.height)[0] >= 0) & (slope_of(span, edge) < 0)
    is_wild = span.stage.graph.any_of(_parts_for_runaway(span, each) > 0 for each in own)
    return _at_once(meeting._replace(happens=meeting.happens | is_gone), is_gone | is_wild)


def _parts_for_runaway(span: Span, runaway: Runaway) -> Node:
    """The most parts that a step may need to follow a runaway, or 0.

    Parts must be short beside its rate at both their ends.
    """
    first, last = (rate * span.stage.h for rate in span.ends(runaway.rate))
    is_followed = (abs(first) <= _RATE_STEP) & (abs(last) <= _RATE_STEP)
    most = (
        select(first > 0, _EXPONENTIAL_PARTS, _MOST_PARTS)
        if runaway.is_exponential
        else _MOST_PARTS
    )
    return select(is_followed, 0, most)


def _has_blown_up(span: Span, runaway: Runaway) -> Node:
    """Whether it outgrew the step and lost its value, or has less time left than can be told."""
    stage, (first, last) = span.stage, span.ends(runaway.rate)
    is_lost = (first * stage.h > _RATE_STEP) & ~apply("finite", last)
    return is_lost | (first * abs(stage.t) * SAME_TIME > 1) if runaway.is_exponential else is_lost


def _parts_for_overshoot(span: Span, edge: Barrier, move: Node) -> Node:
    """The most parts that a step may need after a blow-up that is no runaway's, or 0.

    The start foretold a `move` of the gap.
    """
    (first, last), level = span.ends(edge.level - edge.height), span.ends(edge.level)[0]
    is_wild = (first >= 0) & ~(last >= -_OVERSHOOT * (first + move + abs(level)))
    return override(~(last >= 0), {0: select(is_wild, _MOST_PARTS, 0)}, {0: first.graph.lift(0)})[0]
