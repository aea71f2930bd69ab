"""A step with events: half a step of the clocks, the flows, the other half, and then any dates."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .clocks import FEW_CLOCKS
from .control import Memory, Rows, Variable, repeat, repeat_while, when
from .description import Advanced, Dynamics, Model, Setup
from .elementary import at_least
from .jump_noise import JumpStream, Steering, jump_seed
from .landing import (
    BAD_LAW,
    BAD_RATE,
    EXPLODED,
    FAULT,
    FAULT_HEADER,
    LANDED_INSIDE,
    STRAYED,
    Lander,
)
from .lanes import Lanes, Real, lift, select, to_float
from .target import WIDEST, best_width
from .watch import HEADER, Watch

SAME_TIME = 2e-12  # of the largest time: twice that within which grids take two times for one


class Dated(NamedTuple):
    """A row of the calendar, which is in order of time and ends with an infinite date."""

    date: Any
    event: Any


class Outset(NamedTuple):
    """What a kernel tells the events of one vector of paths."""

    seed: Lanes  # of each path's jumps
    packed: Memory
    goes_on: Callable[[], Lanes] = lambda: lift(True)
    steering: Steering | None = None


class Events(NamedTuple):
    """A model's events. The clocks come first."""

    names: Sequence[str]
    clocks: int = 0
    timer: Any = None  # the class that runs them
    commuting: bool = False  # with the flows, so that they can take the whole step at once
    dated: Sequence[int] = ()
    thresholds: Sequence[int] = ()
    edges: int = 0  # of the conditions, that the flows can cross
    cutter: Any = None  # the function that cuts a step at those
    normals: int = 0  # the most that one event draws
    uniforms: int = 0
    operations: int = 0  # of a jump

    @property
    def slots(self) -> int:
        return 1 + self.normals + self.uniforms

    @property
    def choices(self) -> int:
        """Of `land`: each event, and then the touch of each edge."""
        return len(self.names) + self.edges

    @property
    def is_random(self) -> bool:
        return bool(self.clocks or self.slots > 1)

    @property
    def widest(self) -> int:
        """Paths in a vector."""
        return best_width(0) // (1 if self.clocks <= FEW_CLOCKS or self.timer.picks else 2)

    @property
    def is_timed(self) -> bool:
        return bool(self.timer and self.timer.is_timed)

    @property
    def room(self) -> int:
        """In a report. For each event and lane, it tallies the count and then the exposure."""
        return FAULT_HEADER + 2 * len(self.names) * WIDEST

    def seed(self, key: Lanes, path: Lanes, step: Lanes | int = 0) -> Lanes:
        return jump_seed(key, path, step)

    def begin(
        self, dynamics: Dynamics, watch: Watch, carried: Rows, span: Sequence[Lanes], **outset: Any
    ) -> Happening:
        return Happening(dynamics, watch, carried, span, Outset(**outset))

    def calendar(self, setup: Setup) -> list[float]:
        """Rows of `Dated`, flattened."""
        if any(np.ndim(date) for date, _ in setup.dated):
            raise ValueError("a parameter that sets an event's date cannot differ between paths")
        if not all(math.isfinite(date) for date, _ in setup.dated):
            raise ValueError("an event's date is not a finite number at these parameters")
        return (
            [x for row in (*sorted(setup.dated), (math.inf, 0)) for x in row] if self.dated else []
        )

    def own(self, model: Model, report: np.ndarray) -> np.ndarray:
        return report[HEADER + len(model.state) :][: self.room]

    def take_tallies(self, model: Model, report: np.ndarray) -> np.ndarray:
        """(2, event): how often each happened; and the mean count of paths on which it did not."""
        tallies = self.own(model, report)[FAULT_HEADER:]
        found, tallies[:] = tallies.reshape(2, -1, WIDEST).sum(-1), 0
        return np.asarray(found)

    def has_exploded(self, model: Model, report: np.ndarray) -> bool:
        return bool(self.own(model, report)[FAULT] == EXPLODED)

    def fault(self, model: Model, reports: Sequence[np.ndarray]) -> str | None:
        """What went wrong with an event, if anything."""
        faults = (self.own(model, report)[:FAULT_HEADER] for report in reports)
        if (found := next((each for each in faults if each[FAULT]), None)) is None:
            return None
        kind, event, t, value, coordinate = found
        name, x = self.names[int(event)], model.state[int(max(coordinate, 0))]
        if kind == BAD_RATE:
            return (
                f"The rate of {name} is {value:.6g} at t = {t:.6g}, but must be finite and not "
                "negative. If the state may go there, write it as Max(rate, 0)"
            )
        if kind == BAD_LAW:
            return (
                f"At t = {t:.6g} a random size of {name} has parameters that its law does not "
                "allow, such as a negative deviation or chances that do not add up to 1"
            )
        if kind == STRAYED and not math.isfinite(value):
            return f"At t = {t:.6g}, {name} makes {x} {value}. Check the formula for its new value"
        if kind == STRAYED:
            return (
                f"At t = {t:.6g}, {name} takes {x} to {value:.6g}, outside its domain. Limit the "
                f'new value with Max or Min, make the rate 0 there, or declare {{{x}: "absorb"}}'
            )
        if kind == LANDED_INSIDE:
            return (
                f"At t = {t:.6g}, {name} lands inside its own condition, so it would fire for "
                "ever. Reset to a state outside it; to fire once, add a flag to the condition"
            )
        if kind == EXPLODED:
            return (
                f"The number of jumps explodes: by t = {t:.6g} a path has had {value:.3g}, the "
                f"last of {name}, and at that pace more than a billion remain. Bound the rates or "
                "shorten T. If a drift keeps the rates down, use more steps"
            )
        return (
            f"Events with a condition fire without end at t = {t:.6g}. A reset may land on the "
            "edge of its own condition, events may set one another off, or the times between them "
            "may shrink to nothing. Reset to a state that is clear of every condition"
        )


