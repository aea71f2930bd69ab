"""The pipeline: model → structure → step → program → source."""

import math
import textwrap
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from ..analysis.verdict import commutativity
from ..emit.render import Priced, print_estimator, print_module, setup_of
from ..emit.setup import SetupFormulas
from ..events.gaps import with_gaps
from ..events.landing import with_events
from ..model.domain import read_params
from ..model.errors import ModelError, ModelTypeError
from ..model.notation import spelled_out
from ..model.request import Request
from ..model.sde import SDE, layout_of
from ..model.tables import split_table_data
from ..output.stages import stage
from ..payoffs.forms import is_followed
from ..payoffs.gap_process import with_gap_process
from ..payoffs.guides import with_guides
from ..payoffs.pricing import with_payoffs
from ..payoffs.tracker import HORIZON
from ..runtime.data.layout import Layout
from ..schemes.catalogue import choose_scheme
from ..smoothing.moments import moments_for
from ..smoothing.plan import smoothing_of
from ..steps.carried import carry
from ..steps.gradient import with_gradient
from ..steps.orders import step_orders, weak_orders_of
from ..steps.program import Program, pruned
from ..steps.rates import drift_rates
from ..steps.speeds import with_speeds
from ..steps.step import build_step
from ..steps.strip import with_loop
from ..structure.structure import structure_of
from .limits import within_limits
from .payoffs import read_payoffs, split_names

_LONGEST_NAME = 200  # characters of a formula that names its payoff


class ModuleText(NamedTuple):
    """A module's source, and the formulas of its setup: the model's, then any payoff's."""

    source: str
    setups: Sequence[SetupFormulas]


def module_text(
    sde: SDE,
    scheme: str,
    flows: str,
    stands_alone: bool = True,
    payoff: Any = None,
    params: Any = None,
) -> ModuleText:
    """The module that `compile` and `generate` give. The catalogue's import their runtime."""
    request = Request(sde, sde.parameters)
    priced = None if payoff is None else _priced(sde, payoff, scheme, flows)
    if params is not None:
        widest, layout = (priced.request, priced.layout) if priced else (request, layout_of(sde))
        request = replace(request, defaults=_read_defaults(widest, layout, params))
        priced = priced and priced._replace(request=replace(widest, defaults=request.defaults))
    [program] = programs_for(request, [scheme], flows)
    with stage("analysis"):
        orders, commutes = step_orders(program.step), commutativity(sde).holds
    with stage("source"):
        source = print_module(request, program, orders, commutes, stands_alone, priced)
    later = [setup_of(priced.request, priced.program)] if priced else []
    return ModuleText(source, [setup_of(request, program), *later])


def module_source(sde: SDE, scheme: str, flows: str, stands_alone: bool = True) -> str:
    return module_text(sde, scheme, flows, stands_alone).source


def _read_defaults(request: Request, layout: Layout, params: Any) -> tuple[Any, ...]:
    """Values for some of the request's parameters and tables, checked as a model's are."""
    rest, tables = split_table_data(spelled_out(params, request.parameters, layout), request.tables)
    values = {symbol: float(x) for symbol, x in read_params(rest, request.parameters).items()}
    return tuple((values | tables).items())


def _priced(sde: SDE, payoff: Any, scheme: str, flows: str) -> Priced:
    names, payoff = split_names(payoff)
    read = read_payoffs(sde, payoff)
    if read.is_function:
        raise ModelTypeError("A file cannot hold a NumPy function. Write the payoff in SymPy.")
    if read.complex_ones:
        raise ModelError(
            "A file samples real payoffs. List sympy.re and sympy.im of a complex one."
        )
    request = Request(sde, (*read.parameters, HORIZON), read.formulas)
    [program] = programs_for(request, [scheme], flows)
    names = names or tuple(textwrap.shorten(str(x), _LONGEST_NAME) for x in read.formulas)
    return Priced(request, program, names, read.single, read.layout)


def estimator_source(request: Request, schemes: Sequence[str]) -> str:
    """The module that `expectation` samples: a step for each scheme, with the payoffs in it."""
    request = replace(request, parameters=(*request.parameters, HORIZON))
    programs = programs_for(request, schemes, "auto")
    with stage("analysis"):
        if request.guides:
            programs = [with_guides(program, request.guides) for program in programs]
        elif request.ranked is None:
            programs = [with_gap_process(program, request.payoffs) for program in programs]
        orders = [weak_orders_of(program.step, program.pricing.observed) for program in programs]
    with stage("source"):
        return print_estimator(request, programs, orders)


@stage("analysis")
def options_source(request: Request) -> str:
    """A module that only says what the formulas allow, so that the cache holds that answer too."""
    with within_limits(request.sde, [choose_scheme("nv", "auto")]):
        controls = moments_for(request.sde, request.payoffs).controls
        smoothing = smoothing_of(request.sde, (*request.payoffs, *controls))
    facts = {
        "SMOOTHING": smoothing.kind if smoothing else "",
        "SMOOTHS_A_JUMP": bool(smoothing and smoothing.has_jump),
        "GIVEN_SURVIVAL": bool(smoothing and smoothing.given_survival),
        "CONTROLS": len(controls),
    }
    return "".join(f"{name} = {value!r}\n" for name, value in facts.items())


def programs_for(request: Request, names: Sequence[str], flows: str) -> list[Program]:
    schemes, programs = [choose_scheme(name, flows) for name in names], []
    with stage("analysis"):
        controls = moments_for(request.sde, request.payoffs).controls if request.controlled else ()
        sde, wanted = request.sde, (*request.payoffs, *controls)
        if smoothing := smoothing_of(sde, wanted) if request.smoothed else None:
            sde, wanted = smoothing.sde, tuple(smoothing.payoffs)
    with stage("program"), within_limits(sde, schemes):
        structure, is_reward = structure_of(sde), request.ranked is not None
        for scheme in schemes:
            step = build_step(structure, scheme, flows, request.parameters)
            is_exact = step_orders(step).strong == math.inf and not is_followed(wanted)
            program = with_events(carry(step, drift_rates(step, is_exact)))
            program = with_payoffs(program, request.payoffs, controls, smoothing, is_reward)
            programs.append(pruned(with_gaps(with_speeds(program))))
        derived = with_gradient(programs, request.wrt, may_reverse=not request.looped)
        return [with_loop(pruned(each), request.looped, request.dates) for each in derived]
