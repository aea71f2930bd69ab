"""The Euler scheme on the Itô form, with full truncation: weak order 1, strong order ½."""

import sympy as sp

from ..analysis.boundaries import bounded, finite_ends, noise_rows, square_root_factors
from ..analysis.calculus import ito_drift
from ..model.fields import symbols_in
from ..model.sde import SDE
from ..program.graph import Node, clamp
from .correlation import correlated
from .stage import Scheme, Stage, State


def step(stage: Stage, x: State) -> State:
    return {**x, **increment(stage, x, truncated(stage, x))}


def increment(stage: Stage, x: State, seen: State) -> State:
    """x + b h + σ ΔW, with the coefficients read at `seen`."""
    dB = correlated(stage, stage.dW)
    stage.graph.section = "Euler step"
    value, drift, moved = stage.at(seen), ito_drift(stage.sde), {}
    for y, row in noise_rows(stage.sde).items():
        steady = x[y] + value(drift.get(y, sp.S.Zero)) * stage.h
        moved[y] = sum((value(loading) * dB[m] for m, loading in row.items()), steady)
    return moved


def truncation(sde: SDE) -> dict[sp.Symbol, tuple[sp.Expr, sp.Expr]]:
    """The ends at which a root makes the noise vanish. The carried state may pass them."""
    ends = {factor.coordinate: (sp.S.Zero, sp.oo) for factor in square_root_factors(sde)}
    for x in sde.state:
        if x not in ends and x not in bounded(sde):
            roots = {e.inward: e.at for e in finite_ends(sde, x) if e.singular and e.power != 0}
            if roots and noise_rows(sde)[x]:
                ends[x] = (roots.get(1, -sp.oo), roots.get(-1, sp.oo))
    return ends


def truncated(stage: Stage, x: State) -> State:
    """The state that the coefficients see, and that is reported."""
    ends = truncation(stage.sde).items()
    return {**x, **{y: clamp(x[y], *map(stage.at({}), pair)) for y, pair in ends}}


def truncation_holds(stage: Stage, x: State) -> Node:
    """False where a path is past an end and the drift there drives it on: then it has left."""
    inside, drift = truncated(stage, x), ito_drift(stage.sde)
    return stage.graph.all_of(
        (inside[y] - x[y]) * stage.at(inside)(drift.get(y, sp.S.Zero)) >= 0
        for y in truncation(stage.sde)
    )


def _orders(stage: Stage) -> tuple[float, float]:
    sde = stage.sde
    additive = all(symbols_in(g).isdisjoint(sde.state) for g in sde.diffusion.values())
    return 1 if additive else 0.5, 1


EULER = Scheme(
    "euler",
    "Euler (full truncation)",
    step,
    second_noise=lambda sde: "unused signs",
    orders=_orders,
    explicit_drift=lambda stage: (ito_drift(stage.sde), 1, 1),
    has_flows=False,
)
