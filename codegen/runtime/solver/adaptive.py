"""Adaptive steps: each path halves a step until its error is within the tolerance."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce
from typing import NamedTuple

from ..data.arguments import NOTHING
from ..ir.control import Variable, repeat, repeat_while, when
from ..ir.lanes import Lanes, Real, fma, lift, select
from ..ir.memory import FlatArray, Rows, Scalar, rows_of
from ..math.elementary import at_least, at_most, sqrt
from ..targets.backend import FLOAT
from .description import PathVector
from .dynamics import Advance, Eta, Point, StepResult
from .edges import InReach, in_reach
from .grid import Timeline
from .halving import RESOLVED, HalvingStepper, Part, hashed_normals, stiffness_differs
from .steppers import EventSubstepper

_PROBE_SALT = 0x3E5466CF34E90C6C  # any key will do that no other hash uses
_OWN_SLACK = 10.0  # tolerances: so rare an error that refusing it leaves no bias to be seen
_ROUGHEST_PLACE = 1 / 64  # of a step: a loose tolerance must still tell two edges apart
_FINEST_PLACE = 2.0**-36  # of a step, which leaves the flows some halvings of their own


class Tolerance(NamedTuple):
    """The error that a part may have, and limits on its length."""

    relative: Scalar = 0.0
    absolute: FlatArray = NOTHING  # for each coordinate
    least_parts: Scalar = 1  # of each step
    shortening: Scalar = 1.0  # of the parts whose length a rate or an edge decides


def _of_usual_size(z: Lanes) -> Lanes:
    """Return a normal moved away from 0: a trial on little noise would pass too long a part."""
    return select(z.equals(0.0), 0.0, (z + select(z < 0.0, -1.0, 1.0)) * 0.6)


class _Compared(NamedTuple):
    """A part that was taken whole and in halves."""

    halves: StepResult
    points: Sequence[Point]  # the start, the middle and the end of those
    agree: Lanes


class AdaptiveStepper(HalvingStepper):
    """Halves a part until taking it whole and in halves agree to a tolerance.

    A choice by the part's own noise would bias expectations by order h. So the tolerance judges a
    trial on other noise of a usual size, and the part's own noise only has to pass a wider one.

    The trials take the flows alone. So a part in which a clock may ring, or that may reach an edge,
    is halved until it places that in time to the same wider tolerance. This biases nothing, since
    the wait and the bridge decide what happens in the same way on any parts.
    """

    def __init__(
        self,
        vector: PathVector,
        timeline: Timeline,
        tolerance: Tolerance,
        event_stepper: EventSubstepper | None,
        goes_on: Callable[[], Lanes],
    ) -> None:
        super().__init__(vector)
        self.tolerance, self.event_stepper, self.goes_on = tolerance, event_stepper, goes_on
        self.began = Variable(timeline.span()[0], self.shape)  # or last met a condition

    def step(
        self, advance: Advance, t: Lanes, h: Lanes, dW: Sequence[Lanes], eta: Eta
    ) -> StepResult:
        """Take the carried state from t to t + h. Each part has an `advance` of its own."""

        def visit(part: Part) -> Lanes:
            lanes, start = part.lanes & self.goes_on(), self.carried.read()
            speeds = self.speeds(part, start)
            # A `Ladder` at the start lets fast variables decay. One at the end draws noisy ones
            # afresh, whatever the choice of the long parts between has done to their law.
            is_outer = part.is_first | (part.is_last & (speeds.noisy > 1.0))
            is_rung = is_outer & (speeds.damped > 1.0)
            is_rung |= part.place < self.tolerance.least_parts
            rung = lanes & part.may_halve & is_rung
            is_long = (
                at_least(speeds.followed, speeds.skewed) * self.tolerance.shortening > RESOLVED
            )
            is_long |= self._misplaces(part, h, [(start, part.t)])
            wanted = Variable(lanes & ~rung & is_long)
            with when(tried := lanes & ~rung & ~wanted.get()):
                halves, taken = self._trials(part, tried, h, dW, eta)
                wanted.set(wanted.get() | (tried & ~taken))
                with when(taken):
                    is_whole = (
                        self.model.has_laws or self.event_stepper
                    )  # they must see the increment
                    self.take(taken, self._whole(part, taken, eta) if is_whole else halves)
            return rung | self.granted(part, wanted.get())

        advanced = self.walk(visit, self.monitor.alive.get(), t, h, dW)
        return self.event_stepper.end_step(advanced, t, h) if self.event_stepper else advanced

    def refuse(self, part: Part, lanes: Lanes) -> None:
        """Fail these paths, and keep the drift's rates, which tell if the cause is stiffness."""
        if (jacobian := self.dynamics.jacobian) and (stability := self.model.stability):
            with when(lanes, likely=False):
                values = [part.length, *jacobian(self.carried.read(), part.middle)]
                stability.record(self.monitor, lanes, values)
        super().refuse(part, lanes)

    def _trials(
        self, part: Part, lanes: Lanes, h: Lanes, dW: Sequence[Lanes], eta: Eta
    ) -> tuple[StepResult, Lanes]:
        """Return the part in halves on its own noise, and the lanes that pass both trials."""
        root = sqrt(abs(part.length))
        total, middle = (
            [_of_usual_size(z) * root for z in normals]
            for normals in hashed_normals(dW, part.place, _PROBE_SALT)
        )
        noise = rows_of(total, self.shape)
        early = rows_of([(w + z) * 0.5 for w, z in zip(total, middle, strict=True)], self.shape)
        ends, near_edge = rows_of(self.carried.read()), Variable(False, self.shape)
        passes, slack = Variable(lanes, self.shape), Variable(1.0, kind=FLOAT)
        with repeat_while(lambda: passes.get() & (slack.get() <= _OWN_SLACK)):
            probe, is_own = part._replace(dW=noise.read()), slack.get() > 1.0
            halves, points, agree = self._compared(probe, early.read(), slack.get(), eta)
            ends.write(halves.carried)
            near_edge.set(halves.near_edge)
            if self.model.has_laws:
                # Each trial draws anew whether it touches an end. To ask that two draws agree would
                # favour the likelier outcome.
                agree |= is_own & halves.valid & self._in_reach(part, points).of_event
            passes.set(passes.get() & agree & ~self._misplaces(part, h, points))
            with when(passes.get() & ~is_own):
                noise.write(part.dW)
                early.write(self.first_half(part, dW))
            slack.set(slack.get() * _OWN_SLACK)
        return StepResult(ends.read(), True, near_edge.get()), passes.get()

    def _compared(
        self, part: Part, first_half: Sequence[Lanes], slack: Lanes, eta: Eta
    ) -> _Compared:
        """Take the part whole and in halves, and see if they agree to `slack` tolerances."""
        dynamics, start = self.dynamics, self.carried.read()
        whole = dynamics.stepper(part.length)(start, part.t, part.dW, eta)
        advance = dynamics.stepper(part.length * 0.5)
        middle, halves = Rows(len(start), self.shape), rows_of(start, self.shape)
        noise, t = rows_of(first_half, self.shape), Variable(part.t)
        valid, near_edge = Variable(lift(whole.valid), self.shape), Variable(False, self.shape)
        with repeat(2):
            middle.write(halves.read())
            half = advance(halves.read(), t.get(), noise.read(), eta)
            halves.write(half.carried)
            valid.set(valid.get() & half.valid)
            near_edge.set(near_edge.get() | half.near_edge)
            noise.write([w - early for w, early in zip(part.dW, noise.read(), strict=True)])
            t.set(t.get() + part.length * 0.5)

        points = [(start, part.t), (middle.read(), part.middle), (halves.read(), t.get())]
        chance = at_most(sum(self._hazards(part, points), lift(0.0)), 1.0)
        # A variable below its tolerance can still decide a fast rate.
        once, twice = (self.stiffnesses(x, part.middle) for x in (whole.carried, halves.read()))
        passes = valid.get() & ~stiffness_differs(once, twice, part.length)
        states = map(self._state, (start, whole.carried, halves.read()))
        for i, (before, coarse, fine) in enumerate(zip(*states, strict=True)):
            # A jump is misplaced by as much as the flows move in the part.
            error = abs(fine - coarse) + abs(fine - before) * chance
            size = at_least(abs(before), abs(fine))
            allowed = fma(size, self.tolerance.relative, self.tolerance.absolute[i])
            passes &= error <= allowed * slack
        return _Compared(StepResult(halves.read(), valid.get(), near_edge.get()), points, passes)

    def _state(self, carried: Sequence[Real]) -> list[Lanes]:
        """Return the state that the carried numbers stand for."""
        return list(map(lift, self.dynamics.finish(list(map(lift, carried)))))

    def _hazards(self, part: Part, points: Sequence[Point]) -> list[Lanes]:
        """Return each clock's largest rate at these points, times the part's length."""
        return self.event_stepper.hazards(points, part.t, part.length) if self.event_stepper else []

    def _in_reach(self, part: Part, points: Sequence[Point]) -> InReach:
        """Return which kinds of edge the part may reach from these points."""
        gaps = self.dynamics.gaps
        return in_reach([gaps(*point) if gaps else [] for point in points], part.length)

    def _misplaces(self, part: Part, h: Lanes, points: Sequence[Point]) -> Lanes:
        """Whether a jump or an edge may fall in the part, which is too long to say where.

        The scale of time is how long the path has flowed. For an event it is at most the step,
        since other flows may follow.
        """
        events, hazards = self.event_stepper, self._hazards(part, points)
        if not (hazards or self.dynamics.gaps):
            return lift(False)
        reach, length = self._in_reach(part, points), abs(part.length)
        may_happen = reach.of_event | (events.may_ring(hazards) if events and hazards else False)
        flowed = abs(part.t + part.length - self.began.get())
        scale = select(may_happen, at_most(flowed, abs(h)), flowed)
        longest = at_least(scale * self._share(), abs(h) * _FINEST_PLACE)
        return (may_happen | reach.of_switch) & (length > longest)

    def _share(self) -> Lanes:
        """The relative error that is allowed in a time. Without rtol, atol stands for it."""
        tolerance, state = self.tolerance, self._state(self.carried.read())
        shares = (tolerance.absolute[i] / abs(x) for i, x in enumerate(state))
        relative = select(tolerance.relative > 0.0, tolerance.relative, reduce(at_most, shares))
        return at_most(relative * _OWN_SLACK, _ROUGHEST_PLACE / tolerance.shortening)

    def _whole(self, part: Part, lanes: Lanes, eta: Eta) -> StepResult:
        """Take the part as one step, with its events."""
        advance = self.dynamics.stepper(part.length)
        if not (events := self.event_stepper):
            return advance(self.carried.read(), part.t, part.dW, eta)
        fired = list(events.condition_counts())
        advanced = events.step_between_dates(advance, part.t, part.length, part.dW, eta, lanes)
        for before, after in zip(fired, events.condition_counts(), strict=True):
            self.began.set(select(after > before, part.t, self.began.get()))
        return advanced
