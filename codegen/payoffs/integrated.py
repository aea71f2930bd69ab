"""A payoff's mean over the Gaussian deviations, in closed form.

In each case the signs confine one standard normal ξ to an interval. A deviation is its slope times
ξ plus a rest that is independent of ξ. An exponential tilts the law; a polynomial gives moments.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import sympy as sp

from ..program.graph import Graph, Node, apply, exp, largest, least, select, sqrt
from ..program.tangent_rules import density
from ..smoothing.cases import Case, ExpMonomial, Sign, Sum, is_affine_sum
from ..smoothing.plan import direction_of
from .roots import FAR, Crossing, Exponential, of_exponentials, of_line

Covariance = Callable[[int, int], Node]


@dataclass(frozen=True)
class Deviations:
    """The Gaussian deviations of the quantities from their centres.

    Either all their covariances are given, or their slopes along a ξ that alone is random.
    """

    value: Callable[[sp.Basic], Node]  # of a coefficient, with each quantity at its centre
    covariance: Covariance | None = None
    slopes: Sequence[Node] = ()


class Mean(NamedTuple):
    mean: Node
    is_sure: Node  # every root
    is_smoothed: Node


def mean_of(cases: Sequence[Case], deviations: Deviations) -> Mean:
    """The sum of the cases' means."""
    graph = deviations.value(sp.S.Zero).graph
    crossings: dict[tuple[Sum, Any], Crossing] = {}
    means = []
    for case in cases:
        law = _Law(deviations, direction_of(case.signs[0].excess) if case.signs else {})
        for sign in case.signs:
            if (key := (sign.excess, law.key)) not in crossings:
                crossings[key] = law.crossing(sign.excess)
        region = _region([(sign, crossings[sign.excess, law.key]) for sign in case.signs])
        total = graph.total(
            deviations.value(c) * law.mean(shape, region) for shape, c in case.value
        )
        holds = deviations.value(case.given)
        if region:  # a NaN must come through, and so must not count as an empty region
            holds &= ~(region.high <= region.low)
        means.append(select(holds, total, 0))
    found = crossings.values()
    sure, smoothed = [each.is_sure for each in found], [each.is_smoothed for each in found]
    return Mean(graph.total(means), graph.all_of(sure), graph.all_of(smoothed))


class _Region(NamedTuple):
    low: Node
    high: Node
    is_ray: bool  # one of the two is FAR


def _region(signs: Sequence[tuple[Sign, Crossing]]) -> _Region | None:
    lows, highs = [], []
    for sign, crossing in signs:
        above = crossing.rises if sign.side > 0 else ~crossing.rises
        tie = select(above, FAR, -FAR) * (1 if sign.strict else -1)
        root = select(crossing.vanishes, tie, crossing.root)
        lows.append(select(above, root, -FAR))
        highs.append(select(above, FAR, root))
    if not signs:
        return None
    return _Region(largest(lows), least(highs), len(signs) == 1)


class _Law:
    """The deviations as seen from the ξ that standardises one linear form of them."""

    def __init__(self, deviations: Deviations, form: Mapping[int, sp.Expr] | None) -> None:
        self.value, self.joint, self.given = (
            deviations.value,
            deviations.covariance,
            deviations.slopes,
        )
        self.graph = self.value(sp.S.Zero).graph
        self.form = self._weights((form or {}).items()) if self.joint else []
        self.key = tuple(self.form)

    def _weights(self, pairs: Iterable[tuple[int, sp.Expr]]) -> list[tuple[int, Node]]:
        return [(i, self.value(weight)) for i, weight in pairs]

    def _with(self, i: int, weights: Sequence[tuple[int, Node]]) -> Node:
        """The covariance of deviation i with a linear form."""
        if self.joint is None:
            return self.given[i] * self._along(weights)
        return self.graph.total(weight * self.joint(i, j) for j, weight in weights)

    def _variance(self, weights: Sequence[tuple[int, Node]]) -> Node:
        if self.joint is None:
            return self._along(weights) * self._along(weights)
        return self.graph.total(weight * self._with(i, weights) for i, weight in weights)

    def _slope(self, i: int) -> Node:
        if self.joint is None:
            return self.given[i]
        variance = self._variance(self.form)
        return select(variance <= 0, 0, self._with(i, self.form) / sqrt(variance))

    def _along(self, weights: Sequence[tuple[int, Node]]) -> Node:
        return self.graph.total(weight * self._slope(i) for i, weight in weights)

    def crossing(self, excess: Sum) -> Crossing:
        if is_affine_sum(excess):
            height = self.graph.total(self.value(c) for shape, c in excess if not shape.factors)
            return of_line(height, self._along(self._weights((direction_of(excess) or {}).items())))
        return of_exponentials(
            [
                Exponential(self.value(c), self._along(self._weights(shape.rates)), _sign_of(c))
                for shape, c in excess
            ]
        )

    def mean(self, shape: ExpMonomial, region: _Region | None) -> Node:
        """The mean of the shape times the region's indicator."""
        rates = self._weights(shape.rates)
        moments = _moments(self.graph, region, self._along(rates), len(shape.factors))

        @cache
        def moment(factors: tuple[int, ...], power: int) -> Node:
            """The mean of these deviations times (ξ − its shifted mean)^power, by Stein's lemma."""
            if not factors:
                return moments[power]
            i, rest = factors[0], factors[1:]
            terms = [
                self._with(i, rates) * moment(rest, power),
                self._slope(i) * moment(rest, power + 1),
            ]
            for k, j in enumerate(rest if self.joint else ()):
                whole = self._with(i, [(j, self.graph.lift(1))])
                unexplained = whole - self._slope(i) * self._slope(j)
                terms.append(unexplained * moment(rest[:k] + rest[k + 1 :], power))
            return self.graph.total(terms)

        return moment(shape.factors, 0) * (exp(0.5 * self._variance(rates)) if rates else 1)


def _sign_of(coefficient: sp.Expr) -> int | None:
    return 1 if coefficient.is_positive else -1 if coefficient.is_negative else None


def _moments(graph: Graph, region: _Region | None, shift: Node, degree: int) -> list[Node]:
    """The moments of a standard normal over the region less the shift, up to that degree."""
    moments, edges = [graph.lift(1)], [graph.lift(0)] * degree
    if region:
        low, high = region.low - shift, region.high - shift
        upper = region.low + region.high > 0 if region.is_ray else low + high > 0
        # The mirror image of a region in the upper tail keeps its small chance accurate.
        moments = [apply("normal_cdf", select(upper, -low, high))]
        if not region.is_ray:
            moments[0] -= apply("normal_cdf", select(upper, -high, low))
        for n in range(degree):
            edges[n] = graph.product([density(low), *[low] * n]) - graph.product(
                [density(high), *[high] * n]
            )
    for n, edge in enumerate(edges):
        moments.append(edge + n * moments[n - 1])
    return moments
