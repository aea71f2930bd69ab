"""The step next to a singular end, built from the Itô coefficients alone."""

from dataclasses import dataclass

import sympy as sp

from ..analysis.boundaries import End, finite_ends, is_singular, noise_rows, value_at
from ..analysis.calculus import ito_drift
from ..program.graph import Node, apply, clamp, select, sqrt
from .correlation import correlated, covariance
from .euler import EULER, truncated
from .square_root import with_factors
from .stage import Scheme, Stage, State


def singular_ends(stage: Stage, y: sp.Symbol) -> list[End]:
    return [end for end in finite_ends(stage.sde, y) if end.singular]


def gap_to(stage: Stage, value: Node, end: End) -> Node:
    return end.inward * (value - stage.at({})(end.at))


def _row(stage: Stage, x: State, y: sp.Symbol) -> dict[int, Node]:
    value = stage.at(x)
    return {m: value(loading) for m, loading in noise_rows(stage.sde)[y].items()}


def variance_of(stage: Stage, x: State, y: sp.Symbol) -> Node:
    row = _row(stage, x, y)
    return covariance(stage, row, row)


@dataclass(frozen=True)
class _Approach:
    """A coordinate near its nearer singular end, through y = gap^power."""

    at: Node
    inward: Node
    hair: Node  # the least gap at which coefficients are read
    beta: Node
    power: Node
    mean: Node  # of y after the step
    midway: Node  # the gap at which the noise is read
    repelled: Node  # from an absorbing end
    repulsion: Node  # 2·gap·drift / variance, at that end


def _raised(x: Node, power: Node) -> Node:
    if power.is_constant(0):
        return x.graph.lift(1)
    return x if power.is_constant(1) else apply("power", x, power)


def _approach(stage: Stage, x: State, y: sp.Symbol) -> _Approach:
    """With σ ~ gap^β, gap^(2 − 2β) is a square-root process. For β < ½ its law is the one to use
    if paths come back from the end. If they only stop there, the gap's own keeps it a martingale.
    """
    graph, value = stage.graph, stage.at({})
    first, last = singular_ends(stage, y)[0], singular_ends(stage, y)[-1]
    nearer = gap_to(stage, x[y], first) <= gap_to(stage, x[y], last)
    at, beta = (
        select(nearer, value(getattr(first, k)), value(getattr(last, k))) for k in ("at", "power")
    )
    inward, hair = select(nearer, first.inward, last.inward), 1e-15 * abs(at) + 1e-100
    drift, rule = ito_drift(stage.sde).get(y, sp.S.Zero), stage.sde.boundary.get(y)
    repulsion = graph.lift(0)
    if (
        rule == "absorb"
        and noise_rows(stage.sde)[y]
        and any(value_at(drift, y, end.at) != 0 for end in (first, last))
    ):
        there = {**x, y: at + inward * hair}
        repulsion = 2 * (there[y] - at) * stage.at(there)(drift) / variance_of(stage, there, y)
    repelled = repulsion > 1e-4
    power = select(repelled | (rule == "reflect"), select(beta < 0.5, 2 - 2 * beta, 1), 1)
    # A hair inside the end, where a drift such as x log x or Σ/x^(2β) has its limit.
    gap = read = apply("larger", inward * (x[y] - at), hair)
    start = _raised(gap, power)
    # The drift of gap^power vanishes with the gap, so it is read midway, found by iteration.
    for _ in range(1 if power.is_constant(1) or drift == 0 else 3):
        there = {**x, y: at + inward * read}
        read = inward * (there[y] - at)
        slope = (
            inward * stage.at(there)(drift)
            + 0.5 * (power - 1) * variance_of(stage, there, y) / read
        )
        mean = apply("at_least", start + power * _raised(read, power - 1) * slope * stage.h, 0)
        read = select(
            power.equals(1), gap, apply("larger", 0.5 * (gap + _raised(mean, 1 / power)), hair)
        )
    midway = _raised(0.5 * (start + mean), 1 / power)
    return _Approach(at, inward, hair, beta, power, mean, midway, repelled, repulsion)


