"""A step in which paths cross the edge of a condition: it is cut there, and the event fires."""

from __future__ import annotations

from collections.abc import Sequence

from ..ir.control import Variable, repeat_while, when
from ..ir.lanes import Lanes, Real, lift, select, to_float
from ..ir.memory import rows_of
from ..math.elementary import at_least, at_most, sqrt
from ..solver.dynamics import Eta, StepResult
from ..solver.halving import HalvingStepper, Part
from .jumps import ENDLESS, JumpApplier

MOST_CROSSINGS = 10_000  # of one path in one step
_SLIVER = 1e-9  # of a step: the least that is left after a crossing, so that time never runs back

# A `crossing` holds the edge that is met first, or -1; the share of the step before that; the
# most parts that the step may need to tell, or 0; and from there on the increments up to the edge.
MET_EDGE, MET_SHARE, MET_PARTS, MET_NOISE = range(4)


class Cutter:
    """Cuts a step at each edge that it meets. `after` is its end, were there no more events."""

    def __init__(
        self,
        applier: JumpApplier,
        eta: Eta,
        whole: StepResult,
        t: Lanes,
        h: Lanes,
        dW: Sequence[Lanes],
    ) -> None:
        self.applier, self.carried, self.eta, self.t, self.h = applier, applier.carried, eta, t, h
        shape, self.near_edge = applier.carried.shape, whole.near_edge
        self.after, self.crossing = rows_of(whole.carried, shape), rows_of(whole.crossing, shape)
        self.now, self.rest, self.noise = Variable(t, shape), Variable(h, shape), rows_of(dW, shape)
        self.valid, self.rounds = Variable(lift(whole.valid), shape), Variable(0)

    def run(self, lanes: Lanes) -> StepResult:
        """Return the step of these lanes, with the events of every crossing."""
        self.expect(lanes, self.crossing.read())
        with repeat_while(lambda: self.is_unfinished() & self.applier.monitor.alive.get()):
            self.cross()
        return StepResult(self.after.read(), self.valid.get(), self.near_edge)

    def is_unfinished(self) -> Lanes:
        """Whether what is left of the step meets an edge."""
        return self.crossing[MET_EDGE] >= 0.0

    def expect(self, lanes: Lanes, crossing: Sequence[Real]) -> None:
        """Hold the next crossing of these lanes. The others have finished the step."""
        self.crossing.write(crossing)
        self.crossing[MET_EDGE] = select(lanes, crossing[MET_EDGE], -1.0)
        self.crossing[MET_PARTS] = select(lanes, crossing[MET_PARTS], 0.0)

    def part(self, t: Lanes, length: Lanes, dW: Sequence[Lanes]) -> StepResult:
        """Return a shorter step from the carried state."""
        eta = self.eta
        second = [z * sqrt(length / self.h) for z in eta] if isinstance(eta, list) else eta
        return self.applier.dynamics.stepper(length)(self.carried.read(), t, dW, second)

    def spend(self, lanes: Lanes, length: Lanes, dW: Sequence[Lanes]) -> None:
        """Take a part's length and increments off what is left of the step."""
        self.now.set(select(lanes, self.now.get() + length, self.now.get()))
        self.rest.set(select(lanes, self.rest.get() - length, self.rest.get()))
        self.noise.write_in(lanes, [w - z for w, z in zip(self.noise.read(), dW, strict=True)])

    def reach(self, hit: Lanes) -> Lanes:
        """Step to the edge, and return the lanes that are still valid."""
        length, early = self.rest.get() * self.crossing[MET_SHARE], self.crossing.read()[MET_NOISE:]
        before = self.part(self.now.get(), length, early)
        self.carried.write_in(hit, before.carried)
        self.spend(hit, length, early)
        return hit & before.valid

    def cross(self) -> None:
        """Take each path that meets an edge there, fire its events, and try the rest."""
        applier, events, edge = self.applier, self.applier.events, self.crossing[MET_EDGE]
        hit = (edge >= 0.0) & applier.monitor.alive.get()
        sound, now = self.reach(hit), self.now.get()
        touched = [sound & edge.equals(float(k)) for k in range(events.edges)]
        unused = [0.5] * (events.slots - 1)
        applier.apply(dict(enumerate(touched, len(events.names))), sound, now, 0.0, unused)
        applier.fire_conditions(sound, now, 0.0, jumped=False, touched=touched)
        self.rounds.set(self.rounds.get() + 1)
        applier.fail(hit & (self.rounds.get() > MOST_CROSSINGS), ENDLESS, -1.0, now)

        later, goes_on = self.part(now, self.rest.get(), self.noise.read()), sound & applier.live()
        self.after.write_in(hit, self.carried.read())
        self.after.write_in(goes_on, later.carried)
        self.valid.set(select(goes_on, later.valid, select(hit, sound, self.valid.get())))
        self.expect(goes_on, later.crossing)


class HalvingCutter(Cutter):
    """Halves what is left of the step wherever that is too long to tell where an edge is met.

    After a crossing the rest is one part again. What the halves had drawn of it can be forgotten,
    because a first crossing does not depend on the path's future.
    """

    def is_unfinished(self) -> Lanes:
        return super().is_unfinished() | (self.crossing[MET_PARTS] > 0.0)

    def cross(self) -> None:
        with when(unsure := (self.crossing[MET_PARTS] > 0.0) & self.applier.monitor.alive.get()):
            self._search(unsure)
        with when(self.crossing[MET_EDGE] >= 0.0):
            super().cross()

    def reach(self, hit: Lanes) -> Lanes:
        """Step to the edge, leaving a sliver of the step. A share of 0 takes no step."""
        is_there = hit & self.crossing[MET_SHARE].equals(0.0)
        sound, sliver = super().reach(hit & ~is_there), self.h * _SLIVER
        self.now.set(at_most(self.now.get(), self.t + (self.h - sliver)))
        self.rest.set(at_least(self.rest.get(), sliver))
        return sound | is_there

    def _search(self, lanes: Lanes) -> None:
        """Take these lanes to the start of the first part that meets an edge, or to the end."""
        halving = HalvingStepper(self.applier.vector)
        crossing = self.crossing
        crossing[MET_EDGE] = select(lanes, -1.0, crossing[MET_EDGE])
        crossing[MET_PARTS] = 0.0

        def visit(part: Part) -> Lanes:
            wanted = Variable(part.lanes & (crossing[MET_EDGE] < 0.0))
            with when(tried := wanted.get() & (part.place > 1)):
                advanced = self.part(part.t, part.length, part.dW)
                edge, share, parts, *early = map(lift, advanced.crossing)
                wanted.set(tried & (to_float(part.place) < parts))
                met, taken = (tried & ~wanted.get() & each for each in (edge >= 0.0, edge < 0.0))
                share = at_most(share * part.length / self.rest.get(), 1.0)
                crossing.write_in(met, [edge, share, 0.0, *early])
                halving.take(taken, advanced)
                self.spend(taken, part.length, part.dW)
            return halving.granted(part, wanted.get())

        end = halving.walk(visit, lanes, self.now.get(), self.rest.get(), self.noise.read())
        self.applier.searched.set(self.applier.searched.get() + halving.cost())
        self.after.write_in(lanes, end.carried)
        self.valid.set(select(lanes, end.valid, self.valid.get()))
