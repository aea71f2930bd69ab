"""Applying events to one vector of paths, and recording those that go wrong."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterable, Mapping, Sequence
from functools import reduce

from ..ir.control import Variable, repeat, repeat_while, when
from ..ir.lanes import Lanes, Real, first_lane, lane_of, lift, select
from ..ir.memory import Rows
from ..random.jump_noise import JumpStream
from ..solver.description import ModelEvents, PathVector
from ..solver.monitor import HEADER

# The events' part of a report starts with these. Its counts follow.
FAULT, FAULT_EVENT, FAULT_TIME, FAULT_VALUE, FAULT_COORDINATE, FAULT_HEADER = range(6)
BAD_RATE, BAD_LAW, LEFT_DOMAIN, RESET_INSIDE, ENDLESS, EXPLODED = range(1, 7)
_LONGEST_CASCADE = 100  # rounds in which events set one another off at one instant


def in_any(masks: Iterable[Lanes]) -> Lanes:
    """Return the lanes in which some mask holds."""
    return lift(reduce(operator.or_, masks, lift(False)))


class JumpApplier:
    """Applies events to the carried state of one vector of paths.

    `lag` is the time from a jump to the node of the grid at which the flows have the state.
    """

    midstep: Lanes  # of the current step, which picks the piece in time
    within: Real = True  # the lanes that take that step

    def __init__(self, events: ModelEvents, vector: PathVector, stream: JumpStream) -> None:
        self.events, self.vector, self.stream = events, vector, stream
        model, self.dynamics, self.monitor, self.carried = vector
        self.first = HEADER + len(model.state)  # of its part of the report
        self.searched = Variable(0)  # path-steps, in the halves of steps that may meet a condition

    def live(self) -> Lanes:
        """The paths that have neither failed nor stopped."""
        running = self.dynamics.running
        return (
            self.monitor.alive.get()
            & self.within
            & (running(self.carried.read())[0] if running else True)
        )

    def apply(
        self, chosen: Mapping[int, Lanes], lanes: Lanes, t: Real, lag: Real, marks: Sequence[Real]
    ) -> None:
        """Apply, in each of these lanes, the event or the touch of an edge that it has chosen."""
        assert self.dynamics.apply_event is not None
        every = [chosen.get(k, lift(False)) for k in range(self.events.choices)]
        *values, lawful, stray, value = map(
            lift, self.dynamics.apply_event(self.carried.read(), t, self.midstep, lag, every, marks)
        )
        self.carried.write_in(lanes, values)
        with when(failed := lanes & (~lawful | (stray >= 0.0)), likely=False):
            kind = select(lawful, LEFT_DOMAIN, BAD_LAW)
            self.fail(failed, kind, index_of(chosen), t, value, stray)

    def fire(self, chosen: Mapping[int, Lanes], t: Real, lag: Real) -> None:
        """Draw the marks of the event that each lane has chosen, and apply it."""
        _, *marks = self.stream.take(chosen, lanes := in_any(chosen.values()))
        self.apply(chosen, lanes, t, lag, marks[: self.events.slots - 1])

    def fire_conditions(
        self, lanes: Lanes, t: Real, lag: Real, jumped: bool, touched: Sequence[Lanes] = ()
    ) -> None:
        """Fire every event whose condition holds, and then those that these set off.

        On the edge of a condition, a path is inside only if it has `jumped` or just `touched` it.
        """
        if not (thresholds := self.events.thresholds):
            return
        holding, rounds = Rows(len(thresholds), self.carried.shape), Variable(0)
        holding.write([select(c & lanes, 1.0, 0.0) for c in self._conditions(t, jumped, touched)])
        with repeat_while(
            lambda: in_any(c > 0.0 for c in holding.read()) & self.monitor.alive.get()
        ):
            with (
                repeat(len(thresholds)) as j,
                when(due := (holding[j] > 0.0) & self.monitor.alive.get()),
            ):
                self.fire({k: due & j.equals(i) for i, k in enumerate(thresholds)}, t, lag)
            fired = [(c > 0.0) & self.monitor.alive.get() for c in holding.read()]
            again = [c & in_any(fired) for c in self._conditions(t, False, ())]
            inside = {k: a & b for k, a, b in zip(thresholds, fired, again, strict=True)}
            self.fail(in_any(inside.values()), RESET_INSIDE, index_of(inside), t)
            rounds.set(rounds.get() + 1)
            endless = in_any(again) & (rounds.get() > _LONGEST_CASCADE)
            self.fail(endless, ENDLESS, index_of(dict(zip(thresholds, again, strict=True))), t)
            holding.write([select(c, 1.0, 0.0) for c in again])

    def _conditions(self, t: Real, jumped: bool, touched: Sequence[Lanes]) -> list[Lanes]:
        """Return whether each event's condition holds at the carried state."""
        assert self.dynamics.conditions is not None
        touched = touched or [lift(False)] * self.events.edges
        found = self.dynamics.conditions(
            self.carried.read(), lift(t), self.midstep, lift(jumped), touched
        )
        return list(map(lift, found))

    def fail(
        self, lanes: Lanes, kind: Real, event: Real, t: Real, value: Real = 0, coordinate: Real = 0
    ) -> None:
        """End these paths as NaN. The report keeps the first fault."""
        report = self.monitor.report
        with when(lanes := lanes & self.monitor.alive.get(), likely=False):
            with when(report[self.first + FAULT].equals(0.0)):
                for place, each in enumerate((kind, event, t, value, coordinate), self.first):
                    report[place] = lane_of(each, first_lane(lanes))
            self.monitor.alive.set(self.monitor.alive.get() & ~lanes)
            self.carried.write_in(lanes, [math.nan] * self.carried.count)


def index_of(chosen: Mapping[int, Lanes]) -> Lanes:
    """The key that each lane has chosen, as a float."""
    found = lift(0.0)
    for k, lanes in chosen.items():
        found = select(lanes, float(k), found)
    return found
