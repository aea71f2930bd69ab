"""A step as the functions of a module: start, advance and finish, on carried numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import sympy as sp

from ..model.request import Variable
from ..program.graph import Node
from ..program.traversal import reachable
from ..schemes.stage import Stage
from .orders import Observed
from .rates import Rates
from .step import Step


@dataclass(frozen=True)
class Slot:
    """One carried number: its input node, its first value, and its value after a step."""

    now: Node
    first: Node
    next: Node
    landed: Node | None = None  # after an event, if one can change it

    @property
    def after_event(self) -> Node:
        return self.landed or self.now


class Growth(NamedTuple):
    """A value that is start·exp(log)."""

    start: Node
    log: Node


@dataclass(frozen=True)
class Tangents:
    """The payoffs' derivatives in one symbol, and the numbers that carry them."""

    symbol: sp.Symbol
    slots: Sequence[Slot]
    payoffs: Sequence[Node]


@dataclass(frozen=True)
class Reversed:
    """The adjoints of `finish`, a step and `start`, for the derivatives in many variables."""

    variables: Sequence[Variable]
    weights: Sequence[Node]  # of the payoffs: the inputs of `finish`
    inputs: Sequence[Node]  # of the other two, and what `finish` and `step` give
    kept: Sequence[Slot]  # costly values of the latest step, so that its adjoint can read them
    finish: Sequence[Node]
    step: Sequence[Node]
    start: Sequence[Node]  # the derivatives


@dataclass(frozen=True)
class Looped:
    """The results of one entry of a strip."""

    constants: Sequence[Node]  # inputs
    results: Sequence[Node]
    recorded: Sequence[tuple[int, int]]  # as in the runtime's `StripForm`


@dataclass(frozen=True)
class Pricing:
    """The payoffs in a program, and what is known of them. The nodes read the slots."""

    payoffs: Sequence[Node] = ()
    controls: Sequence[Node] = ()
    functionals: Sequence[Node] = ()  # the value of each, were the horizon now
    alive: Sequence[Node] = ()  # each barrier's chance of holding so far
    running: Node | None = None  # if paths can stop: whether the payoffs may still change
    dates: Sequence[sp.Expr] = ()  # fixings, which must lie in [0, T]
    breakpoints: Sequence[sp.Expr] = ()
    continuous: bool = True  # in the path
    gaussian: Sequence[tuple[int, bool]] = ()  # as in the runtime's `Readings`
    covariances: Sequence[Node] = ()
    observed: Observed = field(default_factory=Observed)


@dataclass(frozen=True)
class Landing:
    """The events in a program. The runtime's `JumpApplier` gives the inputs, listed first."""

    stage: Stage  # of an instant: t is the event's time, and h is 0
    order: Sequence[int]  # of the model's events, as the runtime numbers them
    lag: Node
    chosen: Sequence[Node]  # each event, and then the touch of each edge
    normals: Sequence[Node]
    uniforms: Sequence[Node]
    jumped: Node
    touched: Sequence[Node]
    rates: Sequence[Node] = ()
    conditions: Sequence[Node] = ()
    crossing: Sequence[Node] = ()  # of a step
    checks: Sequence[Node] = ()  # whether the laws are valid; a stray coordinate; and its value

    @property
    def results(self) -> list[Node]:
        return [*self.rates, *self.conditions, *self.crossing, *self.checks]


@dataclass(frozen=True)
class Program:
    step: Step
    slots: Sequence[Slot]
    state: Sequence[Node]  # of the slots
    valid: Node
    rates: Rates | None
    notes: Sequence[str] = ()  # on slots whose names need a word
    growths: Mapping[Node, Growth] = field(default_factory=dict)  # of the values that have one
    pricing: Pricing = field(default_factory=Pricing)
    tangents: Sequence[Tangents] = ()
    reverse: Reversed | None = None
    looped: Looped | None = None
    landing: Landing | None = None
    # What stiff and adaptive steps are cut by, under its name in the runtime's `Dynamics`.
    indicators: Mapping[str, Sequence[Node]] = field(default_factory=dict)

    @property
    def carried(self) -> list[Slot]:
        forward = (slot for each in self.tangents for slot in each.slots)
        return [*self.slots, *forward, *(self.reverse.kept if self.reverse else ())]

    @property
    def results(self) -> list[Node]:
        """What `finish` gives after the state: payoffs, derivatives by variable, and controls.

        It gives 0 for the derivatives that the reverse pass fills in.
        """
        payoffs = self.pricing.payoffs
        tangents = (y for each in self.tangents for y in each.payoffs)
        later = [self.valid.graph.lift(0)] * len(payoffs) * len(self.pathwise[len(self.tangents) :])
        return [*payoffs, *tangents, *later, *self.pricing.controls]

    @property
    def gathered(self) -> frozenset[str]:
        """The parameters that are read as entries of a matrix, which all paths share."""
        nodes = (node for node in self.valid.graph.nodes.values() if node.op == "gathered")
        return frozenset(name for node in nodes for name in node.value.parameters if name)

    @property
    def pathwise(self) -> list[Variable]:
        forward = (each.symbol for each in self.tangents)
        return [*forward, *(self.reverse.variables if self.reverse else ())]

    @property
    def jacobian(self) -> Sequence[Node]:
        return self.rates.jacobian if self.rates else ()

    @property
    def running(self) -> list[Node]:
        return [] if self.pricing.running is None else [self.pricing.running]

    @property
    def readings(self) -> list[Node]:
        """What a pilot records along its paths, in the order of the runtime's `Readings`."""
        if not (pricing := self.pricing).payoffs:
            return []
        runs = pricing.running or self.valid.graph.lift(True)
        return [
            *self.state,
            *pricing.functionals,
            *pricing.alive,
            *pricing.covariances,
            runs.pick(1, 0),
        ]

    @property
    def times(self) -> list[sp.Expr]:
        """The times that the grid must hold, with the dates first."""
        pricing = self.pricing
        return [*pricing.dates, *self.step.stage.structure.breakpoints, *pricing.breakpoints]


def pruned(program: Program) -> Program:
    """The program without the slots that nothing reads."""
    following = {slot.now: [slot.next, slot.after_event] for slot in program.carried}
    roots = [*program.state, *program.results, program.valid, program.step.near_edge]
    roots += [
        *(node for nodes in program.indicators.values() for node in nodes),
        *program.jacobian,
        *program.readings,
        *(program.landing.results if program.landing else ()),
    ]
    used = set(reachable(roots, lambda node: following.get(node, node.args)))

    def kept(slots: Sequence[Slot]) -> list[Slot]:
        return [slot for slot in slots if slot.now in used]

    tangents = [replace(each, slots=kept(each.slots)) for each in program.tangents]
    return replace(program, slots=kept(program.slots), tangents=tangents)
