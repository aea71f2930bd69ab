"""The drift's rate at a barrier that it pushes paths away from, as beside a pole.

Few nodes of any path lie near a barrier, so the survey of rates misses this one. But a bridge takes
the drift there to be constant, and on longer steps the chance of a hit is wrong on all grids alike.
"""

from collections.abc import Iterator
from functools import reduce

import numpy as np
import sympy as sp
from sympy.core.relational import Relational

from ..model.functionals import Functional
from .drift import Drift, is_nonlinear
from .mesh import Demand
from .pilot import Pilot, pilots
from .switches import margin

_RATE_STEP = 1  # rate × step from which the differences between grids fall steadily
_SLACK = 2  # so that the next pilot does not ask for more again
_HITS = 4  # pilot paths that show when a barrier is hit
_MOST_PATHS = 2**13  # in the search for those
_LEAST_HITS = 0.5  # among them all, for the barrier to count
_MOST_HITS = 0.9  # the share of the hits that gets short steps; the grids' differences see the rest


def by_barriers(pilot: Pilot) -> Iterator[Demand]:
    """A variable with a boundary rule is left to the law of that rule."""
    sde, steps = pilot.sampler.problem.sde, np.diff(pilot.times)
    for node in pilot.sampler.barriers if is_nonlinear(sde) else ():
        for test in sp.ordered(node.argument.atoms(Relational)):
            rate = _rate(pilot, test)
            too_long = rate * steps > _SLACK * _RATE_STEP
            until = _hit_until(pilot, node, test) if too_long.any() else 0
            if too_long[pilot.times[:-1] < until].any():
                yield Demand(0, until, _RATE_STEP / rate)


def _rate(pilot: Pilot, test: Relational) -> float:
    """Where a path came nearest. It is 0 if the drift sweeps paths across, or has no value."""
    sde, along = pilot.sampler.problem.sde, pilot.at(slice(None))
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


def _hit_until(pilot: Pilot, node: Functional, test: Relational) -> float:
    """The time by which most hits on this barrier are over, or 0 if there are none."""
    if (hits := _hits(pilot, node, test)).sum() < _HITS:  # more paths are dear on stiff steps
        hits = np.zeros_like(hits)
        for each in pilots(pilot.sampler, _MOST_PATHS, along=True):
            hits += _hits(each, node, test)
            if hits.sum() >= _HITS:
                break
    if hits.sum() < _LEAST_HITS:
        return 0
    last = np.searchsorted(np.cumsum(hits), _MOST_HITS * hits.sum())
    return float(pilot.times[pilot.nodes[last + 1]])


def _hits(pilot: Pilot, node: Functional, test: Relational) -> np.ndarray:
    """Between each two nodes, the paths that stop with this as their nearest barrier."""
    along = pilot.at(slice(1, None))
    others = (margin(other, along) for other in node.argument.atoms(Relational))
    nearest = margin(test, along) <= reduce(np.minimum, others)
    return np.asarray(-(np.diff(pilot.survival(node), axis=0) * nearest).sum(1))
