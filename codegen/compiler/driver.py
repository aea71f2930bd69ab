"""The pipeline: model → structure → step → program → source."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from ..analysis.verdict import commutativity
from ..emit.render import print_estimator, print_module
from ..model.errors import ModelError
from ..model.request import Request
from ..model.sde import SDE
from ..payoffs.tracker import HORIZON, is_followed, with_payoffs
from ..schemes.catalogue import choose_scheme
from ..smoothing.plan import smoothing_of
from ..steps.carried import carry
from ..steps.gradient import with_gradient
from ..steps.orders import step_orders, weak_orders_of
from ..steps.program import Program, pruned
from ..steps.rates import drift_rates
from ..steps.step import build_step
from ..structure.structure import structure_of
from .limits import within_limits


def module_source(sde: SDE, scheme: str, flows: str) -> str:
    """The module that `compile` and `generate` give."""
    request = Request(sde, sde.parameters)
    [program] = programs_for(request, [scheme], flows)
    return print_module(request, program, step_orders(program.step), commutativity(sde).holds)


def estimator_source(request: Request, schemes: Sequence[str]) -> str:
    """The module that `expectation` samples: a step for each scheme, with the payoffs in it."""
    request = replace(request, parameters=(*request.parameters, HORIZON))
    programs = programs_for(request, schemes, "auto")
    orders = [weak_orders_of(program.step, program.pricing.observed) for program in programs]
    return print_estimator(request, programs, orders)


def smoothing_for(request: Request) -> str:
    """The kind that its formulas allow, if any."""
    with suppress(ModelError):
        if smoothing := smoothing_of(request.sde, request.payoffs):
            return smoothing.kind
    return ""


def programs_for(request: Request, names: Sequence[str], flows: str) -> list[Program]:
    schemes = [choose_scheme(name, flows) for name in names]
    smoothing = smoothing_of(request.sde, request.payoffs) if request.smoothed else None
    sde, payoffs = (
        (smoothing.sde, smoothing.payoffs) if smoothing else (request.sde, request.payoffs)
    )
    with within_limits(sde, schemes):
        structure, programs = structure_of(sde), []
        for scheme in schemes:
            step = build_step(structure, scheme, flows, request.parameters)
            is_exact = step_orders(step).strong == math.inf and not is_followed(payoffs)
            program = carry(step, drift_rates(step, is_exact))
            programs.append(pruned(with_payoffs(program, request.payoffs, smoothing)))
        return list(map(pruned, with_gradient(programs, request.wrt)))
