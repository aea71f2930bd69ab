"""Adaptive steps: each path halves a step until its error is within the tolerance."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

from ..ir.control import Rows, Variable, repeat, repeat_while, rows_of, when
from ..ir.lanes import FLOAT, Lanes, Real, fma, lift, select
from ..math.elementary import at_least, at_most, sqrt
from .description import Advanced, Dynamics, Point
from .edges import InReach, in_reach
from .halving import RESOLVED, Halver, Piece, hashed_normals, stiffness_differs
from .monitor import Watch

_PROBE_SALT = 0x3E5466CF34E90C6C  # any key will do that no other hash uses
_OWN_SLACK = 10.0  # tolerances: so rare an error that refusing it leaves no bias to be seen
_ROUGHEST_PLACE = 1 / 64  # of a step: a loose tolerance must still tell two edges apart
_FINEST_PLACE = 2.0**-36  # of a step, which leaves the flows some halvings of their own


def _of_usual_size(z: Lanes) -> Lanes:
    """A normal, kept away from 0: a trial on little noise would pass a part that is too long."""
    return select(z.equals(0.0), 0.0, (z + select(z < 0.0, -1.0, 1.0)) * 0.6)


class _Compared(NamedTuple):
    """A piece that was taken whole and in halves."""

    halves: Advanced
    points: Sequence[Point]  # the start, the middle and the end of those
    agree: Lanes


class Refiner(Halver):
    """Halves a part until taking it whole and in halves agree to a tolerance.

    A choice by the part's own noise would bias expectations by order h. So the tolerance judges a
    trial on other noise of a usual size, and the part's own noise only has to pass a wider one.

    The trials take the flows alone. So a part in which a clock may ring, or that may reach an edge,
    is halved until it places that in time to the same wider tolerance. This biases nothing, since
    the wait and the bridge decide what happens in the same way on any parts.
    """

    def __init__(
        self, dynamics: Dynamics, watch: Watch, carried: Rows, tolerance: Any, course: Any
    ) -> None:
        super().__init__(dynamics, watch, carried)
        self.tolerance, self.happening, self.goes_on = tolerance, course.happening, course.goes_on
        self.has_laws = watch.model.has_laws
        self.began = Variable(course.job.timeline.span()[0], self.width)  # or met a condition

    def step(
        self, advance: Callable[..., Advanced], t: Lanes, h: Lanes, dW: Sequence[Lanes], eta: Any
    ) -> Advanced:
        def visit(piece: Piece) -> Lanes:
            lanes, start = piece.lanes & self.goes_on(), self.carried.read()
            speeds = self.speeds(piece, start)
            # A `Ladder` at the start lets fast variables decay. One at the end draws noisy ones
            # afresh, whatever the choice of the long parts between has done to their law.
            is_outer = piece.is_first | (piece.is_last & (speeds.noisy > 1.0))
            is_rung = is_outer & (speeds.damped > 1.0)
            is_rung |= piece.place < self.tolerance.least_parts
            rung = lanes & piece.may_halve & is_rung
            is_long = (
                at_least(speeds.followed, speeds.skewed) * self.tolerance.shortening > RESOLVED
            )
            is_long |= self._misplaces(piece, h, [(start, piece.t)])
            wanted = Variable(lanes & ~rung & is_long)
            with when(tried := lanes & ~rung & ~wanted.get()):
                halves, taken = self._trials(piece, tried, h, dW, eta)
                wanted.set(wanted.get() | (tried & ~taken))
                with when(taken):
                    is_whole = self.has_laws or self.happening  # they must see the increment
                    self.take(taken, self._whole(piece, taken, eta) if is_whole else halves)
            return rung | self.granted(piece, wanted.get())

        advanced = self.walk(visit, self.watch.alive.get(), t, h, dW)
        return self.happening.ended(advanced, t, h) if self.happening else advanced

    def refuse(self, piece: Piece, lanes: Lanes) -> None:
        """It keeps the drift's rates there, which tell whether the cause is stiffness."""
        if jacobian := self.dynamics.jacobian:
            with when(lanes, likely=False):
                values = [piece.length, *jacobian(self.carried.read(), piece.middle)]
                self.watch.model.stability.record(self.watch, lanes, values)
        super().refuse(piece, lanes)

    def _trials(
        self, piece: Piece, lanes: Lanes, h: Lanes, dW: Sequence[Lanes], eta: Any
    ) -> tuple[Advanced, Lanes]:
        """The piece in halves on its own noise, and the lanes that pass both trials."""
        root = sqrt(abs(piece.length))
        total, middle = (
            [_of_usual_size(z) * root for z in normals]
            for normals in hashed_normals(dW, piece.place, _PROBE_SALT)
        )
        noise = rows_of(total, self.width)
        early = rows_of([(w + z) * 0.5 for w, z in zip(total, middle, strict=True)], self.width)
        ends, near_edge = rows_of(self.carried.read()), Variable(False, self.width)
        passes, slack = Variable(lanes, self.width), Variable(1.0, 1, FLOAT)
        with repeat_while(lambda: passes.get() & (slack.get() <= _OWN_SLACK)):
            probe, is_own = piece._replace(dW=noise.read()), slack.get() > 1.0
            halves, points, agree = self._compared(probe, early.read(), slack.get(), eta)
            ends.write(halves.carried)
            near_edge.set(halves.near_edge)
            if self.has_laws:
                # Each trial draws anew whether it touches an end. To ask that two draws agree would
                # favour the likelier outcome.
                agree |= is_own & halves.valid & self._in_reach(piece, points).of_event
            passes.set(passes.get() & agree & ~self._misplaces(piece, h, points))
            with when(passes.get() & ~is_own):
                noise.write(piece.dW)
                early.write(self.first_half(piece, dW))
            slack.set(slack.get() * _OWN_SLACK)
        return Advanced(ends.read(), True, near_edge.get()), passes.get()

    def _compared(
        self, piece: Piece, first_half: Sequence[Lanes], slack: Lanes, eta: Any
    ) -> _Compared:
        """The piece in two halves, and whether that agrees with the whole to `slack` tolerances."""
        dynamics, start = self.dynamics, self.carried.read()
        whole = dynamics.stepper(piece.length)(start, piece.t, piece.dW, eta)
        advance = dynamics.stepper(piece.length * 0.5)
        middle, halves = Rows(len(start), self.width), rows_of(start, self.width)
        noise, t = rows_of(first_half, self.width), Variable(piece.t)
        valid, near_edge = Variable(lift(whole.valid), self.width), Variable(False, self.width)
        with repeat(2):
            middle.write(halves.read())
            half = advance(halves.read(), t.get(), noise.read(), eta)
            halves.write(half.carried)
            valid.set(valid.get() & half.valid)
            near_edge.set(near_edge.get() | half.near_edge)
            noise.write([w - early for w, early in zip(piece.dW, noise.read(), strict=True)])
            t.set(t.get() + piece.length * 0.5)

        points = [(start, piece.t), (middle.read(), piece.middle), (halves.read(), t.get())]
        chance = at_most(sum(self._hazards(piece, points), lift(0.0)), 1.0)
        # A variable below its tolerance can still decide a fast rate.
        once, twice = (self.stiffnesses(x, piece.middle) for x in (whole.carried, halves.read()))
        passes = valid.get() & ~stiffness_differs(once, twice, piece.length)
        states = map(self._state, (start, whole.carried, halves.read()))
        for i, (before, coarse, fine) in enumerate(zip(*states, strict=True)):
            # A jump is misplaced by as much as the flows move in the piece.
            error = abs(fine - coarse) + abs(fine - before) * chance
            size = at_least(abs(before), abs(fine))
            allowed = fma(size, self.tolerance.relative, self.tolerance.absolute[i])
            passes &= error <= allowed * slack
        return _Compared(Advanced(halves.read(), valid.get(), near_edge.get()), points, passes)

    def _state(self, carried: Sequence[Real]) -> list[Lanes]:
        return list(map(lift, self.dynamics.finish(list(map(lift, carried)))))

    def _hazards(self, piece: Piece, points: Sequence[Point]) -> list[Lanes]:
        return self.happening.hazards(points, piece.t, piece.length) if self.happening else []

    def _in_reach(self, piece: Piece, points: Sequence[Point]) -> InReach:
        gaps = self.dynamics.gaps
        return in_reach([gaps(*point) if gaps else [] for point in points], piece.length)

    def _misplaces(self, piece: Piece, h: Lanes, points: Sequence[Point]) -> Lanes:
        """Whether a jump or an edge may fall in the piece, which is too long to say where.

        The scale of time is how long the path has flowed. For an event it is at most the step,
        since other flows may follow.
        """
        hazards = self._hazards(piece, points)
        if not (hazards or self.dynamics.gaps):
            return lift(False)
        reach, length = self._in_reach(piece, points), abs(piece.length)
        may_happen = reach.of_event | (self.happening.may_ring(hazards) if hazards else False)
        flowed = abs(piece.t + piece.length - self.began.get())
        scale = select(may_happen, at_most(flowed, abs(h)), flowed)
        longest = at_least(scale * self._share(), abs(h) * _FINEST_PLACE)
        return (may_happen | reach.of_switch) & (length > longest)

    def _share(self) -> Lanes:
        """The relative error that is allowed in a time. Without rtol, atol stands for it."""
        tolerance, state = self.tolerance, self._state(self.carried.read())
        shares = (tolerance.absolute[i] / abs(x) for i, x in enumerate(state))
        relative = select(tolerance.relative > 0.0, tolerance.relative, reduce(at_most, shares))
        return at_most(relative * _OWN_SLACK, _ROUGHEST_PLACE / tolerance.shortening)

    def _whole(self, piece: Piece, lanes: Lanes, eta: Any) -> Advanced:
        advance = self.dynamics.stepper(piece.length)
        if not self.happening:
            return advance(self.carried.read(), piece.t, piece.dW, eta)
        stream, thresholds = self.happening.lander.stream, self.happening.events.thresholds
        fired = [stream.count(k) for k in thresholds]
        advanced = self.happening.moved(advance, piece.t, piece.length, piece.dW, eta, lanes)
        for k, before in zip(thresholds, fired, strict=True):
            self.began.set(select(stream.count(k) > before, piece.t, self.began.get()))
        return advanced
