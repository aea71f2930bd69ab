"""The drift's rate at a barrier that it pushes paths away from, as beside a pole.

Few nodes of any path lie near a barrier, so the usual rates miss this one. But a bridge takes
the drift there to be constant, and on longer steps the chance of a hit is wrong on all grids alike.
"""

from collections.abc import Iterator

import numpy as np
import sympy as sp
from sympy.core.relational import Relational

from ...structure.degrees import is_nonlinear
from ..pilot.barrier_hits import hits_on
from ..pilot.drift import Drift
from ..pilot.paths import Pilot
from .scales import Rate, is_unresolved


def barrier_rates(pilot: Pilot) -> Iterator[Rate]:
    """The drift's rate at each barrier, for as long as paths hit it."""
    for node in pilot.compiled.barriers if is_nonlinear(pilot.sde) else ():
        for test in sp.ordered(node.argument.atoms(Relational)):
            if is_unresolved(rate := Rate(0, pilot.times[-1], _rate(pilot, test)), pilot):
                yield rate._replace(end=hits_on(pilot, node, test).until)


def _rate(pilot: Pilot, test: Relational) -> float:
    """The rate where a path came nearest, or 0 if the drift sweeps paths across or has no value."""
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
