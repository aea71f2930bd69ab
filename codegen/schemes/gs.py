"""Giles and Szpruch's Milstein scheme without Lévy areas: weak order 1; strong ½, or 1."""

import sympy as sp

from ..analysis.calculus import ito_drift, stratonovich_drift
from ..model.fields import directional
from .correlation import along, correlated
from .nv import commutes
from .stage import Scheme, Stage, State


def step(stage: Stage, x: State) -> State:
    """x + σ⁰h + V + ½ ∂V V with V = Σ σʲ ΔWʲ: the paper's formula, its −h terms moved into σ⁰."""
    stage, noise = along(stage, correlated(stage, stage.dW), "dB")
    stage.graph.section = "Giles-Szpruch step"
    value, zero = stage.at(x), sp.S.Zero
    drift, second = stratonovich_drift(stage.sde), directional(noise, noise)
    moved = {
        y: x[y]
        + value(drift.get(y, zero)) * stage.h
        + value(noise.get(y, zero))
        + 0.5 * value(second.get(y, zero))
        for y in stage.sde.state
    }
    return {**x, **moved}


GS = Scheme(
    "gs",
    "Giles-Szpruch",
    step,
    second_noise=lambda sde: "unused signs",
    orders=lambda stage: (1 if commutes(stage.sde) else 0.5, 1),
    explicit_drift=lambda stage: (ito_drift(stage.sde), 1, 1),
    has_flows=False,
)
