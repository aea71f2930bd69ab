"""Runs the kernels of a model with arrays: chooses their lanes and threads, and reads faults."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..data.arguments import NOTHING, empty_output
from ..data.layout import entry_name, part_names
from ..host.jit import Job
from ..host.machine import Machine
from ..host.simulator import Progress
from ..host.threads import BRIEF
from ..kernels.paths import NoiseSource, Output, PathRange, rows_between
from ..solver.grid import Grid, Save, divided, saved_at_start
from ..solver.monitor import DomainError
from ..targets.cpu import PATH_LANES
from .arena import ArenaPlan, host_parameter, plan_arena
from .description import ArrayModel
from .extents import Extent
from .firing import MOST_FIRINGS, MOST_RINGS, MOST_ROUNDS
from .inputs import ArrayInputs
from .kernels import walk_arrays
from .links import PackedArrays
from .packing import HELD_BY_PATH, aligned_zeros, pack_arrays, real_parts
from .team import TeamSeat, team_cells
from .workspace import (
    ARRAY_FAULT,
    ARRAY_FAULT_PATH,
    ARRAY_FAULT_PLACE,
    ARRAY_FAULT_TIME,
    ARRAY_REPORT,
    INVALID_RATE,
    NOT_FINITE,
    ArrayJob,
    PathValues,
    StepOptions,
)

_LARGEST_ARENA = 2**27  # numbers, or a gigabyte for each thread: beyond it paths go one at a time
_MOST_SCATTERED = 4096  # entries that events change. Beyond, a vector of paths spills the cache
_WORTH_COMPILING = 1e10  # operations: about the second that the other layout's kernel would cost
_WORTH_A_THREAD = 2e4  # operations of each loop. Threads take about a tenth of that to meet
_MOST_UNCHECKED = 16  # steps. A search of the state costs about a tenth of the cheapest step
_TASKS = 4  # for each thread, so that they end together
_MOST_PLANS = 64  # that are remembered. Making one takes a millisecond, as does a short run
_PLANS: dict[object, ArenaPlan] = {}


class ArrayRun(NamedTuple):
    """The arguments of one call, checked."""

    paths: int
    data: RunData
    grid: Grid
    source: NoiseSource
    threads: int = 1
    calendar: np.ndarray = np.array([-1, 0])  # as `StepOptions` has it
    alternates: bool = False
    fires: bool = True
    pays: bool = False
    first_path: int = 0  # of the seed's
    has_history: bool = True  # else delays read the start, as it stands for a later time

    def past(self) -> Any:
        """Return the `DelayTables` of its grid, whose ticks are its longest steps apart."""
        runs = self.grid.runs
        span = float(runs.step @ runs.steps)
        return self.data.delays.tables(runs.step.max(), runs.start[0], span, self.has_history)

    def of_path(self, path: int) -> ArrayRun:
        """Return the run of one of its paths."""
        data = self.data.for_paths(np.array([path]))
        data = data.with_start(data.inputs.start[:1])
        source = self.source.between(path, path + 1, self.paths)
        return self._replace(paths=1, data=data, source=source, first_path=self.first_path + path)

    def divided(self, first: int, kept: np.ndarray, parts: int) -> ArrayRun:
        """Return the run from node `first` to the last that is `kept`, with each step in parts."""
        dates = self.calendar.reshape(-1, 2)[:-1]
        dates = (dates[dates[:, 0] > first] - [first, 0]) * [parts, 1]
        grid = divided(self.grid, first, kept, parts)
        calendar, has_history = np.append(dates, [-1, 0]), self.has_history and first == 0
        return self._replace(grid=grid, calendar=calendar, has_history=has_history)


class RunData:
    """A call's inputs, with their packed form for each layout that is asked for."""

    def __init__(self, model: ArrayModel, inputs: ArrayInputs) -> None:
        self.model, self.inputs, self.parts = model, inputs, real_parts(model, inputs)
        self.held = "".join(part.held for part in self.parts)
        self.delays = model.delays and model.delays.read(model, inputs)
        self._delay_work = self.delays.work if self.delays else 0
        self._sizes = (
            model.digest,
            self._delay_work,
            self.held,
            *inputs.shapes.values(),
            *map(host_parameter, self.parts),
        )
        self._packed: dict[int, PackedArrays] = {}

    def with_start(self, start: np.ndarray) -> RunData:
        """Return the same parameters, packed once, with another start."""
        other = object.__new__(RunData)
        vars(other).update(vars(self), inputs=self.inputs._replace(start=start))
        vars(other).pop("values", None)
        return other

    def for_paths(self, chosen: np.ndarray) -> RunData:
        """Return the data of these paths. One path comes twice, so that the same kernel serves."""
        inputs = self.inputs.for_paths(chosen.repeat(2) if len(chosen) == 1 else chosen)
        return (
            RunData(self.model, inputs)
            if HELD_BY_PATH in self.held
            else self.with_start(inputs.start)
        )

    def plan(self, lanes: int = PATH_LANES, is_reversed: bool = False) -> ArenaPlan:
        """Return the plan of the arena, for vectors of so many paths."""
        if (plan := _PLANS.get(key := (self._sizes, lanes, is_reversed))) is None:
            if len(_PLANS) > _MOST_PLANS:
                _PLANS.clear()
            plan = _PLANS[key] = plan_arena(
                self.model, self.parts, lanes, is_reversed, self._delay_work
            )
        return plan

    def packed(self, lanes: int) -> PackedArrays:
        """Return the shared parameters, for vectors of so many paths."""
        if lanes not in self._packed:
            self._packed[lanes] = pack_arrays(self.model, self.inputs, self.parts, lanes)
        return self._packed[lanes]

    @cached_property
    def values(self) -> PathValues:
        """The start, and the parameters that differ between paths."""
        rows = [x.value.reshape(len(x.value), -1) for x in self.parts if x.held == HELD_BY_PATH]
        start, swept = self.inputs.start, np.hstack(rows) if rows else np.empty((0, 0))
        stride = start.shape[1] * (len(start) > 1)
        return PathValues(start.flatten(), stride, swept.flatten(), swept.shape[1])

    def state_columns(self, name: str) -> slice:
        """Return where a variable lies in a row of the state."""
        counts = [x.parts * math.prod(self.inputs.shapes[x.name]) for x in self.model.state]
        k = [x.name for x in self.model.state].index(name)
        return slice(sum(counts[:k]), sum(counts[: k + 1]))

    def row_length(self, pays: bool) -> int:
        """Return the real numbers that a kernel gives for a path: its payoffs, or its state."""
        trace = self.plan().trace
        slots = trace.payoffs.results if pays else trace.state
        return sum(math.prod(slot.extent.sizes) for slot in slots)


