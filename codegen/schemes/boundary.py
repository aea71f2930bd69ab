"""Absorbing and reflecting ends.

Where the coefficients are smooth through an end, the step runs as usual and is then reflected or
stopped by way of the Brownian bridge. Where they are not, flows and the Stratonovich drift
break down, so within a layer the step is built from the Itô coefficients alone.
"""

from dataclasses import dataclass

import sympy as sp

from ..analysis.boundaries import End, bounded, finite_ends, is_singular, noise_rows
from ..analysis.calculus import ito_drift
from ..model.fields import symbols_in
from ..program.graph import Node, apply, clamp, exp, override, select, sqrt
from .correlation import correlated, covariance
from .square_root import with_factors
from .stage import Scheme, Stage, State, Stepped

_LAYER = 5  # in standard deviations of the coordinate in which the noise is additive


def with_boundaries(scheme: Scheme, stage: Stage, x: State) -> Stepped:
    usual, sde, graph = with_factors(scheme, stage, x), stage.sde, stage.graph
    ruled = bounded(sde)
    if not ruled:
        return usual
    graph.section = "whether a path is near a boundary"
    near = {y: graph.any_of(_in_layer(stage, x, y, e) for e in _singular(stage, y)) for y in ruled}
    for y in ruled:  # or the flows have failed, by a rare increment or a drift that overshoots
        lost = [~(_gap(stage, usual.state[y], end) >= 0) for end in _singular(stage, y)]
        near[y] = graph.any_of([near[y], *lost])
    stuck = {y: _absorbed(stage, x, y) for y in ruled}
    felt = [stuck[y] for y in ruled if any(y in _reads(stage, z) for z in sde.state if z != y)]
    special = graph.any_of([*near.values(), *felt])
    state, used = dict(usual.state), usual.near_edge | special
    if not special.is_constant(False):
        inner = _edge_step(scheme, stage, x, near, stuck)
        state = override(special, inner, state)
    for y in ruled:
        graph.section = "the rule at the boundary"
        if sde.boundary[y] == "absorb":
            state[y] = select(stuck[y], x[y], _stopped(stage, x, y, state[y]))
            used = graph.lift(True)
        else:
            pushed = _pushed(stage, x, y, state[y])
            used = used | (pushed is not state[y])
            state[y] = _mirrored(stage, y, pushed)
    return Stepped(state, used)


def _singular(stage: Stage, y: sp.Symbol) -> list[End]:
    return [end for end in finite_ends(stage.sde, y) if end.singular]


def _gap(stage: Stage, value: Node, end: End) -> Node:
    return end.inward * (value - stage.at({})(end.at))


def _reads(stage: Stage, y: sp.Symbol) -> frozenset[sp.Symbol]:
    drift = ito_drift(stage.sde).get(y, sp.S.Zero)
    return symbols_in(drift).union(*map(symbols_in, noise_rows(stage.sde)[y].values()))


def _row(stage: Stage, x: State, y: sp.Symbol) -> dict[int, Node]:
    value = stage.at(x)
    return {m: value(loading) for m, loading in noise_rows(stage.sde)[y].items()}


def _variance(stage: Stage, x: State, y: sp.Symbol) -> Node:
    row = _row(stage, x, y)
    return covariance(stage, row, row)


def _absorbed(stage: Stage, x: State, y: sp.Symbol) -> Node:
    ends = finite_ends(stage.sde, y) if stage.sde.boundary[y] == "absorb" else ()
    return stage.graph.any_of(_gap(stage, x[y], end) <= 0 for end in ends)


def _in_layer(stage: Stage, x: State, y: sp.Symbol, end: End) -> Node:
    """With σ ~ gap^β the noise is additive in gap / ((1 − β)σ), so β ≥ 1 has no layer."""
    reach = _LAYER * apply("at_least", 1 - stage.at({})(end.power), 0)
    gap = _gap(stage, x[y], end)
    return gap * gap <= reach * reach * stage.h * _variance(stage, x, y)


def _mirrored(stage: Stage, y: sp.Symbol, value: Node) -> Node:
    ends = finite_ends(stage.sde, y)
    if len(ends) == 1:
        return stage.at({})(ends[0].at) + ends[0].inward * abs(_gap(stage, value, ends[0]))
    low, high = stage.ends(y)
    period = 2 * (high - low)
    folded = low + abs(value - low - period * apply("floor", (value - low) * (1 / period) + 0.5))
    return select(stage.inside(y, value), value, clamp(folded, low, high))


def _bridged_ends(stage: Stage, y: sp.Symbol) -> list[End]:
    return [end for end in finite_ends(stage.sde, y) if not end.singular and end.power == 0]


def _bridge(stage: Stage, x: State, y: sp.Symbol, value: Node, end: End) -> tuple[Node, Node, Node]:
    """The gaps to the end before and after the step, and the variance of the path between."""
    middle = 0.5 * stage.at({})(end.at) + 0.25 * (x[y] + clamp(value, *stage.ends(y)))
    variance = _variance(stage, stage.timed({**x, y: middle}, stage.t + 0.5 * stage.h), y)
    return _gap(stage, x[y], end), _gap(stage, value, end), variance * stage.h


def _uniform(stage: Stage, y: sp.Symbol) -> Node:
    own = stage.dW[max(noise_rows(stage.sde)[y])]
    return stage.graph.apply("uniform_from", own, value=stage.sde.state.index(y))


def _stopped(stage: Stage, x: State, y: sp.Symbol, value: Node) -> Node:
    result, chance = clamp(value, *stage.ends(y)), stage.graph.lift(0)
    for end in _bridged_ends(stage, y):
        own, uniform = crossing_chance(*_bridge(stage, x, y, value, end)), _uniform(stage, y)
        result = select(
            (uniform > chance) & (uniform <= chance + own), stage.at({})(end.at), result
        )
        chance = chance + own
    return result


