"""The drift's rate at a barrier that it pushes paths away from, as beside a pole.

Few nodes of any path lie near a barrier, so the survey of rates misses this one. But a bridge takes
the drift there to be constant, and on longer steps the chance of a hit is wrong on all grids alike.
"""

from collections.abc import Iterator

import numpy as np
import sympy as sp
from sympy.core.relational import Relational

from ..pilot.barrier_hits import hits_on
from ..pilot.drift import Drift
from ..pilot.paths import Pilot
from ..planning.mesh import Demand
from ..problem.linearity import is_nonlinear

_RATE_STEP = 1  # rate × step from which the differences between grids fall steadily
_SLACK = 2  # so that the next pilot does not ask for more again


def by_barriers(pilot: Pilot) -> Iterator[Demand]:
    """A variable with a boundary rule is left to the law of that rule."""
    sde, steps = pilot.sde, np.diff(pilot.times)
    for node in pilot.compiled.barriers if is_nonlinear(sde) else ():
        for test in sp.ordered(node.argument.atoms(Relational)):
            rate = _rate(pilot, test)
            too_long = rate * steps > _SLACK * _RATE_STEP
            until = hits_on(pilot, node, test).until if too_long.any() else 0
            if too_long[pilot.times[:-1] < until].any():
                yield Demand(0, until, _RATE_STEP / rate)


def _rate(pilot: Pilot, test: Relational) -> float:
    """Where a path came nearest. It is 0 if the drift sweeps paths across, or has no value."""
    sde, along = pilot.sde, pilot.at(slice(None))
    x, level = (test.lhs, test.rhs) if test.lhs in sde.state else (test.rhs, test.lhs)
    if x not in sde.state or x in sde.boundary or level.has(x):
        return 0
    i, states = sde.state.index(x), pilot.values[:, : len(sde.state)]
    gaps = np.nan_to_num(along(x) - along(level), nan=np.inf)
    row, path = np.unravel_index(abs(gaps).argmin(), gaps.shape)
    point = states[row, :, path][None].copy()
    point[0, i] -= gaps[row, path]
    drift = Drift(pilot, pilot.times[pilot.nodes[row], None])
    if not drift(point)[0, i] * gaps[0, path] > 0:
        return 0
    spreads = np.nan_to_num(states.std(-1)).max(0)
    return float(abs(drift.eigenvalues(point, spreads)).max(initial=0))
