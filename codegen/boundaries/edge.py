"""The step next to a singular end, built from the Itô coefficients alone."""

from dataclasses import dataclass

import sympy as sp

from ..program.graph import Node, apply, clamp, exp, override, select, sqrt
from ..schemes.correlation import correlated, covariance, noise_by
from ..schemes.scheme import Scheme
from ..schemes.stage import Stage, State
from ..structure.ends import End
from ..symbolic.singularities import is_singular
from .poles import with_poles

_PROBE = 1e-8  # of an end's size: near enough for a limit, and clear of the rounding of, say, π
_FAINT = 1e-4  # a repulsion below this is what is left at the probe of one that tends to 0


def singular_ends(stage: Stage, y: sp.Symbol) -> list[End]:
    return [end for end in stage.structure.finite_ends(y) if end.singular]


def gap_to(stage: Stage, value: Node, end: End) -> Node:
    return end.inward * (value - stage.at({})(end.at))


def variance_of(stage: Stage, x: State, y: sp.Symbol) -> Node:
    row = stage.at(x).loads(stage.structure.rows[y])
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
    repelled: Node  # from an absorbing end, or drawn to it as a Bessel process is
    repulsion: Node  # 2·gap·drift / variance, at that end


def _raised(x: Node, power: Node) -> Node:
    if power.is_constant(0):
        return x.graph.lift(1)
    return x if power.is_constant(1) else apply("power", x, power)


def _approach(stage: Stage, x: State, y: sp.Symbol) -> _Approach:
    """How y approaches its nearer singular end in this step.

    With σ ~ gap^β, gap^(2 − 2β) is a square-root process. For β < ½ its law is the one to use if
    paths come back from the end. If they only stop there, the gap's own keeps it a martingale.
    """
    graph, value = stage.graph, stage.at({})
    first, last = singular_ends(stage, y)[0], singular_ends(stage, y)[-1]
    nearer = gap_to(stage, x[y], first) <= gap_to(stage, x[y], last)
    at, beta = (
        select(nearer, value(getattr(first, k)), value(getattr(last, k))) for k in ("at", "power")
    )
    inward, hair = select(nearer, first.inward, last.inward), 1e-15 * abs(at) + 1e-100
    drift, rule = stage.structure.drift_of(y), stage.sde.boundary.get(y)
    repulsion = graph.lift(0)
    if rule == "absorb" and any(stage.structure.may_repel(y, end) for end in (first, last)):
        beside = at + inward * (hair + _PROBE * abs(at))
        probe = stage.timed({**x, y: beside}, stage.t + 0.5 * stage.h)
        repulsion = 2 * (beside - at) * stage.at(probe)(drift) / variance_of(stage, probe, y)
    repelled = repulsion > _FAINT
    if all(stage.structure.is_bessel_like(y, end) for end in (first, last)):  # even if it attracts
        repelled = abs(repulsion) > _FAINT
    power = select(repelled | (rule == "reflect"), select(beta < 0.5, 2 - 2 * beta, 1), 1)
    if rule == "reflect" and all(_leaves_as_bessel(stage, y, end) for end in (first, last)):
        power = select(beta < 1, 2 - 2 * beta, 1)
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


def _leaves_as_bessel(stage: Stage, y: sp.Symbol, end: End) -> bool:
    """Whether y leaves this end as a power of a Bessel process does.

    For β > ½ such a drift is 0 on the end, so by the gap's own law a path would stay there.
    """
    return stage.structure.may_repel(y, end) and stage.structure.is_bessel_like(y, end)


def _survivor(stage: Stage, x: State, y: sp.Symbol, a: _Approach, gap: Node, z: Node) -> Node:
    """The gap after the step, given the one from the moments, if an absorbing end repels.

    Moments cannot tell a path that touched the end from one that came near. With a repulsion of 1
    or more none touches it, and below that the Bessel law decides.
    """
    if a.repelled.is_constant(False):
        return gap
    gap = select(a.repelled, apply("larger", gap, a.hair), gap)
    reachable = a.repelled & (a.repulsion < 1 - _PROBE) & (a.beta < 1)
    return override(reachable, {y: _bessel_gap(stage, x, y, a, z)}, {y: gap})[y]


def _bessel_gap(stage: Stage, x: State, y: sp.Symbol, a: _Approach, z: Node) -> Node:
    """The exact step of a power of a Bessel process, between two halves of the remaining drift.

    That drift scales the gap and does not shift it, so it neither stops a path nor saves one.
    """
    x, power = stage.timed(x, stage.t + 0.5 * stage.h), 2 - 2 * a.beta

    def at_gap(gap: Node) -> State:
        return {**x, y: a.at + a.inward * apply("larger", gap, a.hair)}

    def drifted(gap: Node) -> Node:
        there = at_gap(gap)
        read = a.inward * (there[y] - a.at)
        drift = a.inward * stage.at(there)(stage.structure.ito_drift[y])
        rest = drift - 0.5 * a.repulsion * variance_of(stage, there, y) / read
        growth = 0.5 * stage.h * rest / read  # past ±1 it is rounding, or the step is too long
        return gap * exp(clamp(growth, stage.graph.lift(-1), stage.graph.lift(1)))

    start = drifted(apply("larger", a.inward * (x[y] - a.at), a.hair))
    clock = 0.25 * power * power * variance_of(stage, at_gap(start), y) * stage.h
    square = start * start / clock
    index = select(a.repulsion < 1, (1 - a.repulsion) / power, 1)
    after = apply("absorbed_bessel", index, square, z, _own_increment(stage, y))
    return select(after.equals(0), 0, drifted(start * _raised(after / square, 1 / power)))


def _own_increment(stage: Stage, y: sp.Symbol) -> Node:
    return stage.dW[max(stage.structure.rows[y])]


def uniform_for(stage: Stage, y: sp.Symbol) -> Node:
    """The uniform that y's boundary law draws from.

    Coordinates on one driver share it, as they share that driver's path.
    """
    return stage.graph.apply("uniform_from", _own_increment(stage, y), value=0)


def _shares_noise(stage: Stage, z: sp.Symbol, y: sp.Symbol) -> bool:
    """Whether z has a driver of y, with a loading that vanishes as y's does at its end."""
    rows = stage.structure.rows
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
    sde, graph, h, x = stage.sde, stage.graph, stage.h, scheme.seen(stage, carried)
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
    midway = stage.timed(middle, stage.t + 0.5 * h)
    loads = {y: stage.at(midway).loads(stage.structure.rows[y]) for y in group}
    noise = {y: noise_by(stage, loads[y], dB) for y in group}
    drift = stage.structure.ito_drift
    steady = {y: carried[y] + stage.at(x)(drift.get(y, sp.S.Zero)) * h for y in group}
    drawn, shared = {}, {}
    for y, a in approaches.items():
        variance = apply("at_least", covariance(stage, loads[y], loads[y]), 0)
        deviation = sqrt(variance * h)
        z = select(deviation > 0, a.inward * noise[y] / deviation, 0)
        slope = a.power * _raised(a.midway, a.power - 1)
        law = graph.apply("positive_law", a.mean, slope * deviation, z)
        drawn[y] = a.at + a.inward * _survivor(stage, x, y, a, _raised(law[0], 1 / a.power), z)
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
        others = with_poles(scheme, rest, {y: carried[y] for y in carried if y not in moved})
        moved |= {y: others.state[y] for y in rest.sde.state}
    return moved
