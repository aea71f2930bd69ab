"""Where within a step a path first meets an edge at which an event fires."""

import math
from collections.abc import Sequence

import sympy as sp

from ..payoffs.barriers import Barrier
from ..payoffs.bridge import UNIFORMS
from ..payoffs.span import Span
from ..payoffs.surface import between, onto, with_noise
from ..program.graph import Node, override, select
from .edges import edges_of, holds, is_straight, regions_in
from .halves import with_halves
from .meeting import NEVER, meeting_of, slope_of

_SALT = 2**31  # of hashed uniforms: clear of those of ends, barriers and laws


def first_crossing(
    span: Span, edges: Sequence[Barrier], conditions: Sequence[sp.Basic]
) -> list[Node]:
    """The runtime's `crossing`: the edge or -1, the share of the step before it, the most parts
    that the step may need or 0 if it can stand, and the early increments.
    """
    stage, graph = span.stage, span.stage.graph
    structure, heights = stage.structure, list(dict.fromkeys(edge.height for edge in edges))
    graph.section = "whether the path meets the edge of a condition"
    sides = {
        edge for each in conditions for region in regions_in(structure, each) for edge in region
    }
    salts = (_SALT + UNIFORMS * heights.index(edge.height) for edge in edges)
    meetings = {
        e: meeting_of(span, e, salt, e in sides) for e, salt in zip(edges, salts, strict=True)
    }
    graph.section = "whether the step is too long to tell"
    meetings, parts = with_halves(span, meetings, conditions)
    graph.section = "where the path meets it"
    usual = dict(enumerate(map(graph.lift, [-1, 0.5, *[0] * len(stage.dW)])))
    found, least = usual, graph.lift(NEVER)
    for k, (edge, meeting) in enumerate(meetings.items()):
        own = [each for each in conditions if edge in edges_of(structure, [each])]
        is_first = (
            meeting.happens & (meeting.share < least) & _fires(span, edge, meeting.share, own)
        )
        chosen = [graph.lift(k), meeting.share, *meeting.early]
        found = {i: select(is_first, chosen[i], found[i]) for i in found}
        least = select(is_first, meeting.share, least)
    happens = graph.any_of(each.happens for each in meetings.values())
    which, share, *early = override(happens, found, usual).values()
    return [which, share, parts, *early]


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
        (first, last), slope = span.ends(gap), slope_of(span, edge)
        return first + share * (slope + share * (last - first - slope)) < 0

    return stage.graph.any_of(holds(structure, each, value, is_past) for each in conditions)
