"""Programs as the source of a module: one that users import, or one that the estimators sample."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any, NamedTuple

import sympy as sp

from ..model.marks import marks_in
from ..model.request import Request
from ..model.sde import SDE, equation, layout_of
from ..model.tables import TableValue
from ..program.schedule import usual_cost
from ..runtime.data.interpolation import TableForm
from ..runtime.data.layout import Layout, array_name
from ..runtime.host.inputs import ASSUMPTIONS
from ..runtime.kernels.walks import WeakOrders
from ..runtime.solver.stability import Stability
from ..steps.direction import why_forward_only
from ..steps.orders import Orders
from ..steps.program import Looped, Program, Reversed
from ..steps.step import Step
from ..structure.structure import Structure
from ..time_dependence.pieces import knot_times
from .events import print_events
from .frame import framed
from .functions import globals_for, print_dynamics
from .names import literal, prose
from .printer import Globals
from .setup import SetupFormulas, print_setup, setup_formulas
from .text import listed, number

_SHOWN = 12  # equations and flows in the banner
_LONGEST_SHOWN = 400  # nodes of an equation; a longer one would fill the page

_VERDICTS = {
    True: "The Brownian fields are proved to commute.",
    False: "The Brownian fields do not commute.",
    None: "Whether the Brownian fields commute is undecided.",
}


class Priced(NamedTuple):
    """The payoffs that a module samples, and the program that carries them."""

    request: Request
    program: Program
    names: Sequence[str]
    single: bool  # one payoff, and not a list of one
    layout: Layout


def print_module(
    request: Request,
    program: Program,
    orders: Orders,
    commutes: bool | None,
    stands_alone: bool,
    priced: Priced | None = None,
) -> str:
    sde, scheme, structure = request.sde, program.step.scheme, program.step.stage.structure
    module = globals_for(request.parameters, request.tables)
    pairs = [pair for block in structure.blocks for pair in combinations(block, 2)]
    correlations = [
        f"corr({sde.drivers[i]}, {sde.drivers[j]}) = {sde.correlation[i, j]}"
        for i, j in pairs[: _SHOWN + 1]
    ]
    names, layout = [*(p.name for p in request.parameters), *request.tables], layout_of(sde)
    wholes = layout.names(names)
    wholes = [whole if (whole := array_name(x)) in layout.shapes else x for x in wholes]
    return framed(
        "module.py.jinja",
        stands_alone,
        title=prose(f"{sde.name}, by the {scheme.title} scheme."),
        equations=_some(_equations(sde)),
        correlations=_some(correlations),
        verdict=_VERDICTS[commutes],
        methods=_some([f"{flow.name}: {flow.integrator.title}" for flow in program.step.flows]),
        notes=[prose(note) for note in structure.notes[:_SHOWN]] if scheme.has_flows else [],
        model=_model(request, program, module) | {"layout": any(layout) and _layout(layout)},
        pricer=priced and _pricer(priced, module),
        definitions=module.definitions,
        state=listed(map(literal, layout.names([x.name for x in sde.state])), "()"),
        parameters=listed(map(literal, dict.fromkeys(wholes)), "()"),
        scheme=literal(scheme.name),
        strong_order=number(orders.strong),
        weak_order=number(orders.weak),
        size=len(sde.state),
        packed_size=len(names),
        adapts=scheme.adapts,
        dates=sum(len(event.at or ()) for event in sde.events),
        seeded=any(event.rate is not None or marks_in(event.new_values) for event in sde.events),
    )


def _pricer(priced: Priced, module: Globals) -> dict[str, Any]:
    """What the template needs of the second model. Its tables lie elsewhere in the packed data."""
    request, program, names, single, layout = priced
    packed = globals_for(request.parameters, request.tables)
    own = replace(module, places=packed.places, nestings=packed.nestings, defined={})
    return {
        "model": _model(request, program, own) | {"layout": any(layout) and _layout(layout)},
        "names": listed(map(literal, names), "()"),
        "dates": len(program.pricing.dates),
        "single": single,
    }


def print_estimator(
    request: Request, programs: Sequence[Program], orders: Sequence[WeakOrders]
) -> str:
    first, module = programs[0], globals_for(request.parameters, request.tables)
    pricing = first.pricing
    return framed(
        "estimator.py.jinja",
        models=[_model(request, program, module) for program in programs],
        definitions=module.definitions,
        orders=listed(map(repr, orders), "()"),
        dates=len(pricing.dates),
        payoffs=len(pricing.payoffs),
        controls=len(pricing.controls),
        readings=_readings(first),
        continuous=pricing.continuous and not request.sde.events,
        differentiable_laws=all(program.step.has_differentiable_laws for program in programs),
        pathwise=list(map(request.wrt.index, first.pathwise)),
        ranked=request.ranked,
        columns=request.columns,
        guides=[(each.column, each.variable) for each in request.guides],
        integrated=list(request.integrated),
        carried=len(first.carried),
    )


def _readings(program: Program) -> str:
    pricing = program.pricing
    sizes = (len(program.state) + len(pricing.functionals), len(pricing.alive))
    return f"Readings{(*sizes, tuple(pricing.gaussian))}"


def _equations(sde: SDE) -> list[str]:
    rows = range(min(len(sde.state), _SHOWN + 1))
    flows = [equation(sde, i, _LONGEST_SHOWN).replace("∘", " o ") for i in rows]
    return [*flows, *(str(event)[:_LONGEST_SHOWN] for event in sde.events[: _SHOWN + 1])]


def _some(lines: Sequence[str]) -> list[str]:
    return [prose(line, "    ") for line in lines[:_SHOWN]] + ["    ..."] * (len(lines) > _SHOWN)


def _model(request: Request, program: Program, module: Globals) -> dict[str, Any]:
    """What the template of a runtime `Model` needs."""
    sde, parameters, structure = request.sde, request.parameters, program.step.stage.structure
    noise = program.step.scheme.noise(structure)
    shared = sorted({array_name(name) for name in program.gathered})
    assumed = {p.name: [f'"{a}"' for a in ASSUMPTIONS if getattr(p, f"is_{a}")] for p in parameters}
    tables = {name: table_form(form) for name, form in request.tables.items()}
    return {
        "functions": print_dynamics(program, parameters, module),
        "setup": print_setup(setup_of(request, program)),
        "state": listed((literal(x.name) for x in sde.state), "()"),
        "layout": None,
        "unswept": shared and listed(map(literal, shared)),
        "noise": noise,
        "noise_fields": ", ".join(f"{k}={v}" for k, v in noise._asdict().items() if v is not False),
        "defaults": _mapping({p.name: request.params.get(p) for p in parameters}),
        "assumptions": _mapping({name: listed(kinds) for name, kinds in assumed.items() if kinds}),
        "tables": tables and _mapping(tables),
        "stability": program.rates and _stability(program.rates.stability),
        "advice": literal(advice) if (advice := _advice(program.step)) else "",
        "events": program.landing and print_events(program, program.landing),
        "is_implicit": program.step.scheme.is_implicit,
        "has_ladder": "speeds" in program.indicators,
        "has_laws": not program.step.near_edge.is_constant(False),
        "one_way": literal(reason) if (reason := why_forward_only(program.step)) else "",
        "reverse": program.reverse and _reverse(program, program.reverse),
        "strip": program.looped and _strip(request, program.looped),
        "payoffs": len(program.results),
        "finishing": usual_cost((program.looped or program).results),
    }


def setup_of(request: Request, program: Program) -> SetupFormulas:
    """What the program's module computes before a kernel runs."""
    ends, times = program.step.stage.structure.sde.domain, [*program.times, *_knots(request)]
    order = program.landing.order if program.landing else ()
    return setup_formulas(Structure(request.sde), ends, request.parameters, times, order)


