"""The time loop, which takes one vector of paths through a grid for every kernel."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, Protocol

from ..ir.control import Rows, Variable, repeat, repeat_while
from ..ir.lanes import FLOAT, Lanes, Real
from .description import Advanced, Dynamics
from .grid import Segment, Timeline
from .monitor import Watch


class Course(Protocol):
    """What differs between kernels: where the noise comes from, and what is kept."""

    probes: bool  # whether the drift's rates are watched
    mover: Any  # what takes a step that is more than `advance`, as with events; or None

    @property
    def stride(self) -> Real:
        """The grid's steps in each of its own."""

    def goes_on(self) -> Lanes: ...

    def prepare(self, k: Lanes, t: Lanes, h: Lanes) -> None: ...

    def noises(self, k: Lanes, h: Lanes) -> Iterator[tuple[Sequence[Lanes], Any]]:
        """(dW, eta): once, or once in each of several branches."""

    def settled(self, k: Lanes, advanced: Advanced) -> tuple[Advanced, Lanes]:
        """The step as it is to stand, and whether output is due after it."""

    def keep(self, taken: Lanes, midstep: Lanes) -> None: ...


def with_ladder(
    dynamics: Dynamics,
    watch: Watch,
    carried: Rows,
    happening: Any,
    strict: bool = False,
    shortening: Real = 1.0,
) -> Any:
    """The mover for fixed steps, given the `Happening` of any events."""
    ladder = watch.model.ladder and watch.model.ladder(dynamics, watch, carried, strict, shortening)
    if happening:
        happening.ladder = ladder
    return happening or ladder


def march(
    dynamics: Dynamics, timeline: Timeline, course: Course, carried: Rows, watch: Watch
) -> Lanes:
    """It gives the number of steps taken."""
    taken, stability = Variable(0), watch.model.stability
    with repeat(timeline.segment_count) as index:
        segment = timeline.segments.row(Segment, index)
        h, steps = segment.step * course.stride, segment.steps / course.stride
        advance, clock = dynamics.stepper(h), Variable(0.0, kind=FLOAT)
        with repeat_while(lambda: (clock.get() < steps) & course.goes_on()):
            k, t = taken.get(), segment.start + clock.get() * h
            course.prepare(k, t, h)
            if course.probes and (jacobian := dynamics.jacobian):
                stability.probe(watch, lambda: jacobian(carried.read(), t + h * 0.5), k, h)
            for dW, eta in course.noises(k, h):
                if course.mover:
                    advanced = course.mover.step(advance, t, h, dW, eta)
                else:
                    advanced = advance(carried.read(), t, dW, eta)
                advanced, due = course.settled(k, advanced)
                carried.write(advanced.carried)
                watch.check(dynamics, advanced, t + h, due)
            taken.set(k + 1)
            clock.set(clock.get() + 1.0)
            course.keep(k + 1, t + h * 0.5)
    return taken.get()
