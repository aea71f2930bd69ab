"""The step of an entry model, with its boundary laws, as the body of a loop."""

from typing import NamedTuple

import sympy as sp

from ..model.arrays.entries import Array, Entry, Role, axes_for
from ..program.graph import select
from ..program.traversal import reachable, substitute
from ..schemes.scheme import Scheme
from ..steps.step import Step, build_step
from ..structure.entry_models import EntryModel
from ..time_dependence.singular_times import STEP
from .calls import CallWriter, Values
from .entry_loops import EntryLoop
from .scopes import Scope, ScopeWriter

ETA = Array("eta", (), Role.PLACEHOLDER)
"""+1 or -1, which picks the order of the flows."""

START_TIME = sp.Symbol("t (start)", real=True)
"""The time at which the step begins."""


class EntryStep(NamedTuple):
    """A whole step of some families, entry by entry, while all else is held still."""

    model: EntryModel
    step: Step
    loop: EntryLoop
    inputs: dict[Array, sp.Expr]  # those that a loop must compute first

    def take(self, writer: CallWriter, values: Values) -> Values:
        writer.section = f"step of {', '.join(x.name for x in self.model.arrays)}, entry by entry"
        given = writer.evaluate(
            "held", self.inputs, values, "What an entry's step holds still.", at=0.5
        )
        results = writer.call(self.loop, {**values, **given}, at=0.5)
        return {**values, **dict(zip(self.model.arrays, results, strict=True))}


def entry_step(writer: ScopeWriter, model: EntryModel, scheme: Scheme, flows: str) -> EntryStep:
    """Build the scalar step. An entry that fails its checks becomes NaN."""
    structure, shape = writer.structure.of_entry(model), model.arrays[0].shape
    step = build_step(structure, scheme, flows, model.sde.parameters)
    stage, state = step.stage, model.sde.state
    after = substitute(
        [step.reported[x] for x in state], {step.before[x]: step.after[x] for x in state}
    )
    is_valid = stage.graph.all_of([step.sound, *map(stage.inside, state, after)])
    results = [select(is_valid, node, float("nan")) for node in after]

    meanings = {step.before[x]: model.meanings[x] for x in state}
    meanings |= {stage.constants[x]: model.meanings[x] for x in model.sde.parameters}
    meanings |= dict(zip(stage.dW, model.increments, strict=True))
    meanings |= {stage.t: START_TIME, stage.h: STEP, stage.forward: ETA.own > 0}
    used, inputs = set(reachable(results)), dict[Array, sp.Expr]()
    for node, meaning in meanings.items():
        is_sum = isinstance(meaning, Entry) and meaning.array.definition
        if node in used and node is not stage.forward and (is_sum or not meaning.is_Atom):
            array = Array(f"held {len(inputs) + 1}", shape, Role.PLACEHOLDER)
            inputs[array], meanings[node] = meaning, array[axes_for(shape)]
    own = {node: x for node, x in meanings.items() if node in used}
    writer.add_breakpoints(time.xreplace(model.meanings) for time in structure.breakpoints)
    names = [x.name for x in model.arrays]
    purpose = f"One step of {', '.join(names)}, with the laws near their ends."
    return EntryStep(
        model, step, EntryLoop("entry step", shape, Scope(own, results), names, purpose), inputs
    )
