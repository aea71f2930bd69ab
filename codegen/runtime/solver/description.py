"""What a generated module tells the runtime about its model."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from ..ir.lanes import Lanes, Real, rounded, select
from ..ir.memory import Memory
from ..math.elementary import sqrt
from ..targets.target import Target

Point = tuple[Sequence[Lanes], Lanes]  # the carried state, and the time
OfStateAndTime = Callable[[Sequence[Lanes], Lanes], Sequence[Real]]


class StepResult(NamedTuple):
    """One step's result."""

    carried: Sequence[Real]
    valid: Real  # finite and in the domain
    near_edge: Real = False  # a boundary law was used, which needs normal increments
    crossing: Sequence[Real] = ()  # where it met the edge of an event's condition


class Dynamics(NamedTuple):
    """A model at given parameters. Between steps the state is carried in a cheaper form."""

    start: Callable[[Sequence[Lanes]], Sequence[Real]]  # state -> carried
    finish: Callable[[Sequence[Lanes]], Sequence[Real]]  # carried -> state
    stepper: Callable[[Lanes], Callable[..., StepResult]]  # h -> advance(carried, t, dW, eta)
    jacobian: OfStateAndTime | None = None
    readings: Callable[[Sequence[Lanes]], Sequence[Real]] | None = None  # for a pilot's trace
    running: Callable[[Sequence[Lanes]], Sequence[Real]] | None = None  # [the payoff may change]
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
    backwards: Any = None  # their `AdjointDynamics`, if derivatives are taken in reverse


class Setup(NamedTuple):
    """What depends on the parameters and is needed before a kernel runs."""

    x0: Sequence[Any]  # None where there is no default
    domain: Mapping[int, tuple[Any, Any]]  # by coordinate, where an end is finite
    breakpoints: Callable[[float, float], Sequence[float]] | None = None  # (t0, T) -> times
    dated: Sequence[tuple[Any, int]] = ()  # each date of an event, and which event


class StepNoise(NamedTuple):
    """What a step takes: an increment for each driver, and as `eta` at most one of the rest."""

    drivers: int
    signs: bool = False  # one, which picks the order of the flows
    areas: bool = False  # a space-time area for each driver, of variance h / 12
    normals: bool = False  # a second increment for each driver

    @property
    def paired(self) -> bool:
        """Whether eta is a number for each driver. If not it is a sign, which may go unread."""
        return self.areas or self.normals

    @property
    def draws(self) -> int:
        return self.drivers * (1 + self.paired)

    @property
    def meaning(self) -> str:
        return "the areas" if self.areas else "the normals" if self.normals else "+1 or -1"

    def scaled(self, draws: Sequence[Lanes], h: Lanes, given: Real = False) -> list[list[Lanes]]:
        """The increments and their pairs, from standard normals or as they were `given`."""
        share = 1 / math.sqrt(12) if self.areas else 1.0
        root = sqrt(abs(h))
        first, second = select(given, 1.0, root), select(given, 1.0, root * share)
        parts = ((draws[: self.drivers], first), (draws[self.drivers :], second))
        return [[rounded(z * scale) for z in part] for part, scale in parts]


class Model(NamedTuple):
    digest: str
    state: Sequence[str]
    noise: StepNoise
    defaults: Mapping[str, float | None]
    assumptions: Mapping[str, Sequence[str]]
    operations: int
    setup: Callable[[Sequence[Any], Mapping[str, Any]], Setup]  # of the scalars and the tables
    dynamics: Callable[[Sequence[Lanes], Memory], Dynamics]
    registers: int = 0  # the least that a vector should fill, if the step is one long chain
    stability: Any = None  # a `Stability`, if the drift has rates
    advice: str = ""  # added to the message when paths fail
    payoffs: int = 0  # outputs of `finish` after the state
    finishing: int = 0  # their operations
    tables: Mapping[str, Any] = {}  # the `TableForm` of each
    events: Any = None  # its `Events`, if it has any
    is_implicit: bool = False  # so it hashes further normals from the increments
    ladder: Any = None  # the class that cuts its steps into parts, if they need that
    layout: Any = None  # its `Layout`, if it has arrays or complex numbers
    unswept: Sequence[str] = ()  # the parameters and arrays of a matrix that all paths share
    reverse: Any = None  # its `Reverse`, if derivatives are taken so
    has_laws: bool = False  # whether a boundary law may replace a step
    one_way: str = ""  # why time cannot run backwards, if it cannot

    @property
    def has_random_jumps(self) -> bool:
        return bool(self.events and self.events.is_random)

    @property
    def eta_size(self) -> int:
        """The numbers of one step. The size of the last is the seed of any random jumps."""
        return self.noise.drivers + self.has_random_jumps if self.noise.paired else 1

    @property
    def eta_meaning(self) -> str:
        if not self.has_random_jumps:
            return self.noise.meaning
        if self.noise.paired:
            return f"{self.noise.meaning} and then a random number whose digits seed the jumps"
        return (
            "random numbers, such as normals, whose signs are eta and whose digits seed the jumps"
        )

    @property
    def is_random(self) -> bool:
        return bool(self.noise.draws or self.has_random_jumps)

    def width_on(self, target: Target) -> int:
        """Return the paths in a vector."""
        width = target.best_width(self.operations, self.registers)
        return min(width, self.events.widest_on(target)) if self.events else width

    @property
    def work(self) -> int:
        """The operations of one path-step, with its noise and its checks."""
        return self.operations + 50 * self.noise.draws + 10
