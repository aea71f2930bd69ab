"""The Ninomiya–Ninomiya scheme: weak order 2 with two flows a step, whatever d is."""

import math

import sympy as sp

from ..analysis.calculus import stratonovich_drift
from ..model.errors import ModelError
from ..model.fields import combine
from .correlation import along, correlated
from .flow import CLOSED, compose, flow_of
from .nv import commutes
from .stage import Scheme, Stage, State


def step(stage: Stage, x: State) -> State:
    """Each flow follows σ⁰ + Σ (√h S_j / (h/2)) σʲ for the time h/2: the paper's, rescaled."""
    if stage.flows not in ("auto", "exact", "rk5"):
        raise ModelError(
            f'The Ninomiya-Ninomiya scheme needs flows of order 5, and flows="{stage.flows}" '
            'is less. Use "auto" or "rk5".'
        )
    sde, flows = stage.sde, []
    for name, sign in (("first", 1), ("second", -1)):
        pairs = zip(stage.dW, stage.second, strict=True)
        speeds = [(w + sign * math.sqrt(2) * z) * (1 / stage.h) for w, z in pairs]
        weighted, noise = along(stage, correlated(stage, speeds), "speed")
        field = combine([(sp.S.One, stratonovich_drift(sde)), (sp.S.One, noise)], sde.state)
        flows.append(flow_of(weighted, f"{name} flow", field, "rk5", clock=1).over(stage.h * 0.5))
    return compose(*flows)(x)


NN = Scheme(
    "nn",
    "Ninomiya-Ninomiya",
    step,
    second_noise=lambda sde: "normals",
    orders=lambda stage: (1 if commutes(stage.sde) else 0.5, 2),
    explicit_drift=lambda stage: (
        None if stage.methods["first flow"] == CLOSED else (stratonovich_drift(stage.sde), 5, 2)
    ),
)
