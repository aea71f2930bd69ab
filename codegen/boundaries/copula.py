"""How the Brownian bridges of several heights depend on one another within a step.

Each bridge keeps its own exact law, and a Gaussian copula joins their maxima. Left independent, two
bridges that are nearly one would get two chances at the same barrier.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from ..program.graph import Node, apply, override, select, sqrt
from ..schemes.correlation import covariance
from ..schemes.stage import Stage

_LEAST_OWN = 1e-4  # of a score's variance: it keeps the joint chance differentiable at ρ = 1
_NEGLIGIBLE = 1e-7  # a chance of touching a second barrier that cannot show in an estimate

Loads = Mapping[int, Node]
"""A height's noise, by driver."""


@dataclass(frozen=True)
class _Member:
    loads: Loads
    weights: Sequence[Node]  # of the earlier members' innovations: a row of a Cholesky factor
    own: Node  # the weight of its own


@dataclass(frozen=True)
class Copula:
    """A Gaussian copula that heights join one at a time.

    Each has a normal score, drawn given those before it.
    """

    stage: Stage
    members: list[_Member] = field(default_factory=list)
    innovations: list[Node] = field(default_factory=list)

    def uniform(self, loads: Loads, independent: Node) -> Node:
        """The uniform for this height's maximum, from one that is independent of the others'."""
        mean, deviation = self._join(loads)
        self.innovations.append(innovation := apply("normal_quantile", independent))
        return apply("normal_cdf", mean + deviation * innovation)

    def chance(self, loads: Loads, alone: Node, independent: Node) -> Node:
        """The chance that this height holds given that the earlier ones do.

        By itself it has the chance `alone`. The product of these is an unbiased and smooth estimate
        of the joint chance (Genz 1992).
        """
        mean, deviation = self._join(loads)
        given = alone
        if not mean.is_constant(0):
            given = apply("normal_cdf", (apply("normal_quantile", alone) - mean) / deviation)
        self.innovations.append(apply("normal_quantile", independent * given))
        return given

    def _join(self, loads: Loads) -> tuple[Node, Node]:
        """The mean and deviation of the new member's score."""
        graph, weights = self.stage.graph, list[Node]()
        for other in self.members:
            known = graph.total(a * b for a, b in zip(weights, other.weights, strict=True))
            weights.append((self._link(loads, other.loads) - known) / other.own)
        own = graph.lift(1)
        if not (shared := graph.total(w * w for w in weights)).is_constant(0):
            kept = apply("at_most", shared, 1 - _LEAST_OWN)
            shrink = select(shared > 1 - _LEAST_OWN, sqrt(kept / shared), 1)
            weights, own = [shrink * w for w in weights], sqrt(1 - kept)
        self.members.append(_Member(loads, weights, own))
        return graph.total(w * z for w, z in zip(weights, self.innovations, strict=True)), own

    def _link(self, one: Loads, other: Loads) -> Node:
        """The correlation of two scores. Heights that move apart are left independent.

        The cubic fits, within 0.015, the value at which the errors near a corner cancel against the
        exact law of a Brownian motion in a wedge.
        """
        stage = self.stage
        sizes = covariance(stage, one, one) * covariance(stage, other, other)
        rho = covariance(stage, one, other) / sqrt(sizes)
        return select((rho > 0) & apply("finite", rho), rho * (0.75 + 0.25 * rho * rho), 0)


def joint_chance(
    stage: Stage, loads: Sequence[Loads], chances: Sequence[Node], uniforms: Sequence[Node]
) -> Node:
    """The chance that all these heights hold through the step, given the chance of each."""
    graph, copula = stage.graph, Copula(stage)
    joint = graph.product(map(copula.chance, loads, chances, uniforms))
    product = graph.product(chances)
    # The joint chance lies between the product and the least, so it matters where those differ.
    apart = graph.all_of(chance > product + _NEGLIGIBLE for chance in chances)
    return override(apart, {0: joint}, {0: product})[0]
