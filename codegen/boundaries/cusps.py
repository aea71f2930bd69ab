"""Noise such as √|u| or √Max(u, 0), whose derivative is infinite at points that paths can cross.

The Stratonovich form fails there: splitting it converges to another process. So near u = 0 the
step is Euler's, which is consistent with the Itô equation.
"""

from ..model.fields import along
from ..program.graph import override
from ..schemes import euler
from ..schemes.correlation import covariance
from ..schemes.stage import Stage, State

# A step is near a cusp within so many deviations of its noise, or moves of its drift. From further
# off, one step in 30,000 reaches it.
_DEVIATIONS, _MOVES = 4, 2


def across_cusps(stage: Stage, x: State, usual: State) -> State:
    value, near = stage.at(x), []
    for u, power in stage.structure.cusps:
        stage.graph.section = "whether a path is near a cusp of the noise"
        row = value.loads(stage.structure.noise_of(u))
        move = value(along(stage.structure.ito_drift, u)) * stage.h
        reach = _DEVIATIONS**2 * covariance(stage, row, row) * stage.h + _MOVES**2 * move * move
        near.append((value(power) < 1) & (value(u**2) <= reach))
    if not near:
        return usual
    return override(stage.graph.any_of(near), euler.increment(stage, x, x), usual)
