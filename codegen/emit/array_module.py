"""The program of a model with arrays as the source of a module."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..loops.array_program import ArrayProgram
from ..loops.entry_loops import is_grand_total
from ..loops.scopes import Scope
from ..model.arrays.declarations import Declared
from ..model.arrays.defaults import ArrayDefaults
from ..model.arrays.entries import Array, Index, indices_in
from ..model.arrays.ranges import is_inside
from ..runtime.data.labels import dense_array
from ..runtime.host.inputs import ASSUMPTIONS
from .array_delays import print_delays
from .array_dynamics import DynamicsPrinter
from .array_setup import array_literal, print_array_setup, print_shapes
from .frame import framed
from .names import literal, prose
from .render import table_form
from .text import listed, number

_LONGEST_SHOWN = 600  # characters of an equation in the banner
_OUTSIDE = ". An entry whose index lies outside its array reads as NaN"
_AT_AN_END = ". If the solution reaches an end of its domain, give it a boundary rule"


class _Uses:
    """How the loops read each parameter, which decides how the host lays it out."""

    def __init__(self, program: ArrayProgram) -> None:
        self.lanes: dict[Array, dict[int, None]] = {}
        self.links: dict[Array, dict[tuple[int, bool], None]] = {}
        self.may_be_outside = False
        for loop in program.loops:
            is_wide = loop.width > 1
            self._note(
                loop.scope, loop.lane_index if is_wide else None, is_wide and bool(loop.linked)
            )
        for event in program.events:
            for scope in (
                event.shared,
                event.rate,
                event.again,
                *(change.scope for change in event.changes),
            ):
                if scope:
                    self._note(scope, None)
            for link in filter(None, (x.link for change in event.changes for x in change.spans)):
                self.links.setdefault(link.matrix, {})[link.axis, False] = None

    def _note(self, scope: Scope, lanes: Index | None, is_sliced: bool = False) -> None:
        for entry in Scope(scope.inputs, scope.results).reads:
            self.may_be_outside |= not is_inside(entry)
            for axis, index in enumerate(entry.indices):
                if lanes in indices_in(index):
                    self.lanes.setdefault(entry.array, {})[axis - len(entry.indices)] = None
        for inner in scope.sums:
            if link := inner.span.link:
                self.links.setdefault(link.matrix, {})[link.axis, is_sliced] = None
            self._note(inner.scope, inner.span.index if is_grand_total(inner) else lanes)


def _form(declared: Declared, uses: _Uses | None = None, is_whole: bool = False) -> str:
    """The source of an `ArrayForm`."""
    arrays = declared.arrays if uses else ()
    lanes = sorted({k for x in arrays for k in uses.lanes.get(x, ())}) if uses else []
    links = sorted({k for x in arrays for k in uses.links.get(x, ())}) if uses else []
    facts = [literal(fact) for fact in declared.facts if fact in ASSUMPTIONS]
    fields = {
        "axes": declared.shape and listed((literal(str(size)) for size in declared.shape), "()"),
        "lanes": lanes not in ([], [-1]) and tuple(lanes),
        "links": tuple(links),
        "is_complex": declared.is_complex,
        "is_column": declared.is_column,
        "is_whole": is_whole,
        "assumptions": uses and facts and not is_whole and listed(facts),
    }
    arguments = [literal(declared.name), *(f"{k}={value}" for k, value in fields.items() if value)]
    return "ArrayForm" + listed(arguments, "()").replace(",)", ")", len(arguments) == 1)


def _data(values: Mapping[str, Any]) -> str:
    """The source of some defaults."""

    def text(value: Any) -> str:
        if isinstance(value, tuple):
            return listed(map(text, value), "()")
        if np.ndim(value):
            return array_literal(dense_array(value))
        return repr(value) if isinstance(value, complex) else number(value)

    return listed((f"{literal(name)}: {text(value)}" for name, value in values.items()), "{}")


def _notes(program: ArrayProgram) -> list[str]:
    """What the banner says of the step."""
    stepped, notes = program.stepped, []
    if program.scheme.has_flows and program.system.drivers:
        proved = "are proved" if program.structure.noise_commutes else "are not proved"
        notes.append(f"The Brownian fields {proved} to commute, for arrays of any size.")
    notes += [f"    flow of {flow.name}: {flow.title}" for flow in stepped.flows if flow.field]
    for each in stepped.entry_steps:
        names = ", ".join(x.name for x in each.model.arrays)
        notes.append(f"    {names}: stepped entry by entry, with the laws near the ends")
    if reason := program.structure.delay_obstacle:
        notes.append(f"The weak order is at most 1, as {reason}.")
    if program.system.events:
        notes.append("Events fire at the end of the step in which they fall due.")
    return [prose(note.strip(), "    " * note.startswith(" ")) for note in notes]


def print_array_module(
    program: ArrayProgram, equations: Sequence[str], defaults: ArrayDefaults
) -> str:
    """The module's source. Its banner shows these equations."""
    system, uses, dynamics = program.system, _Uses(program), DynamicsPrinter(program)
    body, orders = "\n".join(dynamics.lines()), program.orders
    tables = {name: table_form(form) for name, form in system.tables.items()}
    advice = _OUTSIDE * uses.may_be_outside + _AT_AN_END * bool(
        {*system.domain} - {*system.boundary}
    )
    has_past = bool(system.delayed or system.histories)
    fields = {
        "state": listed(_form(x) for x in system.variables),
        "drivers": listed(_form(x) for x in system.drivers),
        "parameters": listed(_form(x, uses, x.name in system.wholes) for x in system.parameters),
        "derived": listed(map(literal, [*system.constants, *system.factors])),
        "tables": listed((f"{literal(name)}: {form}" for name, form in tables.items()), "{}"),
        "signs": program.reads_eta,
        "is_timed": system.is_timed,
        "has_random_jumps": any(event.is_random for event in system.events),
        "payoffs": listed(_form(payoff.declared) for payoff in system.payoffs),
        "differentiated": listed(map(literal, program.differentiated)),
        "delays": has_past and "Delays(_delays)",
        "advice": bool(advice) and literal(advice),
        "params": _data(defaults.params),
        "x0": _data(defaults.x0),
    }
    is_needed = ("state", "drivers", "parameters")
    return framed(
        "arrays.py.jinja",
        title=prose(f"{system.name}, by the {program.scheme.title} scheme."),
        equations=[prose(text[:_LONGEST_SHOWN], "    ") for text in equations],
        notes=_notes(program),
        state=listed((literal(x.name) for x in system.variables), "()"),
        parameters=listed(
            map(literal, [*(x.name for x in system.given_parameters), *tables]), "()"
        ),
        scheme=literal(program.scheme.name),
        strong_order=number(orders.strong),
        weak_order=number(orders.weak),
        dynamics=body,
        definitions=dynamics.module.definitions,
        shapes=print_shapes(system),
        setup=print_array_setup(program),
        delays=has_past and print_delays(program),
        fields={k: v for k, v in fields.items() if k in is_needed or v not in (False, "[]", "{}")},
        is_reversed=bool(program.adjoints),
    )
