"""Foster, dos Reis and Strange's splitting for commuting noise: strong order 3/2, weak order 2."""

import math

from ..analysis.commutativity import strong_order
from ..model.errors import ModelError
from .flow import compose, drift_flow, numeric_drift, order_of_flows
from .nv import brownian_flows, commutes
from .stage import Scheme, Stage, State

_ROOT_3 = math.sqrt(3)


def step(stage: Stage, x: State) -> State:
    """`stage.second` holds the space-time areas H."""
    if not commutes(stage.sde):
        raise ModelError(
            'scheme="strang32" needs Brownian fields that are proved to commute, and these are '
            'not: see nvsde.analyze(model).commutativity. Use scheme="nv" or "nn".'
        )
    drift, noise = drift_flow(stage), brownian_flows(stage)
    outer, inner = drift.over(stage.h * ((3 - _ROOT_3) / 6)), drift.over(stage.h * (1 / _ROOT_3))
    pairs = list(zip(stage.dW, stage.second, strict=True))
    early = noise([0.5 * w + _ROOT_3 * area for w, area in pairs])
    late = noise([0.5 * w - _ROOT_3 * area for w, area in pairs])
    return compose(outer, *early, inner, *late, outer)(x)


def _orders(stage: Stage) -> tuple[float, float]:
    strong = max(strong_order(stage.sde), 1.5)
    return min(strong, order_of_flows(stage)), min(2, order_of_flows(stage))


STRANG32 = Scheme(
    "strang32",
    "order 3/2 splitting",
    step,
    second_noise=lambda sde: "areas",
    orders=_orders,
    explicit_drift=lambda stage: numeric_drift(stage, substeps=_ROOT_3),
)
