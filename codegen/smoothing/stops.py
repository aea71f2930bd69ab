"""The conditions on which a contract stops, date by date, as an autocallable's calls do.

A condition is a stop if, once it holds, the payoff reads no later date. A path can then be paid its
chance of stopping, and go on with noise that is drawn given that it did not (Glasserman and Staum,
2001). That leaves no jump at the stop.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import sympy as sp

from ..symbolic.budget import Budget, work_to_rebuild
from ..symbolic.building import substituted
from ..symbolic.trees import symbols_in

Dates = Mapping[sp.Symbol, sp.Expr]  # of the quantities, with ∞ for the horizon


class Threshold(NamedTuple):
    """The condition that a height is above a level, or on it unless `strict`.

    The height is a quantity times a factor, or the least or the largest of several.
    """

    height: sp.Expr
    level: sp.Expr
    strict: bool

    @property
    def parts(self) -> tuple[sp.Expr, ...]:
        return self.height.args if isinstance(self.height, sp.Min | sp.Max) else (self.height,)

    def implies(self, other: "Threshold") -> bool:
        lead = self.level - other.level
        is_tied = lead.is_zero and self.strict >= other.strict
        return self.height == other.height and bool(lead.is_positive or is_tied)


class Stop(NamedTuple):
    threshold: Threshold
    is_above: bool  # whether it stops where the threshold holds, or where it fails
    value: sp.Expr  # the payoff, then


class Stops(NamedTuple):
    """A payoff, as its stops on each date and its value if it meets none."""

    on: Mapping[sp.Expr, Sequence[Stop]]  # every date of a quantity, in order
    rest: sp.Expr

    @property
    def values(self) -> list[sp.Expr]:
        return [*(stop.value for stops in self.on.values() for stop in stops), self.rest]

    @property
    def are_early(self) -> bool:
        """Whether any comes before the last date."""
        return any(list(self.on.values())[:-1])


def stops_of(payoff: sp.Expr, dates: Dates, budget: Budget) -> Stops:
    """Take from the payoff one stop after another, those with the simplest value first."""
    found: dict[sp.Expr, list[Stop]] = {date: [] for date in sorted(set(dates.values()))}
    for date, stops in found.items():
        while options := list(_stops_on(date, payoff, dates, budget)):
            stops.append(stop := min(options, key=lambda each: len(each.value.atoms(sp.Rel))))
            payoff = _decided(payoff, stop.threshold, not stop.is_above, dates)
    return Stops(found, payoff)


def _stops_on(date: sp.Expr, payoff: sp.Expr, dates: Dates, budget: Budget) -> Iterator[Stop]:
    for threshold in dict.fromkeys(each for each, _ in _thresholds(payoff, dates).values()):
        if {dates[x] for x in symbols_in(threshold.height) & dates.keys()} == {date}:
            for is_above in (True, False):
                budget.spend(work_to_rebuild(payoff))
                value = _decided(payoff, threshold, is_above, dates)
                if all(dates[x] <= date for x in symbols_in(value) & dates.keys()):
                    yield Stop(threshold, is_above, value)


def _decided(payoff: sp.Expr, threshold: Threshold, holds: bool, dates: Dates) -> sp.Expr:
    """The payoff where the threshold holds, or where it fails."""
    truths = {
        relation: sp.S(holds == is_same)
        for relation, (other, is_same) in _thresholds(payoff, dates).items()
        if (threshold.implies(other) if holds else other.implies(threshold))
    }
    return substituted(payoff, truths)


def _thresholds(payoff: sp.Expr, dates: Dates) -> dict[sp.Rel, tuple[Threshold, bool]]:
    """Each inequality that is a threshold, with whether it says that the threshold holds."""
    found = {}
    for relation in sp.ordered(payoff.atoms(sp.Gt, sp.Ge, sp.Lt, sp.Le)):
        rest, varying = (relation.gts - relation.lts).as_independent(*dates, as_Add=True)
        size, height = varying.as_coeff_Mul()
        is_strict, is_same = isinstance(relation, sp.Gt | sp.Lt), bool(size > 0)
        threshold = Threshold(height, -rest / size, is_strict == is_same) if size else None
        if threshold and all(_is_multiple(part, dates) for part in threshold.parts):
            found[relation] = threshold, is_same
    return found


def _is_multiple(part: sp.Expr, dates: Dates) -> bool:
    return part.as_independent(*dates, as_Add=False)[1] in dates
