"""Square-root factors whose Stratonovich drift would push them below zero.

Each factor takes a non-negative law with its exact mean and variance. Given that, the other
coordinates see the factor's mean over the step, and ∫√v dB from the factor's own equation.
"""

from dataclasses import dataclass

import sympy as sp

from ..program.graph import Node, apply, exp, override, select, sqrt
from ..program.translate import Translator
from ..schemes.correlation import correlated, covariance, noise_by
from ..schemes.flow import FieldPart, compose, drift_flow, flow_of
from ..schemes.scheme import Scheme, Stepped
from ..schemes.stage import LAYER, Stage, State
from ..structure.ends import SquareRootFactor
from ..symbolic.building import substituted
from ..symbolic.singularities import over_root
from ..symbolic.special import ExpDivided, Exprel
from ..symbolic.trees import symbols_in
from .cusps import across_cusps

_Z = sp.Dummy("z", real=True)


@dataclass(frozen=True)
class _FactorPath:
    end: Node
    mean: Node  # of v over the step
    root_integrals: dict[int, Node]  # ∫√v dB_m, by driver


def with_factors(scheme: Scheme, stage: Stage, x: State) -> Stepped:
    """The scheme's own step where it keeps every factor non-negative, else the factors' law."""
    graph, plain = stage.graph, scheme.step(stage, x)
    if not scheme.has_flows:
        return plain
    usual, factors = across_cusps(stage, x, plain.state), stage.structure.factors
    if not factors:
        return Stepped(usual, plain.flows)
    graph.section = "whether the factors need their own law"
    # Runge-Kutta on √v is poor near 0. An explicit `flows` asks for it all the same, but h_V is
    # infinite there.
    numeric = stage.flows in ("auto", "rk4h") and any(
        FieldPart.NOISE in flow.part and not flow.is_exact for flow in plain.flows
    )
    needed = []
    for factor in factors:
        times = (stage.t + share * stage.h for share in (0, 0.5, 1))
        values = [stage.at(stage.timed({}, t)) for t in times]
        needed += [_variance(stage, factor, value) > 4 * value(factor.level) for value in values]
        if numeric:  # √v moves by half of the factor's volatility
            reach = (LAYER / 2) ** 2 * _variance(stage, factor, values[-1]) * stage.h
            needed.append(x[factor.coordinate] < reach)
        needed.append(~(usual[factor.coordinate] >= 0))
    special = graph.any_of(sorted(dict.fromkeys(needed), key=lambda node: node.loop_level))
    return Stepped(override(special, _by_factor_laws(stage, x), usual), plain.flows, special)


def _variance(stage: Stage, factor: SquareRootFactor, value: Translator) -> Node:
    """ξ², in dv = … + ξ√v dZ."""
    loads = value.loads(factor.loads)
    return covariance(stage, loads, loads)


def _by_factor_laws(stage: Stage, x: State) -> State:
    dB = correlated(stage, stage.dW)
    paths = {f.coordinate: _factor_path(stage, f, x, dB) for f in stage.structure.factors}
    moved = {v: path.end for v, path in paths.items()}
    if len(paths) == len(stage.sde.state):
        return moved
    rest = stage.holding({v: path.mean for v, path in paths.items()})
    weights: dict[sp.Symbol, Node] = {}
    at_start = {v: sp.Symbol(f"{v.name} at the start", nonnegative=True) for v in paths}

    def term(m: int, loading: sp.Expr) -> sp.Expr:
        for v, path in paths.items():
            if (c := over_root(loading, v)) is not None and symbols_in(c).isdisjoint(paths):
                weight = sp.Symbol(f"root {v.name} dB[{m}] ", real=True)
                weights[weight] = path.root_integrals[m]
                return c * weight
        weights[weight := sp.Symbol(f"dB[{m}] ", real=True)] = dB[m]
        return substituted(loading, at_start) * weight  # Itô's rule: the factor must not look ahead

    noise = {
        y: sp.Add(*(term(m, loading) for m, loading in row.items()))
        for y, row in rest.structure.rows.items()
        if row
    }
    rest = rest.given({**weights, **{symbol: x[v] for v, symbol in at_start.items()}})
    half = drift_flow(rest).over(stage.h * 0.5)
    shock = flow_of(rest, "flow of the noise given the factors", noise).over(stage.graph.lift(1))
    others = compose(half, shock, half)({y: node for y, node in x.items() if y not in paths})
    return {**{y: others[y] for y in rest.sde.state}, **moved}


def _factor_path(stage: Stage, factor: SquareRootFactor, x: State, dB: list[Node]) -> _FactorPath:
    graph, h, v = stage.graph, stage.h, x[factor.coordinate]
    graph.section = "a square-root factor's exact mean and variance, and its law"
    value = stage.at(stage.timed({}, stage.t + 0.5 * h))
    level, z = value(factor.level), -value(factor.rate) * h
    first, second = map(stage.at({_Z: z}), (Exprel(_Z), ExpDivided(0, 0, _Z)))  # φ₁ and φ₂
    loads = value.loads(factor.loads)
    volatility = sqrt(apply("at_least", covariance(stage, loads, loads), 0))
    unit = {m: select(volatility > 0, c / volatility, 0) for m, c in loads.items()}
    dZ = noise_by(stage, unit, dB)
    expected = exp(z) * v + level * h * first
    spread = sqrt(
        apply("at_least", h * first * exp(z) * v + 0.5 * level * (h * first) * (h * first), 0)
    )
    law = graph.apply("positive_law", expected, volatility * spread, dZ * (1 / sqrt(h)))
    surprise = spread * law[1]  # (v' − E v') / ξ, which stays finite as ξ → 0
    # Regress ∫v dt on v', as for an Ornstein-Uhlenbeck bridge: the weight is tanh(κh/2)/κ.
    weight = first / (1 + exp(z))
    mean = apply("at_least", first * v + level * h * second + weight * volatility * surprise, 0)
    martingale = (1 - z * weight) * surprise  # ∫√v dZ = (Δv − level·h + κ∫v dt) / ξ
    integrals = {}
    for m, increment in enumerate(dB):
        rho = covariance(stage, {m: graph.lift(1)}, unit)
        integrals[m] = rho * martingale + sqrt(mean) * (increment - rho * dZ)
    law[0].label = factor.coordinate.name
    return _FactorPath(law[0], mean, integrals)
