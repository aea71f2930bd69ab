"""What a scheme declares, and what its step gives back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ..model.fields import Field
from ..program.graph import Node
from ..runtime.solver.description import StepNoise
from ..structure.structure import Structure
from .flow import FieldFlow
from .stage import Stage, State


@dataclass(frozen=True)
class Stepped:
    state: State
    flows: Sequence[FieldFlow] = ()  # that the usual branch composed
    near_edge: Node | bool = False  # a boundary law was used


@dataclass(frozen=True)
class Accuracy:
    """A scheme's orders for smooth coefficients and exact flows. All but the first are strong."""

    weak: float
    strong: float = 0.5
    additive: float = 0.5  # if the noise is free of the state
    commuting: float = 0.5  # if the Brownian fields commute
    all_commuting: float = 0.5  # if the drift commutes with them too


@dataclass(frozen=True)
class Scheme:
    name: str
    title: str
    step: Callable[[Stage, State], Stepped]
    accuracy: Accuracy
    noise: Callable[[Structure], StepNoise] = lambda structure: StepNoise(len(structure.columns))
    has_flows: bool = True  # if not, it takes no law for poles, cusps and square-root factors
    calculus: str = "stratonovich"  # of the drift that it steps
    is_implicit: bool = False  # so it is stable at any step, and its steps start with a ladder
    reads_derivatives: bool = True  # of the noise, so that a kink in it is a jump in the step
    adapts: bool = False  # whether it stays right when the noise has a say in the steps
    substeps: float = 2  # the step over the longest time for which the drift is followed
    # A scheme may carry a state outside the domain. Then this is what coefficients and users see,
    seen: Callable[[Stage, State], State] = lambda stage, x: x
    # and this tells whether the path is still sound.
    is_sound: Callable[[Stage, State], Node] = lambda stage, x: stage.graph.lift(True)
    # A scheme that depends on the model's structure gives the one that steps this model.
    for_model: "Callable[[Structure], Scheme] | None" = None
    rated_drift: Field | None = None  # the part whose rates its steps must resolve, if not all
    exact_factors: Callable[[Stage, State], State] | None = None  # that no boundary law may step
    holds_factors: Callable[[Stage], Node] | None = None  # whether the rest then sees them still
    advice: Callable[[Structure], str] = lambda structure: ""  # for when paths fail
