"""What a generated module tells the runtime about a model with arrays."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from ..data.interpolation import TableArrays, TableForm
from ..solver.grid import Breakpoints
from .extents import Extent
from .programs import ArraySlot, LoopProgram, LoopRecorder

ON_CLOCK, ON_DATES, ON_CONDITION = "rate", "at", "when"


class ArrayForm(NamedTuple):
    """A variable, driver or parameter, as the user declared it. A plain one has no axes."""

    name: str
    axes: Sequence[str] = ()  # the formula for each size
    lanes: Sequence[int] = (-1,)  # the axes along which loops read it
    links: Sequence[tuple[int, bool]] = ()  # each `LinkOrder` in which sums run along it
    is_complex: bool = False
    is_column: bool = False  # whether it was declared with a further axis of size 1
    is_whole: bool = False  # whether it is a size or an index, or holds indices
    assumptions: Sequence[str] = ()

    @property
    def parts(self) -> int:
        """The real arrays that hold it."""
        return 1 + self.is_complex


class ArraySetup(NamedTuple):
    """What NumPy computes from the parameters before a kernel runs."""

    x0: Mapping[str, Any] = {}  # the defaults that are formulas
    domain: Mapping[str, tuple[Any, Any]] = {}
    indexes: Sequence[tuple[str, str, int]] = ()  # an array of indices, into which, and its size
    breakpoints: Breakpoints | None = None
    dated: Sequence[tuple[float, int]] = ()  # each date of an event, and which event


class EventFamily(NamedTuple):
    """An event for each entry of an extent, or a lone one."""

    trigger: str
    extent: Extent
    apply: Callable[..., None]  # of the indices, the stage, the marks, `change`, and the arrays
    writes: Any  # the most entries that one firing changes
    rate: Callable[..., Any] | None = None  # of one entry, from the state as it is now
    again: Callable[..., Any] | None = None  # whether it left its entry due, and can leave no other
    normals: int = 0
    uniforms: int = 0
    sums: int = 0  # further results of `rates` that `rate` reads


class ArrayDynamics(NamedTuple):
    """A model's functions of placeholders. Each also takes the results of `constants`."""

    state: Sequence[Extent]  # a complex variable has two
    drivers: Sequence[Extent]
    constants: Callable[..., Sequence[ArraySlot]]  # what the parameters alone decide
    step: Callable[..., Sequence[ArraySlot]]  # of the state, the increments and eta
    rates: Callable[..., Sequence[ArraySlot]] | None = None  # of the state, for each clock
    conditions: Callable[..., Sequence[ArraySlot]] | None = None  # likewise, as 1 or 0
    payoffs: Callable[..., Sequence[ArraySlot]] | None = None
    events: Sequence[EventFamily] = ()
    # With delays, each function takes these inputs after the state.
    delayed: Sequence[Extent] = ()
    remember: Callable[..., Sequence[ArraySlot]] | None = None  # stores the state as history
    recall: Callable[..., Sequence[ArraySlot]] | None = None  # fills the inputs that events read


class ArrayTrace:
    """A model's programs, and the arrays that outlast them."""

    def __init__(self, dynamics: ArrayDynamics, recorder: LoopRecorder) -> None:
        self.state, self.increments, self.next_increments = (
            [ArraySlot(extent) for extent in extents]
            for extents in (dynamics.state, dynamics.drivers, dynamics.drivers)
        )
        self.eta = ArraySlot(Extent(()))
        self.waits, self.firings = ([ArraySlot(e.extent) for e in dynamics.events] for _ in "wf")
        self.constants = recorder.record(dynamics.constants)
        fixed = self.constants.results
        self.delayed = [ArraySlot(extent) for extent in dynamics.delayed]
        self.inputs = x = [*self.state, *self.delayed]
        self.step = recorder.record(dynamics.step, x, self.increments, self.eta, fixed)
        functions = dynamics.rates, dynamics.conditions, dynamics.payoffs
        others = [
            recorder.record(function, x, fixed) if function else LoopProgram((), ())
            for function in (*functions, dynamics.remember, dynamics.recall)
        ]
        self.rates, self.conditions, self.payoffs, self.remember, self.recall = others
        self.programs = [self.constants, self.step, *others]
        pairs = list(zip(self.state, self.step.results, strict=True))
        self.moving = [before for before, after in pairs if after is not before]
        self.moved = [after for before, after in pairs if after is not before]
        self.still = [before for before, after in pairs if after is before]  # but for events
        self.lasting = [*fixed, self.eta, *self.waits, *self.firings, *self.delayed]
        self.lasting += dict.fromkeys(
            x for each in self.programs[2:] for x in each.results if x not in fixed
        )
        self.named = [*self.state, *self.increments, *self.next_increments, *self.lasting]


class ArrayModel(NamedTuple):
    """A model with arrays and its scheme, as a generated module describes them."""

    digest: str
    state: Sequence[ArrayForm]
    drivers: Sequence[ArrayForm]
    parameters: Sequence[ArrayForm]
    shapes: Callable[[Mapping[str, int]], Mapping[str, tuple[int, ...]]]  # from the sizes
    setup: Callable[[Mapping[str, Any], TableArrays], ArraySetup]
    dynamics: Callable[[Sequence[Any], Any, Any], ArrayDynamics]
    derived: Sequence[str] = ()  # the parameters that users do not give, and `setup` adds
    tables: Mapping[str, TableForm] = {}
    signs: bool = False  # whether the step reads eta
    is_timed: bool = False  # whether a coefficient or a rate reads the time
    has_random_jumps: bool = False
    payoffs: Sequence[ArrayForm] = ()  # that a kernel can give in place of the state
    differentiated: Sequence[str] = ()  # the parameters whose adjoints it takes
    delays: Any = None  # its `Delays`, if it has any or a history
    advice: str = ""  # added to the message when paths fail
    params: Mapping[str, Any] = {}  # the defaults
    x0: Mapping[str, Any] = {}

    @property
    def is_random(self) -> bool:
        """Whether its paths depend on the seed."""
        return bool(self.drivers or self.has_random_jumps)
