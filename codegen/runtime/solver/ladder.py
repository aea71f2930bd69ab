"""The stiff scheme's start of each step, in parts that double."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ..ir.control import Variable, repeat_while, when
from ..ir.lanes import Lanes, Real, lift, select
from ..ir.memory import Rows, rows_of
from ..math.elementary import at_least, sqrt
from ..targets.backend import FLOAT, WORD, Shape
from .description import Dynamics, StepResult
from .halving import CHANGED, RESOLVED, HalvingStepper, Part, Speeds, apart, stiffness_differs
from .monitor import UNRESOLVED, FailureMonitor

_MOST_JOLTED = 2.0  # rate × step, beyond which a jump's decay is lost by putting it on a node
_SKIPPED = 8.0  # rate × length: below it, a rate changes by plain relaxation and not by a leap
_LEAST_PARTS = 4  # of an estimator's step: ladders leave the last quarter whole
_LEAP = 0.5  # of the fastest rate: a part that loses or gains more may have found another root
_FOLLOWED = 0.1  # rate × length, at which the rule follows a relaxation to about 1%
_COARSE_TURN = 2.0  # radians a step, from which halving gains more than uneven parts drain energy
_FAR = 4.0  # times the move by noise: a variable within its spread seldom drifts so far
_OWN_NOISE, _NO_NOISE, _USUAL_NOISE = range(3)  # the trials of a piece


class _Tried(NamedTuple):
    own: StepResult  # the path's piece
    calm: Sequence[Real]  # where the calm path ends
    is_long: Lanes  # for the drift alone


class _Trial:
    """Where a piece ends on one noise, and the fastest rate and the couplings there."""

    def __init__(self, state: Sequence[Real], couplings: Sequence[Real], shape: Shape) -> None:
        self.state, self.couplings = rows_of(state, shape), rows_of(couplings, shape)
        self.valid, self.speed = Variable(True, shape), Variable(0.0, shape, FLOAT)

    def keep(self, advanced: StepResult, speed: Lanes, couplings: Sequence[Real]) -> None:
        self.state.write(advanced.carried)
        self.couplings.write(couplings)
        self.valid.set(advanced.valid)
        self.speed.set(speed)

    def rate(self) -> Lanes:
        """Times the length."""
        return self.speed.get()


def _chosen(lanes: Lanes, these: Sequence[Real], those: Sequence[Real]) -> list[Lanes]:
    return [select(lanes, a, b) for a, b in zip(these, those, strict=True)]


def _is_between(speed: Lanes) -> Lanes:
    """Whether a part of this rate × length neither follows a relaxation nor steps over it."""
    return (speed > _FOLLOWED) & (speed < _SKIPPED)


def _leaps(one: Lanes, other: Lanes) -> Lanes:
    return apart([at_least(one, _SKIPPED)], [at_least(other, _SKIPPED)], _LEAP)


def _relaxes(
    part: Part, swings: Lanes, start: Sequence[Real], calm: Sequence[Real], noisy: Any
) -> Lanes:
    """Whether a decay or a swing changes a coupling much in the piece, and far more than noise."""
    found = lift(False)
    for k in range(0, len(start), 2):
        (before, decay), after = map(lift, start[k : k + 2]), lift(calm[k])
        is_far = abs(before - after) > abs(after - noisy[k]) * _FAR
        moves = swings | _is_between(abs(part.length) * decay)
        found |= moves & apart([before], [after], CHANGED) & is_far
    return found


class Ladder(HalvingStepper):
    """Starts each step of the stiff scheme with doubling parts, from the fastest time scale up.

    The trapezoid rule keeps a fast variable's variance but not its decay, unless a part is about as
    long as its memory. This way some part is, for every rate. While a fast rate changes, each part
    upsets the fast variables again, so each starts with a ladder of its own.

    A ladder draws a fast variable afresh, and a long part only mirrors it. So a choice between them
    by the path's own noise would cool the variable. They are chosen on a calm path instead, which
    takes the same parts from the start of the step without noise.

    `strict` makes it a fault to need halves for accuracy: an estimator must see its steps.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        monitor: FailureMonitor,
        carried: Rows,
        strict: bool,
        shortening: Real,
    ) -> None:
        super().__init__(dynamics, monitor, carried)
        self.shortening = shortening  # of the parts that follow a rate
        self.strict, self.calm = strict, Rows(carried.count, self.shape)

    def step(
        self,
        advance: Callable[..., StepResult],
        t: Lanes,
        h: Lanes,
        dW: Sequence[Lanes],
        eta: Any,
        lanes: Lanes | None = None,
        cut: Callable[..., StepResult] | None = None,
    ) -> StepResult:
        """Each part has an `advance` of its own length. `cut` fires the events that it meets."""
        strict = (lift(t) > 0.0) & self.strict  # a pilot must get past the start, to grade the grid
        self.calm.write(self.carried.read())
        stiffnesses = rows_of(self.stiffnesses(self.calm.read(), t + h * 0.5), self.shape)
        foot = Variable(t, self.shape)  # of the latest ladder

        def visit(part: Part) -> Lanes:
            speeds = self.speeds(part, self.carried.read())
            self.refuse(part, blind := part.lanes & (speeds.jolted > _MOST_JOLTED))
            lanes = part.lanes & ~blind
            if stiffnesses.count:
                with when(climbing := lanes & part.is_rung):
                    now = self.stiffnesses(self.calm.read(), t + h * 0.5)
                    has_changed = stiffness_differs(now, stiffnesses.read(), part.length)
                    foot.set(select(climbing & has_changed, part.t, foot.get()))
                    stiffnesses.write_in(climbing, now)
            self._note_unresolved(part, lanes, at_least(speeds.growing, speeds.ringing), h)
            is_foot = part.is_first | foot.get().equals(part.t)
            rung = lanes & is_foot & part.may_halve & (speeds.damped > 1.0)
            if self.strict:  # or ladders could cut a coarse grid into the steps of a finer one
                rung |= lanes & (part.place < _LEAST_PARTS)
            skewed = self.speeds(part, self.calm.read()).skewed
            followed = at_least(speeds.followed, skewed) * self.shortening
            wanted = Variable(lanes & ~rung & (followed > RESOLVED))
            with when(tried := lanes & ~rung & ~wanted.get()):
                own, calm, is_long = self._tried(part, tried, speeds, h, eta)
                retried = is_long | (tried & ~lift(own.valid) & part.may_halve & ~strict)
                wanted.set(wanted.get() | retried)
                self.calm.write_in(taken := tried & ~retried, calm)
                if cut:
                    has_fired = taken & (lift(own.crossing[0]) >= 0.0)
                    own = cut(own, taken, part.t, part.length, part.dW)
                    self.calm.write_in(has_fired, own.carried)
                self.take(taken, own)
            return rung | self.granted(part, wanted.get(), strict)

        return self.walk(visit, self.monitor.alive.get() if lanes is None else lanes, t, h, dW)

    def _note_unresolved(self, part: Part, lanes: Lanes, speed: Lanes, h: Lanes) -> None:
        """If the whole step skips this speed, more steps would give about the same parts."""
        with when(lanes & (speed * abs(h / part.length) > _SKIPPED), likely=False):
            self.monitor.note_first(UNRESOLVED, part.t)

    def _tried(self, part: Part, lanes: Lanes, start: Speeds, h: Lanes, eta: Any) -> _Tried:
        """Take the piece, and tell whether the drift alone changes the Jacobian too much in it.

        It may leap to where the fastest rate is another, or relax from far beyond its spread. To
        tell the second from the work of noise, the calm path may also be tried with a usual one.
        """
        advance, state = self.dynamics.stepper(part.length), self.carried.read()
        if not (couplings := self.dynamics.couplings):
            taken = advance(state, part.t, part.dW, eta)
            return _Tried(taken, taken.carried, lift(False))
        coupled, near_edge = couplings(state, part.middle), Variable(False, self.shape)
        own, calm, usual = trials = [_Trial(state, coupled, self.shape) for _ in range(3)]
        # Unless a noisy variable is fast beside the step, every trial is the path's own.
        is_fast = lanes & (start.noisy * abs(h / part.length) > _FOLLOWED)
        swings = _is_between(start.ringing) & (start.ringing * abs(h / part.length) > _COARSE_TURN)
        trial, judges = Variable(_OWN_NOISE), not self.strict  # if strict, the grid is graded

        def calm_start() -> list[Lanes]:
            """A leap or a swing is tried again from where it began."""
            is_apart = is_fast & ~swings & ~_leaps(start.damped, own.rate())
            return _chosen(is_apart, self.calm.read(), state)

        def relaxes() -> Lanes:
            ends = (each.couplings.read() for each in (calm, usual))
            before = couplings(calm_start(), part.middle)
            return lanes & judges & _relaxes(part, swings, before, *ends)

        def bends(noisy: _Trial) -> Lanes:
            """Whether that noise changes the fastest rate."""
            return (
                _is_between(start.damped) & judges & apart([calm.rate()], [noisy.rate()], CHANGED)
            )

        def is_needed() -> Lanes:
            last = select(relaxes() | bends(own), lift(_USUAL_NOISE, WORD), _NO_NOISE)
            return trial.get() <= select(is_fast, last, _OWN_NOISE)

        with repeat_while(is_needed):
            is_own = trial.get().equals(_OWN_NOISE) | ~is_fast
            size = select(trial.get().equals(_USUAL_NOISE), sqrt(abs(part.length)), 0.0)
            noise = [select(is_own, w, size) for w in part.dW]
            advanced = advance(_chosen(is_own, state, calm_start()), part.t, noise, eta)
            end, crossing = (
                list(map(lift, advanced.carried)),
                Rows(len(advanced.crossing), self.shape),
            )
            reached = self.speeds(part, end).damped, couplings(end, part.middle)
            for k, each in enumerate(trials):  # one that is not needed keeps the result before it
                with when(trial.get() <= k):
                    each.keep(advanced, *reached)
            with when(trial.get().equals(_OWN_NOISE)):
                crossing.write(advanced.crossing)
                near_edge.set(advanced.near_edge)
            trial.set(trial.get() + 1)
        self._note_unresolved(part, is_fast & bends(own) & bends(usual), start.damped, h)
        has_leapt = lanes & _leaps(start.damped, own.rate()) & _leaps(start.damped, calm.rate())
        is_lost = ~calm.valid.get() | _leaps(own.rate(), calm.rate())  # then it rejoins the path
        calm_end = _chosen(is_lost, own.state.read(), calm.state.read())
        taken = StepResult(own.state.read(), own.valid.get(), near_edge.get(), crossing.read())
        return _Tried(taken, calm_end, has_leapt | relaxes())
