"""Where within a step a path first meets an edge at which an event fires.

Under noise the Brownian bridge decides that. Without, the gap follows a parabola that has its slope
at the start, so that a path which leaves an edge, like a ball that has bounced, can come back.
"""

import operator
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import sympy as sp

from ..boundaries.touching import crossing_chance
from ..model.fields import derivative, symbols_in
from ..payoffs.barriers import Barrier
from ..payoffs.bridge import UNIFORMS, bridge_of, drawn_crossing
from ..payoffs.span import Span
from ..payoffs.surface import between
from ..program.graph import Node, apply, clamp, override, select, sqrt
from ..program.tangent import tangents
from ..schemes.correlation import correlated
from ..schemes.stage import Stage, State

_SALT = 2**31  # of hashed uniforms: clear of those of ends, barriers and laws
_IN_REACH = 20  # gap × gap / variance, beyond which the chance of a crossing is below 1e-17
_SHORTEST = 1e-9  # share of a step: laws divide by its length
_NEVER = 2.0  # a share that no crossing has

Gate = Callable[[Barrier, State], Node]
"""Whether some event fires if a path crosses this edge at this point."""


class _Meeting(NamedTuple):
    happens: Node
    share: Node
    early: Sequence[Node]  # the increments up to it


def first_crossing(span: Span, edges: Sequence[Barrier], gate: Gate) -> list[Node]:
    """The runtime's `crossing`: the edge or -1, the share of the step, and the early increments."""
    graph, heights = span.stage.graph, list(dict.fromkeys(edge.height for edge in edges))
    graph.section = "whether the path meets the edge of a condition"
    meetings = [
        _meeting(span, edge, _SALT + UNIFORMS * heights.index(edge.height)) for edge in edges
    ]
    graph.section = "where the path meets it"
    usual = dict(enumerate(map(graph.lift, [-1, 0.5, *[0] * len(span.stage.dW)])))
    found, least = usual, graph.lift(_NEVER)
    for k, (edge, meeting) in enumerate(zip(edges, meetings, strict=True)):
        is_first = (
            meeting.happens & (meeting.share < least) & gate(edge, between(span, meeting.share))
        )
        own = [graph.lift(k), meeting.share, *meeting.early]
        found = {i: select(is_first, own[i], found[i]) for i in found}
        least = select(is_first, meeting.share, least)
    return list(override(graph.any_of(each.happens for each in meetings), found, usual).values())


def _meeting(span: Span, edge: Barrier, salt: int) -> _Meeting:
    stage, graph = span.stage, span.stage.graph
    first, last = span.ends(edge.level - edge.height)
    if not (loads := stage.structure.noise_of(edge.height)):
        share = _first_root(first, last, stage.h * slope_of(stage, edge, span.before))
        happens, share = (first >= 0) & (share <= 1), _within_step(share)
        return _Meeting(happens, share, [share * w for w in stage.dW])
    levels = span.ends(edge.level)
    bridge = bridge_of(edge.height, span, levels)
    (a, b), variance = bridge.gaps(levels), bridge.variance
    uniform, *others = (stage.dW[0].under("uniform_from", salt + k) for k in range(UNIFORMS))
    crossed = select(uniform <= crossing_chance(a, b, variance), 1, 0)
    crossed = override(a * b <= _IN_REACH * variance, {0: crossed}, {0: graph.lift(0)})[0]
    share = _within_step(drawn_crossing(a, b, variance, others))

    # The early increments are their mean, given that they take the height to the edge.
    weights = _on_independent(stage, {m: 0.5 * graph.total(span.ends(c)) for m, c in loads.items()})
    power = graph.total(w * w for w in weights)
    rise = select(power > 0, (first + share * (last - first)) / power, 0)
    early = [share * dW + rise * w for dW, w in zip(stage.dW, weights, strict=True)]
    return _Meeting((first >= 0) & (crossed > 0), share, early)


def _on_independent(stage: Stage, loads: Mapping[int, Node]) -> list[Node]:
    """Loads on the model's drivers, as loads on the independent increments."""
    graph, own = stage.graph, correlated(stage, stage.dW)
    slopes = (tangents([own[m] for m in loads], {dW: graph.lift(1)}) for dW in stage.dW)
    return [graph.total(map(operator.mul, loads.values(), each)) for each in slopes]


def slope_of(stage: Stage, edge: Barrier, point: State) -> Node:
    """Of the gap to an edge that has no noise."""
    gap, value, time = edge.level - edge.height, stage.at(point), stage.sde.time
    speeds = {x: stage.structure.drift_of(x) for x in stage.sde.state} | {time: sp.S.One}
    moving = (x for x in speeds if x in symbols_in(gap))
    return stage.graph.total(value(derivative(gap, x)) * value(speeds[x]) for x in moving)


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