class ArrayLauncher:
    """Holds a model's kernels, each compiled on first use."""

    def __init__(self, model: ArrayModel, machine: Machine) -> None:
        self.model, self.machine = model, machine
        self.kernels: dict[tuple[str, int, str], Callable[[Job], None]] = {}

    def kernel(self, body: Callable[..., None], lanes: int, held: str) -> Callable[[Job], None]:
        """Return the kernel of `body` for vectors of so many paths, with parameters so held."""
        if (key := (body.__name__, lanes, held)) not in self.kernels:
            parts = [*key[:2], f"{int(f'1{held}', 36) % 2**61:x}", self.model.digest]
            name, write = "_".join(map(str, parts)), partial(body, self.model, lanes, held)
            self.kernels.setdefault(key, self.machine.kernel(name, write, lanes, [self.model]))
        return self.kernels[key]

    def lanes_for(self, run: ArrayRun) -> int:
        """Choose the paths in a vector: 1, so that its lanes hold entries, or the target's number.

        Both give the same bits, so a short run takes whichever kernel is at hand.
        """
        plan, held, target = run.data.plan(), run.data.held, self.machine.target
        if target.has_grid:  # whose threads are its lanes
            return target.path_lanes
        stored = run.past().length if run.data.delays else 0
        if (plan.header.length + stored) * target.path_lanes > _LARGEST_ARENA:
            return 1
        is_scattered = plan.dynamics.events and run.data.inputs.start.shape[1] > _MOST_SCATTERED
        is_wide = 2 * run.paths >= target.path_lanes and not is_scattered
        best, other = (target.path_lanes, 1) if is_wide else (1, target.path_lanes)
        is_ready = {key[1] for key in self.kernels if key[::2] == (walk_arrays.__name__, held)}
        work = max(run.paths, other) * run.grid.steps * run.source.merged * plan.work
        return other if is_ready == {other} and work < _WORTH_COMPILING else best

    def walk(self, run: ArrayRun, progress: Progress | None = None) -> np.ndarray:
        """Return the real numbers of each path at each saved time, or raise `DomainError`."""
        if run.data.delays and run.data.delays.varies:  # a vector's paths share their taps
            return np.concatenate([self.walk(run.of_path(k)) for k in range(run.paths)])
        times = len(run.grid.saves) // len(Save._fields) - 1
        out, lanes = (
            empty_output(run.paths, times, run.data.row_length(run.pays)),
            self.lanes_for(run),
        )
        at_start, saves = saved_at_start(run.grid.saves)
        kernel = self.kernel(walk_arrays, lanes, run.data.held)
        output = Output(saves, times, out.ravel())
        self.launch(kernel, run, run.data.plan(lanes), lanes, output, progress=progress)
        for slot in at_start:  # before any event there
            out[:, slot] = run.data.inputs.start
        return out

    def launch(
        self,
        kernel: Callable[[ArrayJob], None],
        run: ArrayRun,
        plan: ArenaPlan,
        lanes: int,
        output: Output,
        spare: int = 0,
        progress: Progress | None = None,
    ) -> None:
        """Run a kernel on all the paths. With `spare` entries of arena, no threads share a path."""
        data, values, steps = run.data.packed(lanes), run.data.values, run.grid.steps
        past = run.past() if run.data.delays and not spare else NOTHING
        length = (plan.header.length + spare + getattr(past, "length", 0)) * lanes
        checked = int(min(max(10 * BRIEF / (lanes * plan.work), 1), _MOST_UNCHECKED))
        alternates, fires, pays = map(int, (run.alternates, run.fires, run.pays))
        options = StepOptions(alternates, fires, pays, checked, run.calendar)

        def task(
            first: int, last: int, stop: np.ndarray, seat: TeamSeat, arena: np.ndarray
        ) -> np.ndarray:
            rows = rows_between(output.values, first, last, run.paths)
            job = ArrayJob(
                share=PathRange(run.first_path + first, run.first_path + last, stop),
                seat=seat,
                source=run.source.between(first, last, run.paths),
                timeline=run.grid.timeline,
                data=data,
                plan=plan.words,
                arena=arena,
                values=values.between(first, last),
                options=options,
                output=output._replace(values=rows),
                report=np.zeros(ARRAY_REPORT),
                past=past,
            )
            kernel(job)
            return np.asarray(job.report)

        done = (lambda count: progress(count * steps, run.paths * steps)) if progress else None
        if self.machine.target.has_grid:
            alone = partial(task, seat=TeamSeat(0, 1, team_cells(1)), arena=aligned_zeros(length))
            arrays = (output.values, values.start, values.swept, run.source.dW, run.source.eta)
            work = run.paths * steps * plan.work
            reports = self.machine.over_paths(alone, run.paths, work, 1, done=done, arrays=arrays)
        else:
            reports = _in_teams(task, run, plan, lanes, length, not spare, done)
        if faults := [report for report in reports if report[ARRAY_FAULT]]:
            raise DomainError(self._fault(min(faults, key=lambda x: x[ARRAY_FAULT_TIME]), plan))

    def _fault(self, report: np.ndarray, plan: ArenaPlan) -> str:
        """Put a kernel's report into words."""
        fault, place = report[ARRAY_FAULT], int(report[ARRAY_FAULT_PLACE])
        when = f"t = {report[ARRAY_FAULT_TIME]:.6g}, on path {int(report[ARRAY_FAULT_PATH])}"
        if fault == NOT_FINITE:
            return (
                f"By {when}, {self._entry_at(place, plan)} had left its domain or stopped being "
                "finite. The steps may be too long for the fastest rate, which on a lattice grows "
                f"as the grid is refined: use more steps{self.model.advice}"
            )
        if fault == INVALID_RATE:
            return (
                f"At {when}, a rate of event {place + 1} was negative, NaN, or over "
                f"{MOST_RINGS:g} in a step. Write Max(rate, 0) if the state may go there"
            )
        return (
            f"At {when}, event {place + 1} fired without end: {MOST_FIRINGS} times for each entry, "
            f"or in {MOST_ROUNDS:,} rounds. After an event its condition must be false, and events "
            "that set one another off need a refractory time"
        )

    def _entry_at(self, place: int, plan: ArenaPlan) -> str:
        """Return the name of the entry that lies at this place of the state."""
        names = [
            name
            for form in self.model.state
            for name in (part_names(form.name) if form.is_complex else [form.name])
        ]
        k = plan.state_offsets.index(max(x for x in plan.state_offsets if x <= place))
        extent: Extent = plan.trace.state[k].extent
        strides, rest = extent.strides(plan.padding)[0], place - plan.state_offsets[k]
        index = [0] * len(strides)
        for axis in extent.order:
            index[axis], rest = divmod(rest, strides[axis])
        return entry_name(names[k], index) if index else names[k]


