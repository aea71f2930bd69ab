"""Everything that a module with arrays computes: its step, its events and its payoffs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import sympy as sp

from ..model.arrays.entries import Array, Use
from ..model.arrays.system import ArraySystem
from ..schemes.scheme import Scheme
from ..steps.orders import Orders, array_orders, step_orders
from ..structure.array_structure import ArrayStructure
from .array_adjoints import ScopeAdjoint, scope_adjoint
from .array_events import EventProgram, event_program, triggers
from .array_steps import ArrayStepped, array_step
from .calls import CallWriter, Computed, DelayCalled, LoopCalled, LoopLibrary, Values
from .delays import DelayPlan, delay_plan
from .entry_loops import EntryLoop
from .entry_steps import ETA
from .scopes import ScopeWriter


class CallList(NamedTuple):
    """One function of the module."""

    calls: Sequence[LoopCalled | DelayCalled]
    results: Sequence[Computed]


@dataclass(frozen=True)
class ArrayProgram:
    structure: ArrayStructure
    scheme: Scheme
    inputs: Values  # the state, the delayed inputs, the increments and eta
    delays: DelayPlan
    stepped: ArrayStepped
    functions: Mapping[str, CallList]  # by the names of `ArrayDynamics`
    events: Sequence[EventProgram]
    breakpoints: Sequence[sp.Expr]
    differentiated: Sequence[str]  # the parameters that the adjoints are for
    adjoints: Mapping[EntryLoop, ScopeAdjoint | None]

    @property
    def system(self) -> ArraySystem:
        return self.structure.system

    @property
    def loops(self) -> list[EntryLoop]:
        return loops_in(self.functions)

    @property
    def reads_eta(self) -> bool:
        return any(self.inputs[ETA] in call.arguments for call in self.functions["step"].calls)

    @property
    def orders(self) -> Orders:
        flows = [(flow.order, not flow.is_drift) for flow in self.stepped.flows]
        parts = [step_orders(each.step) for each in self.stepped.entry_steps]
        return array_orders(self.structure, self.scheme, flows, parts)


def loops_in(functions: Mapping[str, CallList]) -> list[EntryLoop]:
    """The loops that are called, in the order of their first calls."""
    calls = (call for each in functions.values() for call in each.calls)
    return list(dict.fromkeys(call.loop for call in calls if isinstance(call, LoopCalled)))


def array_program(
    structure: ArrayStructure, scheme: Scheme, flows: str, wrt: Sequence[str] | None = None
) -> ArrayProgram:
    """Write a model's functions. With `wrt`, they are reversed for those and for the start."""
    system = structure.system
    wanted = [x for each in system.parameters if each.name in (wrt or ()) for x in each.reals]
    library = LoopLibrary(ScopeWriter(structure, [x for x in wanted if isinstance(x, Array)]))
    arrays = (*system.state, *system.delayed, *system.increments, ETA)
    inputs, delays = {x: Computed(x.name, x.shape) for x in arrays}, delay_plan(structure, scheme)

    writer = CallWriter(library)
    stepped = array_step(writer, inputs, scheme, flows, delays)
    functions = {"step": CallList(writer.calls, [stepped.values[x] for x in system.state])}

    if system.delayed:
        delays.store(writer := CallWriter(library), inputs, list(Use))
        functions["remember"] = CallList(writer.calls, [])
    if system.delayed_in(Use.RATE, Use.EVENT):
        delays.at_present(writer := CallWriter(library), inputs, Use.RATE, Use.EVENT)
        functions["recall"] = CallList(writer.calls, [])

    clocks = [event for event in system.events if event.rate is not None]
    thresholds = [event for event in system.events if event.when is not None]
    for name, events in (("rates", clocks), ("conditions", thresholds)):
        if results := triggers(writer := CallWriter(library), events, inputs):
            functions[name] = CallList(writer.calls, results)
    fired = [event_program(writer, event) for event in system.events]
    if system.payoffs:
        formulas = {
            x: e
            for each in system.payoffs
            for x, e in zip(each.declared.arrays, each.parts, strict=True)
        }
        writer = CallWriter(library)
        values = delays.at_present(writer, inputs, Use.PAYOFF)
        found = writer.evaluate("payoff", formulas, values, in_pieces=False)
        functions["payoffs"] = CallList(writer.calls, list(found.values()))

    used = [x for each in functions.values() for call in each.calls for x in call.arguments]
    used += [x for event in fired for x in event.constants.values()]
    constants = CallList(library.constants, list(dict.fromkeys(x for x in used if x.is_constant)))
    functions = {"constants": constants, **functions}
    loops = loops_in(functions) if wrt is not None else []
    adjoints = {loop: scope_adjoint(loop.scope, wanted) for loop in loops}
    times = list(dict.fromkeys(library.writer.breakpoints))
    return ArrayProgram(
        structure, scheme, inputs, delays, stepped, functions, fired, times, wrt or (), adjoints
    )
