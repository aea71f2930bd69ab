"""The split scheme: the linear part and its additive noise exactly, and the rest around them.

    x' = rest(h/2) ∘ [linear(h), noise] ∘ rest(h/2)

It has weak order 2, and is exact for a linear model. In a second-order equation the rest is split
again, into the forces B and the motion A. With friction and noise as O, that is the BAOAB of
Leimkuhler and Matthews. Other noise takes NV's flows, before or after the linear part as η says.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from ..model.fields import Field
from ..program.graph import Node, largest, sqrt
from ..runtime.solver.description import StepNoise
from ..structure.splitting import FOLLOWING, HOLDING, Splitting
from ..structure.structure import Structure
from .brownian import brownian_flows
from .flow import FieldPart, compose, either_order, flow_of
from .integrators import RK2
from .nv import NV
from .scheme import Accuracy, Scheme, Stepped
from .stage import Stage, State
from .transition import is_exact, linear_flow

_FOLLOWED = 0.5  # rate × step, up to which NV's flows follow a factor
_EXPLODING = 4  # frequency × step: twice the limit of stability, at which a step gains 14 times


def step(stage: Stage, x: State) -> Stepped:
    structure, half = stage.structure, 0.5 * stage.h
    parts = structure.splitting
    rest = _rest_of_drift(structure, parts)
    shears = {
        "flow of the forces": {y: b for y, b in rest.items() if y in parts.momenta},
        "flow of the other drift": {y: b for y, b in rest.items() if y not in parts.momenta},
    }
    part = FieldPart.DRIFT | FieldPart.TIMELESS
    drifts = [flow_of(stage, name, field, part, RK2) for name, field in shears.items()]
    halves, noise = [flow.over(half) for flow in drifts], brownian_flows(stage, parts.matrix)
    linear, others = partial(linear_flow, stage, parts), noise.over(stage.dW)
    if parts.read_by_noise:
        middle = either_order(stage.forward, [linear, *others])
    else:
        flows = either_order(stage.forward, others) if _is_ordered(structure) else compose(*others)
        middle = compose(partial(stage.timed, t=stage.t + half), flows, linear)
    return Stepped(compose(*halves, middle, *reversed(halves))(x), [*drifts, *noise.flows])


def _rest_of_drift(structure: Structure, parts: Splitting) -> Field:
    """The Stratonovich drift less the linear part, whose additive noise needs no correction."""
    whole = {y: b for y, b in structure.stratonovich_drift.items() if y not in parts.matrix}
    found = whole | {y: b for y, b in parts.rest.items() if y in parts.matrix}
    return {y: found[y] for y in structure.sde.state if y in found}


def _is_ordered(structure: Structure) -> bool:
    """Whether η must pick the order of the noise's flows."""
    return bool(structure.splitting.read_by_noise) or not structure.noise_commutes


def _steps_apart(structure: Structure) -> bool:
    """Whether the factors are stepped beside the rest of the model, and not between its halves.

    Under leverage no splitting has the right limit. A boundary law replaces a whole step.
    """
    parts = structure.splitting
    has_fast = any(parts.matrix[y] for y in parts.factors)
    return parts.has_leverage or (has_fast and structure.has_laws)


def _outruns_factors(stage: Stage) -> Node:
    """Whether the step is too long to follow some factor. The rates are free of units."""
    parts, value = (
        stage.structure.linear_factors,
        stage.at(stage.timed({}, stage.t + 0.5 * stage.h)),
    )
    rates = (
        stage.graph.total(
            abs(value(a)) if y == z else sqrt(abs(value(a) * value(parts.matrix[z][y])))
            for z, a in row.items()
            if y in parts.matrix[z]
        )
        for y, row in parts.matrix.items()
    )
    return largest(rates) * abs(stage.h) > _FOLLOWED


def _is_stable(stage: Stage, x: State) -> Node:
    """Whether no mass has been thrown to where its force is far too stiff for the step.

    The shears have closed forms, so nothing else would show that before the path overflows.
    """
    structure, value = stage.structure, stage.at(x)
    jacobian, rows = structure.jacobian, structure.rows
    squares = (
        -value(force) * value(jacobian[q][p])
        for p in structure.splitting.momenta
        for q, force in jacobian[p].items()
        if not rows[q] and p in jacobian[q]
    )
    return ~stage.graph.any_of(each * (stage.h * stage.h) > _EXPLODING**2 for each in squares)


def _advice(structure: Structure) -> str:
    return "BAOAB is unstable where a force makes a frequency times the step pass 2"


def _for_model(holds: Callable[[Stage], Node], weak: float, structure: Structure) -> Scheme:
    """The scheme for this model. With nothing to split, it is NV."""
    apart, drivers = _steps_apart(structure), len(structure.columns)
    parts = structure.linear_factors if apart else structure.splitting
    named = replace(NV, name="split", title="split")
    if not (parts.has_rates or parts.momenta):
        return named
    scheme = replace(named, adapts=False, accuracy=Accuracy(weak=2, commuting=1))
    signs = not structure.noise_commutes if apart else _is_ordered(structure)
    noise = StepNoise(drivers, signs=signs, hashed=parts.needs_more_noise)
    drift = structure.ito_drift if apart else structure.stratonovich_drift
    rated = {y: b for y, b in drift.items() if y not in parts.free_factors}
    scheme = replace(scheme, noise=lambda _: noise, rated_drift=rated)
    if not apart:
        if parts.momenta and not structure.has_laws:
            scheme = replace(scheme, is_sound=_is_stable, advice=_advice)
        weak = math.inf if parts.is_linear and is_exact(parts) else 2
        strong = 0.5 if parts.read_by_noise else 1
        return replace(scheme, step=step, accuracy=Accuracy(weak, commuting=strong))

    def factors(stage: Stage, x: State) -> State:
        return {y: node for y, node in linear_flow(stage, parts, x).items() if y in parts.matrix}

    if not parts.rest_reads_factors:
        return replace(scheme, exact_factors=factors, holds_factors=_always(True))
    accuracy = scheme.accuracy if weak == 2 else Accuracy(weak)
    return replace(scheme, exact_factors=factors, holds_factors=holds, accuracy=accuracy)


def _always(holds: bool) -> Callable[[Stage], Node]:
    return lambda stage: stage.graph.lift(holds)


SPLIT = Scheme(
    "split", "split", step, Accuracy(weak=2), for_model=partial(_for_model, _outruns_factors, 2)
)

ON_ALL_GRIDS = {
    FOLLOWING: replace(SPLIT, for_model=partial(_for_model, _always(False), 2)),
    HOLDING: replace(SPLIT, for_model=partial(_for_model, _always(True), 1)),
}
"""The estimators compare grids, so they must have one formula on all of them."""
