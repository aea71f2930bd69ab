"""One step of a model with arrays, by the Ninomiya–Victoir scheme or by Euler's."""

from collections.abc import Collection, Sequence
from functools import partial
from typing import NamedTuple

import sympy as sp

from ..model.arrays.entries import Array, Use, sources_of
from ..model.arrays.fields import field_sum
from ..schemes.scheme import Scheme
from ..structure.array_structure import ArrayStructure
from ..time_dependence.singular_times import STEP
from .calls import CallWriter, Values
from .delays import DelayPlan
from .entry_steps import ETA, EntryStep, entry_step
from .flows import ArrayFlow, Move, flow_for, within_ends
from .scopes import Checked, Coin


class ArrayStepped(NamedTuple):
    """The state after a step, and what the step was made of."""

    values: Values
    flows: Sequence[ArrayFlow]
    entry_steps: Sequence[EntryStep]


class _Part(NamedTuple):
    """A map within the step, with the arrays that it moves and those that it reads."""

    move: Move
    moves: Collection[Array]
    reads: Collection[object]


def array_step(
    writer: CallWriter, values: Values, scheme: Scheme, flows: str, delays: DelayPlan
) -> ArrayStepped:
    """Write the calls of one step. Families that need boundary laws are stepped entry by entry.

    Each half of NV's drift holds its delayed inputs at its own end of the step, which is the
    trapezoidal rule.
    """
    structure = writer.writer.structure
    delays.store(writer, values, list(Use), is_final=True)
    values = delays.recalled(writer, values, [Use.DRIFT, Use.NOISE])
    entry_steps = [entry_step(writer.writer, x, scheme, flows) for x in structure.entry_models]
    drift = structure.drift(scheme.calculus, leaving=structure.entry_models)
    drivers = [
        x for x in structure.noises if all(x not in m.drivers for m in structure.entry_models)
    ]
    own = [x for model in structure.entry_models for x in model.arrays]
    if not scheme.has_flows:
        moves = field_sum((STEP, drift), (1, structure.noise_from(drivers)))
        formulas = {x: within_ends(structure.system, x, x.own + e, x.own) for x, e in moves.items()}
        writer.section = "Euler step"
        values = {**values, **writer.evaluate("euler", formulas, values, "x + b h + sigma dW.")}
        values = _checked(writer, values, formulas)
        for each in entry_steps:
            values = each.take(writer, values)
        return ArrayStepped(values, [], entry_steps)

    outer = flow_for(structure.system, "the drift", drift, True, flows)
    noise, parts = _noise_parts(writer, drivers, flows)
    for each in entry_steps:
        reads = sources_of(sp.Tuple(*each.model.meanings.values()))
        parts.append(_Part(partial(each.take, writer), each.model.arrays, reads))
    half = _checked(writer, outer.over(writer, 0.0, 0.5)(values), set(own) & set(drift))
    values = delays.at_step_end(writer, values, half, _in_either_order(writer, parts, half))
    values = outer.over(writer, 0.5, 0.5)(values)
    moved = {*drift, *(x for flow in noise for x in flow.field)}
    return ArrayStepped(_checked(writer, values, moved), [outer, *noise], entry_steps)


def _checked(writer: CallWriter, values: Values, moved: Collection[Array]) -> Values:
    """The values, with NaN wherever one of these arrays has left a domain that has no rule."""
    system = writer.writer.system
    formulas = {
        x: Checked(x.own, *ends)
        for x, ends in system.domain.items()
        if x in moved and x not in system.boundary
    }
    writer.section = "whether the path is still valid"
    return {**values, **writer.evaluate("checked", formulas, values, "NaN outside the domain.")}


def _noise_parts(
    writer: CallWriter, drivers: Sequence[Array], flows: str
) -> tuple[list[ArrayFlow], list[_Part]]:
    """The flows of the noise, and the maps that they make.

    Families that commute are one map. If none has a closed form they are one flow too.
    """
    structure = writer.writer.structure

    def flow_of(some: Sequence[Array]) -> ArrayFlow:
        name = ", ".join(driver.name for driver in some)
        return flow_for(structure.system, name, structure.noise_from(some), False, flows)

    def part(move: Move, own: Sequence[ArrayFlow]) -> _Part:
        formulas = sp.Tuple(*(e for flow in own for e in flow.field.values()))
        return _Part(move, {x for flow in own for x in flow.field}, sources_of(formulas))

    each = {driver: flow_of([driver]) for driver in drivers}
    if not drivers or not structure.all_commute(drivers):
        moves = {x: _whole_flow(writer, structure, x, flow) for x, flow in each.items()}
        return list(each.values()), [part(moves[x], [flow]) for x, flow in each.items()]
    together = flow_of(drivers)
    is_apart = together.solution is None and all(x.solution is not None for x in each.values())
    found = list(each.values()) if is_apart else [together]
    return found, [part(partial(_in_turn, [flow.over(writer) for flow in found]), found)]


def _in_turn(moves: Sequence[Move], values: Values) -> Values:
    for move in moves:
        values = move(values)
    return values


def _whole_flow(
    writer: CallWriter, structure: ArrayStructure, driver: Array, flow: ArrayFlow
) -> Move:
    """The map for one family of drivers.

    If its own fields do not commute, taking them one by one would leave nothing to vectorise. So
    all flow together twice, for ΔW/2 ± Z, where each entry of Z is ±√(h/2). As in Ninomiya and
    Ninomiya's scheme, that gives the Lévy areas the moments that weak order 2 needs.
    """
    if structure.commute(driver, driver):
        return flow.over(writer)

    def move(values: Values) -> Values:
        given = values[driver]
        for sign in (1, -1):
            half = {driver: driver.own / 2 + sign * Coin(driver.own) * sp.sqrt(STEP / 2)}
            writer.section = f"one of two parts of {driver.name}, whose fields do not commute"
            share = writer.evaluate("part", half, {driver: given}, "A part of each increment.")
            values = flow.over(writer)({**values, **share})
        return {**values, driver: given}

    return move


def _in_either_order(writer: CallWriter, parts: Sequence[_Part], values: Values) -> Values:
    """The parts in their order where eta is +1, and in the reverse order elsewhere.

    The last is taken once, by all paths. So is any that has nothing to do with the others.
    """

    def is_apart(part: _Part) -> bool:
        others = [other for other in parts if other is not part]
        return all(
            {*part.moves}.isdisjoint([*x.moves, *x.reads]) and {*x.moves}.isdisjoint(part.reads)
            for x in others
        )

    def where_eta(sign: int, part: _Part, before: Values) -> Values:
        after = part.move(before)
        moved = [x for x in writer.writer.system.state if x in part.moves]
        first = {x: Array(f"{x.name} first", x.shape, ETA.role) for x in moved}
        formulas = {x: sp.Piecewise((y.own, ETA.own > 0), (x.own, True)) for x, y in first.items()}
        forward, backward = (after, before)[::sign]
        given = {**backward, **{y: forward[x] for x, y in first.items()}}
        writer.section = "the order that eta picks"
        return {**after, **writer.evaluate("picked", formulas, given, "The first where eta is +1.")}

    values = _in_turn([part.move for part in parts if is_apart(part)], values)
    ordered = [part for part in parts if not is_apart(part)]
    for part in ordered[:-1]:
        values = where_eta(1, part, values)
    values = _in_turn([part.move for part in ordered[-1:]], values)
    for part in ordered[-2::-1]:
        values = where_eta(-1, part, values)
    return values
