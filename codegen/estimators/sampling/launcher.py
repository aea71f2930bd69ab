"""Calling the kernel for a task, and turning its outputs into moments."""

import math
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from ...runtime.data.arguments import NOTHING
from ...runtime.kernels.adjoint import GROUPS, Tape
from ...runtime.kernels.brownian import DrawJob, Points, Reflections, Shifts, Sobol
from ...runtime.kernels.dynkin import DynkinJob
from ...runtime.kernels.martingale import Polynomials
from ...runtime.kernels.strip import StripJob
from ...runtime.kernels.walks import Reports, SampleJob, Trace
from ...runtime.random.jump_noise import JumpOverrides
from ...runtime.solver.description import Model
from ...runtime.solver.failures import blank_report
from ...runtime.solver.grid import Grid, Timeline
from ...runtime.targets.target import WIDEST
from .bridge import bridge_rows, step_sizes
from .moments import MomentTree, moments_of
from .numpy_payoff import applied
from .sobol import MOST_DIMENSIONS, digit_tables, scrambling_keys
from .spaces import SpaceArray, space_of
from .task import BLOCK, WHOLE_PATH, Done, Forcing, Pass, Scenario, Task

_CHUNK = 2**15  # numbers that one call of the kernel writes, so that they stay in the cache
_TAPE = 2**16  # numbers between the checkpoints of a reverse pass, so that they stay in the cache
_LONG = 1e9  # operations in one call of the kernel, which Ctrl-C cannot interrupt
_JUMP_DIMENSIONS = 32  # of Sobol points: the most for all the jumps
_JUMP_DEPTH = 8  # and the most jumps of one clock that take some
_NO_WORDS = np.empty(0, np.int64)
_NO_TRACE = Trace(np.array([-1]), NOTHING)
_NO_MIRRORS = Reflections(0, 0, NOTHING, NOTHING)
_NO_SHIFTS = Shifts(0, NOTHING, NOTHING, NOTHING)
_NO_STRIP = StripJob(1, NOTHING, _NO_WORDS, _NO_WORDS, NOTHING)
_NO_TAPE = Tape(0, 0, NOTHING, NOTHING, NOTHING, 0, 0, 0)
_NO_CONTROL = Polynomials(0, 0, 0, NOTHING, _NO_WORDS, NOTHING, NOTHING, NOTHING)


class _Batch(NamedTuple):
    """What one call of the kernel fills. The last axes are the replicate and the path."""

    out: SpaceArray  # (walk, result, ...)
    weights: SpaceArray
    control: SpaceArray  # (payoff, ...)
    dynkin: SpaceArray  # (walk, sum, ...)


def run_task(task: Task, module: ModuleType, stop: threading.Event | None = None) -> Done:
    launcher, tree = Launcher(task, module, stop), MomentTree()
    with np.errstate(all="ignore"):  # the caller looks for NaN in the moments
        for outputs, chunks in launcher.batches():
            features = [_weighted(dict(enumerate(row)), outputs) for row in task.design.features]
            tree.add(moments_of(features, not task.design.quasi, launcher.space, chunks))
        moments = tree.total()
    rows = task.design.features if task.has_sums else ()
    sums = np.array([_weighted(dict(enumerate(row)), launcher.sums) for row in rows]) if rows else 0
    counts = (launcher.steps, launcher.event_counts, sums, launcher.survivors)
    return Done(moments, launcher.reports, *counts)


def reading_sizes(module: ModuleType) -> list[int]:
    """How many readings of each kind a node of a trace holds, in the order of `Readings`."""
    readings, stability = module.READINGS, module.MODELS[0].stability
    jacobian = stability.size if stability else 0
    return [readings.values, readings.barriers, readings.covariances, 1, jacobian]


def _weighted(weights: dict[int, float], arrays: Any) -> SpaceArray:
    terms = [arrays[k] if w == 1 else w * arrays[k] for k, w in weights.items() if w]
    return sum(terms[1:], terms[0])


