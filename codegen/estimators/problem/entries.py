"""The payoffs of a list as entries, each with its own horizon, and problems made of some of them.

A payoff that reads the path on one date alone, such as max(K − at(S, D), 0), is the payoff
max(K − S, 0) with the horizon D. So maturities and a list of horizons are one thing here.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy as sp

from ...evaluation.formulas import Formulas
from ...model.functionals import ExitTime, Fixing, Functional, Stopped, Survival
from ...model.sde import SDE
from ...runtime.data.arguments import number_or_sweep
from ...runtime.host.inputs import ASSUMPTIONS, check_assumptions
from ...runtime.host.pricer import TWIN_TIMES, check_fixing_dates
from ...symbolic.building import substituted
from ...symbolic.trees import natural_key, symbols_in
from .arguments import Problem, given_parameters, table_names
from .forms import Column, Forms, filled_in
from .wrt import variables_of


class ListEntry(NamedTuple):
    """One payoff of a problem, as it is read at its own horizon."""

    place: int  # among the problem's payoffs
    payoff: sp.Expr
    horizon: float
    form: sp.Expr  # which it shares with the payoffs that differ from it only in constants
    constants: Mapping[sp.Symbol, float]  # the values of any symbols of the form that it still has


class _Family(NamedTuple):
    """The payoffs of one form."""

    form: sp.Expr
    places: Sequence[int]
    columns: Mapping[sp.Symbol, Column]
    maturity: tuple[sp.Expr, sp.Expr] | None  # a date that differs, and the form as read on it


def entries_of(problem: Problem) -> list[ListEntry]:
    """Each payoff with its horizon, which is its maturity if it has one."""
    own = frozenset(problem.parameters) - {*problem.sde.parameters, *problem.variables}
    horizons, entries = problem.horizons or [problem.T] * len(problem.payoffs), list[ListEntry]()
    for family in _families(problem.sde, problem.payoffs, own):
        written = [
            ListEntry(k, problem.payoffs[k], horizons[k], family.form, {}) for k in family.places
        ]
        has_maturity = family.maturity and not moves_horizon(problem)
        values = _values(problem, family) if has_maturity or problem.horizons else None
        if values and has_maturity:
            entries += _at_maturity(family, values, written)
        elif values:  # the copies of a payoff may differ in a constant, such as a scale
            entries += [_in_form(e, family.form, values, k) for k, e in enumerate(written)]
        else:
            entries += written
    return sorted(entries, key=lambda entry: entry.place)


def moves_horizon(problem: Problem) -> bool:
    """Whether a derivative is taken in the horizon."""
    return any(x not in problem.variables for each in problem.wrt for x in variables_of(each))


@lru_cache(maxsize=16)
def _families(sde: SDE, payoffs: tuple[sp.Expr, ...], own: frozenset[sp.Symbol]) -> list[_Family]:
    finder, alike = Forms(own), dict[int, list[int]]()
    for place, payoff in enumerate(payoffs):
        alike.setdefault(finder.shape(payoff), []).append(place)
    families = []
    for places in alike.values():
        form = finder.form(tuple(payoffs[k] for k in places))
        columns = {x: each for x, each in finder.columns.items() if x in symbols_in(form)}
        families.append(_Family(form, places, columns, _maturity(sde, form, columns, own)))
    return families


def _maturity(
    sde: SDE, form: sp.Expr, columns: Collection[sp.Symbol], own: frozenset[sp.Symbol]
) -> tuple[sp.Expr, sp.Expr] | None:
    """The one date on which a form reads the path, if that differs; and the form on that date.

    An exit time is left on its date, since at the horizon it would be said to have a cap.
    """
    fixings = form.atoms(Fixing)
    if any(type(x) is not Fixing or x.argument.has(Fixing, Stopped, ExitTime) for x in fixings):
        return None
    if len(dates := {x.args[1] for x in fixings}) != 1:
        return None
    [date], outside = dates, substituted(form, {x: sp.Dummy(real=True) for x in fixings})
    is_own = symbols_in(date) <= {*own, *columns} and not symbols_in(date).isdisjoint(columns)
    if not is_own or outside.has(*sde.state, *filter(None, [sde.time]), Functional):
        return None
    return date, substituted(form, {x: x.argument for x in fixings})


def _values(problem: Problem, family: _Family) -> dict[sp.Expr, list[float]] | None:
    """Its columns and any maturity as numbers, or None if a value is lacking: a run says so."""
    given, dates = given_parameters(problem), family.maturity[:1] if family.maturity else ()
    cells = (e for column in family.columns.values() for e in column)
    read = frozenset().union(*map(symbols_in, {*dates, *cells})) - family.columns.keys()
    if any(given.get(x.name) is None for x in read):
        return None
    value = Formulas({x.name: _checked(x, given[x.name]) for x in read}, {})
    with np.errstate(all="ignore"):
        found = {x: np.array(list(map(value, column))) for x, column in family.columns.items()}
        found |= {date: value.given(found)(date) for date in dates}
    return {e: numbers.tolist() for e, numbers in found.items()}


def _in_form(
    entry: ListEntry, form: sp.Expr, values: Mapping[sp.Expr, Sequence[float]], k: int
) -> ListEntry:
    """The entry as a form and the k-th values of its symbols."""
    constants = {x: each[k] for x, each in values.items() if x in symbols_in(form)}
    return entry._replace(payoff=form, form=form, constants=constants)


def _at_maturity(
    family: _Family, values: Mapping[sp.Expr, Sequence[float]], written: Sequence[ListEntry]
) -> Iterator[ListEntry]:
    """The entries with their dates as horizons. A date of 0 stays a date."""
    assert family.maturity
    date, form = family.maturity
    for k, (entry, day) in enumerate(zip(written, values[date], strict=True)):
        check_fixing_dates(entry.horizon, [day])
        if day > TWIN_TIMES * entry.horizon:
            yield _in_form(entry._replace(horizon=day), form, values, k)
        else:
            yield _in_form(entry, family.form, values, k)


def _checked(parameter: sp.Symbol, given: object) -> float:
    value = float(number_or_sweep(f"parameter {parameter.name!r}", given, None))
    held = [name for name in ASSUMPTIONS if getattr(parameter, f"is_{name}")]
    check_assumptions(parameter.name, value, held)
    return value


def may_share_paths(problem: Problem, entries: Sequence[ListEntry]) -> bool:
    """Whether entries of different horizons can be fixings on the paths to the last.

    A fixing holds no date of its own. It draws a barrier, which then has no pathwise derivative.
    """
    unfit = (Fixing, Stopped, ExitTime, *[Survival] * bool(problem.wrt))
    return not moves_horizon(problem) and not any(f.has(*unfit) for f in {e.form for e in entries})


def problem_of(problem: Problem, entries: Sequence[ListEntry]) -> Problem:
    """The problem of these entries alone. If their horizons differ, each is a fixing on its own.

    Constants are numbered within it, so that the same forms on another date compile nothing.
    """
    dates = {day: _date(k) for k, day in enumerate(sorted({entry.horizon for entry in entries}))}
    is_shared, payoffs = len(dates) > 1, []
    added = {symbol: day for day, symbol in dates.items() if is_shared}
    for k, entry in enumerate(entries):
        payoff, symbols = _numbered(entry.payoff, tuple(entry.constants), k)
        added |= zip(symbols, entry.constants.values(), strict=True)
        payoffs.append(_on_date(payoff, dates[entry.horizon]) if is_shared else payoff)
    places, some = [entry.place for entry in entries], with_payoffs(problem, tuple(payoffs))
    return replace(
        some,
        T=max(dates),
        params=some.params | {x.name: value for x, value in added.items()},
        demands=problem.demands.of_payoffs(places),
        places=tuple(map(problem.place_of, places)),
        is_profile=is_shared,
        spans=tuple(problem.spans[k] for k in places) if problem.spans else (),
    )


def with_payoffs(problem: Problem, payoffs: tuple[sp.Expr, ...]) -> Problem:
    """The problem of other real payoffs, without the parameters and tables that none of them reads.

    Derivatives in those go too, since they are 0.
    """
    sde, read = problem.sde, frozenset().union(*map(symbols_in, payoffs))
    new = sorted(read - {*problem.parameters, *sde.state, sde.time}, key=natural_key)
    tables = table_names(sde, (*problem.parameters, *new), payoffs)
    unread = {*problem.parameters} - {*sde.parameters, *read}
    unread |= {table for table in problem.tables if table.name not in tables}
    wrt = tuple(each for each in problem.wrt if not unread.issuperset(variables_of(each)))
    unread -= {x for each in wrt for x in variables_of(each)}
    old = [x for x in problem.parameters if x not in unread]
    names = {*(x.name for x in old), *tables}
    return replace(
        problem,
        payoffs=payoffs,
        single=False,
        complex_ones=(),
        horizons=(),
        parameters=(*old, *new),
        wrt=wrt,
        params={name: x for name, x in given_parameters(problem).items() if name in names},
    )


@lru_cache(maxsize=1 << 15)
def _numbered(
    form: sp.Expr, constants: tuple[sp.Symbol, ...], number: int
) -> tuple[sp.Expr, list[sp.Symbol]]:
    """The form with symbols of its own for these constants, and those symbols."""
    symbols = [sp.Symbol(f"{x.name}of payoff {number}", **x.assumptions0) for x in constants]
    return filled_in(form, dict(zip(constants, symbols, strict=True))), symbols


@lru_cache(maxsize=1 << 15)
def _on_date(payoff: sp.Expr, date: sp.Symbol) -> sp.Expr:
    return Fixing(payoff, date)


def _date(number: int) -> sp.Symbol:
    return sp.Symbol(f"horizon {number} ", positive=True)
