"""What the drift does between and around the points that pilot paths visit."""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from ...model.sde import SDE
from ..pilot.drift import Drift, is_nonlinear
from ..pilot.paths import Pilot
from ..problem.formulas import Formulas

_SCAN = 2**14  # points along a coordinate's range: a narrower feature escapes
_FELT = 0.1  # a feature's push over the move that crosses it; coarse grids miss about its square
_PROBES = 512  # points at which the Jacobian is taken
_STRETCH = 3  # from the pilot's 2.4 deviations to 7, where a path goes once in 10¹²
_AMPLIFIED = 3  # rate × horizon on a ridge: below e³, a sample can still see the largest tangents


def step_for_layers(pilot: Pilot) -> float:
    """The longest step that cannot jump a narrow hump or trough of a coordinate's own drift."""
    sde = pilot.sampler.problem.sde
    steps = [math.inf]
    with np.errstate(all="ignore"):
        for i in _layered(sde):
            alone = sde.drift[i].free_symbols.isdisjoint({*sde.state, sde.time} - {sde.state[i]})
            for row in (-1,) if alone else (len(pilot.nodes) // 3, -1):
                steps += _steps_along(pilot, i, row)
    return min(steps)


@lru_cache(maxsize=64)
def _layered(sde: SDE) -> list[int]:
    """A polynomial has no feature that its rates do not show."""
    return [i for i, x in enumerate(sde.state) if not sde.drift[i].is_polynomial(x)]


def _steps_along(pilot: Pilot, i: int, row: int) -> Iterator[float]:
    """On the line along coordinate i through the first path, at one node."""
    sde, visited = pilot.sampler.problem.sde, pilot.values[:, i][pilot.running]
    if not (visited := visited[np.isfinite(visited)]).size:
        return
    line, spacing = np.linspace(visited.min(), visited.max(), _SCAN, retstep=True)
    point = {x: np.ravel(value)[0] for x, value in pilot.at(row).known.items()}
    at = Formulas(pilot.sampler.params, {**point, sde.state[i]: line})
    drift = np.nan_to_num(at(sde.drift[i]) + 0 * line, posinf=0, neginf=0)
    variance = sum((at(loading) ** 2 for loading in sde.diffusion[i, :]), 0 * line)
    speed, variance = np.median(abs(drift[::64])), np.median(np.nan_to_num(variance[::64]))
    for half in 2 ** np.arange(int(math.log2(_SCAN)) - 2):
        move = 2 * half * spacing
        step = np.fmin(move / speed, move**2 / variance)
        if not 0 < step / 4 < np.diff(pilot.times).max():
            return
        before, after, between = drift[: -2 * half], drift[2 * half :], drift[half:-half]
        hidden = abs(between - between.clip(np.minimum(before, after), np.maximum(before, after)))
        total = np.cumsum(hidden)
        push = (total[2 * half :] - total[: -2 * half]).max() / (2 * half) * step
        if push > _FELT * move:
            yield step / 4  # so that the coarsest of three grids has this step
            return


def has_ridge(pilot: Pilot) -> bool:
    """Whether the drift parts neighbours far faster somewhere than where paths usually are."""
    sampler, sde = pilot.sampler, pilot.sampler.problem.sde
    if not is_nonlinear(sde):
        return False
    n, (nodes, _, paths) = len(sde.state), pilot.values.shape
    rows, columns = np.linspace(0, nodes - 1, _PROBES).astype(int), np.arange(_PROBES) % paths
    with np.errstate(all="ignore"):
        states = np.nan_to_num(pilot.values[:, :n])
        centres = states.mean(-1)[rows]
        reach = np.resize([1, (1 + _STRETCH) / 2, _STRETCH], _PROBES)[:, None]
        points = centres + reach * (states[rows, :, columns] - centres)
        drift = Drift(pilot, pilot.times[pilot.nodes[rows]])
        rates = drift.eigenvalues(points, np.ptp(points, axis=0)).real.max(-1)
    if not (rates := rates[np.isfinite(rates)]).size:
        return False
    return bool((rates.max() - max(rates.min(), 0)) * sampler.problem.T > _AMPLIFIED)
