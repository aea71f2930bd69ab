"""A program as the source of a module, through the templates."""

import hashlib
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import jinja2
import sympy as sp

from ..analysis.boundaries import notes, poles, square_root_factors
from ..analysis.calculus import state_jumps
from ..analysis.poles import split_drift
from ..model.errors import ModelError
from ..model.sde import SDE
from ..model.tables import TableValue
from ..runtime.inputs import ASSUMPTIONS
from ..schemes.correlation import blocks
from ..schemes.gs import GS
from ..schemes.nv import commutes
from ..schemes.step import Step, build_step
from .files import BANNER
from .functions import print_dynamics, print_setup
from .names import literal, prose
from .paste import paste_for
from .printer import listed, number
from .program import Program, lower

MOST_OPERATIONS = 60_000
"""Nodes in the graph of one step. Compile time grows faster than this count."""

_SHOWN = 12  # equations and flows in the banner


def render(sde: SDE, scheme: str, flows: str) -> str:
    step = build_step(sde, scheme, flows, sde.parameters)
    tables = tables_in([*sde.drift, *sde.diffusion.values()], sde.parameters)
    model = describe(sde, lower(step), sde.parameters, tables, step.breakpoints)
    methods = [f"{name}: {how}" for name, how in step.stage.methods.items()]
    pairs = [(i, j) for block in blocks(sde) for i in block for j in block if i < j]
    correlations = [
        f"corr({sde.drivers[i]}, {sde.drivers[j]}) = {sde.correlation[i, j]}"
        for i, j in pairs[: _SHOWN + 1]
    ]
    verdict = "are" if not state_jumps(sde) and commutes(step.stage.sde) else "are not"
    return fill(
        "module.py.jinja",
        title=prose(f"{sde.name}, by the {step.scheme.title} scheme."),
        equations=_some(str(sde).replace("∘", " o ").split("\n")),
        correlations=_some(correlations),
        verdict=f"The Brownian fields {verdict} proved to commute.",
        methods=_some(methods),
        notes=[prose(note) for note in notes(step.stage.sde)[:_SHOWN]]
        if step.scheme.has_flows
        else [],
        model=model,
        parameters=listed(map(literal, [*(p.name for p in sde.parameters), *tables]), "()"),
        scheme=literal(scheme),
        strong_order=number(step.strong_order),
        weak_order=number(step.weak_order),
        size=len(sde.state),
        packed_size=len(sde.parameters) + len(tables),
    )


def _some(lines: Sequence[str]) -> list[str]:
    return [prose(line, "    ") for line in lines[:_SHOWN]] + ["    ..."] * (len(lines) > _SHOWN)


def _advice(step: Step) -> str:
    """Causes of failure that the state alone does not show."""
    sde, causes = step.stage.sde, []
    if step.scheme is GS and square_root_factors(sde):
        causes.append(
            "Giles-Szpruch can take a square-root factor below zero, and does on every grid if "
            "the factor's noise is large: then use the NV scheme"
        )
    if infinite := [*poles(sde), *(pole.denominator for pole in split_drift(sde).poles)]:
        causes.append(
            f"A step may have crossed a point where the drift is infinite, such as {infinite[0]} "
            "= 0. Use more steps, or make that quantity a state variable declared positive"
        )
    return ". ".join(causes)


def tables_in(exprs: Sequence[sp.Expr], parameters: Sequence[sp.Symbol]) -> dict[str, list[str]]:
    """Each table's name and, for each axis, the one symbol that it is read at, if there is one."""
    points: dict[tuple[str, int], list[tuple[sp.Expr, ...]]] = {}
    for use in (use for expr in exprs for use in expr.atoms(TableValue)):
        points.setdefault((use.table, len(use.point)), []).append(use.point)
    found = sorted(points)
    names = [name for name, _ in found] + [p.name for p in parameters]
    if clash := sorted(name for name, _ in found if names.count(name) > 1):
        raise ModelError(
            f"{clash[0]} names a table and also a parameter, or a table with another number of "
            "arguments. Rename one."
        )
    return {
        name: [
            axis[0].name if len(set(axis)) == 1 and axis[0].is_Symbol else ""
            for axis in zip(*points[name, axes], strict=True)
        ]
        for name, axes in found
    }


def describe(
    sde: SDE,
    program: Program,
    parameters: Sequence[sp.Symbol],
    tables: Mapping[str, Sequence[str]],
    breakpoints: Sequence[sp.Expr],
) -> dict[str, Any]:
    """What the template of a runtime `Model` needs."""
    step, second_noise = program.step, program.step.scheme.second_noise(program.step.stage.sde)
    if (size := len(step.stage.graph.nodes)) > MOST_OPERATIONS:
        raise ModelError(
            f"One step of this model takes {size:,} operations, and the limit is "
            f'{MOST_OPERATIONS:,}. Try scheme="nn" or "euler", whose steps are shorter.'
        )

    def mapping(values: Mapping[str, Any]) -> str:
        return listed((f"{literal(name)}: {value}" for name, value in values.items()), "{}")

    assumed = {p.name: [f'"{a}"' for a in ASSUMPTIONS if getattr(p, f"is_{a}")] for p in parameters}
    stability = "None"
    if step.stability:
        order, substeps, entries, constant = step.stability
        values = [str(order), str(substeps), listed(map(str, entries)), str(constant)]
        stability = "Stability" + listed(values, "()")
    return {
        "functions": print_dynamics(program, parameters, list(tables)),
        "setup": print_setup(step.stage.sde, parameters, breakpoints),
        "state": listed((literal(x.name) for x in sde.state), "()"),
        "drivers": len(sde.drivers),
        "defaults": mapping({p.name: sde.params.get(p) for p in parameters}),
        "assumptions": mapping({name: listed(kinds) for name, kinds in assumed.items() if kinds}),
        "tables": mapping({name: listed(map(literal, axes)) for name, axes in tables.items()}),
        "second_noise": second_noise,
        "stability": stability,
        "advice": literal(advice) if (advice := _advice(step)) else "",
        "payoffs": len(program.outputs) - len(sde.state),
    }


@cache
def _environment() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("nvsde.templates", "."),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )


def fill(template: str, **values: Any) -> str:
    """The template's head, the runtime that its code needs, and its tail."""
    parts = _environment().get_template(template).make_module(values)
    head, code, tail = (str(getattr(parts, name)) for name in ("head", "code", "tail"))
    imports, runtime = paste_for(code + tail)
    digest = hashlib.sha256(f"{code}{tail}{runtime}".encode()).hexdigest()[:16]
    return (
        _environment()
        .get_template("frame.py.jinja")
        .render(
            banner=BANNER,
            head=head.strip(),
            imports=imports,
            code=code.strip(),
            runtime=runtime,
            digest=digest,
            tail=tail.strip(),
        )
    )