class Happening:
    """The events of one vector of paths, from the first time of `span` to the second."""

    ladder: Any = None  # that takes the flows' step, under the stiff scheme

    def __init__(
        self, dynamics: Dynamics, watch: Watch, carried: Rows, span: Sequence[Lanes], outset: Outset
    ) -> None:
        model, (began, horizon) = watch.model, span
        self.events = events = model.events
        stream = JumpStream(
            events,
            outset.seed,
            watch.path,
            outset.steering,
            events.timer.picks if events.timer else 0,
        )
        self.lander = lander = Lander(dynamics, watch, carried, stream)
        # Each further vector would take as long to find the same.
        with when(watch.report[lander.first + FAULT].equals(EXPLODED), likely=False):
            lander.fail(lift(True), EXPLODED, 0.0, began)
        self.clocks = events.timer and events.timer(lander, span, outset.goes_on)
        if events.dated:
            self.slack = at_least(abs(began), abs(horizon)) * SAME_TIME
            self.packed, self.place = (
                outset.packed,
                Variable(len(model.defaults) + len(model.tables)),
            )
            with repeat_while(lambda: self.next_dated().date <= began + self.slack):
                self.place.set(self.place.get() + len(Dated._fields))

    def next_dated(self) -> Dated:
        return Dated(*(self.packed[self.place.get() + k] for k in range(len(Dated._fields))))

    def step(
        self, advance: Callable[..., Advanced], t: Lanes, h: Lanes, dW: Sequence[Lanes], eta: Any
    ) -> Advanced:
        return self.ended(self.moved(advance, t, h, dW, eta), t, h)

    def moved(
        self,
        advance: Callable[..., Advanced],
        t: Lanes,
        h: Lanes,
        dW: Sequence[Lanes],
        eta: Any,
        lanes: Real = True,
    ) -> Advanced:
        """A step, or a part of one that only these lanes take, without its dated events."""
        lander, carried, events = self.lander, self.lander.carried, self.events
        lander.midstep, lander.within = t + h * 0.5, lanes
        lander.settle(lander.live(), t, 0.0, jumped=False)
        if self.clocks:
            self.clocks.run(lander.live(), t, h if events.commuting else h * 0.5, h, t)
        running, cut = lander.live(), events.cutter and partial(events.cutter, lander, eta)
        if self.ladder:
            advanced = self.ladder.step(advance, t, h, dW, eta, running, cut)
        else:
            advanced = advance(carried.read(), t, dW, eta)
            advanced = cut(advanced, running, t, h, dW) if cut else advanced
        if lander.dynamics.running or lanes is not True:
            lander.carried.write_in(running, advanced.carried)
            advanced = advanced._replace(valid=~running | advanced.valid)
        else:
            carried.write(advanced.carried)
        if self.clocks and not events.commuting:
            self.clocks.run(lander.live() & advanced.valid, lander.midstep, h * 0.5, h, t + h)
        return advanced._replace(carried=carried.read())

    def ended(self, advanced: Advanced, t: Lanes, h: Lanes) -> Advanced:
        """The step after the events that are dated at its end."""
        self.lander.midstep, self.lander.within = t + h * 0.5, True
        if self.events.dated:
            self._keep_dates(lift(advanced.valid), t + h)
        return advanced._replace(carried=self.lander.carried.read())

    def chance_of_jump(self, t: Lanes, h: Lanes) -> Real:
        """The mean count in a step, of the jumps whose place in it matters."""
        rates, middle = self.lander.dynamics.rates, t + h * 0.5
        if rates is None or self.events.commuting:
            return 0.0
        return sum(map(lift, rates(self.lander.carried.read(), middle, middle, h)), lift(0.0)) * h

    def _keep_dates(self, valid: Lanes, end: Lanes) -> None:
        lander = self.lander
        with repeat_while(lambda: self.next_dated().date <= end + self.slack):
            (date, event), lanes = self.next_dated(), lander.live() & valid
            lander.fire({k: lanes & event.equals(float(k)) for k in self.events.dated}, date, 0.0)
            lander.settle(lanes, date, 0.0, jumped=True)
            self.place.set(self.place.get() + len(Dated._fields))

    def cost(self) -> Lanes | int:
        """Of the jumps and parts so far, in path-steps."""
        each = math.ceil(self.events.operations / self.lander.watch.model.work)
        parts = self.ladder.cost() if self.ladder else 0
        return parts + (self.clocks.jumps.get() * each if self.clocks else 0)

    def tally(self) -> None:
        """Add to the report how often each event happened, and how near silent clocks came."""
        stream, report, count = self.lander.stream, self.lander.watch.report, len(self.events.names)

        def add(row: Lanes, values: Lanes) -> None:
            place = row * WIDEST + (self.lander.first + FAULT_HEADER)
            report[place] = report.load(place, values.width) + values

        with repeat(count) as k:
            add(k, to_float(stream.count(k)))
        if self.clocks:
            with repeat(self.events.clocks) as k:
                spent = self.clocks.first[k] - self.clocks.left[k]
                add(k + count, select(stream.count(k).equals(0) & (spent > 0.0), spent, 0.0))
