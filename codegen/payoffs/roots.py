"""Where a sum of exponentials, or a straight line, changes sign as one standard normal ξ moves."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ..program.graph import Node, apply, clamp, exp, least, override, select

FAR = 60.0  # in deviations: as good as infinite, and its powers and exponentials are finite
_SHARP = 1000  # deviations to a jump: where paths lie so far off, too few come within one
_SETTLED = 3e-3  # Halley's error is about a tenth of the cube of its last step
_FURTHER = 4  # steps for the rare paths on which two are not enough


class Crossing(NamedTuple):
    root: Node
    rises: Node  # it is positive above the root
    vanishes: Node  # for every ξ
    is_sure: Node  # that there is no other root, and that this one was found
    is_smoothed: Node  # ξ moves the sum enough for a sample to see the derivative of a jump there


class Exponential(NamedTuple):
    """size·exp(rate·ξ)"""

    size: Node
    rate: Node
    sign: int | None  # of the size, if the formulas show it


def of_line(height: Node, slope: Node) -> Crossing:
    graph, is_level = height.graph, slope.equals(0)
    is_smoothed = abs(height) < _SHARP * abs(slope)
    root = select(is_level, select(height > 0, -FAR, FAR), _within_reach(-height / slope))
    return Crossing(root, ~(slope < 0), is_level & height.equals(0), graph.lift(True), is_smoothed)


def of_exponentials(terms: Sequence[Exponential]) -> Crossing:
    if len(terms) > 2:
        return _by_halley(terms)
    a, b = terms[0], terms[-1]
    opposed, side = a.size * b.size < 0, select(b.size < 0, -1, 1)
    height = select(opposed, side * apply("log", -b.size / a.size), a.size + b.size)
    return of_line(height, select(opposed, side * (b.rate - a.rate), 0))


def _within_reach(x: Node) -> Node:
    return clamp(x, x.graph.lift(-FAR), x.graph.lift(FAR))


def _by_halley(terms: Sequence[Exponential]) -> Crossing:
    """The root of a sum of exponentials, by Halley's method.

    It works on the logarithm of the positive terms over the negative ones, which is nearly
    straight. By Descartes's rule there is one root at most if the rates of the two kinds do not
    interleave.
    """
    graph = terms[0].size.graph
    kinds = [
        [
            (side * t.size if t.sign else apply("at_least", side * t.size, 0), t)
            for t in terms
            if t.sign != -side
        ]
        for side in (1, -1)
    ]
    if not all(kinds):
        return of_line(graph.total(term.size for term in terms), graph.lift(0))

    def lowest_rate(kind: Sequence[tuple[Node, Exponential]], side: int) -> Node:
        rates = [
            side * t.rate if t.sign else select(size > 0, side * t.rate, math.inf)
            for size, t in kind
        ]
        return least(rates)

    def improved(x: Node) -> Node:
        logs = []  # each kind's total, and the first two derivatives of its logarithm
        for kind in kinds:
            parts = [
                (size if x.is_constant(0) else size * exp(t.rate * x), t.rate) for size, t in kind
            ]
            total = graph.total(part for part, _ in parts)
            mean = graph.total(part * rate for part, rate in parts) / total
            logs.append(
                (
                    total,
                    mean,
                    graph.total(part * rate * rate for part, rate in parts) / total - mean * mean,
                )
            )
        (above, rise, bend), (below, fall, flex) = logs
        newton = apply("log", above / below) / (rise - fall)
        damping = 1 - 0.5 * _within_reach(newton) * (bend - flex) / (rise - fall)
        damping = select(
            apply("finite", damping), clamp(damping, graph.lift(0.5), graph.lift(2)), 1
        )
        return _within_reach(x - newton / damping)

    def stepped(x: Node, steps: int) -> dict[str, Node]:
        for _ in range(steps):
            before, x = x, improved(x)
        return {"root": x, "move": abs(x - before)}

    found = stepped(graph.lift(0), 2)
    found = override(found["move"] > _SETTLED, stepped(found["root"], _FURTHER), found)
    rises, falls = (
        lowest_rate(kinds[0], side) + lowest_rate(kinds[1], -side) >= 0 for side in (1, -1)
    )
    is_sure = (rises | falls) & (found["move"] <= _SETTLED)
    return Crossing(found["root"], rises, graph.lift(False), is_sure, abs(found["root"]) < FAR)
