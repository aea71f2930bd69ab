"""A step with events: half a step of the clocks, the flows, the other half, and then any dates."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import partial, reduce
from typing import NamedTuple

from ..ir.control import Variable, repeat, repeat_while, when
from ..ir.lanes import Lanes, Real, lift, select, to_float
from ..math.elementary import at_least
from ..random.jump_noise import JumpStream
from ..solver.description import ModelEvents, PathVector
from ..solver.dynamics import Advance, Eta, Point, StepResult
from ..solver.steppers import EventInputs, FlowSubstepper
from ..targets.target import WIDEST
from .clocks import Clocks
from .crossings import Cutter
from .jumps import EXPLODED, FAULT, FAULT_HEADER, JumpApplier, in_any

SAME_TIME = 2e-12  # of the largest time: twice that within which grids take two times for one


class CalendarRow(NamedTuple):
    """A row of the calendar, which is in order of time and ends with an infinite date."""

    date: Lanes
    event: Lanes


class EventStepper:
    """Steps one vector of paths with its events, over the span of its inputs."""

    ladder: FlowSubstepper | None = None  # that takes the flows' step, under the stiff scheme

    def __init__(
        self,
        events: ModelEvents,
        vector: PathVector,
        inputs: EventInputs,
        clock_type: type[Clocks] | None,
        cutter: type[Cutter] | None,
    ) -> None:
        self.events, self.cutter, self.model = events, cutter, vector.model
        (began, horizon), monitor = inputs.span, vector.monitor
        picks = clock_type.picks if clock_type else 0
        stream = JumpStream(events, picks, inputs.seed, monitor.path, inputs.overrides)
        self.applier = applier = JumpApplier(events, vector, stream)
        # Each further vector would take as long to find the same.
        with when(monitor.report[applier.first + FAULT].equals(EXPLODED), likely=False):
            applier.fail(lift(True), EXPLODED, 0.0, began)
        self.clocks = clock_type(applier, inputs.span, inputs.goes_on) if clock_type else None
        if events.dated:
            self.slack, self.packed = at_least(abs(began), abs(horizon)) * SAME_TIME, inputs.packed
            self.place = Variable(len(self.model.defaults) + len(self.model.tables))
            with repeat_while(lambda: self.next_dated().date <= began + self.slack):
                self.place.set(self.place.get() + len(CalendarRow._fields))

    def next_dated(self) -> CalendarRow:
        """Return the first row of the calendar that has not fired."""
        return CalendarRow(
            *(self.packed[self.place.get() + k] for k in range(len(CalendarRow._fields)))
        )

    def step(
        self, advance: Advance, t: Lanes, h: Lanes, dW: Sequence[Lanes], eta: Eta
    ) -> StepResult:
        """Take the carried state from t to t + h."""
        return self.end_step(self.step_between_dates(advance, t, h, dW, eta), t, h)

    def step_between_dates(
        self,
        advance: Advance,
        t: Lanes,
        h: Lanes,
        dW: Sequence[Lanes],
        eta: Eta,
        lanes: Real = True,
    ) -> StepResult:
        """Take a step, or a part of one in these lanes alone, without its dated events."""
        applier, carried, events = self.applier, self.applier.carried, self.events
        applier.midstep, applier.within = t + h * 0.5, lanes
        applier.fire_conditions(applier.live(), t, 0.0, jumped=False)
        if self.clocks:
            self.clocks.run(applier.live(), t, h if events.commuting else h * 0.5, h, t)
        running, cut = applier.live(), partial(self._cut, eta) if self.cutter else None
        if self.ladder:
            advanced = self.ladder.step(advance, t, h, dW, eta, running, cut)
        else:
            advanced = advance(carried.read(), t, dW, eta)
            advanced = cut(advanced, running, t, h, dW) if cut else advanced
        if applier.dynamics.running or lanes is not True:
            applier.carried.write_in(running, advanced.carried)
            advanced = advanced._replace(valid=~running | advanced.valid)
        else:
            carried.write(advanced.carried)
        if self.clocks and not events.commuting:
            self.clocks.run(applier.live() & advanced.valid, applier.midstep, h * 0.5, h, t + h)
        return advanced._replace(carried=carried.read())

    def _cut(
        self, eta: Eta, whole: StepResult, lanes: Lanes, t: Lanes, h: Lanes, dW: Sequence[Lanes]
    ) -> StepResult:
        """Return the step with the events whose edges it crosses, given what it is without them."""
        assert self.cutter is not None
        return self.cutter(self.applier, eta, whole, t, h, dW).run(lanes)

    def end_step(self, advanced: StepResult, t: Lanes, h: Lanes) -> StepResult:
        """Return the step after the events that are dated at its end."""
        self.applier.midstep, self.applier.within = t + h * 0.5, True
        if self.events.dated:
            self._fire_dated(lift(advanced.valid), t + h)
        return advanced._replace(carried=self.applier.carried.read())

    def hazards(self, points: Sequence[Point], t: Lanes, h: Lanes) -> list[Lanes]:
        """Each clock's largest rate at these points of a step, times its length.

        There are none if it does not matter where in the step the jumps fall.
        """
        rates = self.applier.dynamics.rates
        if rates is None or self.events.commuting:
            return []
        found = (map(lift, rates(state, time, t + h * 0.5, h)) for state, time in points)
        return [reduce(at_least, each, lift(0.0)) * h for each in zip(*found, strict=True)]

    def may_ring(self, hazards: Sequence[Lanes]) -> Lanes:
        """Whether some clock's wait runs out within these hazards."""
        assert self.clocks is not None
        return in_any(self.clocks.left[k] < hazard for k, hazard in enumerate(hazards))

    def _fire_dated(self, valid: Lanes, end: Lanes) -> None:
        """Fire the events that are dated up to `end`."""
        applier = self.applier
        with repeat_while(lambda: self.next_dated().date <= end + self.slack):
            (date, event), lanes = self.next_dated(), applier.live() & valid
            applier.fire({k: lanes & event.equals(float(k)) for k in self.events.dated}, date, 0.0)
            applier.fire_conditions(lanes, date, 0.0, jumped=True)
            self.place.set(self.place.get() + len(CalendarRow._fields))

    def cost(self) -> Lanes:
        """Return the work of the jumps and parts so far, in path-steps."""
        each = math.ceil(self.events.operations / self.model.work)
        parts = self.search_cost() + (self.ladder.cost() if self.ladder else 0)
        return parts + (self.clocks.jumps.get() * each if self.clocks else 0)

    def search_cost(self) -> Lanes:
        """Return the path-steps so far in the halves of steps that may have met a condition."""
        return self.applier.searched.get()

    def condition_counts(self) -> Iterator[Lanes]:
        """Yield how often each event with a condition has fired."""
        return map(self.applier.stream.count, self.events.thresholds)

    def record_counts(self) -> None:
        """Add to the report how often each event happened, and how near silent clocks came."""
        stream, report = self.applier.stream, self.applier.monitor.report
        count = len(self.events.names)

        def add(row: Lanes, values: Lanes) -> None:
            place = row * WIDEST + (self.applier.first + FAULT_HEADER)
            report[place] = report.load(place, values.shape) + values

        with repeat(count) as k:
            add(k, to_float(stream.count(k)))
        if self.clocks:
            with repeat(self.events.clocks) as k:
                spent = self.clocks.first[k] - self.clocks.left[k]
                add(k + count, select(stream.count(k).equals(0) & (spent > 0.0), spent, 0.0))
