"""Where within a step a path first meets an edge at which an event fires.

Under noise the Brownian bridge decides that. Without, the gap follows a parabola that has its slope
at the start, so that a path which leaves an edge, like a ball that has bounced, can come back.
"""

import math
import operator
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import sympy as sp
from sympy.logic.boolalg import to_nnf

from ..boundaries.touching import crossing_chance
from ..model.fields import derivative, symbols_in
from ..payoffs.barriers import Barrier
from ..payoffs.bridge import UNIFORMS, bridge_of, drawn_crossing
from ..payoffs.span import Span
from ..payoffs.surface import between, onto, with_noise
from ..program.graph import Node, apply, clamp, largest, override, select, sqrt
from ..program.tangent import tangents
from ..schemes.correlation import correlated, covariance
from ..schemes.stage import Stage
from ..structure.runaways import runaways
from ..structure.structure import Structure
from ..symbolic.pieces import MIDSTEP
from .edges import edges_of, holds
from .halves import (
    MOST_NOISY_PARTS,
    MOST_PARTS,
    has_blown_up,
    is_straight,
    moving_in,
    parts_for_overshoot,
    parts_for_runaway,
    sweep_of,
)

_SALT = 2**31  # of hashed uniforms: clear of those of ends, barriers and laws
_IN_REACH = 20  # gap × gap / variance, beyond which the chance of a crossing is below 1e-17
_SHORTEST = 1e-9  # share of a step: laws divide by its length
_NEVER = 2.0  # a share that no crossing has
_CROWD = 3  # edges of one region within a step's reach, from which it may enter and leave unseen


class _Meeting(NamedTuple):
    happens: Node
    share: Node
    early: Sequence[Node]  # the increments up to it
    is_near: Node  # the path may be on both sides of the edge within the step
    move: Node  # about the most that the gap should change in the step


def first_crossing(
    span: Span, edges: Sequence[Barrier], conditions: Sequence[sp.Basic]
) -> list[Node]:
    """The runtime's `crossing`: the edge or -1, the share of the step before it, the most parts
    that the step may need or 0 if it can stand, and the early increments.
    """
    stage, graph = span.stage, span.stage.graph
    structure, heights = stage.structure, list(dict.fromkeys(edge.height for edge in edges))
    graph.section = "whether the path meets the edge of a condition"
    sides = {edge for each in conditions for region in _regions(structure, each) for edge in region}
    salts = (_SALT + UNIFORMS * heights.index(edge.height) for edge in edges)
    meetings = {
        e: _meeting(span, e, salt, e in sides) for e, salt in zip(edges, salts, strict=True)
    }
    graph.section = "whether the step is too long to tell"
    meetings, parts = _doubted(span, meetings, conditions)
    graph.section = "where the path meets it"
    usual = dict(enumerate(map(graph.lift, [-1, 0.5, *[0] * len(stage.dW)])))
    found, least = usual, graph.lift(_NEVER)
    for k, (edge, meeting) in enumerate(meetings.items()):
        own = [each for each in conditions if edge in edges_of(structure, [each])]
        is_first = (
            meeting.happens & (meeting.share < least) & _fires(span, edge, meeting.share, own)
        )
        chosen = [graph.lift(k), meeting.share, *meeting.early]
        found = {i: select(is_first, chosen[i], found[i]) for i in found}
        least = select(is_first, meeting.share, least)
    happens = graph.any_of(each.happens for each in meetings.values())
    edge, share, *early = override(happens, found, usual).values()
    return [edge, share, parts, *early]


def _fires(span: Span, met: Barrier, share: Node, conditions: Sequence[sp.Basic]) -> Node:
    """Whether one of these conditions holds just past the edge that is met."""
    stage, structure, point = span.stage, span.stage.structure, between(span, share)
    if len(edges_of(structure, conditions)) > 1:
        direction = with_noise(stage, met.height, point)
        point = dict(onto(stage, met, point, direction, stage.graph.lift(math.inf)))
    value = stage.at(point)

    def is_past(edge: Barrier, _: bool) -> Node:
        if edge == met:
            return stage.graph.lift(True)
        gap = edge.level - edge.height
        if structure.noise_of(gap) or not is_straight(structure, gap):
            return value(edge.height) > value(edge.level)
        (first, last), slope = span.ends(gap), _slope(span, edge)
        return first + share * (slope + share * (last - first - slope)) < 0

    return stage.graph.any_of(holds(structure, each, value, is_past) for each in conditions)


