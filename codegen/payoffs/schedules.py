"""Functions of a schedule's fixings. The dates are data, so the step does not grow with them.

The first move after a date, by a step or a jump, takes that date's value. So an event on the date
itself comes first.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import sympy as sp

from ..model.schedules import Dates, MaximumOverDates, Previous, ProductOverDates, SumOverDates
from ..program.graph import LoopLevel, Node, apply, select
from ..program.values import Numbers
from ..runtime.host.pricer import TWIN_TIMES
from ..schemes.stage import State
from ..steps.program import Slot
from ..time_dependence.pieces import MIDSTEP
from .span import Span

# The first value, and what a fixing makes of the value so far.
_FOLDS: dict[type, tuple[float, Callable[[Node, Node], Node]]] = {
    SumOverDates: (0, operator.add),
    ProductOverDates: (1, operator.mul),
    MaximumOverDates: (-math.inf, partial(apply, "larger")),
}


class Calendar:
    """Counts the dates that have passed. The spans are a step's, and any event's."""

    def __init__(self, dates: Dates, spans: Sequence[Span]) -> None:
        self.dates, self.spans, graph = dates.values, spans, spans[0].stage.graph
        self.passed = [self._passed_by(span.stage.constants[MIDSTEP]) for span in spans]
        taken = graph.input("dates taken", LoopLevel.STATE)
        self.counter = Slot(taken, graph.lift(0), *(passed[0] for passed in self.passed))

    def _passed_by(self, t: Node) -> Node:
        """How many of the dates are at or before t, and the last of them."""
        table = t.graph.apply("matrix", value=Numbers("dates", self.dates))
        return t.graph.apply("passed", table, t, value=len(self.dates))

    def _after_moves(self, e: sp.Expr, now: Node, fold: Any, skipped: int) -> list[Node]:
        found = []
        for span, passed in zip(self.spans, self.passed, strict=True):
            count, date = passed[0], passed[1]
            value = span.stage.at(span.stage.timed(span.before, date))(e)
            is_due = (count > self.counter.now) & (count > skipped)
            found.append(select(is_due, fold(now, value), now))
        return found

    def previous(self, e: sp.Expr, first: State) -> Slot:
        stage = self.spans[0].stage
        now = stage.graph.input(Previous.word, LoopLevel.STATE)
        return Slot(now, stage.at(first)(e), *self._after_moves(e, now, lambda _, new: new, 0))

    def folded(
        self, kind: type, e: sp.Expr, skipped: int, last: State, horizon: Node | None
    ) -> tuple[Slot, Node]:
        """Its slot, and its value at T. The first `skipped` dates only serve later ones.

        Given a `horizon`, the value is over the dates up to that alone.
        """
        stage, (first, fold) = self.spans[0].stage, _FOLDS[kind]
        now = stage.graph.input("fixings", LoopLevel.STATE)
        slot = Slot(now, stage.graph.lift(first), *self._after_moves(e, now, fold, skipped))
        count, date = map(stage.graph.lift, (len(self.dates), self.dates[-1]))
        if horizon is not None:
            passed = self._passed_by(horizon + TWIN_TIMES * self.dates[-1])
            count, date = select(passed[0] > skipped, passed[0], 0), passed[1]
        at_end = stage.at(stage.timed(last, date))(e)
        return slot, select(self.counter.now < count, fold(now, at_end), now)