def _in_teams(
    task: Callable[..., np.ndarray],
    run: ArrayRun,
    plan: ArenaPlan,
    lanes: int,
    length: int,
    may_share: bool,
    report: Callable[[int], None] | None,
) -> Sequence[np.ndarray]:
    """Return the task's results for ranges of the paths, from each thread that takes part in it.

    Each team has an arena of this length. `report` is told how many paths are finished.
    """
    vectors = -(-run.paths // lanes)
    work = vectors * lanes * run.grid.steps * plan.work
    threads = run.threads if work > BRIEF else 1
    per_loop = lanes * plan.work / (len(plan.trace.step.calls) + 1)
    size = max(min(threads // vectors, int(per_loop / _WORTH_A_THREAD)), 1) if may_share else 1
    teams = min(threads // size, vectors)
    count = min(vectors, 100 if report else _TASKS * teams if teams > 1 else 1)
    firsts = [min(vectors * k // count * lanes, run.paths) for k in range(count + 1)]
    empty_output(teams, length)  # it refuses more than the machine has
    arenas = [aligned_zeros(length) for _ in range(teams)]
    cells, stop = [team_cells(size) for _ in range(count)], np.zeros(1, np.int64)
    results, done = dict[tuple[int, int], np.ndarray](), [0] * teams

    def take_seat(team: int, rank: int) -> None:
        for k in range(team, count, teams):
            seat = TeamSeat(rank, size, cells[k])
            results[k, rank] = task(firsts[k], firsts[k + 1], stop, seat, arenas[team])
            done[team] += (firsts[k + 1] - firsts[k]) * (rank == 0)

    def show() -> None:
        if report:
            report(sum(done))

    if work <= 20 * BRIEF and teams * size == 1 and not plan.dynamics.events:
        take_seat(0, 0)
    else:
        _on_threads([partial(take_seat, *seat) for seat in np.ndindex(teams, size)], stop, show)
    show()
    return [results[key] for key in sorted(results)]


def _on_threads(
    jobs: Sequence[Callable[[], Any]], stop: np.ndarray, show: Callable[[], None]
) -> None:
    """Run the jobs at once. This thread stays free to show progress and to see Ctrl-C."""
    with ThreadPoolExecutor(len(jobs)) as pool:
        try:
            waiting = {pool.submit(job) for job in jobs}
            while waiting:
                ended, waiting = wait(waiting, timeout=0.1, return_when="FIRST_EXCEPTION")
                for future in ended:
                    future.result()
                show()
        finally:
            stop[0] = 1


def no_output() -> Output:
    """Return the output of a kernel that saves no state."""
    return Output(np.array([-1, 0]), 0, NOTHING)
