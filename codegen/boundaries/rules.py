"""Absorbing and reflecting ends.

Where the coefficients are smooth through an end, the step runs as usual and is then reflected or
stopped by way of the Brownian bridge. Where they are not, flows and the Stratonovich drift
break down, so within a layer the step is built from the Itô coefficients alone.
"""

import sympy as sp

from ..program.graph import Node, apply, clamp, override, select, sqrt
from ..program.schedule import usual_cost
from ..schemes.scheme import Scheme, Stepped
from ..schemes.stage import LAYER, Stage, State
from ..structure.ends import End
from ..symbolic.singularities import value_at
from ..symbolic.trees import symbols_in
from .copula import Copula
from .edge import edge_step, gap_to, singular_ends, uniform_for, variance_of
from .poles import with_poles
from .touching import crossing_chance, first_touch_chance, highest_rise

_JOINED_SALT = 2**30  # clear of those of lone ends and barriers, which hash the same increment
_NEVER = 1e-9  # a chance of touching both ends that no sample would show
_WORTH_A_BRANCH = 60  # operations: a law's. Less is saved where other coordinates read that law


def with_boundaries(scheme: Scheme, stage: Stage, carried: State) -> Stepped:
    usual, sde, graph = with_poles(scheme, stage, carried), stage.sde, stage.graph
    x = scheme.seen(stage, carried)
    ruled, fed = stage.structure.ruled, stage.structure.fed_ends if scheme.has_flows else {}
    graph.section = "whether a path is near a boundary"
    near = {
        y: graph.any_of(_needs_law(stage, x, usual.state, y, end) for end in ends)
        for y, ends in ({y: singular_ends(stage, y) for y in ruled} | dict(fed)).items()
    }
    for y in ruled:
        if not singular_ends(stage, y):
            near[y] = _overshot(stage, x, usual.state, y)
    stuck = {y: _absorbed(stage, x, y) for y in near}
    felt = [stuck[y] for y in ruled if any(y in _reads(stage, z) for z in sde.state if z != y)]
    special = graph.any_of([*near.values(), *felt])
    state, used = dict(usual.state), special | usual.near_edge
    if not special.is_constant(False):
        if len(near) > 1:  # Euler's step, taken for another's sake, could carry these past an end
            for y, ends in fed.items():
                near[y] = near[y] | graph.all_of(_is_fed(stage, x, y, end) for end in ends)
        edge = edge_step(scheme, stage, carried, near, stuck)
        for y in ruled:
            edge = _unless_absorbed(edge, y, x[y], special, stuck[y])
        state = override(special, edge, state)
    graph.section = "the rule at the boundary"
    uniforms = _uniforms(stage, x)
    for y in ruled:
        if sde.boundary[y] == "absorb":
            state[y] = select(stuck[y], x[y], _stopped(stage, x, y, state[y], uniforms.get(y)))
            used = graph.lift(True)
        else:
            pushed = _pushed(stage, x, y, state[y])
            used = used | (pushed is not state[y])
            state[y] = _mirrored(stage, y, pushed)
    return Stepped(state, usual.flows, used)


def _unless_absorbed(edge: State, y: sp.Symbol, now: Node, special: Node, stuck: Node) -> State:
    """The edge step, with y's own law in a rare branch if that saves work.

    Absorbed paths take the edge step ever after, but y's own law can wait for others.
    """
    if stuck.is_constant(False):
        return edge
    lazy = {**edge, **override(special & ~stuck, edge, {y: now})}
    saved = usual_cost(list(edge.values())) - usual_cost(list(lazy.values()))
    return lazy if saved >= _WORTH_A_BRANCH else edge


def _needs_law(stage: Stage, x: State, moved: State, y: sp.Symbol, end: End) -> Node:
    """Whether y needs the law of this end in place of the scheme's step.

    It does in the end's layer, or if the flows have failed, by a rare increment or an overshooting
    drift. With σ ~ gap^β the noise is additive in gap / ((1 − β)σ), so β ≥ 1 has no layer.
    """
    sde, value, gap = stage.sde, stage.at(x), gap_to(stage, x[y], end)
    reach = LAYER * apply("at_least", 1 - value(end.power), 0)
    layer = gap * gap <= reach * reach * stage.h * variance_of(stage, x, y)
    # A Runge–Kutta stage may pass the end and return, leaving NaN only in those that read y.
    spoilt = (~moved[z].equals(moved[z]) for z in sde.state if z != y and y in _reads(stage, z))
    lost = ~(gap_to(stage, moved[y], end) >= 0) | stage.graph.any_of(spoilt)
    if y in sde.boundary:
        return layer | lost | _outrun(stage, x, moved, y, end)
    drift, inflow = stage.structure.drift_of(y), _inflow(stage, x, y, end)
    correction = end.inward * value(drift - stage.structure.stratonovich_drift.get(y, sp.S.Zero))
    return _is_fed(stage, x, y, end) & ((layer & ~(correction <= inflow)) | lost)


def _outrun(stage: Stage, x: State, moved: State, y: sp.Symbol, end: End) -> Node:
    """Whether half a step of the drift, at either end of the step, carries y past its end.

    A Runge–Kutta stage that does so gives NaN, except where a parameter makes the power whole, as
    β = 1 does in SABR. There the unstable step would stand, and multiply y by any factor.
    """
    graph, drift = stage.graph, stage.structure.stratonovich_drift.get(y, sp.S.Zero)
    if end.power.is_number:
        return graph.lift(False)
    passes = graph.any_of(
        gap_to(stage, at[y] + 0.5 * stage.h * stage.at(at)(drift), end) < 0
        for at in (x, {**x, **moved})
    )
    whole = stage.at({})(end.power) >= 1
    return override(whole, {y: select(passes, 1, 0)}, {y: graph.lift(0)})[y] > 0


