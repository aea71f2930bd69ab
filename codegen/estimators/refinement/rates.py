"""The rates of the drift, of blow-ups and of exits, along pilot paths."""

from collections.abc import Iterator
from functools import lru_cache
from types import ModuleType

import numpy as np
import sympy as sp

from ...model.sde import SDE
from ...payoffs.runaways import stopped_runaways
from ...steps.runaways import runaways
from ..pilot.drift import usual_rates
from ..pilot.paths import COMMON, LATER, Pilot
from .scales import Rate, is_unresolved

_WINDOWS = 64  # stretches of time, each with one rate and so one eigendecomposition
_LIVE = 4  # paths, below which a loss of half of them is chance
_NEARLY_NONE = 1e-3  # of the paths: too few to tell whether the next step is calm
_SHARP_EXIT = 64  # steps before an exit that all paths take at once, which is enough to place it
_STRAGGLERS = 0.25  # of the paths
_APART = 20  # a ratio of rates below which the stiff scheme's steps cost more than they save


def drift_rates(pilot: Pilot) -> Iterator[Rate]:
    """The largest eigenvalue of the drift's Jacobian where paths go, in each window of time."""
    if (stability := pilot.compiled.model.stability) is None:
        return
    times, nodes = pilot.times, pilot.nodes
    # On the eigenvalues, for each node and path.
    bounds = (abs(pilot.jacobian) * _weights(pilot.compiled.module)).sum(1)
    counted = pilot.running & np.isfinite(bounds)
    if not is_unresolved(Rate(0, times[-1], bounds.max(where=counted, initial=0)), pilot):
        return
    last_live = np.flatnonzero(counted.any(1))[-1]
    # A linear drift has the same Jacobian in every window.
    fastest = lru_cache(maxsize=1)(lambda *values: abs(stability.rates(np.array(values))).max())
    for window in _windows(pilot, last_live):
        rows, paths = np.nonzero(counted[window])
        if not len(rows):
            continue
        rows = window[rows]
        common = bounds[rows, paths].argsort()[int(COMMON * len(rows))]
        rate = fastest(*pilot.jacobian[rows[common], :, paths[common]].tolist())
        start, end = times[nodes[[max(window[0] - 1, 0), min(window[-1] + 1, len(nodes) - 1)]]]
        if window[-1] == last_live and not pilot.running[-1].any():
            end = max(end, min(LATER * times[nodes[last_live]], times[-1]))
        yield Rate(start, end, rate)


@lru_cache(maxsize=16)
def _weights(module: ModuleType) -> np.ndarray:
    """The weights of the Jacobian's values in a sum that is at least every rate."""
    stability = module.MODELS[0].stability
    weights = np.zeros((stability.size, 1))
    for row in stability.bounds():
        weights[list(row), 0] += list(row.values())
    return weights


def _windows(pilot: Pilot, last: int) -> list[np.ndarray]:
    """The pilot's rows up to the last, in stretches of time.

    If the model does not change with time, those in which few paths still run are one. Apart, each
    would show a rate by chance, and every new pilot another.
    """
    windows = np.array_split(np.arange(last + 1), min(_WINDOWS, last + 1))
    if _is_forced(pilot.sde):
        return windows
    full = (pilot.running[[window[0] for window in windows]].mean(1) >= _STRAGGLERS).sum()
    return [*windows[:full], np.concatenate(windows[full:])] if full < len(windows) else windows


def _is_forced(sde: SDE) -> bool:
    return bool(sde.events) or (sde.time is not None and sde.drift.has(sde.time))


def has_one_time_scale(pilot: Pilot) -> bool:
    """Whether paths are watched for a barrier, and no slow mode or forcing carries them to it.

    Then only the noise does, and any scheme must follow it at the drift's rates.
    """
    if not pilot.alive.size or _is_forced(pilot.sde):
        return False
    slowest, fastest = usual_rates(pilot)
    return fastest < _APART * slowest


def runaway_rates(pilot: Pilot) -> Iterator[Rate]:
    """The usual rate of each variable that blows up. No grid can follow it to the end."""
    for rate in _runaway_rates(pilot.sde, pilot.compiled.problem.payoffs):
        weights = np.diff(pilot.times[pilot.nodes])[:, None] * pilot.running[:-1]
        rates = np.nan_to_num(abs(pilot.at(slice(-1))(rate)) + 0 * weights).ravel()
        spent = np.cumsum(weights.ravel()[order := np.argsort(rates)])
        if spent[-1]:
            yield Rate(0, pilot.lifetime, rates[order[np.searchsorted(spent, COMMON * spent[-1])]])


@lru_cache(maxsize=64)
def _runaway_rates(sde: SDE, payoffs: tuple[sp.Expr, ...]) -> list[sp.Expr]:
    return [each.rate for each in {**runaways(sde), **stopped_runaways(sde, payoffs)}.values()]


def exit_rates(pilot: Pilot) -> Iterator[Rate]:
    """The rate of stopping, where one step that is long beside its time stops most of its paths.

    A start near a barrier is no such case: a bridge gets it right, and the next step is calm.
    """
    if not pilot.alive.size and pilot.running.all():
        return
    times, nodes = pilot.times, pilot.nodes
    live = np.column_stack([np.nan_to_num(pilot.alive).sum(-1), pilot.running.sum(-1)])
    halved = live[1:] < 0.5 * live[:-1]
    halved[0] &= halved[1] | (live[1] < _NEARLY_NONE * live[0])
    sudden = (halved & (live[:-1] >= _LIVE)).any(1)
    for first, last in zip(nodes[:-1][sudden], nodes[1:][sudden], strict=True):
        step = np.diff(times[first : last + 1]).max()
        if step > times[first] / _SHARP_EXIT:
            yield Rate(times[first], times[last], 2 / step)  # at least; the next pilot tells more
