"""The time loop, which takes one vector of paths through a grid for every kernel."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, Protocol

from ..ir.control import Variable, repeat, repeat_while
from ..ir.lanes import Lanes, Real
from ..ir.memory import Rows
from ..targets.backend import FLOAT
from .description import Dynamics, StepResult
from .grid import Segment, Timeline
from .monitor import FailureMonitor


class StepHooks(Protocol):
    """What differs between kernels: where the noise comes from, and what is kept."""

    probes: bool  # whether the drift's rates are watched
    substepper: Any  # what takes a step that is more than `advance`, as with events; or None

    @property
    def stride(self) -> Real:
        """The grid's steps in each of its own."""

    def goes_on(self) -> Lanes: ...

    def prepare(self, k: Lanes, t: Lanes, h: Lanes) -> None: ...

    def noises(self, k: Lanes, h: Lanes) -> Iterator[tuple[Sequence[Lanes], Any]]:
        """(dW, eta): once, or once in each of several branches."""

    def settled(self, k: Lanes, advanced: StepResult) -> tuple[StepResult, Lanes]:
        """The step as it is to stand, and whether output is due after it."""

    def keep(self, taken: Lanes, midstep: Lanes) -> None: ...


def with_ladder(
    dynamics: Dynamics,
    monitor: FailureMonitor,
    carried: Rows,
    event_stepper: Any,
    strict: bool = False,
    shortening: Real = 1.0,
) -> Any:
    """The mover for fixed steps, given the `EventStepper` of any events."""
    ladder = monitor.model.ladder and monitor.model.ladder(
        dynamics, monitor, carried, strict, shortening
    )
    if event_stepper:
        event_stepper.ladder = ladder
    return event_stepper or ladder


def march(
    dynamics: Dynamics, timeline: Timeline, hooks: StepHooks, carried: Rows, monitor: FailureMonitor
) -> Lanes:
    """It gives the number of steps taken."""
    taken, stability = Variable(0), monitor.model.stability
    with repeat(timeline.segment_count) as index:
        segment = timeline.segments.row(Segment, index)
        h, steps = segment.step * hooks.stride, segment.steps / hooks.stride
        advance, clock = dynamics.stepper(h), Variable(0.0, kind=FLOAT)
        with repeat_while(lambda: (clock.get() < steps) & hooks.goes_on()):
            k, t = taken.get(), segment.start + clock.get() * h
            hooks.prepare(k, t, h)
            if hooks.probes and (jacobian := dynamics.jacobian):
                stability.probe(monitor, lambda: jacobian(carried.read(), t + h * 0.5), k, h)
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
