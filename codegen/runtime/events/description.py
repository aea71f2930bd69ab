"""What a module says of its events, and what their part of a report means."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..ir.lanes import Lanes
from ..random.jump_noise import jump_seed
from ..solver.description import Model, PathVector, Setup
from ..solver.monitor import HEADER
from ..solver.steppers import EventInputs
from ..targets.target import WIDEST, Target
from .clocks import FEW_CLOCKS, Clocks
from .crossings import Cutter
from .jumps import BAD_LAW, BAD_RATE, EXPLODED, FAULT, FAULT_HEADER, LEFT_DOMAIN, RESET_INSIDE
from .stepper import EventStepper


class Events(NamedTuple):
    """A model's events. The clocks come first."""

    names: Sequence[str]
    clocks: int = 0
    clock_type: type[Clocks] | None = None  # the class that runs them
    commuting: bool = False  # with the flows, so that they can take the whole step at once
    dated: Sequence[int] = ()
    thresholds: Sequence[int] = ()
    edges: int = 0  # of the conditions, that the flows can cross
    cutter: type[Cutter] | None = None  # the class that cuts a step at those
    normals: int = 0  # the most that one event draws
    uniforms: int = 0
    operations: int = 0  # of a jump

    @property
    def slots(self) -> int:
        """The random numbers in a draw: the wait, and the most marks."""
        return 1 + self.normals + self.uniforms

    @property
    def choices(self) -> int:
        """The cases of `apply_event`: each event, and then the touch of each edge."""
        return len(self.names) + self.edges

    @property
    def is_random(self) -> bool:
        """Whether some event has a random time or size."""
        return bool(self.clocks or self.slots > 1)

    def widest_on(self, target: Target) -> int:
        """Return the most paths in a vector. Many clocks' waits would not fit the registers."""
        are_few = self.clocks <= FEW_CLOCKS or (self.clock_type and self.clock_type.picks)
        return max(target.best_width() // (1 if are_few else 2), 1)

    @property
    def is_timed(self) -> bool:
        """Whether some rate changes with time between jumps."""
        return bool(self.clock_type and self.clock_type.is_timed)

    @property
    def room(self) -> int:
        """Their part of a report: a fault, then each event's count and exposure in each lane."""
        return FAULT_HEADER + 2 * len(self.names) * WIDEST

    def seed(self, key: Lanes, path: Lanes, step: Lanes | int = 0) -> Lanes:
        """Return the seed of each path's jumps, for a run that starts at this step."""
        return jump_seed(key, path, step)

    def begin(self, vector: PathVector, inputs: EventInputs) -> EventStepper:
        """Return the stepper that fires them in one vector of paths."""
        return EventStepper(self, vector, inputs, self.clock_type, self.cutter)

    def calendar(self, setup: Setup) -> list[float]:
        """Return the rows of `CalendarRow`, flattened."""
        if any(np.ndim(date) for date, _ in setup.dated):
            raise ValueError("a parameter that sets an event's date cannot differ between paths")
        if not all(math.isfinite(date) for date, _ in setup.dated):
            raise ValueError("an event's date is not a finite number at these parameters")
        return (
            [x for row in (*sorted(setup.dated), (math.inf, 0)) for x in row] if self.dated else []
        )

    def own(self, model: Model, report: np.ndarray) -> np.ndarray:
        """Return their part of a report."""
        return report[HEADER + len(model.state) :][: self.room]

    def take_counts(self, model: Model, report: np.ndarray) -> np.ndarray:
        """Return the counts in a report, of shape (2, event), and clear them.

        The first row is how often each happened. The second is its integrated rate on the paths
        where it did not.
        """
        counts = self.own(model, report)[FAULT_HEADER:]
        found, counts[:] = counts.reshape(2, -1, WIDEST).sum(-1), 0
        return np.asarray(found)

    def has_exploded(self, model: Model, report: np.ndarray) -> bool:
        """Whether some path's jumps would never end."""
        return bool(self.own(model, report)[FAULT] == EXPLODED)

    def fault(self, model: Model, reports: Sequence[np.ndarray]) -> str | None:
        """What went wrong with an event, if anything."""
        faults = (self.own(model, report)[:FAULT_HEADER] for report in reports)
        if (found := next((each for each in faults if each[FAULT]), None)) is None:
            return None
        kind, event, t, value, coordinate = found
        name, x = self.names[int(event)], model.state[int(max(coordinate, 0))]
        if kind == BAD_RATE:
            return (
                f"The rate of {name} is {value:.6g} at t = {t:.6g}, but must be finite and not "
                "negative. If the state may go there, write it as Max(rate, 0)"
            )
        if kind == BAD_LAW:
            return (
                f"At t = {t:.6g} a random size of {name} has parameters that its law does not "
                "allow, such as a negative deviation or chances that do not add up to 1"
            )
        if kind == LEFT_DOMAIN and not math.isfinite(value):
            return f"At t = {t:.6g}, {name} makes {x} {value}. Check the formula for its new value"
        if kind == LEFT_DOMAIN:
            return (
                f"At t = {t:.6g}, {name} takes {x} to {value:.6g}, outside its domain. Limit the "
                f'new value with Max or Min, make the rate 0 there, or declare {{{x}: "absorb"}}'
            )
        if kind == RESET_INSIDE:
            return (
                f"At t = {t:.6g}, {name} lands inside its own condition, so it would fire for "
                "ever. Reset to a state outside it; to fire once, add a flag to the condition"
            )
        if kind == EXPLODED:
            return (
                f"The number of jumps explodes: by t = {t:.6g} a path has had {value:.3g}, the "
                f"last of {name}. At that pace a trillion remain, or a billion and the pace keeps "
                "growing. Bound the rates or shorten T. If a drift keeps the rates down, use more "
                "steps"
            )
        return (
            f"Events with a condition fire without end at t = {t:.6g}. A reset may land on the "
            "edge of its own condition, events may set one another off, or the times between them "
            "may shrink to nothing. Reset to a state that is clear of every condition"
        )
