"""The Euler scheme on the Itô form, with full truncation: weak order 1, strong order ½."""

import sympy as sp

from ..program.graph import Node, clamp
from .correlation import correlated
from .scheme import Accuracy, Scheme, Stepped
from .stage import Stage, State


def step(stage: Stage, x: State) -> Stepped:
    return Stepped({**x, **increment(stage, x, truncated(stage, x))})


def increment(stage: Stage, x: State, seen: State) -> State:
    """x + b h + σ ΔW, with the coefficients read at `seen`."""
    dB = correlated(stage, stage.dW)
    stage.graph.section = "Euler step"
    value, moved = stage.at(seen), {}
    drift = value.field(stage.structure.ito_drift)
    for y, row in stage.structure.rows.items():
        steady = x[y] + drift.get(y, 0) * stage.h
        moved[y] = sum((value(loading) * dB[m] for m, loading in row.items()), steady)
    return moved


def truncated(stage: Stage, x: State) -> State:
    """The state that the coefficients see, and that is reported. The carried one may pass."""
    ends = stage.structure.root_ends.items()
    return {**x, **{y: clamp(x[y], *map(stage.at({}), pair)) for y, pair in ends}}


def truncation_holds(stage: Stage, x: State) -> Node:
    """Whether no path has left: one has if it is past an end and the drift there drives it on."""
    inside, drift = truncated(stage, x), stage.structure.ito_drift
    return stage.graph.all_of(
        (inside[y] - x[y]) * stage.at(inside)(drift.get(y, sp.S.Zero)) >= 0
        for y in stage.structure.root_ends
    )


EULER = Scheme(
    "euler",
    "Euler (full truncation)",
    step,
    Accuracy(weak=1, additive=1),
    has_flows=False,
    reads_derivatives=False,
    calculus="ito",
    substeps=1,
    seen=truncated,
    is_sound=truncation_holds,
)
