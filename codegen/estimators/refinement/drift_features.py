"""Narrow features of the drift, between the points that pilot paths visit.

A steep change of the noise is one too: it makes a hump in the Stratonovich correction.
"""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
import sympy as sp
from sympy.core.function import Application

from ...evaluation.formulas import Formulas
from ...model.sde import SDE
from ...model.tables import TableValue
from ..pilot.boundary_profiles import crossing_time
from ..pilot.paths import Pilot
from .scales import Feature, is_unresolved

_SCAN = 2**14  # points along a coordinate's range: a narrower feature escapes
_FELT = 0.1  # a feature's push over the move that crosses it; coarse grids miss about its square


def drift_features(pilot: Pilot) -> Iterator[Feature]:
    """Narrow humps and troughs of a coordinate's own drift, which a step could jump."""
    sde = pilot.sde
    for i in _not_polynomial(sde):
        read = sde.drift[i].free_symbols | _may_be_steep(sde, i).free_symbols
        alone = read.isdisjoint({*sde.state, sde.time} - {sde.state[i]})
        for row in (-1,) if alone else (len(pilot.nodes) // 3, -1):
            yield from _narrowest_along(pilot, i, row)


@lru_cache(maxsize=64)
def _not_polynomial(sde: SDE) -> list[int]:
    """The coordinates whose drift may have a feature that its rates do not show."""
    rows = enumerate(sde.state)
    return [i for i, x in rows if not sde.drift[i].is_polynomial(x) or _may_be_steep(sde, i)]


@lru_cache(maxsize=256)
def _may_be_steep(sde: SDE, i: int) -> sp.Tuple:
    """The loadings of a coordinate that read it through a function or a table, and not powers."""
    x, heads = sde.state[i], (Application, TableValue)
    return sp.Tuple(*(g for g in sde.diffusion[i, :] if any(f.has(x) for f in g.atoms(*heads))))


def _narrowest_along(pilot: Pilot, i: int, row: int) -> Iterator[Feature]:
    """The narrowest feature on the line along coordinate i through the first path, at one node."""
    sde, visited = pilot.sde, pilot.values[:, i][pilot.running]
    if not (visited := visited[np.isfinite(visited)]).size:
        return
    line, spacing = np.linspace(visited.min(), visited.max(), _SCAN, retstep=True)
    point = {x: np.ravel(value)[0] for x, value in pilot.at(row).known.items()}
    at = Formulas(pilot.compiled.params, {**point, sde.state[i]: line})
    drift = np.nan_to_num(at(sde.drift[i]) + 0 * line, posinf=0, neginf=0)
    variance = sum((at(loading) ** 2 for loading in sde.diffusion[i, :]), 0 * line)
    if _may_be_steep(sde, i):
        drift -= np.gradient(np.nan_to_num(variance, posinf=0), spacing or 1) / 4
    speed, variance = np.median(abs(drift[::64])), np.median(np.nan_to_num(variance[::64]))
    for half in 2 ** np.arange(int(math.log2(_SCAN)) - 2):
        move = 2 * half * spacing
        time = crossing_time(move, speed, variance)
        feature = Feature(0, pilot.times[-1], time / 2)  # it lies within half of the move
        if not (time > 0 and is_unresolved(feature, pilot)):
            return
        before, after, between = drift[: -2 * half], drift[2 * half :], drift[half:-half]
        hidden = abs(between - between.clip(np.minimum(before, after), np.maximum(before, after)))
        total = np.cumsum(hidden)
        push = (total[2 * half :] - total[: -2 * half]).max() / (2 * half) * time
        if push > _FELT * move:
            yield feature
            return
