"""What one step is given: a model, and the nodes of its inputs."""

from collections import ChainMap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import sympy as sp

from ..model.sde import SDE
from ..program.graph import Graph, Node
from ..program.translate import Translator
from ..structure.structure import Structure

# Within this many deviations of an end or a pole, a step takes a law of its own. From further
# off, one step in three million gets there.
LAYER = 5
_HUGE = 1.797e308  # not infinity, which LLVM would test for with a longer integer sequence

State = Mapping[sp.Symbol, Node]
"""A value for each coordinate. Time is one of them, if the model names it."""


@dataclass(frozen=True)
class Stage:
    """A model, and the inputs of a step from t to t + h."""

    structure: Structure
    flows: str  # the user's choice of integrators
    constants: State  # parameters, and coordinates that are held still
    t: Node
    h: Node
    dW: Sequence[Node]  # independent
    forward: Node  # η = +1
    second: Sequence[Node]  # areas or second normals, for the schemes that have them

    @property
    def sde(self) -> SDE:
        return self.structure.sde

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
        return replace(self.given(held), structure=self.structure.holding(held))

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