class Launcher:
    """Calls the kernel for a task, and keeps its reports and its count of steps."""

    def __init__(self, task: Task, module: ModuleType, stop: threading.Event | None = None) -> None:
        self.task, self.module, self.stop, self.space = task, module, stop, space_of(module)
        design, grid, model = task.design, task.grid, module.MODELS[0]
        self.reports = [blank_report(each, grid.steps) for each in module.MODELS]
        self._passes = task.scenarios[0].passes
        self._forms = module.PAYOFFS
        self._blocks = (model.payoffs - module.CONTROLS) // self._forms  # payoffs, and derivatives
        results = self._blocks * task.payoffs + module.CONTROLS if self._passes else model.payoffs
        self._shape = (len(design.walks), results)
        self._is_in_order = len(self._passes) == 1 and self._passes[0].is_in_order(self._forms)
        self._strip = _recording(task, module)
        self._sobol, width = Sobol(0, _NO_WORDS, _NO_WORDS, NOTHING, 0), module.WIDTH
        self._mirrors, self._shifts, self._control = _NO_MIRRORS, _NO_SHIFTS, _NO_CONTROL
        self._steering = _steering(task, model)
        if design.quasi:  # the last dimension picks the shift of importance sampling
            skipped = len(self._steering.table) // WIDEST
            dimensions = min(skipped + grid.steps * model.noise.draws + 1, MOST_DIMENSIONS)
            keys = scrambling_keys(task.seed, task.stream, design.replicates, dimensions)
            rows = bridge_rows(tuple(grid.segments))
            self._sobol = Sobol(
                dimensions,
                digit_tables(dimensions),
                keys,
                rows,
                int(task.single_precision),
                skipped,
            )
        if design.rotation:  # a coarser grid than the pilot's has fewer normals
            vectors = _cut_to(design.rotation.vectors, grid.steps * model.noise.draws)
            number, size = vectors.shape
            self._mirrors = Reflections(size, number, vectors.ravel(), _aligned_zeros(size * width))
        if design.importance:
            self._shifts = design.importance.on(step_sizes(tuple(grid.segments)))
        if design.control:
            self._control = design.control.job(width)
        weights = design.dynkin.weights if design.dynkin else NOTHING
        self._dynkin = DynkinJob(len(weights), weights.ravel(), NOTHING)
        self._path = _aligned_zeros((grid.steps + 1) * (model.noise.draws + 1) * module.WIDTH)
        self._walks = np.array([field for walk in design.walks for field in walk], np.int64)
        self._taken, self._ones = np.zeros(1, np.int64), np.ones(grid.steps)
        self.event_counts: Any = 0  # in the first scenario
        self.survivors: Any = 0  # likewise
        size = task.has_sums * len(task.scenarios[0].packed)
        self.sums = np.zeros((len(design.walks), task.payoffs, GROUPS, size))
        self._pass_sums = np.zeros((len(design.walks), self._forms, GROUPS, size))
        is_collected = self._passes and not self._is_in_order
        self._tape = _tape(task, module, self._pass_sums if is_collected else self.sums)

    @property
    def steps(self) -> int:
        return int(self._taken[0])

    def _spans(self) -> Iterator[tuple[int, int, int]]:
        """The first path of each batch, its paths, and its chunks: a power of 2 of equal ones."""
        task, replicates = self.task, self.task.design.replicates
        read = self._shape[1] - (0 if task.design.known else self.module.CONTROLS)
        size = 2 ** int(math.log2(4 * _CHUNK / (self._shape[0] * read) / replicates + 1))
        size = min(max(BLOCK, size), _CHUNK // replicates, task.chunk)
        numbers = math.prod(self._shape) * replicates * size * len(task.scenarios)
        first, end, chunks = task.first, task.first + task.count, self.space.chunks_at_once(numbers)
        while first < end:
            while chunks > 1 and first + chunks * size > end:
                chunks //= 2
            yield first, (count := min(chunks * size, end - first)), chunks
            first += count

    def batches(self) -> Iterator[tuple[SpaceArray, int]]:
        """The task's outputs, of shape (walk, output, replicate, sample), and the chunks in each.

        Outputs are the payoffs, their pathwise derivatives, and for each difference the derivatives
        and their errors.
        """
        task = self.task
        for first, count, chunks in self._spans():
            batches = [self._batch(task.scenarios[0], first, count)]
            self.event_counts += self._take_event_counts() / (len(self._passes) or 1)
            batches += [self._batch(scenario, first, count) for scenario in task.scenarios[1:]]
            self._take_event_counts()  # a bumped rate says nothing of how often the events happen
            results = [self._results(batch) for batch in batches]
            outputs = self._with_differences(results, batches) if task.differences else results[0]
            self._control_by_means(outputs, batches[0])
            if task.design.control:
                outputs[:, : task.payoffs] -= batches[0].control
            yield outputs, chunks

    def _with_differences(
        self, results: Sequence[SpaceArray], batches: Sequence[_Batch]
    ) -> SpaceArray:
        """The first scenario's outputs, then a derivative and its error for each difference."""
        task, columns = self.task, [results[0]]
        for difference in task.differences:
            block = slice(difference.block * task.payoffs, (difference.block + 1) * task.payoffs)
            stencils = difference.fine, difference.coarse
            used = {*difference.fine, *difference.coarse}
            changes = {k: results[k][:, block] - results[0][:, block] for k in used}
            both = [_weighted(stencil, changes) for stencil in stencils]
            if difference.known:
                changes = {
                    k: self._known_part(batches[k]) - self._known_part(batches[0]) for k in used
                }
                ratios = 1 if task.design.importance is None else batches[0].weights
                for k, known in enumerate(difference.known):
                    controls = ratios * _weighted(stencils[k], changes)
                    both[k] = both[k] - known.departures(controls, self.space)
            fine, coarse = both
            columns += [fine, (coarse - fine) / 3]  # the error goes as the bump squared
        return np.concatenate(columns, axis=1)

    def _take_event_counts(self) -> np.ndarray | int:
        pairs = zip(self.module.MODELS, self.reports, strict=True)
        return sum(m.events.take_counts(m, report) for m, report in pairs if m.events)

    def traced(
        self, scenario: Scenario, nodes: np.ndarray, readings: int, given: np.ndarray = NOTHING
    ) -> tuple[np.ndarray, np.ndarray]:
        """The readings, (pass, node, reading, path), and results of one walk and one replicate.

        The paths may be `given`, as increments of shape (step, draw, path).
        """
        task = self.task
        shape = len(self._passes) or 1, len(nodes), readings, task.count
        values, fetch = self.space.xp.full(shape, math.nan), self.space.on_host
        trace = Trace(np.append(nodes, -1), values)
        batch = self._call(scenario, task.first, task.count, range(1), trace, given.ravel())
        results = self._results(batch)
        self._control_by_means(results, batch)
        parts = [results, self._known_part(batch), batch.dynkin[:, task.payoffs :]]
        return fetch(values), fetch(np.concatenate(parts, axis=1))[0, :, 0]

    def _known_part(self, batch: _Batch) -> SpaceArray:
        return batch.out[:, batch.out.shape[1] - self.module.CONTROLS :]

    def _control_by_means(self, outputs: SpaceArray, batch: _Batch) -> None:
        if known := self.task.design.known:
            outputs[:, : self.task.payoffs] -= known.departures(self._known_part(batch), self.space)

    def _results(self, batch: _Batch) -> SpaceArray:
        task, space = self.task, self.space
        out = batch.out[:, : self._shape[1] - self.module.CONTROLS]
        if task.function is not None:
            out = space.xp.asarray(applied(task.function, space.on_host(out)))
        if task.design.dynkin:
            out[:, : task.payoffs] -= batch.dynkin[:, : task.payoffs]
        if task.design.importance is None:
            return out
        others = np.zeros(out.shape[1] - task.payoffs)
        centres = space.xp.asarray(np.append(task.design.importance.centres, others))[:, None, None]
        return centres + batch.weights * (out - centres)

    def _batch(self, scenario: Scenario, first: int, count: int) -> _Batch:
        task, replicates = self.task, self.task.design.replicates
        work = task.grid.steps * self.module.MODELS[0].work * len(task.design.walks)
        is_counted = task.counts_survivors and scenario is task.scenarios[0]
        call = partial(self._counted_call if is_counted else self._call, scenario, first, count)
        if count * replicates * work < _LONG * self.space.tasks_at_once:
            return call(range(replicates))
        parts = [call(range(k, k + 1)) for k in range(replicates)]
        return _Batch(*(np.concatenate(each, axis=-2) for each in zip(*parts, strict=True)))

    def _counted_call(
        self, scenario: Scenario, first: int, count: int, replicates: range
    ) -> _Batch:
        """The results of these paths. Those that each barrier let through join the survivors."""
        xp, sizes = self.space.xp, reading_sizes(self.module)
        values = xp.zeros((len(self._passes) or 1, sum(sizes), len(replicates), count))
        trace = Trace(np.array([self.task.grid.steps, -1]), values)
        batch = self._call(scenario, first, count, replicates, trace)
        chances = values[:, sizes[0] : sizes[0] + sizes[1]]
        chances = chances * batch.weights if self.task.design.importance else chances
        parts = np.rint(np.nan_to_num(self.space.on_host(chances)) * WHOLE_PATH)
        self.survivors += parts.astype(np.int64).sum((2, 3))
        return batch

    def _timing(self, scenario: Scenario) -> tuple[Timeline, np.ndarray]:
        """The grid with each piece stretched to this scenario's, and the factor for each step."""
        grid, cuts = self.task.grid, self.task.scenarios[0].cuts
        if scenario.cuts == cuts:
            return grid.timeline, self._ones
        start, step, steps = grid.runs
        piece = np.searchsorted(cuts, start + step / 2) - 1
        factors = (np.diff(scenario.cuts) / np.diff(cuts))[piece]
        segments = np.column_stack([np.interp(start, cuts, scenario.cuts), step * factors, steps])
        moved = grid._replace(segments=segments.ravel())
        return moved.timeline, np.repeat(factors, steps.astype(int))

    def _call(
        self,
        scenario: Scenario,
        first: int,
        count: int,
        replicates: range,
        trace: Trace = _NO_TRACE,
        given: np.ndarray = NOTHING,
    ) -> _Batch:
        """The results of these paths. `trace` has values for each pass, if it has any."""
        paths, traces = (scenario, first, count, replicates, given), iter(trace.values)

        def launched(packed: np.ndarray, strip: StripJob) -> _Batch:
            own = trace._replace(values=next(traces).ravel()) if trace is not _NO_TRACE else trace
            return self._launch(*paths, own, packed, strip)

        if not self._passes:
            return launched(scenario.packed, _NO_STRIP)
        out = self.space.xp.empty((*self._shape, len(replicates), count))
        packed = scenario.packed.copy()
        for each in scenario.passes:
            packed[: len(each.scalars)] = each.scalars
            entries = {"constants": each.constants.ravel(), "dates": each.dates.ravel()}
            batch = launched(packed, self._strip._replace(count=len(each.constants), **entries))
            if self._is_in_order:
                return batch
            self._collect(each, batch.out, out)
        out[:, self._shape[1] - self.module.CONTROLS :] = self._known_part(batch)
        return batch._replace(out=out)

    def _collect(self, each: Pass, found: SpaceArray, out: SpaceArray) -> None:
        """Put a pass's results, and its adjoints of the tables, in the places of its payoffs."""
        blocks = np.arange(self._blocks)[:, None]
        rows = (blocks * self._forms + each.forms) * len(each.constants) + each.entries
        out[:, (blocks * self.task.payoffs + each.payoffs).ravel()] = found[:, rows.ravel()]
        if self.task.has_sums:
            self.sums[:, each.payoffs] += self._pass_sums[:, each.forms]
            self._pass_sums[:] = 0

    def _launch(
        self,
        scenario: Scenario,
        first: int,
        count: int,
        replicates: range,
        given: np.ndarray,
        trace: Trace,
        packed: np.ndarray,
        strip: StripJob,
    ) -> _Batch:
        """One call of the kernel."""
        if self.stop is not None and self.stop.is_set():
            raise CancelledError
        task, design, shape = self.task, self.task.design, (len(replicates), count)
        results = self._blocks * self._forms * strip.count + self.module.CONTROLS
        xp = self.space.xp
        batch = _Batch(
            xp.empty((len(design.walks), results, *shape)),
            xp.empty(shape),
            xp.zeros((self._control.payoffs, *shape)),
            xp.zeros((len(design.walks), self._dynkin.count, *shape)),
        )
        sobol, tape, control, dynkin = self._sobol, self._tape, self._control, self._dynkin
        if start := replicates.start:
            sobol = sobol._replace(keys=sobol.keys[start * len(sobol.keys) // design.replicates :])
            tape = tape._replace(group=start)
        stream = (task.stream << 44) + (start << 32)
        draw = DrawJob(
            points=Points(task.seed, stream, first, count, len(replicates)),
            sobol=sobol,
            reflections=self._mirrors,
            shifts=self._shifts,
            weights=batch.weights.ravel(),
            timeline=task.grid.timeline,
            is_given=int(given.size > 0),
            given=given,
            path=self._path,
        )
        timeline, stretches = self._timing(scenario)
        if scenario is not task.scenarios[0]:
            tape = tape._replace(size=0)
        if trace is not _NO_TRACE and not task.counts_survivors:  # no pilot reads a reverse pass
            tape = tape._replace(stretch=0)
        job = SampleJob(
            draw=draw,
            walks=self._walks,
            walk_count=len(design.walks),
            timeline=timeline,
            stretches=stretches,
            x0=scenario.x0,
            packed=packed,
            out=batch.out.ravel(),
            taken=self._taken,
            trace=trace,
            control=control._replace(sums=batch.control.ravel()) if design.control else control,
            dynkin=dynkin._replace(sums=batch.dynkin.ravel()) if design.dynkin else dynkin,
            reports=Reports(*self.reports),
            overrides=self._steering,
            tape=tape,
            strip=strip,
        )
        self.module.KERNELS[design.alternate](job)
        return batch


def nodes_at(grid: Grid, cuts: Sequence[float]) -> np.ndarray:
    """The number of the grid's node on each of the cuts. Its segments start on them."""
    start, step, steps = grid.runs
    times, nodes = np.append(start, start[-1] + step[-1] * steps[-1]), np.cumsum([0, *steps])
    return np.asarray(np.rint(np.interp(cuts, times, nodes)), np.int64)


def _recording(task: Task, module: ModuleType) -> StripJob:
    """The part of a strip's job that all passes share: a walk is recorded on each of the cuts."""
    if not (rows := max(len(m.strip.recorded) if m.strip else 0 for m in module.MODELS)):
        return _NO_STRIP
    nodes = np.append(nodes_at(task.grid, task.scenarios[0].cuts), task.grid.steps + 1)
    return _NO_STRIP._replace(nodes=nodes, records=_aligned_zeros(len(nodes) * rows * module.WIDTH))


def _tape(task: Task, module: ModuleType, sums: np.ndarray) -> Tape:
    if not module.MODELS[0].reverse:
        return _NO_TAPE
    steps, each = task.grid.steps, max(m.reverse.carried for m in module.MODELS) * module.WIDTH
    stretch = min(max(_TAPE // each, math.isqrt(steps)), steps)
    checkpoints = math.ceil(steps / stretch)
    states = _aligned_zeros((checkpoints + stretch + 1) * each)
    times, by_path = np.zeros(2 * steps), int(not task.design.quasi)
    return Tape(stretch, checkpoints, states, times, sums.ravel(), sums.shape[-1], 0, by_path)


def _steering(task: Task, model: Model) -> JumpOverrides:
    """Where the events take their first draws: with Sobol points, from the best dimensions."""
    if not model.events:
        return JumpOverrides(0, NOTHING, NOTHING)
    size = len(model.events.names) * model.events.slots
    is_steered = task.design.quasi and model.has_random_jumps
    depth = min(_JUMP_DIMENSIONS // size, _JUMP_DEPTH) if is_steered else 0
    forcing = task.forcing or Forcing(np.ones(len(model.events.names)))
    if forcing.uniforms is None:
        return JumpOverrides(depth, _aligned_zeros(depth * size * WIDEST), forcing.hurry)
    # The first jump has the second draw, as the first holds only the wait for it.
    return JumpOverrides(2, np.append(forcing.uniforms * math.nan, forcing.uniforms), forcing.hurry)


def _cut_to(vectors: np.ndarray, size: int) -> np.ndarray:
    """Reflections of so many normals at most. Any vector of squared length 2 gives one."""
    vectors = vectors[:, :size]
    squares = (vectors * vectors).sum(1, keepdims=True)
    return np.asarray(vectors * np.sqrt(2 / np.where(squares > 0, squares, 1)))


def _aligned_zeros(size: int) -> np.ndarray:
    """Zeros that start on a cache line, so that no vector straddles two."""
    room = np.zeros(size + 8)
    return room[-room.ctypes.data % 64 // 8 :][:size]
