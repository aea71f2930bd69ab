"""The states and the predictions of a particle filter, from one more pass through the rows."""

from functools import lru_cache, reduce

import numpy as np
import sympy as sp
from scipy.special import ndtri

from ..evaluation.formulas import Formulas
from ..model.marks import Draws, Mark, drawn
from ..runtime.kernels.particles import FilterJob
from ..runtime.kernels.resampling import Cloud, RowOutcome
from .exact import counted
from .particles import PARTICLE_BLOCK, FilterPlan, FilterTask, grid_of
from .results import Summary
from .sensors import Sensor
from .space import Instance, StateSpace

_SUMMARY_COUNT = 2**13  # particles at least: a mean is then good to about 2% of a deviation
_SMOOTHING_COUNT = 2**15  # likewise, since few of them have descendants for long
_MOST_FOR_A_ROW = 2**17  # particles for one hard row, which all the others pay for too
_MOST_KEPT = 2**26  # numbers of the particles' history, for smoothing: 512 MB
_PREDICTIONS = 1024  # draws of each reading, which place a residual out to 3.3
_FEWEST_ANCESTORS = 200  # that count on a row: a mean is then good to 7% of a deviation
_LEVELS = np.array([0.05, 0.5, 0.95])
_SUMMARY_STREAM = 2**30  # beyond those of any likelihood


