"""A share of the sampling, as data that any thread or worker can run. No SymPy is needed here."""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from types import ModuleType

import numpy as np

from ..runtime.grid import Grid
from ..runtime.sampling import SampleJob, Walk
from ..runtime.watch import blank_report
from .moments import Moments, merged, moments_of
from .sobol import MOST_DIMENSIONS, average_first, bridge_order, digit_tables, scrambling_keys

BLOCK = 32  # sample counts are multiples of the widest vector
_CHUNK = 2**15  # numbers that one call of the kernel writes, so that they stay in the cache
_LONG = 1e9  # operations in one call of the kernel, which Ctrl-C cannot interrupt


@dataclass(frozen=True)
class Design:
    """Walks along one Brownian path, and features: weighted sums of their payoffs."""

    walks: tuple[Walk, ...]
    features: tuple[tuple[float, ...], ...]
    alternate: bool = False
    replicates: int = 1  # more than one means scrambled Sobol points
    averaged: bool = False  # the best dimensions go to the drivers' averages, and not their ends

    @property
    def quasi(self) -> bool:
        return self.replicates > 1


@dataclass(frozen=True)
class Scenario:
    packed: np.ndarray
    x0: np.ndarray


@dataclass(frozen=True)
class Difference:
    """A derivative from scenarios: its weights at the bump and at twice the bump."""

    fine: dict[int, float]
    coarse: dict[int, float]


@dataclass(frozen=True)
class Task:
    source: str
    design: Design
    grid: Grid
    seed: int
    stream: int
    first: int
    count: int
    scenarios: Sequence[Scenario]  # the first is the one asked for
    differences: Sequence[Difference]
    payoffs: int
    function: Callable[[np.ndarray], np.ndarray] | None  # of the state, for a NumPy payoff


@dataclass(frozen=True)
class Done:
    moments: Moments
    reports: list[np.ndarray]  # one for each model


def run_task(task: Task, module: ModuleType, stop: threading.Event | None = None) -> Done:
    """Outputs are the payoffs, their pathwise derivatives, and for each difference the derivatives
    and their errors.
    """
    reports = [blank_report(model, task.grid.steps) for model in module.MODELS]
    moments = None
    with np.errstate(all="ignore"):  # the caller looks for NaN in the moments
        for outputs in _chunks(task, module, reports, stop):
            features = [_weighted(dict(enumerate(row)), outputs) for row in task.design.features]
            moments = merged(moments, moments_of(features, covariances=not task.design.quasi))
    assert moments is not None
    return Done(moments, reports)


def _weighted(weights: dict[int, float], arrays: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
    terms = [arrays[k] if w == 1 else w * arrays[k] for k, w in weights.items() if w]
    return sum(terms[1:], terms[0])


def _chunks(
    task: Task, module: ModuleType, reports: list[np.ndarray], stop: threading.Event | None
) -> Iterator[np.ndarray]:
    """Arrays of shape (walk, output, replicate, sample)."""
    design, grid, model = task.design, task.grid, module.MODELS[0]
    dimensions = min(grid.steps * model.draws, MOST_DIMENSIONS) if design.quasi else 0
    tables, keys, bridge = np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0)
    if dimensions:
        tables = digit_tables(dimensions)
        keys = scrambling_keys(task.seed, task.stream, design.replicates, dimensions)
        bridge = bridge_order(tuple(grid.segments))
    mirror = average_first(tuple(grid.segments)) if design.averaged else np.empty(0)
    shape = (len(design.walks), model.payoffs)
    size = max(BLOCK, 2 ** int(math.log2(4 * _CHUNK / math.prod(shape) / design.replicates + 1)))
    size = min(size, _CHUNK // design.replicates)
    path = _aligned_zeros((grid.steps + 1) * (model.draws + 1) * module.WIDTH)
    walks = np.array(design.walks, np.int64).ravel()
    work = design.replicates * grid.steps * (model.operations * shape[0] + 50 * model.draws)

    def sampled(scenario: Scenario, first: int, count: int, skipped: int, taken: int) -> np.ndarray:
        """Of `taken` replicates, after the first `skipped`."""
        if stop is not None and stop.is_set():
            raise CancelledError
        out = np.empty((*shape, taken, count))
        job = SampleJob(
            *(task.seed, (task.stream << 44) + (skipped << 32), first, count, taken),
            *(grid.steps, grid.segments, len(grid.segments) // 3, walks, len(design.walks)),
            *(dimensions, tables, keys[skipped * len(keys) // design.replicates :], bridge),
            *(len(mirror) // 2, mirror, scenario.x0, scenario.packed, path, out.ravel()),
        )
        module.KERNELS[design.alternate]((*job, *reports))
        return out

    for first in range(task.first, task.first + task.count, size):
        count, results = min(size, task.first + task.count - first), []
        for scenario in task.scenarios:
            if count * work < _LONG:
                out = sampled(scenario, first, count, 0, design.replicates)
            else:
                parts = [sampled(scenario, first, count, k, 1) for k in range(design.replicates)]
                out = np.concatenate(parts, axis=2)
            results.append(out if task.function is None else _applied(task.function, out))
        columns = [results[0]]
        for difference in task.differences:
            changes = [
                result[:, : task.payoffs] - results[0][:, : task.payoffs] for result in results
            ]
            fine, coarse = (
                _weighted(difference.fine, changes),
                _weighted(difference.coarse, changes),
            )
            columns += [fine, (coarse - fine) / 3]  # the error goes as the bump squared
        yield np.concatenate(columns, axis=1) if task.differences else results[0]


def _aligned_zeros(size: int) -> np.ndarray:
    """On a cache line, so that no vector straddles two."""
    room = np.zeros(size + 8)
    return room[-room.ctypes.data % 64 // 8 :][:size]


def _applied(function: Callable[[np.ndarray], np.ndarray], states: np.ndarray) -> np.ndarray:
    walks, n, replicates, count = states.shape
    rows = np.ascontiguousarray(states.transpose(0, 2, 3, 1)).reshape(-1, n)
    if not np.isfinite(rows).all():  # the reports say why; the function need not see it
        rows = np.nan_to_num(rows, posinf=0, neginf=0)
    return payoff_values(function, rows).reshape(walks, replicates, count, -1).transpose(0, 3, 1, 2)


def payoff_values(function: Callable[[np.ndarray], np.ndarray], states: np.ndarray) -> np.ndarray:
    given = function(states)
    values = np.asarray(given)
    fits = values.ndim in (1, 2) and len(values) == len(states) and values.size
    if values.dtype.kind not in "fiub" or not fits:
        raise ValueError(
            f"Given states of shape {states.shape}, the payoff returned {values.dtype} of shape "
            f"{values.shape}. It must return real numbers of shape (paths,) or (paths, k)."
        )
    if np.ma.is_masked(given):  # what lies under a mask is not a value
        return np.where(np.ma.getmaskarray(given), math.nan, values)
    return values.astype(float)
