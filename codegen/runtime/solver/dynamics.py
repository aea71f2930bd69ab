"""A model's own functions of `Lanes`, as a generated module hands them to a kernel."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..ir.lanes import Lanes, Real

Point = tuple[Sequence[Lanes], Lanes]  # the carried state, and the time
Span = tuple[Lanes, Lanes]  # the first time and the last
Eta = Lanes | bool | list[Lanes]  # whether the sign is +1, or a second number for each driver
OfState = Callable[[Sequence[Lanes]], Sequence[Real]]
OfStateAndTime = Callable[[Sequence[Lanes], Lanes], Sequence[Real]]


class StepResult(NamedTuple):
    """One step's result."""

    carried: Sequence[Real]
    valid: Real  # finite and in the domain
    near_edge: Real = False  # a boundary law was used, which needs normal increments
    crossing: Sequence[Real] = ()  # where it met the edge of an event's condition


Advance = Callable[[Sequence[Lanes], Lanes, Sequence[Lanes], Eta], StepResult]  # of x, t, dW, eta


class AdjointDynamics(NamedTuple):
    """The adjoints of three functions of `Dynamics`. Each takes the adjoints y of its results."""

    finish: Callable[..., Sequence[Real]]  # (carried, y, sums)
    stepper: Callable[[Lanes], Callable[..., Sequence[Real]]]  # h -> (carried, t, dW, eta, y, sums)
    start: Callable[..., Sequence[Real]]  # (state, y, sums) -> the derivatives


class Dynamics(NamedTuple):
    """A model at given parameters. Between steps the state is carried in a cheaper form."""

    start: OfState  # state -> carried
    finish: OfState  # carried -> state
    stepper: Callable[[Lanes], Advance]  # of the step's length
    jacobian: OfStateAndTime | None = None
    readings: OfState | None = None  # for a pilot's trace
    running: OfState | None = None  # [whether the payoff may still change]
    of_entry: Callable[..., Sequence[Real]] | None = None  # a strip's results, not in `finish`
    # With events: the carried numbers after one, the clocks' rates, and which conditions hold.
    apply_event: Callable[..., Sequence[Real]] | None = None
    rates: Callable[..., Sequence[Real]] | None = None
    conditions: Callable[..., Sequence[Real]] | None = None
    # For cutting steps. A stiffness sets a fast rate, and a coupling is any entry of the Jacobian.
    # They are listed if they depend on the state, each followed by the fastest decay that it reads.
    speeds: OfStateAndTime | None = None  # the fields of `Speeds`
    stiffnesses: OfStateAndTime | None = None
    couplings: OfStateAndTime | None = None
    gaps: OfStateAndTime | None = None  # rows of `EdgeGap`
    barrier_gap: OfStateAndTime | None = None  # the fields of `BarrierGap`
    guides: OfStateAndTime | None = None  # the numbers of each `Guide` of a filter
    backwards: AdjointDynamics | None = None  # if derivatives are taken in reverse
