"""The Ninomiya–Victoir scheme: weak order 2; strong order ½, 1 if the noise commutes."""

import math

from ..runtime.solver.description import StepNoise
from .brownian import brownian_flows
from .flow import compose, drift_flow, either_order
from .scheme import Accuracy, Scheme, Stepped
from .stage import Stage, State


def step(stage: Stage, x: State) -> Stepped:
    drift, noise = drift_flow(stage), brownian_flows(stage)
    half, forward = drift.over(stage.h * 0.5), noise.over(stage.dW)
    commutes = stage.structure.noise_commutes
    middle = compose(*forward) if commutes else either_order(stage.forward, forward)
    return Stepped(compose(half, middle, half)(x), [drift, *noise.flows])


NV = Scheme(
    "nv",
    "Ninomiya-Victoir",
    step,
    Accuracy(weak=2, commuting=1, all_commuting=math.inf),
    noise=lambda structure: StepNoise(len(structure.columns), signs=not structure.noise_commutes),
    adapts=True,
)
