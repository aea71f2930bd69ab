"""The module that an estimator samples: a model's steps with the payoffs compiled in."""

import math
from collections.abc import Sequence

import sympy as sp

from ..analysis.boundaries import bounded, cusps
from ..analysis.calculus import ito_drift, state_jumps, stratonovich_drift
from ..analysis.jumps import find_jump
from ..model.fields import symbols_in
from ..model.functionals import Fixing, Functional
from ..model.sde import SDE
from ..schemes.step import Step, build_step
from .gradient import pruned, with_gradient
from .payoff import HORIZON, with_payoffs
from .printer import listed, number
from .program import lower
from .render import describe, fill, tables_in


def render_sampler(
    sde: SDE,
    parameters: Sequence[sp.Symbol],
    payoffs: Sequence[sp.Expr],
    schemes: Sequence[str],
    wrt: Sequence[sp.Symbol],
) -> str:
    """Derivatives in `wrt` are compiled in only where they are right: PATHWISE lists those."""
    parameters = [*parameters, HORIZON]
    tables = tables_in([*sde.drift, *sde.diffusion.values(), *payoffs], parameters)
    followed = any(not isinstance(f, Fixing) for p in payoffs for f in p.atoms(Functional))
    steps = [build_step(sde, scheme, "auto", parameters, followed) for scheme in schemes]
    priced = [with_payoffs(lower(step), payoffs) for step in steps]
    first, dates = priced[0], priced[0].dates
    times = [*dates, *steps[0].breakpoints, *first.breakpoints]
    smooth = all(map(_is_smooth, steps))
    pathwise = _pathwise(sde, steps[0], wrt) if smooth and first.continuous else []
    models, orders = [], []
    for step, each in zip(steps, priced, strict=True):
        inputs = [{**step.stage.constants, **step.before}[x] for x in pathwise]
        program = pruned(with_gradient(pruned(each.program), len(payoffs), inputs))
        order = math.inf if step.strong_order == math.inf else step.weak_order if smooth else 1
        orders.append(listed(map(number, (min(order, each.order), order)), "()"))
        models.append(describe(sde, program, parameters, tables, times))
    return fill(
        "sampler.py.jinja",
        models=models,
        orders=listed(orders, "()"),
        dates=len(dates),
        values=len(first.program.readings) - first.barriers - 1,
        barriers=first.barriers,
        continuous=first.continuous,
        timing=[i for i, x in enumerate(wrt) if x in symbols_in(sp.Tuple(*times))],
        pathwise=[wrt.index(x) for x in pathwise],
    )


def _pathwise(sde: SDE, step: Step, wrt: Sequence[sp.Symbol]) -> list[sp.Symbol]:
    """The symbols that reach the path through the step alone, and without a jump."""
    if any(sde.boundary[x] == "absorb" for x in bounded(step.stage.sde)):
        return []
    ends = [end for pair in sde.domain.values() for end in pair]
    indirect = symbols_in(sp.Tuple(*sde.x0.values(), *ends))
    coefficients = {*sde.drift, *sde.diffusion.values(), *sde.correlation.values()}
    return [
        x
        for x in wrt
        if x not in indirect and not any(find_jump(c, [x], sde.domain) for c in coefficients)
    ]


def _is_smooth(step: Step) -> bool:
    """Whether no coefficient that the step reads can jump as the state moves."""
    sde = step.stage.sde
    if state_jumps(sde) or cusps(sde):
        return False
    drifts = [*ito_drift(sde).values(), *stratonovich_drift(sde).values()]
    return not any(find_jump(b, sde.state, sde.domain) for b in drifts)
