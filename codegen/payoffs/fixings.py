"""Values on fixing dates. A long weighted sum of them is carried as one number."""

import sympy as sp

from ..model.errors import ModelError
from ..model.fields import symbols_in
from ..model.functionals import Fixing, Functional
from ..model.sde import SDE
from ..program.graph import Node, Pace, select
from ..schemes.stage import State
from ..steps.program import Slot
from ..symbolic.discontinuities import find_discontinuity
from .span import Span

_LONG = 6  # terms from which a sum is cheaper than a number for each date


class FixingSum(Fixing):
    """Σ weight·at(e, date), with the arguments e, date, weight, date, weight, …"""


def with_sums(payoff: sp.Expr, sde: SDE) -> sp.Expr:
    """Long sums of one expression's fixings, with constant weights, as `FixingSum`."""
    varying, time = {*sde.state, sde.time}, sde.time

    def gathered(total: sp.Expr) -> sp.Expr:
        groups: dict[sp.Expr, list[tuple[sp.Expr, sp.Expr, sp.Expr]]] = {}
        for term in total.args:
            fixings = [part for part in sp.Mul.make_args(term) if type(part) is Fixing]
            weight = term / fixings[0] if len(fixings) == 1 else term
            if fixings and not weight.has(Functional) and symbols_in(weight).isdisjoint(varying):
                e, date = fixings[0].operands
                groups.setdefault(e, []).append((term, date, weight))
        long = {e: group for e, group in groups.items() if len(group) >= _LONG}
        long = {e: group for e, group in long.items() if not _switches_in(e, time)}
        taken = {term for group in long.values() for term, _, _ in group}
        sums = [FixingSum(e, *(x for row in group for x in row[1:])) for e, group in long.items()]
        return sp.Add(*sums, *(term for term in total.args if term not in taken)) if sums else total

    return payoff.replace(lambda node: node.is_Add and len(node.args) >= _LONG, gathered)


def _switches_in(e: sp.Expr, time: sp.Symbol | None) -> bool:
    """Then the date must be met exactly, and a sum reads its time from the grid."""
    return time in symbols_in(e) and find_discontinuity(e, [time], {}) is not None


def dates_of(node: Fixing, span: Span) -> tuple[sp.Expr, ...]:
    dates = node.operands[1::2]
    for date in dates:
        if date.has(Functional) or not symbols_in(date).isdisjoint(span.before):
            raise ModelError(f"The date {date} of `at` may hold only numbers and parameters.")
    return dates


def _is_ahead(span: Span, date: sp.Expr) -> Node:
    """Dates are grid points, so the middle of a step is clear of them."""
    return span.stage.t + 0.5 * span.stage.h < span.stage.at({})(date)


def fixing(e: sp.Expr, date: sp.Expr, span: Span, first: State) -> Slot:
    """It follows e until the date."""
    stage = span.stage
    now = stage.graph.input("at", Pace.STATE)
    # Time is the date itself, and not a sum of steps that may round across a switch.
    after = stage.at(stage.timed(span.after, stage.at({})(date)))(e)
    return Slot(now, stage.at(first)(e), select(_is_ahead(span, date), after, now))


def fixing_sum(e: sp.Expr, node: FixingSum, span: Span, last: State) -> tuple[list[Slot], Node]:
    """Its slots and its value at T. Each step adds the dates that lay at its start."""
    stage, graph = span.stage, span.stage.graph
    ahead = [_is_ahead(span, date) for date in node.operands[1::2]]
    weights = list(map(stage.at({}), node.operands[2::2]))
    labels = ("dates ahead", "weight ahead", "sum of fixings")
    count, weight, total = (graph.input(label, Pace.STATE) for label in labels)
    count_left = graph.total(select(each, 1, 0) for each in ahead)
    weight_left = graph.total(select(*pair, 0) for pair in zip(ahead, weights, strict=True))
    added = select(count_left < count, (weight - weight_left) * stage.at(span.before)(e), 0)
    slots = [
        Slot(count, graph.lift(len(ahead)), count_left),
        Slot(weight, graph.total(weights), weight_left),
        Slot(total, graph.lift(0), total + added),
    ]
    return slots, total + select(count > 0, weight * stage.at(last)(e), 0)
