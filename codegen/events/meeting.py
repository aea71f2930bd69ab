"""Whether and where a step meets one edge, as far as its two ends can tell.

Under noise the Brownian bridge decides that. Without, the gap follows a parabola that has its slope
at the start, so that a path which leaves an edge, like a ball that has bounced, can come back.
"""

import operator
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import sympy as sp

from ..boundaries.touching import crossing_chance
from ..payoffs.barriers import Barrier
from ..payoffs.bridge import UNIFORMS, bridge_of, drawn_crossing
from ..payoffs.span import Span
from ..program.graph import Node, apply, clamp, override, select, sqrt
from ..program.tangent import tangents
from ..schemes.correlation import correlated, covariance
from ..schemes.stage import Stage
from ..symbolic.derivatives import derivative
from ..symbolic.trees import symbols_in

_IN_REACH = 20  # gap × gap / variance, beyond which the chance of a crossing is below 1e-17
SHORTEST = 1e-9  # share of a step: laws divide by its length
NEVER = 2.0  # a share that no crossing has


class Meeting(NamedTuple):
    happens: Node
    share: Node
    early: Sequence[Node]  # the increments up to it
    is_near: Node  # the path may be on both sides of the edge within the step
    move: Node  # about the most that the gap should change in the step


def meeting_of(span: Span, edge: Barrier, salt: int, is_side: bool) -> Meeting:
    """Whether and where a step meets an edge.

    If it `is_side` of a region, a path can start past it, come out, and meet it then.
    """
    stage, graph = span.stage, span.stage.graph
    (first, last), slope = span.ends(edge.level - edge.height), slope_of(span, edge)
    if not (loads := stage.structure.noise_of(edge.height)):
        share = _first_root(first, last, slope)
        is_ahead = (first >= 0) | (((slope > 0) & (last < 0) & (share > 0)) & is_side)
        happens, share = is_ahead & (share <= 1), _within_step(share)
        is_near = happens | ((first < 0) & (last >= 0))
        return Meeting(happens, share, [share * w for w in stage.dW], is_near, abs(slope))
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
    return Meeting((first >= 0) & (crossed > 0), share, early, is_near, move)


def _on_independent(stage: Stage, loads: Mapping[int, Node]) -> list[Node]:
    """Loads on the model's drivers, as loads on the independent increments."""
    graph, own = stage.graph, correlated(stage, stage.dW)
    partials = (tangents([own[m] for m in loads], {dW: graph.lift(1)}) for dW in stage.dW)
    return [graph.total(map(operator.mul, loads.values(), each)) for each in partials]


def slope_of(span: Span, edge: Barrier) -> Node:
    """The change in the gap to an edge, if the drift at the start lasted for the step."""
    stage, gap = span.stage, edge.level - edge.height
    value, time = stage.at(span.before), stage.sde.time
    speeds = {x: stage.structure.drift_of(x) for x in stage.sde.state} | {time: sp.S.One}
    moving = (x for x in speeds if x in symbols_in(gap))
    return stage.h * stage.graph.total(value(derivative(gap, x)) * value(speeds[x]) for x in moving)


def _first_root(first: Node, last: Node, slope: Node) -> Node:
    """The share at which first + slope·s + bend·s² turns negative, or `NEVER`."""
    slope = select(apply("finite", slope), slope, last - first)
    bend = last - first - slope
    square = slope * slope - 4 * first * bend
    root = sqrt(apply("at_least", square, 0))
    share = select(
        slope < 0,
        2 * first / (root - slope),
        select(bend < 0, (slope + root) / (-2 * bend), NEVER),
    )
    share = select(square > 0, share, NEVER)
    return select(
        last < 0,
        select(share <= 1, share, first / (first - last)),
        select(share < 1, share, NEVER),
    )


def _within_step(share: Node) -> Node:
    return clamp(share, share.graph.lift(SHORTEST), share.graph.lift(1 - SHORTEST))
