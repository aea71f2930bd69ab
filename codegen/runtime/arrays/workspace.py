"""One vector of paths at work in its arena: its arrays, and the programs that it can run."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from ..ir.control import Variable, repeat, when
from ..ir.lanes import Lanes, Real, lane_of, lift, select, to_float
from ..ir.memory import FlatArray, Memory, ReportArray, Scalar, ScratchArray, constant_table
from ..kernels.paths import NoiseSource, Output, PathRange
from ..solver.grid import Timeline
from ..targets.backend import WORD
from .arena import ArenaHeader
from .description import ArrayDynamics, ArrayModel, ArrayTrace
from .extents import Extent
from .links import LinkAdjoints, PackedArrays, SparseView
from .loops import KernelLoops
from .packing import unpack_arrays, words_from
from .places import Place, as_place
from .programs import ArraySlot, LoopCall, LoopProgram, StageNumbers
from .team import Team, TeamSeat
from .views import DenseView

# A report holds these. For a path that failed, the place is that of an entry of the state.
ARRAY_FAULT, ARRAY_FAULT_TIME, ARRAY_FAULT_PATH, ARRAY_FAULT_PLACE, ARRAY_REPORT = range(5)
NOT_FINITE, INVALID_RATE, ENDLESS_EVENTS = range(1, 4)


class PathValues(NamedTuple):
    """The start, and the parameters that differ between paths: a row for each path, or for all."""

    start: FlatArray
    start_stride: Scalar
    swept: FlatArray
    swept_stride: Scalar

    def between(self, first: int, last: int) -> PathValues:
        """Return the rows of these paths."""
        start, swept = (
            x[first * stride : last * stride] if stride else x
            for x, stride in ((self.start, self.start_stride), (self.swept, self.swept_stride))
        )
        return self._replace(start=start, swept=swept)


class StepOptions(NamedTuple):
    """What else a kernel is told."""

    alternates: Scalar  # whether eta does
    fires: Scalar  # whether events do
    pays: Scalar  # whether the payoffs are saved, in place of the state
    checked_every: Scalar  # so many steps, the state is searched for numbers that are not finite
    calendar: FlatArray  # the steps before each date of an event, and which event; -1 ends it


class ArrayJob(NamedTuple):
    """The argument of the kernels of a model with arrays."""

    share: PathRange
    seat: TeamSeat
    source: NoiseSource
    timeline: Timeline
    data: PackedArrays
    plan: FlatArray
    arena: ScratchArray
    values: PathValues
    options: StepOptions
    output: Output
    report: ReportArray
    past: FlatArray  # with delays, `DelayTables`

    @property
    def paths(self) -> int:
        return int(self.share.last - self.share.first)


class LoopStage(NamedTuple):
    """The numbers that a loop may read, beside its arrays."""

    t: Lanes
    h: Lanes
    midstep: Lanes
    share: Real = 0.0
    keep: Real = 0.0
    start: Real = 0.0  # the time at which the step begins


class Workspace:
    """The arrays of a vector of so many paths. `held` says how each real parameter is."""

    def __init__(self, model: ArrayModel, paths: int, held: str, job: ArrayJob) -> None:
        self.model, self.job, self.team = model, job, Team(job.seat, job.share.stop)
        self.loops, self.paths = KernelLoops(paths, self.team), paths
        self._plan = words_from(job.plan, 0)
        self.header = ArenaHeader(*(next(self._plan) for _ in ArenaHeader._fields))
        self.sweeps = Variable(0)
        self.lines: Any = None  # the `DelayLines` of a model that has any
        self.current = Variable(0)  # where the copy of the state lies that is up to date
        shared = unpack_arrays(model, held, job.data, paths)
        self.parameters = [
            self.view(x, next(self._plan)) if isinstance(x, Extent) else x for x in shared
        ]
        pairs = zip(self.parameters, shared, strict=True)
        self.swept = [view for view, given in pairs if isinstance(given, Extent)]
        names = [form.name for form in model.parameters for _ in range(form.parts)]
        wanted = zip(names, self.parameters, strict=True)
        self.loops.gradients = [self._adjoints(x) for k, x in wanted if k in model.differentiated]

    def _adjoints(self, parameter: DenseView | SparseView) -> DenseView | LinkAdjoints:
        """Return where a parameter's adjoints are added up."""
        if isinstance(parameter, DenseView):
            return self.view(Extent(parameter.sizes), next(self._plan))
        starts = next(iter(parameter.lists.values())).starts
        links = parameter.data.words[starts + parameter.sizes[0]]
        return LinkAdjoints(parameter, self.view(Extent([links]), next(self._plan)))

    def begin(self, first: Lanes, path: Lanes) -> None:
        """Read the start and the parameters of these paths, and compute the model's constants."""
        self.first, self.path, values = first, path, self.job.values
        self.row = path - self.job.share.first  # in the arrays that have one for each path
        self.read_rows(self.swept, values.swept, lift(0, WORD), values.swept_stride)
        self.team.wait()
        self.dynamics = self.dynamics_of(None)
        self.trace = trace = ArrayTrace(self.dynamics, self.loops)
        self._offsets = {slot: next(self._plan) for slot in trace.named}
        self._tables = {id(program): next(self._plan) for program in trace.programs}
        self.current.set(0)
        self.read_rows(self.views(trace.state), values.start, lift(0, WORD), values.start_stride)
        self.team.wait()
        self.run(trace.constants, lift(0.0), lift(0.0))

    def dynamics_of(self, lane: Lanes | None) -> ArrayDynamics:
        """Return the model's functions for all the paths of the vector, or for one."""
        given: list[Any] = []
        for x in self.parameters:
            own = x if lane is None or isinstance(x, Place) else x.of_lane(lane)
            given.append(own[()] if isinstance(own, DenseView) and not own.sizes else own)
        return self.model.dynamics(given, self.job.data.numbers, self.loops)

    def view(self, extent: Extent, offset: Lanes) -> DenseView:
        """Return the array that begins at this entry of the arena."""
        copies, loops = {extent.lanes: offset * self.paths}, self.loops
        return DenseView(
            self.job.arena, extent.sizes, copies, loops.padding, self.paths, loops.of_paths
        )

    def views(self, slots: Sequence[ArraySlot], shift: Lanes | int = 0) -> list[DenseView]:
        """Return the state or other lasting arrays, or with a `shift` their adjoints."""
        return [self.view(x.extent, self.located(self._offsets[x]) + shift) for x in slots]

    def located(self, offset: Lanes) -> Lanes:
        """Return where an array lies now, since the two copies of the state take turns."""
        copy, current = self.header.copy, self.current.get()
        return offset + select(offset < copy, current, select(offset < 2 * copy, -current, 0))

    def take_turn(self) -> None:
        """Make the copy of the state that a step has written the current one."""
        self.current.set(self.header.copy - self.current.get())

    def run(self, program: LoopProgram, t: Lanes, h: Lanes, backwards: bool = False) -> None:
        """Make the program's calls, in the step from t. Backwards, it passes their adjoints on."""
        if not program.calls:
            return
        numbers = constant_table([x for call in program.calls for x in call.numbers])
        with repeat(len(program.calls)) as count:
            k = len(program.calls) - 1 - count if backwards else count
            row = words_from(self.job.plan, self._tables[id(program)] + k * program.row_length)
            chosen, *offsets = (next(row) for _ in range(program.row_length))
            at, share, keep = numbers.row(StageNumbers, k)
            stage = LoopStage(t + at * h, h, t + 0.5 * h, share, keep, t)
            for number, call in enumerate(program.loops):
                with when(chosen.equals(number)):
                    slots = zip((*call.arguments, *call.results), offsets, strict=False)
                    located = [(slot.extent, self.located(offset)) for slot, offset in slots]
                    (self._reverse if backwards else self._call)(call, stage, located)
            self.team.wait()

    def _call(self, call: LoopCall, stage: LoopStage, arrays: list[tuple[Extent, Lanes]]) -> None:
        """Write one loop, given its arguments and then its results."""
        loop, views, count = call.loop, [self.view(*x) for x in arrays], len(call.arguments)
        if not loop.results:  # a call of the delay lines, which has loops of its own
            loop.body(self.lines, stage, *views)
            return
        arguments = [view if view.sizes else view[()] for view in views[:count]]
        if loop.linked:
            self.sweeps.set(self.sweeps.get() + 1)
            self.loops.is_returning = (self.sweeps.get() & 1).equals(0)
        with self.loops.sweep(loop.extent, loop.width, loop.linked) as places:
            values = loop.body(*places, stage, *arguments)
            for result, value in zip(views[count:], values, strict=True):
                result.store(places, value)

    def _reverse(
        self, call: LoopCall, stage: LoopStage, arrays: list[tuple[Extent, Lanes]]
    ) -> None:
        """Write the adjoint of one loop, if any derivative passes through it."""
        loop, count = call.loop, len(call.arguments)
        if not loop.adjoint:
            return
        views = [self.view(*each) for each in arrays[:count]]
        adjoints = [self.view(extent, offset + self.header.length) for extent, offset in arrays]
        arguments = [view if view.sizes else view[()] for view in views]
        with self.loops.sweep(loop.extent) as places:
            seeds = [adjoint[places] for adjoint in adjoints[count:]]
            loop.adjoint[0](*places, stage, *arguments, seeds, adjoints[:count])

    @contextmanager
    def flat_entries(self, view: DenseView, width: int = 1) -> Iterator[tuple[list[Place], Place]]:
        """Loop over this thread's entries, with their indices and their numbers by rows."""
        with self.loops.sweep(view.extent, width) as places:
            yield places, number_by_rows(places, view.sizes)

    def read_rows(
        self, views: Sequence[DenseView], rows: Memory, first: Lanes, stride: Lanes
    ) -> None:
        """Fill arrays from rows that hold them side by side. The paths' rows are `stride` apart."""
        for view in views:
            with self.flat_entries(view) as (places, number):
                view.store(places, rows[first + number.at(0) + self.row * stride])
            first = first + entry_count(view)

    def write_rows(
        self, views: Sequence[DenseView], rows: Memory, first: Lanes, stride: Lanes
    ) -> None:
        """Write arrays side by side into the row of each path that the vector holds."""
        left = self.job.share.last - self.first
        for view in views:
            with (
                self.flat_entries(view) as (places, number),
                repeat(select(left < self.paths, left, self.paths)) as lane,
            ):
                place = first + number.at(0) + (self.first - self.job.share.first + lane) * stride
                rows[place] = view.of_lane(lane)[places]
            first = first + entry_count(view)

    def fail(self, fault: int, t: Lanes, lane: Lanes, place: Real) -> None:
        """Report a fault unless there is one already, and stop every thread."""
        report = self.job.report
        with when(report[ARRAY_FAULT].equals(0.0) & self.team.goes_on()):
            report[ARRAY_FAULT], report[ARRAY_FAULT_TIME], report[ARRAY_FAULT_PLACE] = (
                fault,
                t,
                place,
            )
            report[ARRAY_FAULT_PATH] = to_float(lane_of(self.path, lane))
        self.job.share.stop.post(0, 1)


def number_by_rows(places: Sequence[Place], sizes: Sequence[Any]) -> Place:
    """Return an entry's number in an array that is flattened by rows."""
    number = places[0] if places else as_place(0)
    for place, size in zip(places[1:], sizes[1:], strict=True):
        number = number * size + place
    return number


def entry_count(view: DenseView) -> Lanes:
    """Return how many entries an array has."""
    count = lift(1, WORD)
    for size in view.sizes:
        count = count * size
    return count


def total_entries(views: Sequence[DenseView]) -> Lanes:
    """Return how many numbers these arrays hold for one path."""
    return sum(map(entry_count, views), lift(0, WORD))
