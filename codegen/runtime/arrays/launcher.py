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
from ..host.jit import Kernel
from ..host.simulator import Progress
from ..host.threads import BRIEF
from ..kernels.paths import NoiseSource, Output, PathRange
from ..solver.grid import Grid, Save, divided
from ..solver.monitor import DomainError
from ..targets.cpu import cpu_target
from .arena import ArenaPlan, host_parameter, plan_arena
from .description import ArrayModel
from .extents import Extent
from .firing import MOST_FIRINGS, MOST_RINGS, MOST_ROUNDS
from .inputs import ArrayInputs
from .kernels import walk_arrays
from .links import PackedArrays
from .packing import HELD_BY_PATH, aligned_zeros, pack_arrays, real_parts
from .team import CELL_WORDS, TeamSeat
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

PATH_LANES = 16  # enough to hide the latency of a sum; with 8, a link took half as long again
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
    first_path: int = 0  # of the seed's. Only a start and parameters that all share allow it

    def divided(self, first: int, kept: np.ndarray, parts: int) -> ArrayRun:
        """Return the run from node `first` to the last that is `kept`, with each step in parts."""
        dates = self.calendar.reshape(-1, 2)[:-1]
        dates = (dates[dates[:, 0] > first] - [first, 0]) * [parts, 1]
        grid = divided(self.grid, first, kept, parts)
        return self._replace(grid=grid, calendar=np.append(dates, [-1, 0]))


class RunData:
    """A call's inputs, with their packed form for each layout that is asked for."""

    def __init__(self, model: ArrayModel, inputs: ArrayInputs) -> None:
        self.model, self.inputs, self.parts = model, inputs, real_parts(model, inputs)
        self.held = "".join(part.held for part in self.parts)
        self._sizes = (
            model.digest,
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
            plan = _PLANS[key] = plan_arena(self.model, self.parts, lanes, is_reversed)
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

    def __init__(self, model: ArrayModel) -> None:
        self.model = model
        self.kernels: dict[tuple[str, int, str], Kernel] = {}

    def kernel(self, body: Callable[..., None], lanes: int, held: str) -> Kernel:
        """Return the kernel of `body` for vectors of so many paths, with parameters so held."""
        if (key := (body.__name__, lanes, held)) not in self.kernels:
            name = "_".join(map(str, [*key[:2], f"{int(f'1{held}', 36) % 2**61:x}"]))
            write = partial(body, self.model, lanes, held)
            self.kernels.setdefault(key, Kernel(f"{name}_{self.model.digest}", write, cpu_target()))
        return self.kernels[key]

    def lanes_for(self, run: ArrayRun) -> int:
        """Choose the paths in a vector: 1, so that its lanes hold entries, or `PATH_LANES`.

        Both give the same bits, so a short run takes whichever kernel is at hand.
        """
        plan, held = run.data.plan(), run.data.held
        if plan.header.length * PATH_LANES > _LARGEST_ARENA:
            return 1
        is_scattered = plan.dynamics.events and run.data.inputs.start.shape[1] > _MOST_SCATTERED
        is_wide = 2 * run.paths >= PATH_LANES and not is_scattered
        best, other = (PATH_LANES, 1) if is_wide else (1, PATH_LANES)
        is_ready = {key[1] for key in self.kernels if key[::2] == (walk_arrays.__name__, held)}
        work = max(run.paths, other) * run.grid.steps * run.source.merged * plan.work
        return other if is_ready == {other} and work < _WORTH_COMPILING else best

    def walk(self, run: ArrayRun, progress: Progress | None = None) -> np.ndarray:
        """Return the real numbers of each path at each saved time, or raise `DomainError`."""
        saves, width = run.grid.saves, len(Save._fields)
        out = empty_output(run.paths, len(saves) // width - 1, run.data.row_length(run.pays))
        while saves[0] == 0:  # before any event at the start
            out[:, saves[1]], saves = run.data.inputs.start, saves[width:]
        lanes = self.lanes_for(run)
        kernel = self.kernel(walk_arrays, lanes, run.data.held)
        output = Output(saves, out.shape[1], out.ravel())
        self.launch(kernel, run, run.data.plan(lanes), lanes, output, progress=progress)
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
        vectors, steps = -(-run.paths // lanes), run.grid.steps
        work = vectors * lanes * steps * plan.work
        threads = run.threads if work > BRIEF else 1
        per_loop = lanes * plan.work / (len(plan.trace.step.calls) + 1)
        size = 1 if spare else max(min(threads // vectors, int(per_loop / _WORTH_A_THREAD)), 1)
        teams = min(threads // size, vectors)
        tasks = min(vectors, 100 if progress else _TASKS * teams if teams > 1 else 1)
        firsts = [min(vectors * k // tasks * lanes, run.paths) for k in range(tasks + 1)]
        length = (plan.header.length + spare) * lanes
        empty_output(teams, length)  # it refuses more than the machine has
        checked = int(min(max(10 * BRIEF / (lanes * plan.work), 1), _MOST_UNCHECKED))
        options = StepOptions(
            int(run.alternates), int(run.fires), int(run.pays), checked, run.calendar
        )
        data, timeline = run.data.packed(lanes), run.grid.timeline
        stop, done = np.zeros(1, np.int64), [0] * teams
        reports = np.zeros((teams, size, ARRAY_REPORT))
        arenas = [aligned_zeros(length) for _ in range(teams)]
        cells = [np.zeros((size + 1) * CELL_WORDS, np.int64) for _ in range(tasks)]

        def take_seat(team: int, rank: int) -> None:
            for task in range(team, tasks, teams):
                first, last = (run.first_path + k for k in firsts[task : task + 2])
                seat, share = TeamSeat(rank, size, cells[task]), PathRange(first, last, stop)
                kernel(
                    ArrayJob(
                        share,
                        seat,
                        run.source,
                        timeline,
                        data,
                        plan.words,
                        arenas[team],
                        run.data.values,
                        options,
                        output,
                        reports[team, rank],
                        run.first_path,
                    )
                )
                done[team] += (last - first) * (rank == 0)

        def show() -> None:
            if progress:
                progress(sum(done) * steps, run.paths * steps)

        if work <= 20 * BRIEF and teams * size == 1 and not plan.dynamics.events:
            take_seat(0, 0)
        else:
            seats = [partial(take_seat, *seat) for seat in np.ndindex(teams, size)]
            _on_threads(seats, stop, show)
        show()
        if faults := [
            report for report in reports.reshape(-1, ARRAY_REPORT) if report[ARRAY_FAULT]
        ]:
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