def _strip(request: Request, looped: Looped) -> str:
    sizes = f"constants={len(request.looped)}, dates={len(request.dates)}"
    recorded = listed(map(str, looped.recorded))
    return f"StripForm({sizes}, controls=CONTROLS, recorded={recorded})"


def _reverse(program: Program, reverse: Reversed) -> str:
    count = len(program.pricing.payoffs)
    first = count * (1 + len(program.tangents))
    sizes = f"carried={len(program.carried)}, kept={len(reverse.kept)}"
    return f"Reverse(payoffs={count}, first={first}, {sizes})"


def _layout(layout: Layout) -> str:
    return "Layout" + listed([_mapping(layout.shapes), listed(map(literal, layout.complex))], "()")


def _mapping(values: Mapping[str, Any]) -> str:
    return listed((f"{literal(name)}: {value}" for name, value in values.items()), "{}")


def _knots(request: Request) -> list[sp.Expr]:
    """The times of the cubic knots of the tables that are differentiated.

    Steps that pass over a knot in time would hardly see its own value.
    """
    sde, names = request.sde, {table.name for table in request.bucketed}
    uses = sp.Tuple(*request.formulas).atoms(TableValue) if names and sde.time else ()
    found = (knot_times(use, sde.time, sde.state, ["cubic"]) for use in uses if use.table in names)
    return list(sp.ordered({time for times in found for time in times}))


def table_form(form: TableForm) -> str:
    def data(part: Any) -> str:
        return listed(map(data, part)) if isinstance(part, tuple) else number(part)

    fields = [listed(map(literal, words)) for words in (form.arguments, form.interpolation)]
    fields += [listed(f"np.array({data(x)})" for x in form.default)] if form.default else []
    fields += [f"nesting={list(form.nesting)}"] if form.nesting else []
    return "TableForm" + listed(fields, "()")


def _stability(stability: Stability) -> str:
    fields = {name: getattr(stability, name) for name in ("degree", "substeps", "constant")}
    fields |= {name: True for name in ("is_costly", "reads_tables") if getattr(stability, name)}
    fields["entries"] = listed(map(str, stability.entries))
    if stability.multiples:
        fields["multiples"] = listed(map(str, stability.multiples))
    return "Stability" + listed((f"{name}={value}" for name, value in fields.items()), "()")


def _advice(step: Step) -> str:
    """Causes of failure that the state alone does not show."""
    structure = step.stage.structure
    causes = [step.scheme.advice(structure)]
    if infinite := [*structure.linear_poles, *(pole.denominator for pole in structure.poles)]:
        causes.append(
            f"A step may have crossed a point where the drift is infinite, such as {infinite[0]} "
            "= 0. Use more steps, or make that quantity a state variable declared positive"
        )
    return ". ".join(filter(None, causes))
