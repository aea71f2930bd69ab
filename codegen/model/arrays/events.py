"""Families of events: one for each value of the indices of its trigger."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, Self

import sympy as sp

from ..equations import Increment, dt
from ..errors import ModelError, ModelTypeError
from ..events import Clock, Event, clocks_in, listed_events
from ..marks import drawn
from .entries import Array, Entry, Index, Role, Sizes, axes_for, sources_of
from .families import formula_for, variable_of
from .formulas import Bound, FormulaReader
from .written import ELEMENTS, REDUCTIONS, free_indices, indices_of, size_of_index, walk


class Change(NamedTuple):
    """New values for the entry `target`, for each value of the further indices `over`."""

    target: Entry
    value: sp.Expr
    over: tuple[Index, ...]


class ArrayEvent(NamedTuple):
    """A family of events, in the axes of its shape. Exactly one trigger is given."""

    shape: Sizes
    changes: tuple[Change, ...]
    rate: sp.Expr | None
    when: sp.Basic | None
    at: tuple[sp.Expr, ...] | None
    normals: tuple[sp.Symbol, ...]  # the standard draws of its random sizes
    uniforms: tuple[sp.Symbol, ...]

    @property
    def formulas(self) -> list[sp.Basic]:
        triggers = [e for e in (self.rate, self.when, *(self.at or ())) if e is not None]
        return [*triggers, *(e for change in self.changes for e in change[:2])]

    def with_formulas(self, of_rate: Callable[[Any], Any], change: Callable[[Any], Any]) -> Self:
        """The events with one function applied to their rate, and another to all else."""
        rate = None if self.rate is None else of_rate(self.rate)
        when = None if self.when is None else change(self.when)
        changes = tuple(x._replace(value=change(x.value)) for x in self.changes)
        return self._replace(changes=changes, rate=rate, when=when)

    @property
    def is_random(self) -> bool:
        return self.rate is not None or bool(self.normals or self.uniforms)


def without_clocks(equations: Mapping[Any, Any]) -> tuple[dict[Any, Any], list[Event]]:
    """The equations less their terms in `poisson`, and the events that those stand for."""
    sides = {key: side for key, side in equations.items() if isinstance(side, sp.Basic)}
    clocks = sorted(clocks_in(list(sides.values())), key=str)
    if summed := [x for side in sides.values() for x in side.atoms(*REDUCTIONS) if x.has(Clock)]:
        raise ModelError(
            f"{summed[0]} sums over jumps. Write the family of clocks as an event, as in "
            "nvsde.event({x[j]: x[j] + A[j, i]}, rate=r[i])."
        )
    events, silent = [], dict.fromkeys(clocks, sp.S.Zero)
    for clock in clocks:
        changes = []
        for key, side in sides.items():
            if side.has(clock):
                rest = side.xreplace({**silent, clock: sp.S.One, dt: sp.S.Zero})
                noise = (x for x in walk(rest) if isinstance(x, (*ELEMENTS, Increment)))
                drivers = {x: sp.S.Zero for x in noise if _is_driver(x)}
                changes.append((key, key + rest.xreplace(drivers)))
        events.append(Event(tuple(changes), rate=clock.args[1], clock=str(clock)))
    return {**equations, **{key: side.xreplace(silent) for key, side in sides.items()}}, events


def _is_driver(node: sp.Basic) -> bool:
    return isinstance(node.base.label if isinstance(node, sp.Indexed) else node, Increment)


def checked_events(given: Any) -> list[Event]:
    """The events as a list, if they are what `event` returns."""
    for each in (events := listed_events(given)):
        if not isinstance(each, Event):
            raise ModelTypeError(
                f"events must be a list of what nvsde.event returns, but holds {each!r:.80}."
            )
    return events


def read_event(reader: FormulaReader, event: Event) -> tuple[ArrayEvent, set[str]]:
    """A family of events, and the real variables that it would make complex."""
    trigger = event.rate if event.when is None else event.when
    keys = [key for key, _ in event.changes]
    formulas = [trigger, *keys, *event.new_values]
    bound = _bind(reader, free_indices(trigger, reader.sizes), formulas, {})
    shape = tuple(index.size for index in bound.values())
    changes, reached = list[Change](), set[str]()
    with reader.guarded(event.when is not None):
        for key, given in event.changes:
            for change in _read_change(reader, key, given, bound, formulas):
                if change is None:
                    reached.add(variable_of(key).name)
                else:
                    changes.append(change)
    with reader.guarded(isinstance(event.when, sp.And)):
        rate, when = (
            None if e is None else reader.real(e, bound, "an event")
            for e in (event.rate, event.when)
        )
    dates = event.at and tuple(reader.real(date, {}, "an event's date") for date in event.at)
    if moving := [x for x in dates or () if x.has(Entry, *filter(None, [reader.time]))]:
        raise ModelError(
            f"An event's date, {moving[0]}, may hold only numbers and plain parameters. For a time "
            "that depends on the state or on an entry, use when=."
        )
    draws = drawn([change.value for change in changes])
    is_valid = sp.And(*(x.value > 0 if x.strict else x.value >= 0 for x in draws.limits))
    changes = [
        c._replace(value=sp.Piecewise((c.value.xreplace(draws.values), is_valid))) for c in changes
    ]
    found = ArrayEvent(shape, tuple(changes), rate, when, dates, draws.normals, draws.uniforms)
    for x in (x for e in found.formulas for x in sources_of(e)):
        if x == dt or (isinstance(x, Array) and x.role is Role.DRIVER):
            raise ModelError(
                f"{x.name} appears inside an event. A jump's size, rate or condition holds the "
                "state, time and parameters, and no differential."
            )
    return found, reached


def _bind(reader: FormulaReader, letters: list[Any], formulas: list[Any], bound: Bound) -> Any:
    """The bound indices, and after them one for each new letter."""
    found = dict(bound)
    for letter in (x for x in letters if x not in bound):
        found[letter] = Index.of(len(found), reader.whole(size_of_index(letter, formulas), {}))
        reader.note_index(letter)
    return found


def _read_change(
    reader: FormulaReader, key: Any, given: Any, bound: Bound, formulas: list[Any]
) -> list[Change | None]:
    """The changes of a variable's real parts. None stands for a part that it lacks."""
    declared = reader.declared.get(getattr(variable_of(key), "name", key))
    if not declared or declared.role is not Role.STATE or isinstance(key, str):
        raise ModelError(
            f"An event names {key}, which is not a state variable of this model. A variable that "
            "only jumps still needs an equation, such as {n[i]: 0}."
        )
    if isinstance(key, ELEMENTS):
        own = _bind(reader, free_indices(key, reader.sizes), [key, *formulas], bound)
        indices = [reader.whole(index, own) for index in indices_of(key)]
        indices, over = (
            reader.checked_indices(key, declared, indices),
            list(own.values())[len(bound) :],
        )
        value = formula_for(reader, key, given, own, f"The new value of {key}")
    elif bound and declared.shape:
        raise ModelError(f"In a family of events, {key} needs an index, as in {key}[j].")
    else:
        indices = over = list(axes_for(declared.shape))
        value = formula_for(reader, key, given, bound, f"The new value of {key}")
    parts = reader.split(value)
    changes = [
        Change(x[indices], e, tuple(over)) for x, e in zip(declared.arrays, parts, strict=False)
    ]
    return [*changes, *[None] * (parts[1] != 0 and not declared.is_complex)]
