"""Judging a part of a stiff step on the calm path, which takes the same parts without noise.

A part is too long if the drift alone changes the Jacobian too much in it. That happens in a leap,
to where the fastest rate is another; in a relaxation from far beyond a variable's spread; and in a
swing, an oscillation that the part neither follows nor steps over.
"""

from __future__ import annotations

from collections.abc import Sequence

from ..ir.control import Variable, repeat_while, when
from ..ir.lanes import Lanes, Real, lift, select, select_each
from ..ir.memory import Rows, rows_of
from ..math.elementary import at_least, sqrt
from ..targets.backend import FLOAT, WORD, Shape
from .dynamics import Advance, Eta, OfStateAndTime, StepResult
from .halving import CHANGED, HalvingStepper, Part, Speeds, apart

SKIPPED = 8.0  # rate × length: below it, a rate changes by plain relaxation and not by a leap
_LEAP = 0.5  # of the fastest rate: a part that loses or gains more may have found another root
_FOLLOWED = 0.1  # rate × length, at which the rule follows a relaxation to about 1%
_COARSE_TURN = 2.0  # radians a step, from which halving gains more than uneven parts drain energy
_FAR = 4.0  # times the move by noise: a variable within its spread seldom drifts so far
_OWN_NOISE, _NO_NOISE, _USUAL_NOISE = range(3)  # the trials of a part, in order


def _is_between(speed: Lanes) -> Lanes:
    """Whether a part of this rate × length neither follows a motion nor steps over it."""
    return (speed > _FOLLOWED) & (speed < SKIPPED)


def _leaps(one: Lanes, other: Lanes) -> Lanes:
    """Whether the fastest rate × length differs between two states by more than a relaxation."""
    return apart([at_least(one, SKIPPED)], [at_least(other, SKIPPED)], _LEAP)


def _swings(part: Part, ringing: Lanes, h: Lanes) -> Lanes:
    """Whether the part misses an oscillation that is too fast for the whole step."""
    return _is_between(ringing) & (part.over_step(ringing, h) > _COARSE_TURN)


class _Trial:
    """Where a part ends on one noise, and the fastest rate × length and the couplings there."""

    def __init__(self, state: Sequence[Real], couplings: Sequence[Real], shape: Shape) -> None:
        self.state, self.couplings = rows_of(state, shape), rows_of(couplings, shape)
        self.valid, self.speed = Variable(True, shape), Variable(0.0, shape, FLOAT)

    def keep(self, advanced: StepResult, speed: Lanes, couplings: Sequence[Real]) -> None:
        """Hold this result."""
        self.state.write(advanced.carried)
        self.couplings.write(couplings)
        self.valid.set(advanced.valid)
        self.speed.set(speed)


class PartTrials:
    """One part, taken on the path's own noise, on none, and on a noise of the usual size.

    The third tells a relaxation from the work of noise. Unless a noisy variable is fast beside the
    step, the first stands for all three. Without `judges`, only a leap makes the part too long.
    """

    def __init__(
        self,
        stepper: HalvingStepper,
        couplings: OfStateAndTime,
        calm_state: Rows,
        part: Part,
        start: Speeds,
        h: Lanes,
        judges: bool,
    ) -> None:
        self.stepper, self.couplings, self.calm_state = stepper, couplings, calm_state
        self.part, self.start, self.judges = part, start, judges
        self.state, shape = stepper.carried.read(), stepper.shape
        coupled, self.near_edge = couplings(self.state, part.middle), Variable(False, shape)
        self.own, self.calm, self.usual = (_Trial(self.state, coupled, shape) for _ in range(3))
        self.is_fast = part.lanes & (part.over_step(start.noisy, h) > _FOLLOWED)
        self.swings = _swings(part, start.ringing, h)

    def run(self, advance: Advance, eta: Eta) -> StepResult:
        """Take the trials that some lane needs, and return the one on the path's own noise.

        They are rounds of one loop, so that the kernel holds one copy of the step.
        """
        part, trial = self.part, Variable(_OWN_NOISE)
        with repeat_while(lambda: trial.get() <= self._last_needed()):
            is_own = trial.get().equals(_OWN_NOISE) | ~self.is_fast
            size = select(trial.get().equals(_USUAL_NOISE), sqrt(abs(part.length)), 0.0)
            noise = [select(is_own, w, size) for w in part.dW]
            start = select_each(is_own, self.state, self._calm_start())
            advanced = advance(start, part.t, noise, eta)
            end = list(map(lift, advanced.carried))
            crossing = Rows(len(advanced.crossing), self.stepper.shape)
            reached = self.stepper.speeds(part, end).damped, self.couplings(end, part.middle)
            for k, each in enumerate((self.own, self.calm, self.usual)):
                with when(trial.get() <= k):  # one that is not needed keeps the result before it
                    each.keep(advanced, *reached)
            with when(trial.get().equals(_OWN_NOISE)):
                crossing.write(advanced.crossing)
                self.near_edge.set(advanced.near_edge)
            trial.set(trial.get() + 1)
        own = self.own
        return StepResult(own.state.read(), own.valid.get(), self.near_edge.get(), crossing.read())

    def is_too_long(self) -> Lanes:
        """Whether the path and the calm path both leap, or the calm path relaxes or swings."""
        own, calm = (_leaps(self.start.damped, x.speed.get()) for x in (self.own, self.calm))
        return (self.part.lanes & own & calm) | self._drifts_far()

    def is_nonlinear(self) -> Lanes:
        """Whether both noises change the fastest rate, which no choice of parts would mend."""
        return self.is_fast & self._changes_rate(self.own) & self._changes_rate(self.usual)

    def calm_end(self) -> list[Lanes]:
        """Return where the calm path ends. It rejoins the path if it fails or leaps apart."""
        is_lost = ~self.calm.valid.get() | _leaps(self.own.speed.get(), self.calm.speed.get())
        return select_each(is_lost, self.own.state.read(), self.calm.state.read())

    def _last_needed(self) -> Lanes:
        """Return the last trial that each lane needs, given those so far."""
        is_unsure = self._drifts_far() | self._changes_rate(self.own)
        last = select(is_unsure, lift(_USUAL_NOISE, WORD), _NO_NOISE)
        return select(self.is_fast, last, _OWN_NOISE)

    def _calm_start(self) -> list[Lanes]:
        """Return where the later trials start: on the path itself after a leap or in a swing."""
        is_apart = self.is_fast & ~self.swings & ~_leaps(self.start.damped, self.own.speed.get())
        return select_each(is_apart, self.calm_state.read(), self.state)

    def _changes_rate(self, noisy: _Trial) -> Lanes:
        """Whether that trial's noise changes the fastest rate, which the part does not follow."""
        is_judged = _is_between(self.start.damped) & self.judges
        return is_judged & apart([self.calm.speed.get()], [noisy.speed.get()], CHANGED)

    def _drifts_far(self) -> Lanes:
        """Whether a decay or a swing changes a coupling much, and far more than noise does."""
        start = self.couplings(self._calm_start(), self.part.middle)
        calm, noisy = self.calm.couplings.read(), self.usual.couplings.read()
        found = lift(False)
        for k in range(0, len(start), 2):
            before, decay = map(lift, start[k : k + 2])
            is_far = abs(before - calm[k]) > abs(calm[k] - noisy[k]) * _FAR
            moves = self.swings | _is_between(abs(self.part.length) * decay)
            found |= moves & apart([before], [calm[k]], CHANGED) & is_far
        return self.part.lanes & self.judges & found
