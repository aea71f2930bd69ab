"""What a path does between two grid points, where it is taken to be a Brownian bridge.

`a` and `b` are the gaps up to a level at the step's two ends, and `variance` is the whole step's.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import sympy as sp

from ..boundaries.touching import highest_rise
from ..program.graph import Node, apply, exp, select, sqrt
from ..runtime.random.boundary_laws import TAIL_SERIES
from ..schemes.correlation import covariance
from ..steps.program import Growth
from ..symbolic.singularities import under_ridge
from ..symbolic.trees import symbols_in
from .barriers import logarithmic
from .span import Span

UNIFORMS = 4  # hashed for each height: one for its maximum, and three for the time of a crossing

FAR = 1e30  # a gap that no step closes; an infinite one would give NaN
_REACH = 2  # in deviations: noise from further off than this does not bear on a step

Loadings = Mapping[int, sp.Expr]


@dataclass(frozen=True)
class Bridge:
    """The Brownian bridge of one height over one step."""

    before: Node
    after: Node
    variance: Node  # of the height, or of its logarithm
    in_logs: bool
    growths: tuple[Growth | None, Growth | None] = (None, None)  # which save the logarithms

    @property
    def is_negative(self) -> Node:
        return (self.growths[0].start if self.growths[0] else self.before) < 0

    def gaps(self, levels: Sequence[Node]) -> tuple[Node, Node]:
        """The gap up to a level at each end of the step, in the coordinate that is bridged."""
        a, b = map(self._gap, (self.before, self.after), self.growths, levels)
        return a, b

    def _gap(self, height: Node, growth: Growth | None, level: Node) -> Node:
        if not self.in_logs:
            return apply("at_least", apply("at_most", level - height, FAR), -FAR)
        start, log = growth or (height, 0)
        ratio = apply("log", level / start) - log
        other_sign = select(start < level, FAR, -FAR)
        return select(level * start > 0, select(start > 0, ratio, -ratio), other_sign)

    def peak(self, uniform: Node) -> Node:
        if self.variance.is_constant(0):
            return self.after
        if not self.in_logs:
            peak = self.before + highest_rise(self.after - self.before, self.variance, uniform)
            return select(self.variance > 0, peak, self.after)
        sign = select(self.is_negative, -1, 1)
        first, last = self.growths
        change = last.log - first.log if first and last else apply("log", self.after / self.before)
        rise = sign * change
        peak = self.before * exp(sign * highest_rise(rise, self.variance, uniform))
        return select(self.before.equals(0), self.after, peak)


def bridge_of(height: sp.Expr, span: Span, levels: Sequence[Node] = ()) -> Bridge:
    """The Brownian bridge of a height over a step.

    Its variance is the mean of those at the ends, or that on the way to the `levels`.
    """
    if (inner := under_ridge(height)) is not None:  # follow it on the side where it starts
        plain = bridge_of(inner, span)
        after = select(plain.before < 0, plain.after, -plain.after)
        return replace(plain, before=-abs(plain.before), after=after, growths=(None, None))
    # The noise of a step that holds a factor has that factor's first value all the way.
    holds = {y: each for y, each in span.holds.items() if y not in symbols_in(height)}
    still = {y: select(each, span.before[y], span.after[y]) for y, each in holds.items()}
    span, structure = replace(span, after=span.after | still, holds=holds), span.stage.structure
    free = {x: sp.Symbol(f"{x.name} is free ", real=True) for x in structure.absorbed}
    span = span.given({symbol: _is_free(x, span) for x, symbol in free.items()})
    in_logs = logarithmic(height, structure)
    loads = in_logs or structure.noise_of(height, free)
    variance = _covariance(loads, loads, span)
    if not variance.is_constant(
        0
    ):  # where √x or log x has no derivative, only the grid points count
        variance = select(apply("finite", variance), variance, 0)
    before, after = span.ends(height)
    growths = span.growth_of(before), span.growth_of(after)
    bridge = Bridge(before, after, variance, in_logs is not None, growths)
    return _towards(levels, bridge, loads, span) if levels else bridge


def _is_free(x: sp.Symbol, span: Span) -> Node:
    low, high = span.stage.ends(x)
    return select((span.before[x] > low) & (span.before[x] < high), 1, 0)


def _covariance(one: Loadings, other: Loadings, span: Span) -> Node:
    """The covariance of two noises over the step, by the trapezoid rule."""
    stage, ends = span.stage, zip(span.loads(one), span.loads(other), strict=True)
    return 0.5 * stage.h * stage.graph.total(covariance(stage, *rows) for rows in ends)


def _towards(levels: Sequence[Node], bridge: Bridge, loads: Loadings, span: Span) -> Bridge:
    """The bridge with the variance that it has on the way to the levels.

    A path that touches a level feels the noise halfway to it, which differs by O(√h). On the way,
    each coordinate moves by its regression on the height, but no more than halfway to an end of its
    domain.
    """
    read, rows = symbols_in(sp.Tuple(*loads.values())), span.stage.structure.rows
    moved = [x for x, row in rows.items() if row and x in read]
    if not moved:
        return bridge
    (a, b), reach = bridge.gaps(levels), _REACH * sqrt(bridge.variance)
    rise = apply("larger", apply("smaller", 0.25 * (a + b), reach), -reach)
    if bridge.in_logs:
        rise = select(bridge.is_negative, -rise, rise)
    there = span
    for x in moved:
        middle = 0.5 * (span.before[x] + span.after[x])
        point = middle + _covariance(rows[x], loads, span) * (rise / bridge.variance)
        for end, limit in zip(span.stage.ends(x), ("larger", "smaller"), strict=True):
            if not (end.op == "constant" and math.isinf(end.value)):
                point = apply(limit, point, 0.5 * (middle + end))
        there = there.holding(x, select(span.holds[x], middle, point) if x in span.holds else point)
    variance = _covariance(loads, loads, there)
    usable = apply("finite", variance) & (bridge.variance > 0)
    return replace(bridge, variance=select(usable, variance, bridge.variance))


def mean_crossing(a: Node, b: Node, variance: Node) -> Node:
    """The mean share of the step before the first touch, given that there is one.

    It is α·M(α + β), where α and β are |a| and |b| in deviations and M is Mills's ratio.
    """
    a, deviation = apply("at_least", a, 0), sqrt(variance)
    span = 4 * deviation + a + abs(b)
    t, series = 4 * deviation / span, a.graph.lift(0)
    for coefficient in TAIL_SERIES:
        series = series * t + coefficient * 4 * math.sqrt(2 * math.pi)
    return select(a > 0, a / span * series, 0)


def drawn_crossing(a: Node, b: Node, variance: Node, uniforms: list[Node]) -> Node:
    """A draw of that share s, from three uniforms.

    s/(1 − s) is inverse Gaussian with mean a/|b| and shape a²/variance. It is drawn as one of the
    two roots of its chi-squared transform, written so that b = 0 and variance = 0 are harmless.
    """
    radius, angle, coin = uniforms
    cosine = apply("cos", 2 * math.pi * angle)
    half_square = -apply("log", radius) * cosine * cosine * variance
    product = a * abs(b)
    root = product + half_square + sqrt(half_square * (half_square + 2 * product))
    early, late = a * a / (a * a + root), root / (root + b * b)
    return select(a > 0, select(coin * (root + product) <= root, early, late), 0)
