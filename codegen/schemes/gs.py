"""Giles and Szpruch's Milstein scheme without Lévy areas: weak order 1; strong ½, or 1."""

import sympy as sp

from ..model.fields import directional
from ..structure.structure import Structure
from .correlation import along, correlated
from .scheme import Accuracy, Scheme, Stepped
from .stage import Stage, State


def step(stage: Stage, x: State) -> Stepped:
    """x + σ⁰h + V + ½ ∂V V with V = Σ σʲ ΔWʲ: the paper's formula, its −h terms moved into σ⁰."""
    stage, noise = along(stage, correlated(stage, stage.dW), "dB")
    stage.graph.section = "Giles-Szpruch step"
    value, zero = stage.at(x), sp.S.Zero
    drift, second = value.field(stage.structure.stratonovich_drift), directional(noise, noise)
    moved = {
        y: x[y]
        + drift.get(y, 0) * stage.h
        + value(noise.get(y, zero))
        + 0.5 * value(second.get(y, zero))
        for y in stage.sde.state
    }
    return Stepped({**x, **moved})


def _advice(structure: Structure) -> str:
    return (
        "Giles-Szpruch can take a square-root factor below zero, and does on every grid if "
        "the factor's noise is large: then use the NV scheme"
    ) * bool(structure.factors)


GS = Scheme(
    "gs",
    "Giles-Szpruch",
    step,
    Accuracy(weak=1, commuting=1),
    has_flows=False,
    substeps=1,
    advice=_advice,
)
