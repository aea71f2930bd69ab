"""The programs of families of events: which entries are due, and what one firing changes."""

from collections.abc import Sequence
from typing import NamedTuple

import sympy as sp

from ..model.arrays.entries import (
    Array,
    Entry,
    Index,
    Join,
    Role,
    axes_for,
    entries_in,
    indices_in,
    reindexed,
    sources_of,
    with_terms,
)
from ..model.arrays.events import ArrayEvent, Change
from ..model.arrays.ranges import is_inside
from .calls import CallWriter, Computed, Values
from .flows import within_ends
from .scopes import Checked, InnerRange, Scope, ScopeWriter


class ChangeLoop(NamedTuple):
    """New values of some entries, within loops over any further indices."""

    spans: Sequence[InnerRange]
    targets: Sequence[Entry]
    scope: Scope


class EventProgram(NamedTuple):
    """What the runtime calls to fire one entry's event."""

    event: ArrayEvent
    shared: Scope  # the sums that no further index changes, which are taken once
    shared_sums: Sequence[Entry]
    changes: Sequence[ChangeLoop]
    rate: Scope | None
    again: Scope | None  # whether its entry meets a condition after it, if no other entry can
    sums: Sequence[Array]  # that `rate` reads as they were when the clocks were run
    constants: Values  # that it reads


def _is_constant(entry: Entry, writer: ScopeWriter) -> bool:
    """Whether the parameters alone decide a sum."""
    known = {x for parameter in writer.system.parameters for x in parameter.reals}
    return sources_of(entry) <= known


def triggers(writer: CallWriter, events: Sequence[ArrayEvent], values: Values) -> list[Computed]:
    """Write the calls that give each condition as 1 or 0, or each rate and its stored sums."""
    results: list[Computed] = []
    for event in events:
        array = Array("rate" if event.when is None else "holds", event.shape, Role.PLACEHOLDER)
        if event.when is not None:
            held = {array: sp.Piecewise((1, event.when), (0, True))}
            results += writer.evaluate("condition", held, values, in_pieces=False).values()
        elif event.rate is not None:
            results += writer.evaluate("rate", {array: event.rate}, values, at=1.0).values()
            results += writer.resolved(_rate_scope(writer.writer, event)[1], values, 1.0)
    return results


def _rate_scope(writer: ScopeWriter, event: ArrayEvent) -> tuple[Scope, list[Array]]:
    """The rate of one entry's clock as it is now, and the stored sums that it reads and that move.

    Only a family's mean fields are stored. One firing hardly moves them, and each costs a sweep.
    """

    def is_stored(entry: Entry, depth: int) -> bool:
        is_mean_field = bool(event.shape) and not entry.indices
        return is_mean_field or (_is_constant(entry, writer) and writer.is_stored(entry, depth))

    scope = writer.scope([event.rate], axes_for(event.shape), is_stored)
    stored = (x for x in scope.reads if x.array.definition and not _is_constant(x, writer))
    return scope, list(dict.fromkeys(x.array for x in stored))


def event_program(calls: CallWriter, event: ArrayEvent) -> EventProgram:
    """The program of one firing. Its sums are taken afresh, unless they are constants."""
    writer, axes = calls.writer, axes_for(event.shape)

    def is_constant(entry: Entry, depth: int) -> bool:
        return _is_constant(entry, writer) and writer.is_stored(entry, depth)

    looped = [change.value for change in event.changes if change.over]
    sums = (x for e in with_terms(looped) for x in entries_in(e) if x.array.definition)
    direct = [x for e in looped for x in entries_in(e) if x.array.definition]
    shared = [x for x in sums if not x.indices] + [x for x in direct if indices_in(x) <= set(axes)]
    shared = [x for x in dict.fromkeys(shared) if not is_constant(x, len(axes))]

    def is_known(entry: Entry, depth: int) -> bool:
        return entry in shared or is_constant(entry, depth)

    groups: list[tuple[tuple[InnerRange, ...], list[Change]]] = []
    for change in event.changes:
        spans = _spans(writer, change)
        if not groups or groups[-1][0] != spans or _may_meet(change, groups[-1][1]):
            groups.append((spans, []))
        groups[-1][1].append(change)
    changes = []
    for spans, each in groups:
        formulas = [_kept_inside(writer, change, spans) for change in each]
        scope = writer.scope(formulas, [*axes, *each[0].over], is_known, in_pieces=False)
        changes.append(ChangeLoop(spans, [change.target for change in each], scope))
    first = writer.scope(shared, axes, is_constant, in_pieces=False)
    met = _conditions_after(writer, event)
    again = None if met is None else writer.scope([met], axes, is_constant, in_pieces=False)
    rate, moving = (None, []) if event.rate is None else _rate_scope(writer, event)
    reads = [
        x
        for scope in (first, rate, again, *(c.scope for c in changes))
        if scope
        for x in scope.reads
    ]
    arrays = list(
        dict.fromkeys(x.array for x in reads if x.array.definition and _is_constant(x, writer))
    )
    constants = dict(zip(arrays, calls.resolved(arrays, {}, 0.0), strict=True))
    return EventProgram(event, first, shared, changes, rate, again, moving, constants)


def _conditions_after(writer: ScopeWriter, event: ArrayEvent) -> sp.Basic | None:
    """The conditions that a firing on a condition can leave true, if all are its own entry's."""
    if event.when is None:
        return None
    changed = {change.target.array for change in event.changes}
    others = {x.target.array for x in event.changes if x.target.indices != axes_for(event.shape)}
    found = [event.when]
    for each in (x for x in writer.system.events if x.when is not None):
        reads = [x for x in entries_in(each.when) if not sources_of(x).isdisjoint(changed)]
        is_own = all(
            x.array in changed - others and x.indices == axes_for(event.shape) for x in reads
        )
        if reads and not (is_own and each.shape == event.shape):
            return None
        found += [each.when] * bool(reads)
    return sp.Or(*found)


def _may_meet(change: Change, others: Sequence[Change]) -> bool:
    """Whether an earlier key names the same array. In one loop it might then not come first."""
    return any(other.target.array == change.target.array for other in others)


def _spans(writer: ScopeWriter, change: Change) -> tuple[InnerRange, ...]:
    """The loops of a change. The last skips the zeros of a matrix at which nothing would change."""
    spans = [InnerRange(Join.NONE, index, sp.S.Zero, index.size - 1, None) for index in change.over]  # type: ignore[operator]
    if spans and is_inside(change.target):
        link = writer.link_in(change.value, spans[-1].index, sp.Tuple(), idle=change.target)
        spans[-1] = spans[-1]._replace(link=link)
    return tuple(spans)


def _kept_inside(writer: ScopeWriter, change: Change, spans: Sequence[InnerRange]) -> sp.Expr:
    """A new value under its variable's rule, or NaN outside a domain that has none."""
    system, target, value = writer.system, change.target, change.value
    x = target.array
    if spans and (link := spans[-1].link):
        value = writer.where_linked(value, link, spans[-1].index, target)
    if x not in system.domain:
        return value
    moved = sp.Symbol("new value ", real=True)
    own = (
        within_ends(system, x, moved, x.own)
        if x in system.boundary
        else Checked(moved, *system.domain[x])
    )
    indices: dict[Index, sp.Expr] = dict(zip(x.axes, target.indices, strict=True))
    return reindexed(own, indices).xreplace({moved: value})
