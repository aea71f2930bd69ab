"""An expression's values on many dates, as one function of the path."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from typing import Any

import numpy as np
import sympy as sp
from sympy.core.symbol import Str

from ..symbolic.building import replaced
from .errors import ModelError, ModelTypeError
from .expressions import read_formula
from .functionals import Fixing, Functional
from .limits import MOST_DATES
from .nesting import refusing_deep_nesting

_TWINS = 1e-9  # of the last date: a grid could not tell closer dates apart
_INSTEAD = (
    "For a date that is a parameter, use `at`. For dates very close together, use `integral`, "
    "`maximum` or `minimum`, which follow the whole path."
)


class Dates(Str):
    """Numbers in one atom, so that SymPy never walks through them."""

    @property
    def values(self) -> tuple[float, ...]:
        return _parsed(self.name)

    def _sympystr(self, printer: Any) -> str:
        return f"{len(self.values)} dates from {self.values[0]:g} to {self.values[-1]:g}"

    def _latex(self, printer: Any) -> str:
        return rf"\text{{{self._sympystr(printer)}}}"


class AveragedDates(Dates):
    """The dates of a mean. On a date of exercise, that is over those which have passed.

    They equal plain dates, which means in older pickles have. Their hash differs, so that no cache
    gives one for the other.
    """

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Dates) and self.name == other.name

    __hash__ = Dates.__hash__


@lru_cache(maxsize=64)
def _parsed(text: str) -> tuple[float, ...]:
    return tuple(map(float, text.split()))


class Previous(Functional):
    """The value of e on the date before: Previous(e), or within a schedule Previous(e, dates)."""

    word = "previous"

    def _sympystr(self, printer: Any) -> str:
        return f"previous({printer.doprint(self.argument)})"


class OverDates(Fixing):
    """A function of the values of e on each of the dates, with the arguments e and `Dates`."""

    @property
    def dates(self) -> tuple[sp.Expr, ...]:
        return tuple(map(sp.Float, self.args[1].values))


class SumOverDates(OverDates):
    word = "sum"


class ProductOverDates(OverDates):
    word = "product"

    def _eval_power(self, exponent: sp.Expr) -> sp.Expr | None:
        """A root of the product, as the product of the roots: a year of prices would overflow."""
        if exponent.is_integer is False or self.argument.is_nonnegative:
            return ProductOverDates(abs(self.argument) ** exponent, self.args[1])
        return None


class MaximumOverDates(OverDates):
    word = "max"


def lag_of(e: sp.Basic) -> int:
    """How many dates back it reads."""
    return max((1 + lag_of(node.args[0]) for node in e.atoms(Previous)), default=0)


@dataclass(frozen=True)
class Fixings:
    """What `fixings` gives. Each method makes an expression for a payoff."""

    e: sp.Expr
    dates: Dates

    def __len__(self) -> int:
        return len(self.dates.values) - lag_of(self.e)

    def sum(self) -> sp.Expr:
        return SumOverDates(self.e, self.dates)

    def mean(self) -> sp.Expr:
        return SumOverDates(self.e, AveragedDates(self.dates.name)) / len(self)

    def product(self) -> sp.Expr:
        return ProductOverDates(self.e, self.dates)

    def max(self) -> sp.Expr:
        return MaximumOverDates(self.e, self.dates)

    def min(self) -> sp.Expr:
        return -MaximumOverDates(-self.e, self.dates)

    def _sympy_(self) -> sp.Expr:
        raise ModelTypeError(
            "fixings(...) holds many values. Take .sum(), .mean(), .product(), .max() or .min()."
        )


@refusing_deep_nesting()
def fixings(e: Any, dates: Any) -> Fixings:
    """The values of `e` on increasing dates, for their sum, mean, product, max or min.

    If `e` holds `previous`, the first date gives no value of its own: n dates have n − 1 returns.

    >>> S = sp.Symbol("S", positive=True)
    >>> fixings(S, [0.25, 0.5, 0.75, 1]).min()
    -max(-S, 4 dates from 0.25 to 1)
    >>> len(fixings(sp.log(S / previous(S)) ** 2, np.linspace(0, 1, 253)))
    252
    """
    e = read_formula(e, "The argument of fixings")
    schedule = read_dates(dates, "fixings", _INSTEAD)
    for node in e.atoms(Functional):
        if not isinstance(node, Previous) and node.has(Previous):
            raise ModelError(f"{node} holds `previous`. Write it as previous({node.word}(...)).")
    e = replaced(e, Previous, lambda node: Previous(node.args[0], schedule))
    if len(schedule.values) <= lag_of(e):
        raise ModelError(f"{e} reads earlier dates, so it needs at least {lag_of(e) + 1} of them.")
    return Fixings(e, schedule)


@refusing_deep_nesting()
def previous(e: Any) -> sp.Expr:
    """The value of `e` on the date before, for use within `fixings`.

    >>> S = sp.Symbol("S")
    >>> S / previous(S) - 1
    S/previous(S) - 1
    """
    return Previous(read_formula(e, "The argument of previous"))


def read_dates(given: Any, word: str, instead: str) -> Dates:
    """The dates of the function `word`, checked. `instead` is the advice if they are no list."""
    try:
        items = list(islice(given, MOST_DATES + 1))
        if isinstance(given, str) or np.asarray(items).dtype.kind in "mMUSb":
            raise TypeError
        dates = np.array([float(date) for date in items])
    except (TypeError, ValueError):
        raise ModelTypeError(
            f"The dates of {word} must be a sequence of numbers, in the model's unit of time. "
            + instead
        ) from None
    if dates.size > MOST_DATES:
        raise ModelError(
            f"{word} has more than {MOST_DATES:,} dates, which is the limit. {instead}"
        )
    if not (
        dates.size and np.isfinite(dates).all() and (np.diff(dates) > _TWINS * dates[-1]).all()
    ):
        raise ModelError(f"The dates of {word} must be one or more, finite and increasing.")
    return Dates(" ".join(map(repr, dates.tolist())))
