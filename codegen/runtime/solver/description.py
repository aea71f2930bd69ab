"""What a generated module tells the runtime about its model."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ..data.arguments import PerPath
from ..data.interpolation import TableArrays, TableForm
from ..data.layout import Layout
from ..ir.lanes import Lanes, Real, lift, rounded, select
from ..ir.memory import Memory, Rows
from ..math.elementary import sqrt
from ..random.jump_noise import DrawSizes
from ..targets.target import Target
from .dynamics import Dynamics
from .grid import Breakpoints
from .monitor import HEADER, FailureMonitor
from .stability import Stability
from .steppers import EventInputs, EventSubstepper, FlowSubstepper


class Setup(NamedTuple):
    """What depends on the parameters and is needed before a kernel runs."""

    x0: Sequence[PerPath | None]  # None where there is no default
    domain: Mapping[int, tuple[PerPath, PerPath]]  # by coordinate, where an end is finite
    breakpoints: Breakpoints | None = None
    dated: Sequence[tuple[float, int]] = ()  # each date of an event, and which event


class StepNoise(NamedTuple):
    """What a step takes: an increment for each driver, and as `eta` at most one of the rest."""

    drivers: int
    signs: bool = False  # one, which picks the order of the flows
    areas: bool = False  # a space-time area for each driver, of variance h / 12
    normals: bool = False  # a second increment for each driver
    hashed: bool = False  # whether it hashes further normals from the increments

    @property
    def paired(self) -> bool:
        """Whether eta is a number for each driver. If not it is a sign, which may go unread."""
        return self.areas or self.normals

    @property
    def draws(self) -> int:
        """The normals in one step."""
        return self.drivers * (1 + self.paired)

    @property
    def meaning(self) -> str:
        """What eta holds, in the words of an error message."""
        return "the areas" if self.areas else "the normals" if self.normals else "+1 or -1"

    def scales(self, h: Lanes, given: Real = False) -> tuple[Lanes, Lanes]:
        """The deviations of the increments and of their pairs, or 1 for those that are `given`."""
        share = 1 / math.sqrt(12) if self.areas else 1.0
        root = sqrt(abs(h))
        return select(given, 1.0, root), select(given, 1.0, root * share)

    def scaled(self, draws: Sequence[Lanes], scales: tuple[Lanes, Lanes]) -> list[list[Lanes]]:
        """The increments and their pairs, from standard normals."""
        parts = zip((draws[: self.drivers], draws[self.drivers :]), scales, strict=True)
        return [[rounded(z * scale) for z in part] for part, scale in parts]


class Reverse(NamedTuple):
    """What a module says of its reverse pass."""

    payoffs: int
    first: int  # the result at which the derivatives begin: for each variable, of each payoff
    carried: int
    kept: int  # the last of those: a step's adjoint reads them as they are after it


class StripForm(NamedTuple):
    """What a module says of its loop over the entries of a strip of payoffs."""

    constants: int  # of an entry
    dates: int  # among those
    controls: int  # the last results, which only the last entry gives
    recorded: Sequence[tuple[int, int]]  # each carried number that is a fixing, and its date


class PathVector(NamedTuple):
    """One vector of paths on its way through a grid."""

    model: Model
    dynamics: Dynamics
    monitor: FailureMonitor
    carried: Rows

    def running(self, carried: Sequence[Real]) -> Lanes:
        """Whether each path's payoff may still change. Only some payoffs can stop."""
        assert self.dynamics.running is not None
        return lift(self.dynamics.running(list(map(lift, carried)))[0])

    def set_stopped_aside(self) -> Lanes:
        """Stop monitoring the paths whose payoff is settled, and return the others."""
        running = self.running(self.carried.read())
        self.monitor.alive.set(self.monitor.alive.get() & running)
        return running


