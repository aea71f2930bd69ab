"""The gap to a payoff's barrier as an Itô process, which the controls of Dynkin's formula read."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import sympy as sp

from ..model.fields import along, combine, covariance_rate
from ..model.functionals import ExitTime, Functional, Survival, functionals_in
from ..model.sde import SDE
from ..program.graph import Node, apply, select
from ..runtime.kernels.dynkin import Gap
from ..steps.program import Program
from ..structure.drifts import ito_drift
from ..structure.ends import noise_rows
from ..symbolic.derivatives import derivative, multiply
from ..symbolic.tidy import common_factors
from ..symbolic.trees import size, symbols_in
from ..time_dependence.pieces import MIDSTEP
from ..time_dependence.singular_times import STEP
from .barriers import Barrier, barriers
from .bridge import Bridge
from .span import Span

_MOST_VARIABLES = 8  # in a gap or its factor: the covariances grow as their square
_LONGEST = 2000  # nodes of a variance, which is differentiated twice


def with_gap_process(program: Program, payoffs: Sequence[sp.Expr]) -> Program:
    """Add the runtime's `Gap`, if the payoffs have one barrier and Itô's formula holds for it."""
    stage, graph = program.step.stage, program.valid.graph
    sde = stage.sde
    if not (sides := _sides(sde, payoffs)):
        return program
    height, level = sides[0].height, sides[0].level
    in_logs = _is_lognormal_like(sde, height) and all(_keeps_sign(sde, b.level) for b in sides)
    gap = sp.log(level) - sp.log(height) if in_logs else level - height
    if size(variance := _covariance(sde, gap, gap)) > _LONGEST:
        return program
    scale, factor = _scale_and_factor(sde, variance, set(sde.state) & symbols_in(gap))
    factor_drift, sign = _drift(sde, factor), sp.sign(height) if in_logs else 1

    graph.section = "the gap to the barrier"
    state = dict(stage.timed(dict(zip(sde.state, program.state, strict=True)), stage.t))
    instant = stage.given({MIDSTEP: stage.t, STEP: graph.lift(0)})
    value, span = instant.at(state), Span(instant, state, state, [], dict(program.growths))

    def gap_to(barrier: Barrier) -> Node:
        now = value(barrier.height)
        bridge = Bridge(now, now, graph.lift(0), in_logs, (span.growth_of(now),) * 2)
        return bridge.gaps([value(barrier.level)] * 2)[0]

    reversion = value(_reversion(sde, factor, factor_drift))
    nodes = Gap(
        gap=gap_to(sides[0]),
        width=graph.total(map(gap_to, sides)) if len(sides) == 2 else graph.lift(0),
        alive=program.pricing.alive[0],
        factor=value(factor),
        scale=value(scale),
        reversion=select(apply("finite", reversion), reversion, 0),
        drift=value(sign * _drift(sde, gap)),
        variance=value(variance),
        factor_drift=value(factor_drift),
        covariance=value(sign * _covariance(sde, gap, factor)),
        factor_variance=value(_covariance(sde, factor, factor)),
    )
    return replace(program, indicators={**program.indicators, "barrier_gap": nodes})


def _sides(sde: SDE, payoffs: Sequence[sp.Expr]) -> list[Barrier]:
    """The payoffs' one barrier, or two fixed ones on either side of one height. Otherwise none."""
    watched = [f for f in functionals_in(payoffs) if isinstance(f, Survival | ExitTime)]
    if len(watched) != 1 or isinstance(watched[0], ExitTime):
        return []
    if (condition := watched[0].argument).has(Functional):
        return []
    sides = barriers(condition, frozenset(sde.state))
    is_corridor = (
        len(sides) == 2
        and sides[0].height == -sides[1].height
        and sde.time not in symbols_in(condition)
    )
    is_smooth = all(_obeys_ito(sde, side.level - side.height) for side in sides)
    return sides if is_smooth and (len(sides) == 1 or is_corridor) else []


def _obeys_ito(sde: SDE, f: sp.Expr) -> bool:
    """Whether f is smooth, and reads only variables that no boundary rule or event moves."""
    read = symbols_in(f) & {*sde.state, sde.time}
    moved = {*sde.boundary, *(x for event in sde.events for x, _ in event.changes)}

    def is_smooth(e: sp.Basic) -> bool:
        if e.is_Symbol or symbols_in(e).isdisjoint(read):
            return True
        is_power = e.is_Pow and e.exp.is_Integer and e.exp > 0
        is_entire = e.is_Add or e.is_Mul or is_power or isinstance(e, sp.exp | sp.sin | sp.cos)
        return bool(is_entire) and all(map(is_smooth, e.args))

    return len(read) <= _MOST_VARIABLES and read.isdisjoint(moved) and is_smooth(f)


def _is_lognormal_like(sde: SDE, height: sp.Expr) -> bool:
    """Whether it is ± a variable that is a factor of its own drift and noise."""
    x = height.as_coeff_Mul()[1]
    if x not in sde.state or height not in (x, -x) or not (loads := noise_rows(sde)[x]):
        return False
    terms = [*loads.values(), common_factors(ito_drift(sde).get(x, x))]
    return all(x in sp.Mul.make_args(term) for term in terms)


def _keeps_sign(sde: SDE, level: sp.Expr) -> bool:
    return sde.time is None or bool(level.as_independent(sde.time, as_Add=False)[1].is_positive)


def _scale_and_factor(sde: SDE, variance: sp.Expr, own: set[sp.Symbol]) -> tuple[sp.Expr, sp.Expr]:
    """The variance as a product, whose second part is a smooth function of other variables."""
    others = set(sde.state) - own
    scale, factor = common_factors(variance).as_independent(*others, as_Add=False)
    is_factor = symbols_in(factor).isdisjoint({*own, sde.time}) and _obeys_ito(sde, factor)
    return (scale, factor) if others and is_factor else (variance, sp.S.One)


def _reversion(sde: SDE, factor: sp.Expr, drift: sp.Expr) -> sp.Expr:
    """How fast the factor's drift falls as it rises, along its own gradient."""
    gradient = {x: derivative(factor, x) for x in sde.state if x in symbols_in(factor)}
    return -along(gradient, drift) / along(gradient, factor) if gradient else sp.S.Zero


def _loads(sde: SDE, f: sp.Expr) -> Mapping[int, sp.Expr]:
    rows = noise_rows(sde)
    terms = ((derivative(f, x), rows[x]) for x in sde.state if x in symbols_in(f))
    return combine(terms, range(len(sde.drivers)))


def _covariance(sde: SDE, f: sp.Expr, g: sp.Expr) -> sp.Expr:
    return covariance_rate(_loads(sde, f), _loads(sde, g), sde.correlation.todok())


def _drift(sde: SDE, f: sp.Expr) -> sp.Expr:
    """(∂/∂t + L) f, where L is the generator."""
    read = [x for x in sde.state if x in symbols_in(f)]
    speeds = {x: common_factors(ito_drift(sde).get(x, sp.S.Zero)) for x in read}
    bends = (multiply(sp.S.Half, _covariance(sde, x, derivative(f, x))) for x in read)
    return sp.Add(along({**speeds, sde.time: sp.S.One}, f), *bends)