def _survivor(stage: Stage, x: State, y: sp.Symbol, a: _Approach, gap: Node) -> Node:
    """The gap after the step, or 0 if the path touched an absorbing end that the drift repels.

    The law of the step is then the reflected one, which passes through the end unseen. In the
    coordinate r where the noise is additive the path is a Bessel bridge, of index −μ.
    """
    if a.repelled.is_constant(False):
        return gap

    def radius(gap: Node) -> Node:
        return gap / ((1 - a.beta) * sqrt(variance_of(stage, {**x, y: a.at + a.inward * gap}, y)))

    lifted, mu = apply("larger", gap, a.hair), (1 - a.repulsion) / (2 - 2 * a.beta)
    closeness = radius(a.inward * (x[y] - a.at)) * radius(lifted) / stage.h
    touched = (a.repulsion < 1) & (uniform_for(stage, y) > apply("bessel_survival", mu, closeness))
    return select(a.repelled, select(touched, 0, lifted), gap)


def uniform_for(stage: Stage, y: sp.Symbol) -> Node:
    """Coordinates on one driver share it, as they share that driver's path."""
    own = stage.dW[max(noise_rows(stage.sde)[y])]
    return stage.graph.apply("uniform_from", own, value=0)


def seen_by(scheme: Scheme, stage: Stage, carried: State) -> State:
    """The state at which coefficients are read."""
    return truncated(stage, carried) if scheme is EULER else carried


def _shares_noise(stage: Stage, z: sp.Symbol, y: sp.Symbol) -> bool:
    """Whether z has a driver of y, with a loading that vanishes as y's does at its end."""
    rows = noise_rows(stage.sde)
    return any(
        m in rows[y] and is_singular(loading, y, end.at)
        for m, loading in rows[z].items()
        for end in singular_ends(stage, y)
    )


def edge_step(scheme: Scheme, stage: Stage, carried: State, near: State, stuck: State) -> State:
    """An Euler step for the bounded coordinates, with a non-negative law for those in a layer.

    Coordinates that share their vanishing noise move with them, so that linear invariants such as
    S + I + R hold. The rest take the scheme's own step with these held still.
    """
    sde, graph, h, x = stage.sde, stage.graph, stage.h, seen_by(scheme, stage, carried)
    dB = correlated(stage, stage.dW)
    graph.section = "the step at a boundary"
    approaches = {y: _approach(stage, x, y) for y in near if singular_ends(stage, y)}
    sharers = {
        y: [z for z in sde.state if z == y or _shares_noise(stage, z, y)] for y in approaches
    }
    group = [z for z in sde.state if z in near or any(z in each for each in sharers.values())]
    middle = {
        **x,
        **{y: select(stuck[y], x[y], a.at + a.inward * a.midway) for y, a in approaches.items()},
    }
    loads = {y: _row(stage, stage.timed(middle, stage.t + 0.5 * h), y) for y in group}
    noise = {y: graph.total(c * dB[m] for m, c in loads[y].items()) for y in group}
    drift = ito_drift(sde)
    steady = {y: carried[y] + stage.at(x)(drift.get(y, sp.S.Zero)) * h for y in group}
    drawn, shared = {}, {}
    for y, a in approaches.items():
        variance = apply("at_least", covariance(stage, loads[y], loads[y]), 0)
        deviation = sqrt(variance * h)
        z = select(deviation > 0, a.inward * noise[y] / deviation, 0)
        slope = a.power * _raised(a.midway, a.power - 1)
        law = graph.apply("positive_law", a.mean, slope * deviation, z)
        drawn[y] = a.at + a.inward * _survivor(stage, x, y, a, _raised(law[0], 1 / a.power))
        # What the law adds to Euler's step, less the push of a reflection, is shared as noise is.
        added = select(
            a.power.equals(1), drawn[y] - steady[y] - noise[y], a.inward * (law[1] - z) * deviation
        )
        shift = select(near[y] & ~stuck[y] & (deviation > 0), added / variance, 0)
        shared[y] = a.power.equals(1) & (deviation > 0)
        for other in sharers[y]:  # to the rest, that law's rare jumps would be foreign
            noise[other] = noise[other] + covariance(stage, loads[other], loads[y]) * shift
    moved = {y: steady[y] + noise[y] for y in group}
    for y, a in approaches.items():  # elsewhere they differ only by what later laws have shared
        moved[y] = select(near[y] & (drawn[y].equals(a.at) | ~shared[y]), drawn[y], moved[y])
        moved[y] = select(near[y], clamp(moved[y], *stage.ends(y)), moved[y])
    if len(group) < len(sde.state):
        rest = stage.holding({y: x[y] for y in group})
        others = with_factors(scheme, rest, {y: carried[y] for y in carried if y not in moved})
        moved |= {y: others.state[y] for y in rest.sde.state}
    return moved
