"""What the time loop asks of the classes that make more of a step than one call of `advance`.

A module holds only those that its model needs, so the loop knows them by these protocols.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol

from ..ir.lanes import Lanes, Real
from ..ir.memory import Memory
from ..random.jump_noise import JumpOverrides
from .dynamics import Advance, Eta, Point, Span, StepResult

# Takes a step without events, its lanes, t, h and dW, and fires the events whose edges it crosses.
CutAtEdges = Callable[[StepResult, Lanes, Lanes, Lanes, Sequence[Lanes]], StepResult]


class Substepper(Protocol):
    """Takes the steps of one vector of paths, with their jumps or in parts."""

    def step(
        self, advance: Advance, t: Lanes, h: Lanes, dW: Sequence[Lanes], eta: Eta
    ) -> StepResult:
        """Take the carried state from t to t + h."""

    def cost(self) -> Lanes:
        """Return the work so far in path-steps, beyond one for each whole step."""


class FlowSubstepper(Substepper, Protocol):
    """One that can take the flows' part of a step with events."""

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
        """Take these lanes, or all, from t to t + h. Each part goes through `cut`."""


class EventInputs(NamedTuple):
    """What a kernel tells the events of one vector of paths."""

    seed: Lanes  # of each path's jumps
    span: Span
    packed: Memory  # the parameters, with the calendar
    goes_on: Callable[[], Lanes]  # false once the run is to stop
    overrides: JumpOverrides | None = None


class EventSubstepper(Substepper, Protocol):
    """One that fires events. `EventStepper` says what each method does."""

    ladder: FlowSubstepper | None

    def step_between_dates(
        self, advance: Advance, t: Lanes, h: Lanes, dW: Sequence[Lanes], eta: Eta, lanes: Real
    ) -> StepResult: ...

    def end_step(self, advanced: StepResult, t: Lanes, h: Lanes) -> StepResult: ...

    def hazards(self, points: Sequence[Point], t: Lanes, h: Lanes) -> list[Lanes]: ...

    def may_ring(self, hazards: Sequence[Lanes]) -> Lanes: ...

    def condition_counts(self) -> Iterator[Lanes]: ...

    def search_cost(self) -> Lanes: ...

    def record_counts(self) -> None: ...
