"""The gap to a payoff's barrier as an Itô process, which the controls of Dynkin's formula read."""

from collections.abc import Sequence
from dataclasses import replace

import sympy as sp

from ..model.fields import along
from ..model.functionals import ExitTime, Functional, Survival, functionals_in
from ..model.sde import SDE
from ..program.graph import Node, apply, select
from ..runtime.kernels.dynkin import BarrierGap
from ..steps.program import Program
from ..structure.generator import Generator
from ..structure.structure import Structure
from ..symbolic.derivatives import derivative
from ..symbolic.tidy import common_factors
from ..symbolic.trees import size, symbols_in
from ..time_dependence.pieces import MIDSTEP
from ..time_dependence.singular_times import STEP
from .barriers import Barrier, barriers
from .bridge import Bridge
from .span import Span

_LONGEST = 2000  # nodes of a variance, which is differentiated twice


def with_gap_process(program: Program, payoffs: Sequence[sp.Expr]) -> Program:
    """Add the runtime's `BarrierGap`, if the payoffs have one barrier that obeys Itô's formula."""
    stage, graph = program.step.stage, program.valid.graph
    sde, generator = stage.sde, Generator(stage.sde)
    if program.step.held or not (sides := _sides(sde, payoffs)):  # held factors outrun the steps
        return program
    height, level = sides[0].height, sides[0].level
    in_logs = _is_lognormal_like(stage.structure, height) and all(
        _keeps_sign(sde, b.level) for b in sides
    )
    gap = sp.log(level) - sp.log(height) if in_logs else level - height
    if size(variance := generator.covariance(gap, gap)) > _LONGEST:
        return program
    scale, factor = _scale_and_factor(sde, variance, set(sde.state) & symbols_in(gap))
    factor_drift, sign = generator.drift(factor), sp.sign(height) if in_logs else 1

    graph.section = "the gap to the barrier"
    state = dict(stage.timed(dict(zip(sde.state, program.state, strict=True)), stage.t))
    instant = stage.given({MIDSTEP: stage.t, STEP: graph.lift(0)})
    value, span = instant.at(state), Span(instant, state, state, [], dict(program.growths))

    def gap_to(barrier: Barrier) -> Node:
        now = value(barrier.height)
        bridge = Bridge(now, now, graph.lift(0), in_logs, (span.growth_of(now),) * 2)
        return bridge.gaps([value(barrier.level)] * 2)[0]

    reversion = value(_reversion(sde, factor, factor_drift))
    nodes = BarrierGap(
        gap=gap_to(sides[0]),
        width=graph.total(map(gap_to, sides)) if len(sides) == 2 else graph.lift(0),
        alive=program.pricing.alive[0],
        factor=value(factor),
        scale=value(scale),
        reversion=select(apply("finite", reversion), reversion, 0),
        drift=value(sign * generator.drift(gap)),
        variance=value(variance),
        factor_drift=value(factor_drift),
        covariance=value(sign * generator.covariance(gap, factor)),
        factor_variance=value(generator.covariance(factor, factor)),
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
    is_smooth = all(Generator(sde).applies_to(side.level - side.height) for side in sides)
    return sides if is_smooth and (len(sides) == 1 or is_corridor) else []


def _is_lognormal_like(structure: Structure, height: sp.Expr) -> bool:
    """Whether it is ± a variable that is a factor of its own drift and noise."""
    x = height.as_coeff_Mul()[1]
    if height not in (x, -x) or not (loads := structure.rows.get(x)):
        return False
    terms = [*loads.values(), common_factors(structure.ito_drift.get(x, x))]
    return all(x in sp.Mul.make_args(term) for term in terms)


def _keeps_sign(sde: SDE, level: sp.Expr) -> bool:
    return sde.time is None or bool(level.as_independent(sde.time, as_Add=False)[1].is_positive)


def _scale_and_factor(sde: SDE, variance: sp.Expr, own: set[sp.Symbol]) -> tuple[sp.Expr, sp.Expr]:
    """The variance as a product, whose second part is a smooth function of other variables."""
    others = set(sde.state) - own
    scale, factor = common_factors(variance).as_independent(*others, as_Add=False)
    is_factor = symbols_in(factor).isdisjoint({*own, sde.time}) and Generator(sde).applies_to(
        factor
    )
    return (scale, factor) if others and is_factor else (variance, sp.S.One)


def _reversion(sde: SDE, factor: sp.Expr, drift: sp.Expr) -> sp.Expr:
    """How fast the factor's drift falls as it rises, along its own gradient."""
    gradient = {x: derivative(factor, x) for x in sde.state if x in symbols_in(factor)}
    return -along(gradient, drift) / along(gradient, factor) if gradient else sp.S.Zero
