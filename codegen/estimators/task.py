"""A share of the sampling, as data that any thread or worker can run. No SymPy is needed here."""

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from types import ModuleType

import numpy as np

from ..runtime.brownian import DrawJob, MirrorRow, Points, Sobol
from ..runtime.grid import Grid
from ..runtime.walks import Reports, SampleJob, Trace, Walk
from ..runtime.watch import blank_report
from .moments import Moments, merged, moments_of
from .sobol import MOST_DIMENSIONS, average_first, bridge_rows, digit_tables, scrambling_keys

BLOCK = 32  # sample counts are multiples of the widest vector
_CHUNK = 2**15  # numbers that one call of the kernel writes, so that they stay in the cache
_LONG = 1e9  # operations in one call of the kernel, which Ctrl-C cannot interrupt
_NO_NUMBERS, _NO_WORDS, _NO_NODES = np.empty(0), np.empty(0, np.int64), np.array([-1])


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
    steps: int  # taken by paths that had not stopped


def run_task(task: Task, module: ModuleType, stop: threading.Event | None = None) -> Done:
    launcher, moments = Launcher(task, module, stop), None
    with np.errstate(all="ignore"):  # the caller looks for NaN in the moments
        for outputs in launcher.chunks():
            features = [_weighted(dict(enumerate(row)), outputs) for row in task.design.features]
            moments = merged(moments, moments_of(features, covariances=not task.design.quasi))
    assert moments is not None
    return Done(moments, launcher.reports, launcher.steps)


def _weighted(weights: dict[int, float], arrays: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
    terms = [arrays[k] if w == 1 else w * arrays[k] for k, w in weights.items() if w]
    return sum(terms[1:], terms[0])


class Launcher:
    """Calls the kernel for a task, and keeps its reports and its count of steps."""

    def __init__(self, task: Task, module: ModuleType, stop: threading.Event | None = None) -> None:
        self.task, self.module, self.stop = task, module, stop
        design, grid, model = task.design, task.grid, module.MODELS[0]
        self.reports = [blank_report(each, grid.steps) for each in module.MODELS]
        self._shape = (len(design.walks), model.payoffs)
        self._dimensions = (
            min(grid.steps * model.noise.draws, MOST_DIMENSIONS) if design.quasi else 0
        )
        self._tables, self._keys, self._bridge = _NO_WORDS, _NO_WORDS, _NO_NUMBERS
        if dimensions := self._dimensions:
            self._tables = digit_tables(dimensions)
            self._keys = scrambling_keys(task.seed, task.stream, design.replicates, dimensions)
            self._bridge = bridge_rows(tuple(grid.segments))
        self._mirror = average_first(tuple(grid.segments)) if design.averaged else _NO_NUMBERS
        self._path = _aligned_zeros((grid.steps + 1) * (model.noise.draws + 1) * module.WIDTH)
        self._walks = np.array(design.walks, np.int64).ravel()
        self._taken = np.zeros(1, np.int64)

    @property
    def steps(self) -> int:
        return int(self._taken[0])

    def chunks(self) -> Iterator[np.ndarray]:
        """Arrays of shape (walk, output, replicate, sample).

        Outputs are the payoffs, their pathwise derivatives, and for each difference the derivatives
        and their errors.
        """
        task, replicates = self.task, self.task.design.replicates
        size = 2 ** int(math.log2(4 * _CHUNK / math.prod(self._shape) / replicates + 1))
        size = min(max(BLOCK, size), _CHUNK // replicates)
        for first in range(task.first, task.first + task.count, size):
            count = min(size, task.first + task.count - first)
            results = [self._payoffs(scenario, first, count) for scenario in task.scenarios]
            yield _with_differences(task, results) if task.differences else results[0]

    def traced(
        self, scenario: Scenario, nodes: np.ndarray, readings: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """(node, reading, path) and (output, path), for a task of one walk and one replicate."""
        task = self.task
        trace = np.full((len(nodes), readings, task.count), math.nan)
        listed = np.append(nodes, -1)
        out = self._call(scenario, task.first, task.count, range(1), listed, trace.ravel())
        return trace, (out if task.function is None else _applied(task.function, out))[0, :, 0]

    def _payoffs(self, scenario: Scenario, first: int, count: int) -> np.ndarray:
        task, model, replicates = self.task, self.module.MODELS[0], self.task.design.replicates
        work = task.grid.steps * (
            model.operations * len(task.design.walks) + 50 * model.noise.draws
        )
        if count * replicates * work < _LONG:
            out = self._call(scenario, first, count, range(replicates))
        else:
            parts = [self._call(scenario, first, count, range(k, k + 1)) for k in range(replicates)]
            out = np.concatenate(parts, axis=2)
        return out if task.function is None else _applied(task.function, out)

    def _call(
        self,
        scenario: Scenario,
        first: int,
        count: int,
        replicates: range,
        traced: np.ndarray = _NO_NODES,
        trace: np.ndarray = _NO_NUMBERS,
    ) -> np.ndarray:
        if self.stop is not None and self.stop.is_set():
            raise CancelledError
        task, design, grid = self.task, self.task.design, self.task.grid
        out = np.empty((*self._shape, len(replicates), count))
        stream = (task.stream << 44) + (replicates.start << 32)
        sobol = Sobol(
            dimensions=self._dimensions,
            tables=self._tables,
            keys=self._keys[replicates.start * len(self._keys) // design.replicates :],
            bridge=self._bridge,
            mirror_nodes=len(self._mirror) // len(MirrorRow._fields),
            mirror=self._mirror,
        )
        points = Points(task.seed, stream, first, count, len(replicates))
        job = SampleJob(
            draw=DrawJob(points, sobol, grid.timeline, self._path),
            walks=self._walks,
            walk_count=len(design.walks),
            x0=scenario.x0,
            packed=scenario.packed,
            out=out.ravel(),
            taken=self._taken,
            trace=Trace(traced, trace),
            reports=Reports(*self.reports),
        )
        self.module.KERNELS[design.alternate](job)
        return out


def _with_differences(task: Task, results: Sequence[np.ndarray]) -> np.ndarray:
    """The first scenario's outputs, then a derivative and its error for each difference."""
    changes = [result[:, : task.payoffs] - results[0][:, : task.payoffs] for result in results]
    columns = [results[0]]
    for difference in task.differences:
        fine, coarse = _weighted(difference.fine, changes), _weighted(difference.coarse, changes)
        columns += [fine, (coarse - fine) / 3]  # the error goes as the bump squared
    return np.concatenate(columns, axis=1)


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
