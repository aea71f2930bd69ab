"""Maxima and barriers over one step, in continuous time."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import combinations

import sympy as sp

from ..boundaries.copula import Copula, Loads, joint_chance
from ..boundaries.touching import crossing_chance
from ..program.graph import Node, apply, least, override, select
from ..schemes.stage import Stage
from ..structure.shared_noise import MOST_JOINED
from ..structure.structure import Structure
from ..symbolic.derivatives import derivative
from ..symbolic.singularities import under_ridge
from .barriers import Barrier
from .bridge import FAR, UNIFORMS, Bridge, bridge_of, drawn_crossing, mean_crossing
from .span import Span


@dataclass(frozen=True)
class Passage:
    """A step under a condition: the chance that it holds throughout, and the share for which."""

    kept: Node
    share: Node
    continuous: bool  # in the path
    shares: Sequence[Node]  # of each barrier


@dataclass(frozen=True)
class Monitor:
    """Monitors heights over a step, and keeps their random draws consistent."""

    span: Span
    salts: dict[sp.Expr, int] = field(default_factory=dict)
    joined: dict[sp.Expr, Node] = field(default_factory=dict)  # the uniform of each maximum
    heights: list[sp.Expr] = field(default_factory=list)  # all that have been monitored

    @property
    def stage(self) -> Stage:
        return self.span.stage

    @property
    def structure(self) -> Structure:
        return self.stage.structure

    @cached_property
    def _copula(self) -> Copula:
        return Copula(self.stage)

    def peak(self, height: sp.Expr) -> Node:
        """A draw of its maximum over the step."""
        self.heights.append(height)
        touch, weight = self._boundary(height)
        uniform = self._uniform(height)
        if not touch.is_constant(0):  # a little under `touch`, so that the end is met exactly
            uniform = apply("larger", 1 - (1 - uniform) * weight, touch * (1 - 1e-9))
        rough = bridge_of(height, self.span).peak(uniform)
        peak = bridge_of(height, self.span, (rough, rough)).peak(uniform)
        return apply("at_most", peak, self._ceiling(height))

    def passage(self, barriers: Sequence[Barrier], averaged: bool, alive: Node) -> Passage:
        """How a step fares under these barriers: averaged over the bridges, or else a draw."""
        graph, continuous = self.stage.graph, averaged
        chances: dict[sp.Expr, list[Node]] = {}
        shares = []
        for barrier in barriers:
            self.heights.append(barrier.height)
            levels = self.span.ends(barrier.level)
            bridge = bridge_of(barrier.height, self.span, levels)
            continuous &= not bridge.variance.is_constant(0)
            a, b = bridge.gaps(levels)
            if not barrier.height.is_polynomial():  # where it has no value, the barrier is broken
                b = select(b.equals(b), b, -FAR)
            kept = self._kept(barrier, bridge, a, b)
            if averaged:
                shares.append(kept + (1 - kept) * mean_crossing(a, b, bridge.variance))
            else:
                survived = 1 - self._uniform(barrier.height) < kept
                uniforms = [self._uniform(barrier.height, k) for k in range(1, UNIFORMS)]
                drawn = drawn_crossing(a, b, bridge.variance, uniforms)
                shares.append(override(~survived & (alive > 0), {0: drawn}, {0: graph.lift(1)})[0])
                kept = select(survived, 1, 0)
            chances.setdefault(barrier.height, []).append(kept)
        lowest = {height: least(each) for height, each in chances.items()}
        kept = self._all_kept(lowest) if averaged else graph.product(lowest.values())
        return Passage(kept, least(shares), continuous, shares)

    def _all_kept(self, chances: dict[sp.Expr, Node]) -> Node:
        """The chance that all these heights hold, from the chance of each."""
        stage = self.stage
        pairs = (pair for pair in combinations(chances, 2) if self.structure.share_noise(*pair))
        linked = list(dict.fromkeys(height for pair in pairs for height in pair))[:MOST_JOINED]
        alone = stage.graph.product(c for height, c in chances.items() if height not in linked)
        if not linked:
            return alone
        loads = list(map(self._loads, linked))
        uniforms = [self._hashed(height, 0) for height in linked]
        return alone * joint_chance(stage, loads, [chances[h] for h in linked], uniforms)

    def _loads(self, height: sp.Expr) -> Loads:
        return self.span.loads(self.structure.noise_of(height))[0]

    def _kept(self, barrier: Barrier, bridge: Bridge, a: Node, b: Node) -> Node:
        """The chance that this barrier holds all through the step."""
        first, last = self.span.ends(barrier.level)
        if bridge.variance.is_constant(0):
            started = barrier_holds(barrier, bridge.before, first)
            return select(started & barrier_holds(barrier, bridge.after, last), 1, 0)
        touch, weight = self._boundary(barrier.height, barrier)
        kept = 1 - crossing_chance(a, b, bridge.variance)
        if not touch.is_constant(0):
            kept = select(weight > 0, apply("at_most", kept / weight, 1), 0)
        ceiling = self._ceiling(barrier.height)
        if ceiling.is_constant(float("inf")):
            return kept
        return select(barrier_holds(barrier, ceiling, least([first, last])), 1, kept)

    def _ceiling(self, height: sp.Expr) -> Node:
        """What its form or the domain allows it at most, which a bridge does not know."""
        if under_ridge(height) is not None:
            return self.stage.graph.lift(0)
        x = height.as_coeff_Mul()[1]
        if x not in self.stage.sde.state or height not in (x, -x):
            return self.stage.graph.lift(float("inf"))
        low, high = self.stage.ends(x)
        walls = [end for end in self.structure.walls.get(x, ()) if height == -end.inward * x]
        levels = (apply("larger", *self.span.ends(-end.inward * end.at)) for end in walls)
        return least([high if height == x else -low, *levels])

    def _boundary(self, height: sp.Expr, barrier: Barrier | None = None) -> tuple[Node, Node]:
        """The chance p that a free bridge touches the end towards which the height rises, and the
        weight of the paths that join these two points.

        The step has already taken out those that touch an absorbing end or the edge of an event,
        which leaves 1 − p. A reflecting end adds their mirror images, which makes 1 + p. Both count
        only if the `barrier` is met before the end is.
        """
        sde, touch = self.stage.sde, self.stage.graph.lift(0)
        if (x := self.structure.lone_coordinate(height)) is None:
            return touch, 1 - touch
        ends = self.structure.finite_ends(x) if x in self.structure.ruled else ()
        absorbs = not ends or sde.boundary[x] == "absorb"
        for end in ends or self.structure.walls.get(x, ()):
            if absorbs or not end.singular:
                levels = self.span.ends(-end.inward * end.at)
                bridge = bridge_of(-end.inward * x, self.span, levels)
                towards = self._rises(-end.inward * height, x)
                if barrier is not None:
                    there = self.span.holding(x, self.span.ends(end.at)[1]).ends(height)[1]
                    towards &= ~barrier_holds(barrier, there, self.span.ends(barrier.level)[1])
                touch = select(
                    towards, crossing_chance(*bridge.gaps(levels), bridge.variance), touch
                )
        return touch, 1 - touch if absorbs else 1 + touch

    def _rises(self, height: sp.Expr, x: sp.Symbol) -> Node:
        return self.span.ends(derivative(height, x))[0] > 0

    def _uniform(self, height: sp.Expr, index: int = 0) -> Node:
        """The uniform for a height's bridge.

        Heights that rise with one coordinate share theirs, so that their events agree.
        """
        draw = partial(self._hashed, index=index) if index else self._for_maximum
        if (x := self.structure.lone_coordinate(height)) is None:
            return draw(height)
        for side in (x, -x):
            self.salts.setdefault(side, len(self.salts))
        rises = self._rises(height, x)
        if rises.op == "constant":
            return draw(x if rises.value else -x)
        return select(rises, draw(x), draw(-x))

    def _for_maximum(self, height: sp.Expr) -> Node:
        """Its uniform, which leans towards those of the heights that it is correlated with."""
        if height not in self.joined:
            uniform = self._hashed(height, 0)
            if len(self.joined) < MOST_JOINED:
                leaning = self._copula.uniform(self._loads(height), uniform)
                if any(self.structure.are_correlated(height, other) for other in self.joined):
                    uniform = leaning
            self.joined[height] = uniform
        return self.joined[height]

    def _hashed(self, height: sp.Expr, index: int) -> Node:
        """A uniform that is independent of all others. The first salts are the absorbing ends'."""
        stage = self.stage
        source = stage.dW[0] if stage.dW else stage.graph.lift(0)
        first = len(stage.sde.state) + UNIFORMS * self.salts.setdefault(height, len(self.salts))
        return stage.graph.apply("uniform_from", source, value=first + index)


def barrier_holds(barrier: Barrier, height: Node, level: Node) -> Node:
    return height < level if barrier.strict else height <= level
