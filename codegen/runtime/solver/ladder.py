"""The stiff scheme's start of each step: a ladder of parts whose lengths double."""

from __future__ import annotations

from collections.abc import Sequence

from ..ir.control import Variable, when
from ..ir.lanes import Lanes, Real, lift, select
from ..ir.memory import Rows, rows_of
from ..math.elementary import at_least
from .calm_path import SKIPPED, PartTrials
from .description import PathVector
from .dynamics import Advance, Eta, StepResult
from .halving import RESOLVED, HalvingStepper, Part, Speeds, stiffness_differs
from .monitor import UNRESOLVED
from .steppers import CutAtEdges

_MOST_JOLTED = 2.0  # rate × step, beyond which a jump's decay is lost by putting it on a node
_LEAST_PARTS = 4  # of an estimator's step: ladders leave the last quarter whole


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

    def __init__(self, vector: PathVector, strict: bool, shortening: Real) -> None:
        super().__init__(vector)
        self.shortening = shortening  # of the parts that follow a rate
        self.strict, self.calm = strict, Rows(self.carried.count, self.shape)

    def step(
        self,
        advance: Advance,
        t: Lanes,
        h: Lanes,
        dW: Sequence[Lanes],
        eta: Eta,
        lanes: Lanes | None = None,
        cut: CutAtEdges | None = None,
    ) -> StepResult:
        """Take these lanes, or all, from t to t + h. `cut` fires the events that a part meets.

        `advance` goes unused, as each part has one of its own length.
        """
        strict = (lift(t) > 0.0) & self.strict  # a pilot must get past the start, to grade the grid
        self.calm.write(self.carried.read())
        stiffnesses = rows_of(self.stiffnesses(self.calm.read(), t + h * 0.5), self.shape)
        foot = Variable(t, self.shape)  # the time at which the latest ladder began

        def visit(part: Part) -> Lanes:
            speeds = self.speeds(part, self.carried.read())
            self.refuse(part, blind := part.lanes & (speeds.jolted > _MOST_JOLTED))
            part = part._replace(lanes=part.lanes & ~blind)
            if stiffnesses.count:
                with when(climbing := part.lanes & part.is_rung):
                    now = self.stiffnesses(self.calm.read(), t + h * 0.5)
                    has_changed = stiffness_differs(now, stiffnesses.read(), part.length)
                    foot.set(select(climbing & has_changed, part.t, foot.get()))
                    stiffnesses.write_in(climbing, now)
            self._note_unresolved(part, part.lanes, at_least(speeds.growing, speeds.ringing), h)
            rung = self._needs_rungs(part, speeds, foot)
            skewed = self.speeds(part, self.calm.read()).skewed
            followed = at_least(speeds.followed, skewed) * self.shortening
            wanted = Variable(part.lanes & ~rung & (followed > RESOLVED))
            with when(tried := part.lanes & ~rung & ~wanted.get()):
                own, calm, is_long = self._try(part._replace(lanes=tried), speeds, h, eta)
                retried = is_long | (tried & ~lift(own.valid) & part.may_halve & ~strict)
                wanted.set(wanted.get() | retried)
                self._accept(part._replace(lanes=tried & ~retried), own, calm, cut)
            return rung | self.granted(part, wanted.get(), strict)

        return self.walk(visit, self.monitor.alive.get() if lanes is None else lanes, t, h, dW)

    def _needs_rungs(self, part: Part, speeds: Speeds, foot: Variable) -> Lanes:
        """Return the lanes in which the part starts a ladder, and is too long to be a rung."""
        is_foot = part.is_first | foot.get().equals(part.t)
        rung = part.lanes & is_foot & part.may_halve & (speeds.damped > 1.0)
        if self.strict:  # or ladders could cut a coarse grid into the steps of a finer one
            rung |= part.lanes & (part.place < _LEAST_PARTS)
        return rung

    def _try(
        self, part: Part, start: Speeds, h: Lanes, eta: Eta
    ) -> tuple[StepResult, Sequence[Real], Lanes]:
        """Return the part's result, the calm path's end, and the lanes in which it is too long."""
        advance = self.dynamics.stepper(part.length)
        if not (couplings := self.dynamics.couplings):
            own = advance(self.carried.read(), part.t, part.dW, eta)
            return own, own.carried, lift(False)
        judges = not self.strict  # an estimator grades its grid instead
        trials = PartTrials(self, couplings, self.calm, part, start, h, judges)
        own = trials.run(advance, eta)
        self._note_unresolved(part, trials.is_nonlinear(), start.damped, h)
        return own, trials.calm_end(), trials.is_too_long()

    def _accept(
        self, part: Part, own: StepResult, calm: Sequence[Real], cut: CutAtEdges | None
    ) -> None:
        """Move both paths to the part's end. An event puts the calm path back on the path."""
        self.calm.write_in(part.lanes, calm)
        if cut:
            has_fired = part.lanes & (lift(own.crossing[0]) >= 0.0)
            own = cut(own, part.lanes, part.t, part.length, part.dW)
            self.calm.write_in(has_fired, own.carried)
        self.take(part.lanes, own)

    def _note_unresolved(self, part: Part, lanes: Lanes, speed: Lanes, h: Lanes) -> None:
        """Report a speed that the whole step skips, as more steps would give the same parts."""
        with when(lanes & (part.over_step(speed, h) > SKIPPED), likely=False):
            self.monitor.note_first(UNRESOLVED, part.t)
