"""Foster, dos Reis and Strange's splitting for commuting noise: strong order 3/2, weak order 2."""

import math

from ..model.errors import ModelError
from ..runtime.solver.description import StepNoise
from .brownian import brownian_flows
from .flow import compose, drift_flow
from .scheme import Accuracy, Scheme, Stepped
from .stage import Stage, State

_ROOT_3 = math.sqrt(3)


def step(stage: Stage, x: State) -> Stepped:
    """One step of the splitting. `stage.second` holds the space-time areas H."""
    if not stage.structure.noise_commutes:
        raise ModelError(
            'scheme="strang32" needs Brownian fields that are proved to commute, and these are '
            'not: see nvsde.analyze(model).commutativity. Use scheme="nv" or "nn".'
        )
    drift, noise = drift_flow(stage), brownian_flows(stage)
    outer, inner = drift.over(stage.h * ((3 - _ROOT_3) / 6)), drift.over(stage.h * (1 / _ROOT_3))
    pairs = list(zip(stage.dW, stage.second, strict=True))
    early = noise.over([0.5 * w + _ROOT_3 * area for w, area in pairs])
    late = noise.over([0.5 * w - _ROOT_3 * area for w, area in pairs])
    return Stepped(compose(outer, *early, inner, *late, outer)(x), [drift, *noise.flows])


STRANG32 = Scheme(
    "strang32",
    "order 3/2 splitting",
    step,
    Accuracy(weak=2, commuting=1.5, all_commuting=math.inf),
    noise=lambda structure: StepNoise(len(structure.columns), areas=True),
    substeps=_ROOT_3,
)
