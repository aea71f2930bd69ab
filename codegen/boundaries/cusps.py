"""Noise such as √|u| or √Max(u, 0), whose slope is infinite at points that paths can cross.

The Stratonovich form fails there: splitting it converges to another process. So near u = 0 the
step is Euler's, which is consistent with the Itô equation.
"""

import sympy as sp

from ..model.fields import directional
from ..program.graph import override
from ..schemes import euler
from ..schemes.correlation import covariance
from ..schemes.stage import Stage, State


def across_cusps(stage: Stage, x: State, usual: State) -> State:
    value, near = stage.at(x), []
    for u, power in stage.structure.cusps:
        stage.graph.section = "whether a path is near a cusp of the noise"
        row = {m: value(load) for m, load in stage.structure.noise_of(u).items()}
        move = value(directional(stage.structure.ito_drift, {u: u}).get(u, sp.S.Zero)) * stage.h
        reach = 16 * covariance(stage, row, row) * stage.h + 4 * move * move
        near.append((value(power) < 1) & (value(u**2) <= reach))
    if not near:
        return usual
    return override(stage.graph.any_of(near), euler.increment(stage, x, x), usual)
