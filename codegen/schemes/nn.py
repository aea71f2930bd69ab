"""The Ninomiya–Ninomiya scheme: weak order 2 with two flows a step, whatever d is."""

import math

import sympy as sp

from ..model.errors import ModelError
from ..model.fields import combine
from ..runtime.solver.description import StepNoise
from .correlation import along, correlated
from .flow import FieldPart, compose, flow_of
from .integrators import RK5
from .scheme import Accuracy, Scheme, Stepped
from .stage import Stage, State


def step(stage: Stage, x: State) -> Stepped:
    """One step of the Ninomiya–Ninomiya scheme.

    Each flow follows σ⁰ + Σ (√h S_j / (h/2)) σʲ for the time h/2: the paper's, rescaled.
    """
    if stage.flows not in ("auto", "exact", "rk5"):
        raise ModelError(
            f'The Ninomiya-Ninomiya scheme needs flows of order 5, and flows="{stage.flows}" '
            'is less. Use "auto" or "rk5".'
        )
    drift, flows = stage.structure.stratonovich_drift, []
    for name, sign in (("first", 1), ("second", -1)):
        pairs = zip(stage.dW, stage.second, strict=True)
        speeds = [(w + sign * math.sqrt(2) * z) * (1 / stage.h) for w, z in pairs]
        weighted, noise = along(stage, correlated(stage, speeds), "speed")
        field = combine([(sp.S.One, drift), (sp.S.One, noise)], stage.sde.state)
        flows.append(
            flow_of(weighted, f"{name} flow", field, FieldPart.DRIFT | FieldPart.NOISE, RK5)
        )
    return Stepped(compose(*(flow.over(stage.h * 0.5) for flow in flows))(x), flows)


NN = Scheme(
    "nn",
    "Ninomiya-Ninomiya",
    step,
    Accuracy(weak=2, commuting=1),
    noise=lambda structure: StepNoise(len(structure.columns), normals=True),
)