def _doubted(
    span: Span, meetings: Mapping[Barrier, _Meeting], conditions: Sequence[sp.Basic]
) -> tuple[dict[Barrier, _Meeting], Node]:
    """The meetings as far as they can be trusted, and the most parts that the step may need.

    Where it needs any, only the step's two ends tell whether an edge is met.
    """
    stage, graph, structure = span.stage, span.stage.graph, span.stage.structure
    running, trusted = runaways(stage.sde), dict(meetings)
    parts = [graph.lift(0), *(parts_for_runaway(span, each) for each in running.values())]
    may_blow_up = not all(is_straight(structure, _autonomous(stage, b)) for b in stage.sde.drift)
    may_be_past, bent = {}, {}
    for edge, meeting in meetings.items():
        gap, happens, share = edge.level - edge.height, meeting.happens, meeting.share
        first, last = span.ends(gap)
        may_be_past[edge] = meeting.is_near | (first < 0)
        if not is_straight(structure, gap):
            sweep, is_noisy = sweep_of(span, edge), bool(structure.noise_of(gap))
            may_be_past[edge], bent[edge] = (
                sweep.is_reached,
                sweep.is_bent(happens & (not is_noisy)),
            )
            has_passed = ~(first < 0) & (last < 0)
            happens = (bent[edge] & has_passed) | (~bent[edge] & happens & sweep.is_reached)
            share = select(share <= 1, share, _SHORTEST)  # a gap that is not finite gives NaN
        if own := [each for x, each in running.items() if x in symbols_in(gap)]:
            is_gone = graph.any_of(has_blown_up(span, each) for each in own)
            is_gone &= (first >= 0) & (_slope(span, edge) < 0)
            happens, share = happens | is_gone, select(is_gone, 0, share)
        elif may_blow_up and moving_in(structure, gap) != [stage.sde.time]:
            wanted = {0: parts_for_overshoot(first, last, meeting.move)}
            parts += override(~(last >= 0), wanted, {0: graph.lift(0)}).values()
        trusted[edge] = meeting._replace(happens=happens, share=share)
    for condition in conditions:
        own_edges = edges_of(structure, [condition])
        is_unclear = graph.any_of(bent[edge] for edge in own_edges if edge in bent)
        for sides in _regions(structure, condition):
            if len(sides) >= _CROWD:
                near = graph.total(select(meetings[edge].is_near, 1, 0) for edge in sides)
                is_unclear |= near >= _CROWD
        may_hold = holds(structure, condition, stage.at(span.before), lambda e, _: may_be_past[e])
        is_noisy = any(structure.noise_of(edge.height) for edge in own_edges)
        parts.append(select(is_unclear & may_hold, MOST_NOISY_PARTS if is_noisy else MOST_PARTS, 0))
    return trusted, largest(parts)


def _regions(structure: Structure, condition: sp.Basic) -> list[list[Barrier]]:
    """The edges of each conjunction in it that has several."""
    conjunctions = sp.ordered(to_nnf(condition, simplify=False).atoms(sp.And))
    return [sides for each in conjunctions if len(sides := edges_of(structure, [each])) > 1]


def _autonomous(stage: Stage, e: sp.Expr) -> sp.Expr:
    """With time held at the middle of the step."""
    return e.xreplace({stage.sde.time: MIDSTEP})


def _meeting(span: Span, edge: Barrier, salt: int, is_side: bool) -> _Meeting:
    """If it `is_side` of a region, a path can start past it, come out, and meet it then."""
    stage, graph = span.stage, span.stage.graph
    (first, last), slope = span.ends(edge.level - edge.height), _slope(span, edge)
    if not (loads := stage.structure.noise_of(edge.height)):
        share = _first_root(first, last, slope)
        is_ahead = (first >= 0) | (((slope > 0) & (last < 0) & (share > 0)) & is_side)
        happens, share = is_ahead & (share <= 1), _within_step(share)
        is_near = happens | ((first < 0) & (last >= 0))
        return _Meeting(happens, share, [share * w for w in stage.dW], is_near, abs(slope))
    levels = span.ends(edge.level)
    bridge = bridge_of(edge.height, span, levels)
    (a, b), variance = bridge.gaps(levels), bridge.variance
    uniform, *others = (stage.dW[0].under("uniform_from", salt + k) for k in range(UNIFORMS))
    crossed = select(uniform <= crossing_chance(a, b, variance), 1, 0)
    is_near = a * b <= _IN_REACH * variance
    crossed = override(is_near, {0: crossed}, {0: graph.lift(0)})[0]
    share = _within_step(drawn_crossing(a, b, variance, others))

    # The early increments are their mean, given that they take the height to the edge.
    weights = _on_independent(stage, {m: 0.5 * graph.total(span.ends(c)) for m, c in loads.items()})
    power = graph.total(w * w for w in weights)
    rise = select(power > 0, (first + share * (last - first)) / power, 0)
    early = [share * dW + rise * w for dW, w in zip(stage.dW, weights, strict=True)]
    start = span.loads(loads)[0]
    move = abs(slope) + sqrt(_IN_REACH * stage.h * covariance(stage, start, start))
    return _Meeting((first >= 0) & (crossed > 0), share, early, is_near, move)


def _on_independent(stage: Stage, loads: Mapping[int, Node]) -> list[Node]:
    """Loads on the model's drivers, as loads on the independent increments."""
    graph, own = stage.graph, correlated(stage, stage.dW)
    slopes = (tangents([own[m] for m in loads], {dW: graph.lift(1)}) for dW in stage.dW)
    return [graph.total(map(operator.mul, loads.values(), each)) for each in slopes]


def _slope(span: Span, edge: Barrier) -> Node:
    """The change in the gap to an edge, if the drift at the start lasted for the step."""
    stage, gap = span.stage, edge.level - edge.height
    value, time = stage.at(span.before), stage.sde.time
    speeds = {x: stage.structure.drift_of(x) for x in stage.sde.state} | {time: sp.S.One}
    moving = (x for x in speeds if x in symbols_in(gap))
    return stage.h * stage.graph.total(value(derivative(gap, x)) * value(speeds[x]) for x in moving)


def _first_root(first: Node, last: Node, slope: Node) -> Node:
    """The share at which first + slope·s + bend·s² turns negative, or `_NEVER`."""
    slope = select(apply("finite", slope), slope, last - first)
    bend = last - first - slope
    square = slope * slope - 4 * first * bend
    root = sqrt(apply("at_least", square, 0))
    share = select(
        slope < 0,
        2 * first / (root - slope),
        select(bend < 0, (slope + root) / (-2 * bend), _NEVER),
    )
    share = select(square > 0, share, _NEVER)
    return select(
        last < 0,
        select(share <= 1, share, first / (first - last)),
        select(share < 1, share, _NEVER),
    )


def _within_step(share: Node) -> Node:
    return clamp(share, share.graph.lift(_SHORTEST), share.graph.lift(1 - _SHORTEST))
