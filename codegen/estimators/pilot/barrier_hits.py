"""When and how often pilot paths stop on one barrier of a condition."""

from functools import reduce
from typing import NamedTuple

import numpy as np
from sympy.core.relational import Relational

from ...evaluation.switches import margin
from ...model.functionals import Functional
from .paths import COMMON, Pilot, pilots

_HITS = 4  # pilot paths that show when a barrier is hit
_HIT_PATHS = 2**13  # at most, in the search for those: they find a chance of 1 in 2,000
_LEAST_HITS = 0.5  # among them all, for the barrier to count


class Hits(NamedTuple):
    until: float  # the time by which most are over, or 0 if there are none
    share: float  # of the paths


def hits_on(pilot: Pilot, node: Functional, test: Relational) -> Hits:
    hits, paths = _by_time(pilot, node, test), pilot.payoffs.shape[-1]
    if hits.sum() < _HITS:  # more paths are dear on stiff steps
        hits, paths = np.zeros_like(hits), 0
        for each in pilots(pilot.run, _HIT_PATHS, along=True):
            hits, paths = hits + _by_time(each, node, test), paths + each.payoffs.shape[-1]
            if hits.sum() >= _HITS:
                break
    if hits.sum() < _LEAST_HITS:
        return Hits(0, 0)
    last = np.searchsorted(np.cumsum(hits), COMMON * hits.sum())
    return Hits(float(pilot.times[pilot.nodes[last + 1]]), float(hits.sum() / paths))


def _by_time(pilot: Pilot, node: Functional, test: Relational) -> np.ndarray:
    """Between each two nodes, the paths that stop with this as their nearest barrier."""
    along = pilot.at(slice(1, None))
    margins = {other: margin(other, along) for other in node.argument.atoms(Relational)}
    gaps = {other: x / (np.nan_to_num(x).std() or 1) for other, x in margins.items()}  # unit-free
    nearest = gaps[test] <= reduce(np.minimum, gaps.values())
    return np.asarray(-(np.diff(pilot.survival(node), axis=0) * nearest).sum(1))