def _pushed(stage: Stage, x: State, y: sp.Symbol, value: Node) -> Node:
    """Skorokhod's reflection: add the depth to which the bridge went past the end.

    A mirror would turn the drift round too, so it serves only where the drift vanishes.
    """
    drift, result = ito_drift(stage.sde).get(y, sp.S.Zero), value
    for end in _bridged_ends(stage, y):
        if drift.xreplace({y: end.at}) != 0:
            before, after, variance = _bridge(stage, x, y, value, end)
            rise, draw = after - before, apply("log", _uniform(stage, y))
            depth = 0.5 * (sqrt(rise * rise - 2 * variance * draw) - before - after)
            result = result + end.inward * apply("at_least", depth, 0)
    return result


def crossing_chance(before: Node, after: Node, variance: Node) -> Node:
    """That a Brownian bridge between these heights above a level touches it."""
    return select((before > 0) & (after > 0), exp(-2 * before * after / variance), 1)


@dataclass(frozen=True)
class _Approach:
    """A coordinate near its nearer singular end, through y = gap^power."""

    at: Node
    inward: Node
    power: Node
    mean: Node  # of y after the step
    midway: Node  # the gap at which the noise is read


def _raised(x: Node, power: Node) -> Node:
    return (
        x
        if power.is_constant(1)
        else x.graph.lift(1)
        if power.is_constant(0)
        else apply("power", x, power)
    )


def _approach(stage: Stage, x: State, y: sp.Symbol) -> _Approach:
    """At a reflecting end with β < ½, gap^(2 − 2β) is the square-root process; else the gap."""
    graph, value = stage.graph, stage.at({})
    first, last = _singular(stage, y)[0], _singular(stage, y)[-1]
    nearer = _gap(stage, x[y], first) <= _gap(stage, x[y], last)
    at = select(nearer, value(first.at), value(last.at))
    inward = select(nearer, first.inward, last.inward)
    power = graph.lift(1)
    if stage.sde.boundary[y] == "reflect":
        power = select(nearer, *(value(sp.Max(1, 2 - 2 * end.power)) for end in (first, last)))
    # A hair inside the end, where a drift such as x log x or Σ/x^(2β) has its limit.
    x = {**x, y: at + inward * apply("larger", inward * (x[y] - at), 1e-15 * abs(at) + 1e-100)}
    gap, drift = inward * (x[y] - at), ito_drift(stage.sde).get(y, sp.S.Zero)
    curvature = 0.5 * (power - 1) * _variance(stage, x, y) / gap
    start = _raised(gap, power)
    change = power * _raised(gap, power - 1) * (inward * stage.at(x)(drift) + curvature) * stage.h
    mean = apply("at_least", start + change, 0)
    return _Approach(at, inward, power, mean, _raised(0.5 * (start + mean), 1 / power))


def _edge_step(scheme: Scheme, stage: Stage, x: State, near: State, stuck: State) -> State:
    """An Euler step for the bounded coordinates, with a non-negative law for those in a layer.

    Coordinates that share their vanishing noise move with them, so that linear invariants such as
    S + I + R hold. The rest take the scheme's own step with these held still.
    """
    sde, graph, h, rows = stage.sde, stage.graph, stage.h, noise_rows(stage.sde)
    dB = correlated(stage, stage.dW)
    graph.section = "the step at a boundary"
    approaches = {y: _approach(stage, x, y) for y in near if _singular(stage, y)}
    group = [
        z
        for z in sde.state
        if z in near
        or any(
            m in rows[y] and is_singular(loading, y, end.at)
            for m, loading in rows[z].items()
            for y in approaches
            for end in _singular(stage, y)
        )
    ]
    middle = {
        **x,
        **{y: select(stuck[y], x[y], a.at + a.inward * a.midway) for y, a in approaches.items()},
    }
    loads = {y: _row(stage, stage.timed(middle, stage.t + 0.5 * h), y) for y in group}
    noise = {y: graph.total(c * dB[m] for m, c in loads[y].items()) for y in group}
    drift = ito_drift(sde)
    steady = {y: x[y] + stage.at(x)(drift.get(y, sp.S.Zero)) * h for y in group}
    drawn, shared = {}, {}
    for y, a in approaches.items():
        variance = apply("at_least", covariance(stage, loads[y], loads[y]), 0)
        deviation = sqrt(variance * h)
        z = select(deviation > 0, a.inward * noise[y] / deviation, 0)
        slope = a.power * _raised(a.midway, a.power - 1)
        law = graph.apply("positive_law", a.mean, slope * deviation, z)
        drawn[y] = a.at + a.inward * _raised(law[0], 1 / a.power)
        # What the law adds to Euler's step, less the push of a reflection, is shared as noise is.
        added = select(
            a.power.equals(1), drawn[y] - steady[y] - noise[y], a.inward * (law[1] - z) * deviation
        )
        shift = select(near[y] & ~stuck[y] & (deviation > 0), added / variance, 0)
        shared[y] = a.power.equals(1) & (deviation > 0)
        for other in group:
            noise[other] = noise[other] + covariance(stage, loads[other], loads[y]) * shift
    moved = {y: steady[y] + noise[y] for y in group}
    for y, a in approaches.items():  # elsewhere they differ only by what later laws have shared
        moved[y] = select(near[y] & (drawn[y].equals(a.at) | ~shared[y]), drawn[y], moved[y])
    if len(group) < len(sde.state):
        rest = stage.holding({y: x[y] for y in group})
        others = with_factors(scheme, rest, {y: node for y, node in x.items() if y not in moved})
        moved |= {y: others.state[y] for y in rest.sde.state}
    return moved
