"""The time loop, which takes one vector of paths through a grid for every kernel."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Protocol

from ..ir.control import Variable, repeat, repeat_while
from ..ir.lanes import Lanes, Real, lift
from ..targets.backend import FLOAT
from .description import PathVector
from .dynamics import Eta, StepResult
from .grid import Segment, Timeline
from .steppers import EventSubstepper, Substepper


class StepHooks(Protocol):
    """What differs between kernels: where the noise comes from, and what is kept."""

    probes: bool  # whether the drift's rates are probed for stability
    substepper: Substepper | None  # None if a step is one call of `advance`

    @property
    def stride(self) -> Real:
        """The grid's steps in each of its own."""

    def goes_on(self) -> Lanes:
        """Whether to take another step."""

    def begin_segment(self, h: Lanes) -> None:
        """Compute what the steps of this length share. A GPU's compiler would do so at each."""

    def prepare(self, k: Lanes, t: Lanes, h: Lanes) -> None:
        """Do what is due before step k, such as drawing its noise."""

    def noises(self, k: Lanes, h: Lanes) -> Iterator[tuple[Sequence[Lanes], Eta]]:
        """Yield step k's dW and eta: once, or once in each of several branches."""

    def settled(self, k: Lanes, advanced: StepResult) -> tuple[StepResult, Lanes]:
        """Return the step as it is to stand, and whether output is due after it."""

    def keep(self, taken: Lanes, midstep: Lanes) -> None:
        """Write any output that is due after so many steps."""


def always() -> Lanes:
    """Return true, as the `goes_on` of a kernel that no other thread can stop."""
    return lift(True)


def fixed_substepper(
    vector: PathVector,
    event_stepper: EventSubstepper | None,
    strict: bool = False,
    shortening: Real = 1.0,
) -> Substepper | None:
    """Return what takes fixed steps: the event stepper, the model's ladder, both or neither."""
    ladder = vector.model.ladder(vector, strict, shortening) if vector.model.ladder else None
    if event_stepper:
        event_stepper.ladder = ladder
    return event_stepper or ladder


def march(vector: PathVector, timeline: Timeline, hooks: StepHooks) -> Lanes:
    """Step the paths through the grid, and return the number of steps taken."""
    (model, dynamics, monitor, carried), taken = vector, Variable(0)
    with repeat(timeline.segment_count) as index:
        segment = timeline.segments.row(Segment, index)
        h, steps = segment.step * hooks.stride, segment.steps / hooks.stride
        advance, clock = dynamics.stepper(h), Variable(0.0, kind=FLOAT)
        hooks.begin_segment(h)
        with repeat_while(lambda: (clock.get() < steps) & hooks.goes_on()):
            k, t = taken.get(), segment.start + clock.get() * h
            hooks.prepare(k, t, h)
            if hooks.probes and model.stability and (jacobian := dynamics.jacobian):
                model.stability.probe(monitor, lambda: jacobian(carried.read(), t + h * 0.5), k, h)
            for dW, eta in hooks.noises(k, h):
                if hooks.substepper:
                    advanced = hooks.substepper.step(advance, t, h, dW, eta)
                else:
                    advanced = advance(carried.read(), t, dW, eta)
                advanced, due = hooks.settled(k, advanced)
                carried.write(advanced.carried)
                monitor.check(dynamics, advanced, t + h, due)
            taken.set(k + 1)
            clock.set(clock.get() + 1.0)
            hooks.keep(k + 1, t + h * 0.5)
    return taken.get()
