"""The stiff scheme's start of each step, in parts that double."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from .control import Rows, Variable, repeat_while, rows_of, when
from .description import Advanced, Dynamics
from .elementary import at_least, sqrt
from .halving import (
    CHANGED,
    RESOLVED,
    Halver,
    Piece,
    Speeds,
    apart,
)
from .lanes import Lanes, Real, lift, select
from .watch import ROUGH, Watch

_MOST_JOLTED = 2.0  # rate × step, beyond which a jump's decay is lost by putting it on a node
_SKIPPED = 8.0  # rate × length: below it, a rate changes by plain relaxation and not by a leap
_LEAST_PARTS = 4  # of an estimator's step: ladders leave the last quarter whole
_LEAP = 0.5  # of the fastest rate: a part that loses or gains more may have found another root
_FOLLOWED = 0.1  # rate × length, at which the rule follows a relaxation to about 1%
_STILL = 1e-3  # of an entry of the Jacobian: so far below a change that counts, no trial is needed
_FAR = 4.0  # times the move by noise: a variable within its spread seldom drifts so far
_OWN_NOISE, _NO_NOISE, _USUAL_NOISE = range(3)  # the trials of a piece


def _outweighs_noise(start: Sequence[Real], calm: Sequence[Real], noisy: Sequence[Real]) -> Lanes:
    """Whether the drift changes any of these values much, and far more than the noise does."""
    found = lift(False)
    for a, b, c in zip(map(lift, start), calm, noisy, strict=True):
        found |= apart([a], [b], CHANGED) & (abs(a - b) > abs(lift(c) - b) * _FAR)
    return found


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
                    has_changed = climbing & apart(speeds.slopes, before, CHANGED)
                    foot.set(select(has_changed, piece.t, foot.get()))
                    for k, pair in enumerate(zip(speeds.slopes, before, strict=True)):
                        slopes[k] = select(climbing, *pair)
            self._note_rough(piece, lanes, at_least(speeds.growing, speeds.ringing), h)
            is_foot = piece.is_first | foot.get().equals(piece.t)
            rung = lanes & is_foot & piece.may_halve & (speeds.damped > 1.0)
            if self.strict:  # or ladders could cut a coarse grid into the steps of a finer one
                rung |= lanes & (piece.place < _LEAST_PARTS)
            wanted = Variable(lanes & ~rung & (speeds.followed > RESOLVED))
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
                is_bent = may_relax.get() & apart([calm_rate.get()], [reached.damped], CHANGED)
                self._note_rough(piece, is_bent, start.damped, h)
                relaxes = _outweighs_noise(start.slopes, calm_slopes.read(), reached.slopes)
                has_leapt.set(has_leapt.get() | (may_relax.get() & relaxes))
            trial.set(trial.get() + 1)
        first = Advanced(ends.read(), valid.get(), near_edge.get(), crossing.read())
        return first, has_leapt.get()
