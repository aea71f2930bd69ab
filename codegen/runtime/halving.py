"""Steps that paths cut into halves, and those again, on one Brownian path.

The middle of a part is hashed from the step's increments and the part's place in the tree. So a
path is the same however it is cut, and a step stays a function of its increments. A vector walks
the parts that any of its lanes needs, and the other lanes wait.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from .control import Rows, Variable, either, repeat, repeat_while, rows_of, when
from .description import Advanced, Dynamics
from .elementary import at_least, at_most, sqrt
from .lanes import FLOAT, WORD, Lanes, Real, count_lanes, fma, lift, select
from .randomness import normals_from
from .watch import OVERWORKED, ROUGH, Watch

DEEPEST = 50  # halvings of a step; any more would be lost in the rounding of time
MOST_HALVINGS = 2**22  # that one path may ask for: seconds of work
_MIDDLE_SALT, _PROBE_SALT = 0x452821E638D01377, 0x3E5466CF34E90C6C  # any two keys will do
_OWN_SLACK = 10.0  # tolerances: so rare an error that refusing it leaves no bias to be seen
_RESOLVED = 0.5  # rate × length, for a part to follow what happens at that rate
_MOST_JOLTED = 2.0  # rate × step, beyond which a jump's decay is lost by putting it on a node
_CHANGED = 0.2  # of an entry of the Jacobian: less leaves the rule's error in a fast mode small
_SKIPPED = 8.0  # rate × length: below it, a rate changes by plain relaxation and not by a leap
_LEAST_PARTS = 4  # of an estimator's step: ladders leave the last quarter whole
_LEAP = 0.5  # of the fastest rate: a part that loses or gains more may have found another root
_FOLLOWED = 0.1  # rate × length, at which the rule follows a relaxation to about 1%
_STILL = 1e-3  # of an entry of the Jacobian: so far below a change that counts, no trial is needed
_FAR = 4.0  # times the move by noise: a variable within its spread seldom drifts so far
_OWN_NOISE, _NO_NOISE, _USUAL_NOISE = range(3)  # the trials of a piece


def hashed_normals(increments: Sequence[Real], place: Lanes, salt: int) -> list[list[Lanes]]:
    """Two lists with one for each increment. Each depends on its own increment alone."""
    given = rows_of(increments)
    first, second = (Rows(given.count, given.width) for _ in range(2))
    with repeat(given.count) as j:
        first[j], second[j] = normals_from(given[j], place, (j << 32) ^ salt)
    return [first.read(), second.read()]


class Piece(NamedTuple):
    """A part of a step, and the lanes that have reached it."""

    lanes: Lanes
    t: Lanes
    length: Lanes
    dW: Sequence[Lanes]
    place: Lanes  # 1 for the whole step; the halves of p are 2p and 2p + 1
    is_first: Lanes  # it starts with the step
    is_rung: Lanes  # it is as long as all that came before it in the step
    may_halve: Lanes


class Speeds(NamedTuple):
    """At one state: the fastest rates of five kinds, each times the length of a piece."""

    damped: Lanes  # by a ladder of parts
    followed: Lanes  # by parts that are all short
    jolted: Lanes  # of what random jumps displace, which only the grid can follow
    growing: Lanes  # of an instability, which is followed too
    ringing: Lanes  # of an oscillation, which long parts do not damp
    slopes: Sequence[Real]  # the entries of the Jacobian that depend on the state, as they are


def apart(some: Sequence[Real], others: Sequence[Real], share: float) -> Lanes:
    """Whether any pair differs by this share of its larger member."""
    found = lift(False)
    for a, b in zip(map(lift, some), map(lift, others), strict=True):
        found |= abs(a - b) > at_least(abs(a), abs(b)) * share
    return found


def _outweighs_noise(start: Sequence[Real], calm: Sequence[Real], noisy: Sequence[Real]) -> Lanes:
    """Whether the drift changes any of these values much, and far more than the noise does."""
    found = lift(False)
    for a, b, c in zip(map(lift, start), calm, noisy, strict=True):
        found |= apart([a], [b], _CHANGED) & (abs(a - b) > abs(lift(c) - b) * _FAR)
    return found


class Halver:
    def __init__(self, dynamics: Dynamics, watch: Watch, carried: Rows) -> None:
        self.dynamics, self.watch, self.carried = dynamics, watch, carried
        self.width = carried.width
        self.asked, self.parts = Variable(0, self.width), Variable(0)
        self.valid, self.near_edge = Variable(True, self.width), Variable(False, self.width)

    def cost(self) -> Lanes:
        """In path-steps, beyond one for each whole step."""
        return self.parts.get()

    def first_half(self, piece: Piece, whole: Sequence[Lanes]) -> list[Lanes]:
        """Its increments, given those of the whole step."""
        normals, deviation = (
            hashed_normals(whole, piece.place, _MIDDLE_SALT)[0],
            sqrt(abs(piece.length)) * 0.5,
        )
        return [fma(z, deviation, w * 0.5) for z, w in zip(normals, piece.dW, strict=True)]

    def walk(
        self, visit: Callable[[Piece], Lanes], lanes: Lanes, t: Lanes, h: Lanes, dW: Sequence[Lanes]
    ) -> Advanced:
        """Depth first. `visit` takes a piece in some lanes, and gives those that need halves."""
        d, width = len(dW), self.width
        waiting, reached = Rows((DEEPEST + 1) * d, width), Rows(DEEPEST + 1, width)
        noise, reached[0] = rows_of(dW, width), select(lanes, 1.0, 0.0)
        place, depth = Variable(1), Variable(0)
        share, done = Variable(1.0, 1, FLOAT), Variable(0.0, 1, FLOAT)
        self.valid.set(True)
        self.near_edge.set(False)
        with repeat_while(lambda: place.get() > 0):
            here = (reached[depth.get()] > 0.0) & self.valid.get() & self.watch.alive.get()
            start, length = fma(done.get(), h, t), h * share.get()
            is_first, may_halve = done.get().equals(0.0), depth.get() < DEEPEST
            position = (place.get(), is_first, done.get().equals(share.get()), may_halve)
            piece = Piece(here, start, length, noise.read(), *position)
            halved = visit(piece)

            def descend(piece: Piece = piece, halved: Lanes = halved) -> list[Lanes]:
                depth.set(depth.get() + 1)
                for j, early in enumerate(self.first_half(piece, dW)):
                    waiting[depth.get() * d + j], noise[j] = noise[j] - early, early
                reached[depth.get()] = select(halved, 1.0, 0.0)
                self.parts.set(self.parts.get() + count_lanes(halved))
                place.set(place.get() << 1)
                share.set(share.get() * 0.5)
                return []

            def go_on() -> list[Lanes]:
                done.set(done.get() + share.get())
                with repeat_while(lambda: (place.get() & 1).equals(1)):
                    place.set(place.get() >> 1)
                    depth.set(depth.get() - 1)
                    share.set(share.get() * 2.0)
                with when(place.get() > 0):
                    place.set(place.get() + 1)
                    noise.write([waiting[depth.get() * d + j] for j in range(d)])
                return []

            either(halved, descend, go_on)
        return Advanced(self.carried.read(), self.valid.get(), self.near_edge.get())

    def granted(self, piece: Piece, wanted: Lanes, strict: Real = False) -> Lanes:
        """The lanes that may have the halves that they want for accuracy. The others fail."""
        self.asked.set(self.asked.get() + select(wanted, lift(1, WORD), 0))
        refused = wanted & (strict | ~piece.may_halve | (self.asked.get() > MOST_HALVINGS))
        self.refuse(piece, refused)
        return wanted & ~refused

    def refuse(self, piece: Piece, lanes: Lanes) -> None:
        with when(lanes, likely=False):
            self.watch.note_first(OVERWORKED, piece.t)
            self.take(lanes, Advanced([math.nan] * self.carried.count, False))

    def take(self, lanes: Lanes, advanced: Advanced) -> None:
        pairs = zip(advanced.carried, self.carried.read(), strict=True)
        self.carried.write([select(lanes, new, old) for new, old in pairs])
        self.valid.set(self.valid.get() & (~lanes | advanced.valid))
        self.near_edge.set(self.near_edge.get() | (lanes & advanced.near_edge))

    def speeds(self, piece: Piece, carried: Sequence[Real]) -> Speeds:
        return self.speeds_at(carried, piece.t, piece.length)

    def speeds_at(self, carried: Sequence[Real], t: Lanes, length: Lanes) -> Speeds:
        state, middle = list(map(lift, carried)), t + length * 0.5
        found: Sequence[Real] = [0.0] * 5
        if self.dynamics.speeds:
            found = self.dynamics.speeds(state, middle)
        elif self.dynamics.jacobian:
            fastest = self.watch.model.stability.speed(self.dynamics.jacobian(state, middle))
            found = [0.0, fastest, 0.0, 0.0, 0.0]
        damped, followed, jolted, growing, ringing = (abs(length) * speed for speed in found[:5])
        return Speeds(damped, at_least(followed, growing), jolted, growing, ringing, found[5:])


class Ladder(Halver):
    """Starts each step of the stiff scheme with doubling parts, from the fastest time scale up.

    The trapezoid rule keeps a fast variable's variance but not its decay, unless a part is about as
    long as its memory. This way some part is, for every rate. While the Jacobian changes, each part
    upsets the fast variables again, so each starts with a ladder of its own.

    `strict` makes it a fault to need halves for accuracy: an estimator must see its steps.
    """

    def __init__(self, dynamics: Dynamics, watch: Watch, carried: Rows, strict: bool) -> None:
        super().__init__(dynamics, watch, carried)
        self.strict = strict

    def step(
        self,
        advance: Callable[..., Advanced],
        t: Lanes,
        h: Lanes,
        dW: Sequence[Lanes],
        eta: Any,
        lanes: Lanes | None = None,
        cut: Callable[..., Advanced] | None = None,
    ) -> Advanced:
        """Each part has an `advance` of its own length. `cut` fires the events that it meets."""
        strict = (lift(t) > 0.0) & self.strict  # a pilot must get past the start, to grade the grid
        slopes = rows_of(self.speeds_at(self.carried.read(), t, lift(0.0)).slopes, self.width)
        foot = Variable(t, self.width)  # of the latest ladder

        def visit(piece: Piece) -> Lanes:
            speeds = self.speeds(piece, self.carried.read())
            self.refuse(piece, blind := piece.lanes & (speeds.jolted > _MOST_JOLTED))
            lanes = piece.lanes & ~blind
            if speeds.slopes:
                with when(climbing := lanes & piece.is_rung):
                    before = slopes.read()
                    has_changed = climbing & apart(speeds.slopes, before, _CHANGED)
                    foot.set(select(has_changed, piece.t, foot.get()))
                    for k, pair in enumerate(zip(speeds.slopes, before, strict=True)):
                        slopes[k] = select(climbing, *pair)
            self._note_rough(piece, lanes, at_least(speeds.growing, speeds.ringing), h)
            is_foot = piece.is_first | foot.get().equals(piece.t)
            rung = lanes & is_foot & piece.may_halve & (speeds.damped > 1.0)
            if self.strict:  # or ladders could cut a coarse grid into the steps of a finer one
                rung |= lanes & (piece.place < _LEAST_PARTS)
            wanted = Variable(lanes & ~rung & (speeds.followed > _RESOLVED))
            with when(tried := lanes & ~rung & ~wanted.get()):
                advanced, has_leapt = self._tried(piece, tried, speeds, h, eta)
                failed = tried & ~lift(advanced.valid) & piece.may_halve & ~strict
                retried = failed | has_leapt
                wanted.set(wanted.get() | retried)
                if cut:
                    advanced = cut(advanced, tried & ~retried, piece.t, piece.length, piece.dW)
                self.take(tried & ~retried, advanced)
            return rung | self.granted(piece, wanted.get(), strict)

        return self.walk(visit, self.watch.alive.get() if lanes is None else lanes, t, h, dW)

    def _note_rough(self, piece: Piece, lanes: Lanes, speed: Lanes, h: Lanes) -> None:
        """If the whole step skips this speed, more steps would give about the same parts."""
        with when(lanes & (speed * abs(h / piece.length) > _SKIPPED), likely=False):
            self.watch.note_first(ROUGH, piece.t)

    def _tried(
        self, piece: Piece, lanes: Lanes, start: Speeds, h: Lanes, eta: Any
    ) -> tuple[Advanced, Lanes]:
        """The piece, and whether the drift alone changes the Jacobian too much in it.

        It may leap to where the fastest rate is another, or relax from far beyond its spread. To
        tell those from the work of noise, the piece is also taken with none and with a usual one.
        """
        advance, state = self.dynamics.stepper(piece.length), self.carried.read()
        if not start.slopes:
            return advance(state, piece.t, piece.dW, eta), lift(False)
        noise, ends = rows_of(piece.dW, self.width), rows_of(state, self.width)
        valid, near_edge = Variable(True, self.width), Variable(False, self.width)
        has_leapt, trial = Variable(lanes, self.width), Variable(_OWN_NOISE)
        is_between = lanes & (start.damped > _FOLLOWED) & (start.damped < _SKIPPED)
        may_relax = Variable(is_between & (not self.strict))  # if strict, the grid is graded
        calm_rate, calm_slopes = (
            Variable(start.damped, self.width),
            rows_of(start.slopes, self.width),
        )
        with repeat_while(
            lambda: (has_leapt.get() | may_relax.get()) & (trial.get() <= _USUAL_NOISE)
        ):
            advanced = advance(state, piece.t, noise.read(), eta)
            crossing = Rows(len(advanced.crossing), self.width)
            reached = self.speeds(piece, advanced.carried)
            with when(trial.get().equals(_OWN_NOISE)):
                crossing.write(advanced.crossing)
                ends.write(advanced.carried)
                valid.set(advanced.valid)
                near_edge.set(advanced.near_edge)
                noise.write([0.0] * len(piece.dW))
                may_relax.set(may_relax.get() & apart(start.slopes, reached.slopes, _STILL))
            with when(trial.get().equals(_NO_NOISE)):
                calm_rate.set(reached.damped)
                calm_slopes.write(reached.slopes)
                noise.write([sqrt(abs(piece.length))] * len(piece.dW))
            with when(trial.get() < _USUAL_NOISE):
                rates = [[at_least(each.damped, _SKIPPED)] for each in (start, reached)]
                has_leapt.set(has_leapt.get() & apart(rates[0], rates[1], _LEAP))
            with when(trial.get().equals(_USUAL_NOISE)):
                is_bent = may_relax.get() & apart([calm_rate.get()], [reached.damped], _CHANGED)
                self._note_rough(piece, is_bent, start.damped, h)
                relaxes = _outweighs_noise(start.slopes, calm_slopes.read(), reached.slopes)
                has_leapt.set(has_leapt.get() | (may_relax.get() & relaxes))
            trial.set(trial.get() + 1)
        first = Advanced(ends.read(), valid.get(), near_edge.get(), crossing.read())
        return first, has_leapt.get()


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
            wanted = Variable(lanes & ~rung & (speeds.followed > _RESOLVED))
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
        passes = valid.get() & ~((twice.damped > 1.0) & apart(once.slopes, twice.slopes, _CHANGED))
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