def _inflow(stage: Stage, x: State, y: sp.Symbol, end: End) -> Node:
    return end.inward * stage.at(x)(value_at(stage.structure.drift_of(y), y, end.at))


def _is_fed(stage: Stage, x: State, y: sp.Symbol, end: End) -> Node:
    return (_inflow(stage, x, y, end) >= 0) & (stage.at(x)(end.power) >= 0.5)


def _overshot(stage: Stage, x: State, moved: State, y: sp.Symbol) -> Node:
    """Whether the flows ran past a regular end to where a coefficient, such as √y, is undefined."""
    drift = stage.structure.drift_of(y)
    if all(e.is_polynomial(y) for e in (drift, *stage.structure.rows[y].values())):
        return stage.graph.lift(False)
    reach = LAYER * sqrt(stage.h * variance_of(stage, x, y)) + stage.h * abs(stage.at(x)(drift))
    within = (gap_to(stage, x[y], end) <= reach for end in stage.structure.finite_ends(y))
    return ~moved[y].equals(moved[y]) & stage.graph.any_of(within)


def _reads(stage: Stage, y: sp.Symbol) -> frozenset[sp.Symbol]:
    drift = stage.structure.drift_of(y)
    return symbols_in(drift).union(*map(symbols_in, stage.structure.rows[y].values()))


def _absorbed(stage: Stage, x: State, y: sp.Symbol) -> Node:
    ends = stage.structure.finite_ends(y) if stage.sde.boundary.get(y) == "absorb" else ()
    return stage.graph.any_of(gap_to(stage, x[y], end) <= 0 for end in ends)


def _mirrored(stage: Stage, y: sp.Symbol, value: Node) -> Node:
    ends = stage.structure.finite_ends(y)
    if len(ends) == 1:
        return stage.at({})(ends[0].at) + ends[0].inward * abs(gap_to(stage, value, ends[0]))
    low, high = stage.ends(y)
    period = 2 * (high - low)
    folded = low + abs(value - low - period * apply("floor", (value - low) * (1 / period) + 0.5))
    return select(stage.inside(y, value), value, clamp(folded, low, high))


def _bridged_ends(stage: Stage, y: sp.Symbol) -> list[End]:
    return [end for end in stage.structure.finite_ends(y) if end.is_bridged]


def _bridge(stage: Stage, x: State, y: sp.Symbol, value: Node, end: End) -> tuple[Node, Node, Node]:
    """The gaps to the end before and after the step, and the variance of the path between."""
    middle = 0.5 * stage.at({})(end.at) + 0.25 * (x[y] + clamp(value, *stage.ends(y)))
    variance = variance_of(stage, stage.timed({**x, y: middle}, stage.t + 0.5 * stage.h), y)
    return gap_to(stage, x[y], end), gap_to(stage, value, end), variance * stage.h


def _uniforms(stage: Stage, x: State) -> State:
    """What decides whether each of several correlated coordinates touches its nearer end."""
    sde, copula, found = stage.sde, Copula(stage), {}
    for y in stage.structure.joined_ends:
        first, last = _bridged_ends(stage, y)[0], _bridged_ends(stage, y)[-1]
        nearer = gap_to(stage, x[y], first) <= gap_to(stage, x[y], last)
        outward = select(nearer, -first.inward, -last.inward)
        loads = {m: outward * c for m, c in stage.at(x).loads(stage.structure.rows[y]).items()}
        own = stage.graph.apply(
            "uniform_from", stage.dW[0], value=_JOINED_SALT + sde.state.index(y)
        )
        found[y] = copula.uniform(loads, own)
    return found


def _stopping_chances(stage: Stage, x: State, y: sp.Symbol, value: Node) -> dict[End, Node]:
    """For each end, the chance that it is the first that the step touches."""
    bridges = {end: _bridge(stage, x, y, value, end) for end in _bridged_ends(stage, y)}
    alone = {end: crossing_chance(*bridge) for end, bridge in bridges.items()}
    if len(bridges) < 2:
        return alone
    (low, high), (lower, upper) = stage.ends(y), bridges
    first = {
        end: first_touch_chance(before, after, high - low, variance)
        for end, (before, after, variance) in bridges.items()
    }
    both = {
        lower: select(value < low, 1 - first[upper], first[lower]),
        upper: select(value > high, 1 - first[lower], first[upper]),
    }
    is_free = (x[y] > low) & (x[y] < high)
    return override(is_free & (alone[lower] * alone[upper] > _NEVER), both, alone)


def _stopped(stage: Stage, x: State, y: sp.Symbol, value: Node, joined: Node | None) -> Node:
    result, chance = clamp(value, *stage.ends(y)), stage.graph.lift(0)
    for end, own in _stopping_chances(stage, x, y, value).items():
        uniform = uniform_for(stage, y) if joined is None else joined
        result = select(
            (uniform > chance) & (uniform <= chance + own), stage.at({})(end.at), result
        )
        chance = chance + own
    return select(value.equals(value), result, value) if _bridged_ends(stage, y) else result


def _pushed(stage: Stage, x: State, y: sp.Symbol, value: Node) -> Node:
    """Skorokhod's reflection: add the depth to which the bridge went past the end.

    A mirror would turn the drift round too, so it serves only where the drift vanishes.
    """
    drift, result = stage.structure.drift_of(y), value
    for end in _bridged_ends(stage, y):
        if value_at(drift, y, end.at) != 0:
            before, after, variance = _bridge(stage, x, y, value, end)
            depth = highest_rise(before - after, variance, uniform_for(stage, y)) - before
            result = result + end.inward * apply("at_least", depth, 0)
    return result