def particle_summary(
    instance: Instance, plan: FilterPlan, seed: int, smooths: bool, least_share: float = 1
) -> Summary:
    """Filter once more. `least_share` of the particles counted on the hardest row."""
    rows, size = instance.space.rows, len(instance.space.sde.state)
    count = int(_FEWEST_ANCESTORS / max(least_share, _FEWEST_ANCESTORS / _MOST_FOR_A_ROW))
    count = max(count, 2 * plan.size, _SMOOTHING_COUNT if smooths else _SUMMARY_COUNT)
    count = (
        min(count, max(_MOST_KEPT // (len(rows.times) * (size + 2)), plan.size))
        if smooths
        else count
    )
    plan = plan._replace(size=count - count % PARTICLE_BLOCK)
    job = FilterTask(instance, grid_of(instance, plan), plan, seed, _SUMMARY_STREAM).job()
    cloud, rng = job.cloud, np.random.default_rng([seed % 2**64, _SUMMARY_STREAM])
    states, predicted, residuals, history = [], [], [], []
    for k, readings in enumerate(counted(instance, rows.values)):
        row = job._replace(begin=k, end=k + 1)
        draws = _predictions(instance, row, rng)
        predicted.append(_statistics(draws, np.ones(_PREDICTIONS)))
        residuals.append(_scores(draws, readings, rng))
        instance.module.FILTER(row)
        is_resampled = RowOutcome(*job.out.reshape(len(rows.times), -1)[k]).is_resampled
        parents = cloud.parents.copy() if is_resampled else None
        moved = _completed(instance.space, cloud, parents, rng)
        if smooths:
            history.append((moved.copy(), cloud.weights.copy(), parents))
        else:
            states.append(_statistics(moved, cloud.weights))
    return Summary(
        np.array(_smoothed(history) if smooths else states),
        np.array(predicted),
        np.array(residuals),
    )


@np.errstate(all="ignore")
def _completed(
    space: StateSpace, cloud: Cloud, parents: np.ndarray | None, rng: np.random.Generator
) -> np.ndarray:
    """The user's variables on a row. Noise that no reading has settled is drawn, and goes on."""
    moved, states = (x.reshape(-1, cloud.count) for x in (cloud.moved, cloud.states))
    for sensor in space.integrated:
        assert sensor.integrated
        places = [*map(space.sde.state.index, sensor.shown)]
        centre, variance = moved[places]
        value = sensor.integrated.drawn(centre, variance, rng)
        moved[places] = value, 0 * variance
        states[places] = moved[places] if parents is None else moved[places][:, parents]
    return np.asarray(moved[: len(space.model.state)])


@np.errstate(all="ignore")
def _predictions(instance: Instance, row: FilterJob, rng: np.random.Generator) -> np.ndarray:
    """Draws of each of a row's readings, given the rows before it."""
    sensors, cloud = instance.space.sensors, row.cloud
    shown = np.empty((sum(len(each.shown) for each in sensors), cloud.count))
    instance.module.FILTER(row._replace(predicts=1, shown=shown.ravel(), shifts=0 * row.shifts))
    shares = np.where(np.isfinite(shown).all(0), np.exp(cloud.logs), 0).cumsum()
    places = (np.arange(_PREDICTIONS) + rng.random()) / _PREDICTIONS * shares[-1]
    numbers = iter(shown[:, np.searchsorted(shares, places).clip(max=cloud.count - 1)])
    time = instance.space.rows.times[row.begin]
    return np.array(
        [_drawn(instance, e, time, [next(numbers) for _ in e.shown], rng) for e in sensors]
    )


def _drawn(
    instance: Instance,
    sensor: Sensor,
    time: float,
    numbers: list[np.ndarray],
    rng: np.random.Generator,
) -> np.ndarray:
    """A reading for each particle, from what it has shown."""
    if sensor.integrated:
        value = sensor.integrated.drawn(numbers[0], numbers[1], rng)
        known = {sensor.variable: value, instance.space.sde.time: time}
        return np.asarray(instance.formulas.given(known)(sensor.formula))
    if not sensor.law:
        return numbers[0]
    *numbers, shift, factor = numbers
    symbols = sp.symbols(f"parameter:{len(numbers)}", real=True)
    law = Mark(*sensor.law.args[:2], *symbols)
    draws, known = _draws_of(law), dict(zip(symbols, numbers, strict=True))
    known |= {z: rng.standard_normal(_PREDICTIONS) for z in draws.normals}
    known |= {u: 1 - rng.random(_PREDICTIONS) for u in draws.uniforms}
    return np.asarray(shift + factor * Formulas({}, known)(draws.values[law]), float)


@lru_cache(maxsize=16)
def _draws_of(law: Mark) -> Draws:
    return drawn([law])


def _scores(draws: np.ndarray, readings: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The normal score of each reading among its draws. Its place among equal ones is random."""
    below, equal = (draws < readings[:, None]).sum(1), (draws == readings[:, None]).sum(1)
    ranks = below + 1 / 2 + np.floor((equal + 1) * rng.random(len(readings)))
    return np.asarray(ndtri(ranks / (_PREDICTIONS + 1)) + 0 * readings)


@np.errstate(all="ignore")
def _statistics(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each row's mean, deviation and quantiles, or NaN if no weight is left."""
    values, weights = values[:, weights > 0], weights[weights > 0] / weights.sum()
    if not weights.size:
        return np.full((len(values), 2 + len(_LEVELS)), np.nan)
    means = values[:, 0] + ((values - values[:, :1]) * weights).sum(1)
    deviations = np.sqrt(((values - means[:, None]) ** 2 * weights).sum(1))
    quantiles = [
        row[order[np.searchsorted(weights[order].cumsum(), _LEVELS)]]
        for row, order in zip(values, values.argsort(1), strict=True)
    ]
    return np.column_stack([means, deviations, quantiles])


def _smoothed(history: list[tuple[np.ndarray, np.ndarray, np.ndarray | None]]) -> list[np.ndarray]:
    """Each row's statistics, with the weights of its particles' descendants on a later row.

    That is the last row while enough ancestors count, and is brought nearer whenever too few do.
    """

    def back(weights: np.ndarray, row: int) -> np.ndarray:
        parents = history[row][2]
        return weights if parents is None else np.bincount(parents, weights, len(weights))

    found, later, weights = [], len(history) - 1, history[-1][1]
    for k in reversed(range(len(history))):
        weights = back(weights, k) if k < later else weights
        while later > k + 1 and _effective(weights) < min(
            _FEWEST_ANCESTORS, _effective(history[k][1]) / 8
        ):
            later = k + (later - k + 1) // 2
            weights = reduce(back, range(later - 1, k - 1, -1), history[later][1])
        found.append(_statistics(history[k][0], weights))
    return found[::-1]


def _effective(weights: np.ndarray) -> float:
    return float(weights.sum() ** 2 / ((weights**2).sum() or 1))