class ModelEvents(DrawSizes, Protocol):
    """A model's events. `Events` says what each member means, and only their modules hold it."""

    @property
    def clocks(self) -> int: ...

    @property
    def commuting(self) -> bool: ...

    @property
    def dated(self) -> Sequence[int]: ...

    @property
    def thresholds(self) -> Sequence[int]: ...

    @property
    def edges(self) -> int: ...

    @property
    def operations(self) -> int: ...

    @property
    def choices(self) -> int: ...

    @property
    def is_timed(self) -> bool: ...

    @property
    def room(self) -> int: ...

    def widest_on(self, target: Target) -> int: ...

    def seed(self, key: Lanes, path: Lanes, step: Lanes | int = 0) -> Lanes: ...

    def begin(self, vector: PathVector, inputs: EventInputs) -> EventSubstepper: ...

    def calendar(self, setup: Setup) -> list[float]: ...

    def take_counts(self, model: Model, report: np.ndarray) -> np.ndarray: ...

    def has_exploded(self, model: Model, report: np.ndarray) -> bool: ...

    def fault(self, model: Model, reports: Sequence[np.ndarray]) -> str | None: ...


class Model(NamedTuple):
    """A model and its scheme, as a generated module describes them."""

    digest: str
    state: Sequence[str]
    noise: StepNoise
    defaults: Mapping[str, float | None]
    assumptions: Mapping[str, Sequence[str]]
    operations: int
    setup: Callable[[Sequence[PerPath], TableArrays], Setup]  # of the scalars and the tables
    dynamics: Callable[[Sequence[Lanes], Memory], Dynamics]
    registers: int = 0  # the least that a vector should fill, if the step is one long chain
    stability: Stability | None = None  # if the drift has rates
    advice: str = ""  # added to the message when paths fail
    payoffs: int = 0  # outputs of `finish` after the state
    finishing: int = 0  # their operations
    tables: Mapping[str, TableForm] = {}
    events: ModelEvents | None = None
    is_implicit: bool = False  # so it hashes further normals from the increments
    ladder: Callable[[PathVector, bool, Real], FlowSubstepper] | None = None  # for stiff steps
    layout: Layout | None = None  # if it has arrays or complex numbers
    unswept: Sequence[str] = ()  # the parameters and arrays of a matrix that all paths share
    reverse: Reverse | None = None  # if derivatives are taken in reverse
    strip: StripForm | None = None  # if its results are those of one entry of a strip
    has_laws: bool = False  # whether a boundary law may replace a step
    one_way: str = ""  # why time cannot run backwards, if it cannot

    @property
    def has_random_jumps(self) -> bool:
        """Whether some event has a random time or size."""
        return bool(self.events and self.events.is_random)

    @property
    def eta_size(self) -> int:
        """How many numbers eta has in one step. The size of the last seeds any random jumps."""
        return self.noise.drivers + self.has_random_jumps if self.noise.paired else 1

    @property
    def eta_meaning(self) -> str:
        """What eta holds, with that seed, in the words of an error message."""
        if not self.has_random_jumps:
            return self.noise.meaning
        if self.noise.paired:
            return f"{self.noise.meaning} and then a random number whose digits seed the jumps"
        return (
            "random numbers, such as normals, whose signs are eta and whose digits seed the jumps"
        )

    @property
    def is_random(self) -> bool:
        """Whether its paths depend on the seed."""
        return bool(self.noise.draws or self.has_random_jumps)

    def width_on(self, target: Target) -> int:
        """Return the paths in a vector."""
        width = target.best_width(self.operations, self.registers)
        return min(width, self.events.widest_on(target)) if self.events else width

    @property
    def work(self) -> int:
        """The operations of one path-step, with its noise and its checks."""
        return self.operations + 50 * self.noise.draws + 10

    @property
    def probes_begin(self) -> int:
        """The place in a report after the events' part."""
        return HEADER + len(self.state) + (self.events.room if self.events else 0)

    def monitor(self, report: Memory, path: Lanes, present: Lanes) -> FailureMonitor:
        """Return a failure monitor for the paths of these numbers, in the lanes that hold one."""
        sizes = len(self.state), self.payoffs, self.probes_begin
        return FailureMonitor(report, path, present, *sizes)
