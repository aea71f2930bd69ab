"""What a scheme is given for one step, and what it gives back."""

from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import sympy as sp

from ..analysis.calculus import ito_drift
from ..model.fields import Field
from ..model.sde import SDE
from ..program.graph import Graph, Node
from ..program.translate import Translator

_HUGE = 1.797e308  # not infinity, which LLVM would test for with a longer integer sequence

State = Mapping[sp.Symbol, Node]
"""A value for each coordinate. Time is one of them, if the model names it."""


@dataclass(frozen=True)
class Stage:
    """A model, and the inputs of a step from t to t + h."""

    sde: SDE
    flows: str
    constants: State  # parameters, and coordinates that are held still
    t: Node
    h: Node
    dW: Sequence[Node]  # independent
    forward: Node  # η = +1
    second: Sequence[Node]  # areas or second normals, for the schemes that have them
    methods: dict[str, str] = field(default_factory=dict)  # how each flow was solved

    @property
    def graph(self) -> Graph:
        return self.h.graph

    def at(self, x: State) -> Translator:
        return Translator(self.graph, ChainMap(x, self.constants))  # type: ignore[arg-type]

    def timed(self, x: State, t: Node) -> State:
        return x if self.sde.time is None else {**x, self.sde.time: t}

    def given(self, values: State) -> "Stage":
        return replace(self, constants={**self.constants, **values})

    def holding(self, held: State) -> "Stage":
        """The stage of the other coordinates' Itô equation, with these as its parameters."""
        sde, drift = self.sde, ito_drift(self.sde)
        rows = [i for i, x in enumerate(sde.state) if x not in held]
        state = [sde.state[i] for i in rows]
        rest = SDE(
            state,
            [drift.get(x, 0) for x in state],
            sde.diffusion.extract(rows, list(range(len(sde.drivers)))),
            correlation=sde.correlation if sde.drivers else None,
            time=sde.time,
            domain={x: sde.domain[x] for x in state},
        )
        return replace(self.given(held), sde=rest, methods={})

    def ends(self, x: sp.Symbol) -> tuple[Node, Node]:
        low, high = map(self.at({}), self.sde.domain[x])
        return low, high

    def inside(self, x: sp.Symbol, value: Node) -> Node:
        """Whether the value is finite and in the closed domain."""
        low, high = (
            None if end.op == "constant" and abs(end.value) == float("inf") else end
            for end in self.ends(x)
        )
        if low is None and high is None:
            return self.graph.apply("finite", value)
        above = value > -_HUGE if low is None else value >= low
        return above & (value < _HUGE if high is None else value <= high)


@dataclass(frozen=True)
class Stepped:
    state: State
    near_edge: Node  # a boundary law was used


@dataclass(frozen=True)
class Scheme:
    name: str
    title: str
    step: Callable[[Stage, State], State]
    second_noise: Callable[[SDE], str]  # as in the runtime's Model
    orders: Callable[[Stage], tuple[float, float]]  # strong and weak, once the step is built
    # The drift that an explicit method steps, that method's order, and its substeps; or None.
    explicit_drift: Callable[[Stage], tuple[Field, int, float] | None]
    has_flows: bool = True
