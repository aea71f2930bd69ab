"""Many payoffs of a few forms, such as a strip of strikes or dates, as those forms and an index.

A module is compiled for the forms alone. Each constant that differs between the entries of a strip
is of one of three kinds:

- One that is read only at the horizon, such as a strike, is the subject of a loop after the walk.
- A date is too. The walk records what is fixed on each of the dates that it passes.
- One that a function of the path follows, such as a barrier, takes a walk for each of its values.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import sympy as sp

from ...evaluation.formulas import Formulas
from ...model.functionals import Fixing, Functional, apart, functionals_in
from ...model.sde import SDE
from ...model.tables import Table, TableValue
from ...symbolic.trees import symbols_in
from .arguments import Problem
from .forms import Column, Forms, filled_in

# Up to so many entries are written out. They compile in a second or two, and each keeps its own
# control variates. Walks of their own cost more, so those wait until writing out takes ten seconds.
_FEW, _FEW_WALKED = 16, 32
_MOST_FORMS = 16  # each is computed for every entry of the longest list


@dataclass(frozen=True, eq=False)
class Strip:
    forms: tuple[sp.Expr, ...]
    parameters: tuple[sp.Symbol, ...]  # of the module
    columns: Mapping[sp.Symbol, Column]  # what each of those that differ is, in each entry
    followed: tuple[sp.Symbol, ...]  # those that take a walk for each value
    dates: tuple[sp.Symbol, ...]  # of the others, those on which the walk is recorded
    places: Sequence[tuple[int, int]]  # each payoff's form, and its entry
    summed: tuple[sp.Expr, ...]  # the forms as a module carries them

    @property
    def size(self) -> int:
        return len(next(iter(self.columns.values())))

    @property
    def looped(self) -> tuple[sp.Symbol, ...]:
        """The constants of the loop after a walk."""
        return tuple(x for x in self.columns if x not in self.followed)

    @cached_property
    def hidden(self) -> frozenset[sp.Symbol]:
        """The parameters in the columns. Those of dates may be in `wrt`, but are not pathwise."""
        return frozenset().union(*(symbols_in(e) for each in self.columns.values() for e in each))

    @cached_property
    def passes(self) -> list[np.ndarray]:
        """The entries that share their walks, as they agree in all that is followed."""
        found: dict[Column, list[int]] = {}
        for entry in range(self.size):
            found.setdefault(tuple(self.columns[x][entry] for x in self.followed), []).append(entry)
        return list(map(np.array, found.values()))

    def values(self, params: Mapping[str, Any]) -> dict[sp.Symbol, np.ndarray]:
        """Each column at these parameters."""
        at = Formulas(params, self._numbers)
        with np.errstate(all="ignore"):
            return {x: np.array(list(map(at, column))) for x, column in self.columns.items()}

    @cached_property
    def _numbers(self) -> dict[sp.Basic, float]:
        from ...program.translate import as_double

        return {e: as_double(e) for each in self.columns.values() for e in each if e.is_number}

    def _written_out(self, form: sp.Basic, entry: int) -> sp.Basic:
        return filled_in(form, {x: column[entry] for x, column in self.columns.items()})

    @cached_property
    def payoffs(self) -> tuple[sp.Expr, ...]:
        """Each payoff, in terms of the state and `functionals`."""
        return tuple(self._written_out(self.summed[k], entry) for k, entry in self.places)

    @cached_property
    def functionals(self) -> dict[Functional, tuple[Functional, int]]:
        """The payoffs' functions of the path, each with its form and an entry that has it."""
        found: dict[Functional, tuple[Functional, int]] = {}
        for form in functionals_in(self.summed):
            for entry in range(self.size if self.varies(form) else 1):
                found.setdefault(self._written_out(form, entry), (form, entry))
        return found

    def varies(self, form: sp.Basic) -> bool:
        """Whether it differs between the entries."""
        return not symbols_in(form).isdisjoint(self.columns)


def strip_of(problem: Problem) -> Strip | None:
    """The payoffs as a strip, unless they are few or of many forms."""
    # Drivers are integrated out on one date of a form, and a search's thresholds vary in number.
    few = 1 if problem.is_profile or problem.spans else _FEW
    if problem.function or problem.ranked is not None or len(problem.payoffs) <= few:
        return None
    return _strip_of(problem.sde, problem.parameters, problem.payoffs, problem.variables, few)


@lru_cache(maxsize=32)
def _strip_of(
    sde: SDE,
    parameters: tuple[sp.Symbol, ...],
    payoffs: tuple[sp.Expr, ...],
    wrt: Collection[sp.Symbol | Table],
    few: int,
) -> Strip | None:
    from ...payoffs.fixings import with_sums

    finder, lists = _PayoffForms(sde, parameters, wrt), dict[int, list[sp.Expr]]()
    places = []
    for payoff in payoffs:
        alike = lists.setdefault(shape := finder.shape(payoff), [])
        places.append((list(lists).index(shape), len(alike)))
        alike.append(payoff)
        if len(lists) > _MOST_FORMS:
            return None
    if (size := max(map(len, lists.values()))) <= few:
        return None
    forms = tuple(finder.form((*each, *each[-1:] * (size - len(each)))) for each in lists.values())
    summed, read = tuple(with_sums(form, sde) for form in forms), symbols_in(sp.Tuple(*forms))
    columns = {x: column for x, column in finder.columns.items() if x in read}
    followed, dates = _followed_and_dates(summed, columns)
    if any(isinstance(x, Table) for x in wrt):  # a reverse pass serves one payoff, in any case
        followed = tuple(columns)
    if not columns or (followed and len(payoffs) <= _FEW_WALKED):
        return None
    kept = (p for p in parameters if p in read or p not in finder.constants)
    dates = tuple(x for x in dates if x not in followed)
    return Strip(forms, (*kept, *columns), columns, followed, dates, places, summed)


def _followed_and_dates(
    forms: Sequence[sp.Expr], columns: Collection[sp.Symbol]
) -> tuple[tuple[sp.Symbol, ...], tuple[sp.Symbol, ...]]:
    """Of these symbols, those that a function of the path follows; and those that are dates."""
    followed, dates = set[sp.Symbol](), set[sp.Symbol]()
    for node in functionals_in(forms):
        if type(node) is Fixing and node.args[1] in columns:
            dates.add(node.args[1])
            followed |= symbols_in(node.args[0])
        else:
            followed |= symbols_in(node)
    return tuple(x for x in columns if x in followed), tuple(x for x in columns if x in dates)


class _PayoffForms(Forms):
    """Gives a whole date one symbol, and takes all that it can out of a fixing that differs."""

    def __init__(self, sde: SDE, parameters: Collection[sp.Symbol], wrt: Collection[Any]) -> None:
        self.sde, self.parameters = sde, frozenset(parameters)
        super().__init__(self.parameters - {*sde.parameters, *wrt})

    def joined(self, column: Column) -> sp.Basic:
        if type(column[0]) is not Fixing:
            return super().joined(column)
        arguments, dates = zip(*(node.args for node in column), strict=True)
        is_own = len(set(dates)) > 1 and all(map(self._is_known, dates))
        date = self.symbol_for(dates) if is_own else self.form(dates)
        return apart(Fixing(self.form(arguments), date), self.sde.state, self.sde.time)

    def _is_known(self, date: sp.Expr) -> bool:
        """Whether it follows from the parameters alone."""
        return symbols_in(date) <= self.parameters and not date.has(Functional, TableValue)
