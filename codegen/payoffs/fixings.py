"""Values on fixing dates. A long weighted sum of them is carried as one number."""

from collections.abc import Sequence

import sympy as sp

from ..model.errors import ModelError
from ..model.functionals import Fixing, Functional
from ..model.sde import SDE
from ..program.graph import LoopLevel, Node, apply, select
from ..schemes.stage import State
from ..steps.program import Slot
from ..symbolic.building import replaced
from ..symbolic.discontinuities import find_discontinuity
from ..symbolic.trees import symbols_in
from ..time_dependence.pieces import MIDSTEP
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

    return replaced(payoff, sp.Add, lambda e: gathered(e) if len(e.args) >= _LONG else e)


def _switches_in(e: sp.Expr, time: sp.Symbol | None) -> bool:
    """Whether e can jump in time.

    Then the date must be met exactly, and a sum reads its time from the grid.
    """
    return time in symbols_in(e) and find_discontinuity(e, [time], {}) is not None


def dates_of(node: Fixing, span: Span) -> tuple[sp.Expr, ...]:
    for date in (dates := node.dates):
        if date.has(Functional) or not symbols_in(date).isdisjoint(span.before):
            raise ModelError(
                f"The date {date} of `at` may hold only numbers and parameters, or be an exit_time."
            )
    return dates


def _is_ahead(span: Span, date: sp.Expr) -> Node:
    """Whether the date is still to come when the step starts.

    Dates are grid points, so the middle of a step is clear of them.
    """
    return span.stage.constants[MIDSTEP] < span.stage.at({})(date)


def fixing(e: sp.Expr, date: sp.Expr, spans: Sequence[Span], first: State) -> Slot:
    """The slot that follows e until the date.

    The spans are a step's, and an event's if there are any. If the date is a number, only the
    step that ends on it reads e, in a branch that all its fixings share.
    """
    stage = spans[0].stage
    now = stage.graph.input("at", LoopLevel.STATE)

    def after(span: Span) -> Node:
        # Time is the date itself, and not a sum of steps that may round across a switch.
        value = stage.at(stage.timed(span.after, stage.at({})(date)))(e)
        if not date.is_number or span is not spans[0]:
            return select(_is_ahead(span, date), value, now)
        is_due = _is_ahead(span, date) & (stage.at({})(date) < stage.t + 1.5 * stage.h)
        return stage.graph.apply("override", is_due, value, now, value=0)

    return Slot(now, stage.at(first)(e), *map(after, spans))


def fixing_sum(
    e: sp.Expr, node: FixingSum, spans: Sequence[Span], last: State
) -> tuple[list[Slot], Node]:
    """Its slots and its value at T. The first move after a date, by a step or a jump, adds it."""
    stage, graph, dates = spans[0].stage, spans[0].stage.graph, node.dates
    weights = list(map(stage.at({}), node.operands[2::2]))
    labels = ("dates ahead", "weight ahead", "sum of fixings")
    count, weight, total = nows = [graph.input(label, LoopLevel.STATE) for label in labels]

    def after(span: Span) -> list[Node]:
        ahead = [_is_ahead(span, date) for date in dates]
        count_left = graph.total(select(each, 1, 0) for each in ahead)
        weight_left = graph.total(select(*pair, 0) for pair in zip(ahead, weights, strict=True))
        passed = count_left < count
        date = _last_passed(span, dates) if span is not spans[0] else stage.t
        value = stage.at(stage.timed(span.before, date))(e)
        return [count_left, weight_left, total + select(passed, (weight - weight_left) * value, 0)]

    firsts = [graph.lift(len(dates)), graph.total(weights), graph.lift(0)]
    slots = list(map(Slot, nows, firsts, *map(after, spans)))
    return slots, total + select(count > 0, weight * stage.at(last)(e), 0)


def _last_passed(span: Span, dates: Sequence[sp.Expr]) -> Node:
    latest = span.stage.graph.lift(0)
    for date in dates:
        later = apply("larger", latest, span.stage.at({})(date))
        latest = select(_is_ahead(span, date), latest, later)
    return latest
