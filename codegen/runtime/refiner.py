"""Adaptive steps: each path halves a step until its error is within the tolerance."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from .control import Rows, Variable, repeat, repeat_while, rows_of, when
from .description import Advanced, Dynamics
from .elementary import at_least, at_most, sqrt
from .halving import (
    CHANGED,
    RESOLVED,
    Halver,
    Piece,
    apart,
    hashed_normals,
)
from .lanes import FLOAT, Lanes, fma, lift, select
from .watch import Watch

_PROBE_SALT = 0x3E5466CF34E90C6C  # any key will do that no other hash uses
_OWN_SLACK = 10.0  # tolerances: so rare an error that refusing it leaves no bias to be seen


def _of_usual_size(z: Lanes) -> Lanes:
    """A normal, kept away from 0: a trial on little noise would pass a part that is too long."""
    return select(z.equals(0.0), 0.0, (z + select(z < 0.0, -1.0, 1.0)) * 0.6)


class Refiner(Halver):
    """Halves a part until taking it whole and in halves agree to a tolerance.

    A choice by the part's own noise would bias expectations by order h. So the tolerance judges a
    trial on other noise of a usual size, and the part's own noise only has to pass a wider one.
    """

    def __init__(
        self, dynamics: Dynamics, watch: Watch, carried: Rows, tolerance: Any, course: Any
    ) -> None:
        super().__init__(dynamics, watch, carried)
        self.tolerance, self.happening, self.goes_on = tolerance, course.happening, course.goes_on
        self.has_laws = watch.model.has_laws

    def step(
        self, advance: Callable[..., Advanced], t: Lanes, h: Lanes, dW: Sequence[Lanes], eta: Any
    ) -> Advanced:
        def visit(piece: Piece) -> Lanes:
            lanes = piece.lanes & self.goes_on()
            speeds = self.speeds(piece, self.carried.read())
            rung = lanes & piece.is_first & piece.may_halve & (speeds.damped > 1.0)  # as a `Ladder`
            wanted = Variable(lanes & ~rung & (speeds.followed > RESOLVED))
            with when(tried := lanes & ~rung & ~wanted.get()):
                halves, taken = self._trials(piece, tried, dW, eta)
                wanted.set(wanted.get() | (tried & ~taken))
                with when(taken):
                    is_whole = self.has_laws or self.happening  # they must see the increment
                    self.take(taken, self._whole(piece, taken, eta) if is_whole else halves)
            return rung | self.granted(piece, wanted.get())

        advanced = self.walk(visit, self.watch.alive.get(), t, h, dW)
        return self.happening.ended(advanced, t, h) if self.happening else advanced

    def _trials(
        self, piece: Piece, lanes: Lanes, dW: Sequence[Lanes], eta: Any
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
            probe = piece._replace(dW=noise.read())
            halves, agree = self._trial(probe, early.read(), slack.get(), eta)
            ends.write(halves.carried)
            near_edge.set(halves.near_edge)
            passes.set(passes.get() & agree)
            with when(passes.get() & slack.get().equals(1.0)):
                noise.write(piece.dW)
                early.write(self.first_half(piece, dW))
            slack.set(slack.get() * _OWN_SLACK)
        return Advanced(ends.read(), True, near_edge.get()), passes.get()

    def _trial(
        self, piece: Piece, first_half: Sequence[Lanes], slack: Lanes, eta: Any
    ) -> tuple[Advanced, Lanes]:
        """The piece in two halves, and whether that agrees with the whole to `slack` tolerances."""
        dynamics, start = self.dynamics, self.carried.read()
        whole = dynamics.stepper(piece.length)(start, piece.t, piece.dW, eta)
        advance, halves = dynamics.stepper(piece.length * 0.5), rows_of(start, self.width)
        noise, t = rows_of(first_half, self.width), Variable(piece.t)
        valid, near_edge = Variable(lift(whole.valid), self.width), Variable(False, self.width)
        with repeat(2):
            half = advance(halves.read(), t.get(), noise.read(), eta)
            halves.write(half.carried)
            valid.set(valid.get() & half.valid)
            near_edge.set(near_edge.get() | half.near_edge)
            noise.write([w - early for w, early in zip(piece.dW, noise.read(), strict=True)])
            t.set(t.get() + piece.length * 0.5)

        states = (
            dynamics.finish(list(map(lift, x))) for x in (start, whole.carried, halves.read())
        )
        chance = self.happening.chance_of_jump(piece.t, piece.length) if self.happening else 0.0
        # A variable below its tolerance can still decide a fast rate.
        once, twice = (self.speeds(piece, x) for x in (whole.carried, halves.read()))
        passes = valid.get() & ~((twice.damped > 1.0) & apart(once.slopes, twice.slopes, CHANGED))
        for i, (before, coarse, fine) in enumerate(zip(*states, strict=True)):
            # A jump is misplaced by as much as the flows move in the piece.
            error = abs(lift(fine) - coarse) + abs(lift(fine) - before) * at_most(chance, 1.0)
            size = at_least(abs(lift(before)), abs(lift(fine)))
            allowed = fma(size, self.tolerance.relative, self.tolerance.absolute[i])
            passes &= error <= allowed * slack
        return Advanced(halves.read(), True, near_edge.get()), passes

    def _whole(self, piece: Piece, lanes: Lanes, eta: Any) -> Advanced:
        advance = self.dynamics.stepper(piece.length)
        if self.happening:
            return self.happening.moved(advance, piece.t, piece.length, piece.dW, eta, lanes)
        return advance(self.carried.read(), piece.t, piece.dW, eta)
