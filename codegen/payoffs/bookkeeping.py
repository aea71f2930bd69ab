"""Events that only keep a contract's books, written as functions of the path.

Such an event changes variables that nothing else in the model reads, such as a flag or the coupons
so far. As a payoff, the same contract has all the variance reduction of barriers and fixings.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import sympy as sp
from sympy.logic.boolalg import Boolean, to_nnf

from ..model.events import Event
from ..model.functionals import ExitTime, Fixing, Functional, Survival, TimeIntegral
from ..model.marks import Mark
from ..model.sde import SDE, flowing, with_events
from ..model.tables import TableValue
from ..symbolic.budget import Budget, within_budget, work_to_rebuild
from ..symbolic.building import substituted
from ..symbolic.trees import symbols_in

_MOST_DATES = 64  # as many as smoothing takes quantities
_APART = 1e-9  # of the horizon: nearer times may be one point of a grid


class Contract(NamedTuple):
    """A model without its bookkeeping events, and the payoffs that make up for them."""

    sde: SDE
    payoffs: tuple[sp.Expr, ...]


@lru_cache(maxsize=16)
def books_of(sde: SDE) -> tuple[sp.Symbol, ...]:
    """The variables that events on dates or conditions set, and that nothing else rests on."""
    events = [e for e in sde.events if e.rate is None]
    events = [e for e in events if not sp.Tuple(*e.formulas).has(Mark, TableValue)]
    still, clocks = set(sde.state) - set(flowing(sde)), _clocks(sde)
    while True:
        books = {x for event in events for x, _ in event.changes} & still
        others = [event for event in sde.events if event not in events]
        read = [b for x, b in zip(sde.state, sde.drift, strict=True) if x not in clocks]
        read += [*sde.diffusion.values(), *(e for event in others for e in event.formulas)]
        read += [x for event in others for x, _ in event.changes]
        books -= symbols_in(sp.Tuple(*read))
        if (kept := [e for e in events if books.issuperset(dict(e.changes))]) == events:
            return tuple(x for x in sde.state if x in books)
        events = kept


def _clocks(sde: SDE) -> dict[sp.Symbol, sp.Expr]:
    """The rate of each variable that only counts time, at a speed that only events change."""
    moving, noisy = {*flowing(sde), sde.time}, {sde.state[i] for i, _ in sde.diffusion.todok()}
    formulas = [*sde.drift, *sde.diffusion.values(), *(e for v in sde.events for e in v.formulas)]
    busy = {*noisy, *sde.boundary, *symbols_in(sp.Tuple(*formulas))}
    busy |= {x for event in sde.events for x, _ in event.changes}
    rates = zip(sde.state, sde.drift, strict=True)
    return {x: b for x, b in rates if b != 0 and x not in busy and moving.isdisjoint(symbols_in(b))}


def _without(sde: SDE, events: Sequence[Event]) -> SDE:
    return with_events(sde, [event for event in sde.events if event not in events])


def _bookkeeping(sde: SDE) -> list[Event]:
    return [event for event in sde.events if event.changes[0][0] in books_of(sde)]


def dates_until(sde: SDE, T: float) -> tuple[sp.Expr, ...] | None:
    """The dates of the bookkeeping in (0, T], with ∞ after them if T is not the last.

    It is None unless all the bookkeeping is on dates that are numbers, and that the model's other
    events keep clear of: a fixing is read after all the events of its date.
    """
    events = _bookkeeping(sde)
    own = {date for event in events for date in event.at or ()}
    others = {date for event in sde.events if event not in events for date in event.at or ()}
    if not all(event.at for event in events) or not all(date.is_number for date in own | others):
        return None
    times = [0.0, *sorted([*map(float, others), *{*map(float, own), T}])]
    if any(later - time < _APART * T for time, later in pairwise(times)):
        return None
    dates = sorted(date for date in own if float(date) <= T)
    return (*dates, *[sp.oo] * (T not in map(float, dates)))


@lru_cache(maxsize=16)
def with_fixings(given: Contract, dates: tuple[sp.Expr, ...]) -> Contract | None:
    """The contract with its dated bookkeeping written out, if that is simple enough."""
    sde, books, events = given.sde, set(books_of(given.sde)), _bookkeeping(given.sde)
    clocks = {x for x, rate in _clocks(sde).items() if symbols_in(rate) & books}
    followed = sp.Tuple(*sp.Tuple(*given.payoffs).atoms(Functional))
    if clocks or symbols_in(followed) & books or len(dates) > _MOST_DATES:
        return None

    def written_out(budget: Budget) -> Contract:
        values, state = {x: x for x in books}, set(sde.state) - books
        for date in dates:
            read = {x: x if date == dates[-1] else Fixing(x, date) for x in state}
            for event in (event for event in events if date in (event.at or ())):
                known = values | read | {sde.time: date}
                values |= {x: substituted(value, known) for x, value in event.changes}
                budget.spend(sum(map(work_to_rebuild, values.values())))
        return Contract(_without(sde, events), tuple(substituted(e, values) for e in given.payoffs))

    return within_budget(written_out, None)


@lru_cache(maxsize=16)
def with_barrier(given: Contract, start: tuple[tuple[sp.Symbol, sp.Expr], ...]) -> Contract | None:
    """The contract with a barrier, if its bookkeeping is one change that is made at a first hit.

    `start` has the first values of the books and the clocks.
    """
    sde, events = given.sde, _bookkeeping(given.sde)
    before, changes = dict(start), dict(events[0].changes)
    if any(e.when is None or dict(e.changes) != changes for e in events):
        return None
    after = before | {x: substituted(value, before) for x, value in changes.items()}
    hit, again = (sp.Or(*(substituted(e.when, x) for e in events)) for x in (before, after))
    holds = to_nnf(~hit, simplify=False)
    if again is not sp.false or symbols_in(sp.Tuple(*after.values())) & set(sde.state):
        return None
    if not all(isinstance(x, sp.Lt | sp.Le | sp.Gt | sp.Ge) for x in sp.And.make_args(holds)):
        return None
    payoffs = [_at_a_barrier(sde, e, holds, before, after) for e in given.payoffs]
    if any(symbols_in(e) & before.keys() for e in payoffs):  # in a function of the path
        return None
    return Contract(_without(sde, events), tuple(payoffs))


def needs_start(sde: SDE) -> list[sp.Symbol]:
    """The variables whose first values `with_barrier` takes."""
    books = books_of(sde)
    return [*books, *(x for x, rate in _clocks(sde).items() if symbols_in(rate) & set(books))]


def _at_a_barrier(
    sde: SDE,
    payoff: sp.Expr,
    holds: Boolean,
    before: Mapping[sp.Symbol, sp.Expr],
    after: Mapping[sp.Symbol, sp.Expr],
) -> sp.Expr:
    """The payoff, from its values on paths that survive and on those that hit.

    Books and clocks that it reads along the path stay, unless it only integrates a formula of them.
    """
    exit_time, clocks, books = ExitTime(holds), _clocks(sde), set(books_of(sde))
    after = {x: substituted(value, {sde.time: exit_time}) for x, value in after.items()}
    horizon = TimeIntegral(sp.S.One) if sde.time is None else sde.time

    def ended(last: Mapping[sp.Symbol, sp.Expr], later: sp.Expr) -> sp.Expr:
        """The payoff if the books have these values for so long after the exit time."""

        def integral(rate: sp.Expr) -> sp.Expr:
            return substituted(rate, before) * exit_time + substituted(rate, last) * later

        values = {node: node for node in payoff.atoms(Functional)} | dict(last)
        values |= {x: before[x] + integral(clocks[x]) for x in clocks.keys() & before.keys()}
        for node in payoff.atoms(TimeIntegral):
            if books >= symbols_in(node) & {*sde.state, sde.time} != set():
                values[node] = integral(node.argument)
        return substituted(payoff, values)

    alive, dead = ended(before, sp.S.Zero), ended(after, horizon - exit_time)
    on_survival = substituted(alive - dead, {exit_time: horizon})
    return dead + Survival(holds) * on_survival
