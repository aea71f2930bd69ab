"""The kernels of a generated module. Each takes a vector of paths through every step."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from ..data.arguments import NOTHING
from ..ir.control import Variable, repeat, repeat_while, shared_out, when
from ..ir.lanes import (
    Lanes,
    Real,
    any_lane,
    count_lanes,
    lane_numbers,
    lift,
    rounded,
    select,
    select_each,
    to_float,
    to_word,
)
from ..ir.memory import (
    FlatArray,
    Memory,
    OutputArray,
    ReportArray,
    Rows,
    Scalar,
    StopArray,
    rows_of,
)
from ..math.elementary import sqrt
from ..random.noise import NoiseStream, three_point_near
from ..random.short_normals import ShortNoiseStream
from ..solver.adaptive import AdaptiveStepper, Tolerance
from ..solver.description import Model, ModelEvents, PathVector
from ..solver.dynamics import Eta, StepResult
from ..solver.grid import Save, Timeline
from ..solver.monitor import EXTRA_STEPS, SEARCH_STEPS
from ..solver.steppers import EventInputs, EventSubstepper, Substepper
from ..solver.time_loop import always, fixed_substepper, march
from ..targets.backend import FLOAT, UNIFORM, WORD, Shape, backend, varying

NORMAL, NORMAL32, THREE_POINT, GIVEN = range(4)


def rows_between(flat: np.ndarray, first: int, last: int, paths: int) -> np.ndarray:
    """Return the part of an array, with a row for each of so many paths, that belongs to these."""
    size = len(flat) // paths
    return flat[first * size : last * size]


class PathRange(NamedTuple):
    """The paths of one call of a kernel. Any array with a row for each begins with the first's."""

    first: Scalar
    last: Scalar
    stop: StopArray  # another thread may set its one entry


class NoiseSource(NamedTuple):
    """Where a run's noise comes from: a seed, or the caller's arrays."""

    kind: Scalar  # NORMAL, NORMAL32, THREE_POINT or GIVEN
    seed: Scalar = 0
    dW: OutputArray = NOTHING
    eta: OutputArray = NOTHING  # shaped as `integrate` takes it
    first_step: Scalar = 0  # of the seed's noise
    merged: Scalar = 1  # steps of that noise in each step, so that a coarse grid follows a fine one

    def between(self, first: int, last: int, paths: int) -> NoiseSource:
        """Return the source of these among so many paths."""
        dW, eta = (rows_between(x, first, last, paths) for x in (self.dW, self.eta))
        return self._replace(dW=dW, eta=eta) if dW.size or eta.size else self


class Inputs(NamedTuple):
    """The starting values and the parameters."""

    x0: FlatArray
    x0_stride: Scalar  # 0 if the paths share it
    packed: FlatArray
    sweep: FlatArray


class Sweep(NamedTuple):
    """Where a parameter's values lie, from that of path 0 on."""

    offset: Scalar
    stride: Scalar


class Output(NamedTuple):
    """When states are saved, and where."""

    saves: FlatArray
    times: Scalar  # how many each path has
    values: OutputArray  # (path, time, coordinate)


class PathJob(NamedTuple):
    """The argument of the kernel `walk`."""

    share: PathRange
    source: NoiseSource
    timeline: Timeline
    inputs: Inputs
    output: Output
    report: ReportArray
    tolerance: Tolerance

    @property
    def paths(self) -> int:
        return int(self.share.last - self.share.first)


class NoiseJob(NamedTuple):
    """The argument of the kernel `record_noise`."""

    share: PathRange
    source: NoiseSource  # whose arrays are filled
    steps: Scalar
    h: Scalar

    @property
    def paths(self) -> int:
        return int(self.share.last - self.share.first)


@contextmanager
def vectors_of(paths: PathRange, width: int) -> Iterator[Lanes]:
    """Loop over vectors of so many paths, with the number of each one's first path."""
    with shared_out((paths.last - paths.first + (width - 1)) / width) as vector:
        yield paths.first + vector * width


def store_by_path(
    rows: Rows, out: Memory, offset: Lanes, stride: Lanes, present: Lanes, skipped: int = 0
) -> None:
    """Write the rows after the `skipped` to `out`, a `stride` apart for each `present` path."""
    with repeat(present) as lane, repeat(rows.count - skipped) as i:
        out[offset + lane * stride + i] = rows.memory[(i + skipped) * rows.width + lane]


def _stream_for(model: Model, shape: Shape, short: bool) -> NoiseStream:
    """Return the model's noise stream.

    Short normals have kernels of their own, so that others pay nothing for them.
    """
    return (ShortNoiseStream if short else NoiseStream)(model.noise.draws, shape)


class _PathHooks:
    """The `StepHooks` of `simulate` and `integrate`."""

    stride, probes = 1.0, True
    substepper: Substepper | None = None

    def __init__(
        self, job: PathJob, vector: PathVector, first: Lanes, alternate: bool, short: bool
    ) -> None:
        self.job, self.vector, self.alternate = job, vector, alternate
        self.first_row, self.row = first - job.share.first, vector.monitor.path - job.share.first
        self.model, self.monitor, self.noise = vector.model, vector.monitor, vector.model.noise
        self.present = count_lanes(self.monitor.alive.get())
        self.stream = _stream_for(self.model, self.monitor.path.shape, short)
        self.saved, self.unpolled = Variable(0), Variable(0)
        self.next_due = Variable(self._next_save().taken)
        self.have_stopped = Variable(False) if vector.dynamics.running else None

    def _next_save(self) -> Save:
        return self.job.output.saves.row(Save, self.saved.get())

    def begin_events(self, events: ModelEvents) -> EventSubstepper:
        """Return the event stepper. Its seed is drawn, or else read from the first step's eta."""
        job, path, model = self.job, self.monitor.path, self.model
        seed = Variable(events.seed(job.source.seed, path, job.source.first_step))
        if model.has_random_jumps:
            with when(job.source.kind.equals(GIVEN)):
                seed.set(job.source.eta[(self.row * job.timeline.steps + 1) * model.eta_size - 1])
        inputs = EventInputs(seed.get(), job.timeline.span(), job.inputs.packed, self.goes_on)
        return events.begin(self.vector, inputs)

    def goes_on(self) -> Lanes:
        return self._is_wanted() & (~self.have_stopped.get() if self.have_stopped else True)

    def _is_wanted(self) -> Lanes:
        """Whether no other thread has asked to stop."""
        stop, apart = self.job.share.stop, backend().target.polls_apart
        if apart == 1:
            return stop.poll(0).equals(0)
        with when(self.unpolled.get() <= 0, likely=False):
            self.unpolled.set(select(stop.poll(0).equals(0), lift(apart, WORD), 0))
        self.unpolled.set(self.unpolled.get() - 1)
        return self.unpolled.get() >= 0

    def begin_segment(self, h: Lanes) -> None:
        self.scales = self.noise.scales(h, self.job.source.kind.equals(GIVEN))

    def prepare(self, k: Lanes, t: Lanes, h: Lanes) -> None:
        source, stream, d = self.job.source, self.stream, self.noise.drivers
        if self.vector.dynamics.running:
            self.running = self.vector.set_stopped_aside()
        self.drawn = source.first_step + (k + 1) * source.merged - 1
        is_due = stream.is_due(self.drawn, source.first_step) | (source.merged > 1)
        with when(~source.kind.equals(GIVEN) & is_due):
            self._draw()
        with when(source.kind.equals(GIVEN)):
            row = self.row * self.job.timeline.steps + k
            with repeat(d) as j:
                stream.give(k, j, source.dW[row * d + j])
                if self.noise.paired:
                    stream.give(k, j + d, source.eta[row * self.model.eta_size + j])
            if self.noise.signs:
                stream.give_sign(k, source.eta[row])

    def _draw(self) -> None:
        """Leave this step's noise in the stream, as that of the last step that it merges."""
        source, stream, draws = self.job.source, self.stream, self.noise.draws
        is_lattice, merges = source.kind.equals(THREE_POINT), source.merged > 1
        sums = Rows(draws, self.monitor.path.shape)
        with repeat(source.merged) as i:
            k = self.drawn + (i + 1 - source.merged)
            stream.draw_to(
                k, source.seed, self.monitor.path, is_lattice & ~merges, source.first_step
            )
            with when(merges, likely=False), repeat(draws) as j:
                sums[j] = select(i > 0, sums[j], 0.0) + stream.standard(k, j)
        with when(merges, likely=False), repeat(draws) as j:
            z = sums[j] * (1.0 / sqrt(to_float(source.merged)))
            stream.give(self.drawn, j, select(is_lattice, three_point_near(z), z))

    def noises(self, k: Lanes, h: Lanes) -> Iterator[tuple[Sequence[Lanes], Eta]]:
        draws = [self.stream.standard(self.drawn, j) for j in range(self.noise.draws)]
        dW, pairs = self.noise.scaled(draws, self.scales)
        if self.alternate:  # every lane has the same order, so the other is never computed
            for half in (0, 1):
                with when(((k + self.job.source.first_step) & 1).equals(half)):
                    yield dW, half == 0
        else:
            yield dW, pairs if self.noise.paired else self.stream.forward(self.drawn)

    def settled(self, k: Lanes, advanced: StepResult) -> tuple[StepResult, Lanes]:
        if self.have_stopped:
            held = select_each(self.running, advanced.carried, self.vector.carried.read())
            self.have_stopped.set(~any_lane(self.vector.running(held)))
            advanced = advanced._replace(carried=held)
        return advanced, self._is_due(k + 1)

    def _is_due(self, taken: Lanes) -> Lanes:
        """Whether the next save is due. Once all the payoffs are settled, any that is left is."""
        due = self.next_due.get()
        return due.equals(taken) | (
            self.have_stopped.get() & (due > 0) if self.have_stopped else False
        )

    def keep(self, taken: Lanes, midstep: Lanes) -> None:
        """Save the state if it is due, or the payoffs if the model has any."""
        output, results = self.job.output, self.monitor.out
        size = self.model.payoffs or results.count
        with repeat_while(lambda: self._is_due(taken)):
            offset = (self.first_row * output.times + self._next_save().slot) * size
            stride, skipped = output.times * size, results.count - size
            store_by_path(results, output.values, offset, stride, self.present, skipped)
            self.saved.set(self.saved.get() + 1)
            self.next_due.set(self._next_save().taken)


def walk(
    model: Model,
    width: int,
    adaptive: type[AdaptiveStepper] | None,
    swept: bool,
    alternate: bool,
    short: bool,
    plain: bool,
    job: PathJob,
) -> None:
    """Write the kernel of `simulate` and `integrate`. With `adaptive`, the steps adapt.

    A `plain` one only takes a seed's normal increments, one for each step.
    """
    if plain:
        job = job._replace(
            source=job.source._replace(kind=lift(NORMAL, WORD), merged=lift(1, WORD))
        )
    share, inputs, scalars = job.share, job.inputs, range(len(model.defaults))
    shape = varying(width)
    if not swept:
        dynamics = model.dynamics([inputs.packed[k] for k in scalars], inputs.packed)
    with vectors_of(share, width) as first:
        present = first + lane_numbers(shape) < share.last
        path = select(present, first + lane_numbers(shape), first)
        if swept:
            sweeps = (inputs.sweep.row(Sweep, k) for k in scalars)
            values = [inputs.sweep[to_word(s.offset) + path * to_word(s.stride)] for s in sweeps]
            dynamics = model.dynamics(values, inputs.packed)
        monitor = model.monitor(job.report, path, present)
        with repeat(len(model.state)) as i:
            monitor.out[i] = inputs.x0[(path - share.first) * inputs.x0_stride + i]
        carried = rows_of(dynamics.start(monitor.out.read()[: len(model.state)]), shape)
        vector = PathVector(model, dynamics, monitor, carried)
        hooks = _PathHooks(job, vector, first, alternate, short)
        events = hooks.begin_events(model.events) if model.events else None
        if adaptive:
            hooks.probes = False
            hooks.substepper = adaptive(vector, job.timeline, job.tolerance, events, hooks.goes_on)
        else:
            hooks.substepper = fixed_substepper(vector, events, shortening=job.tolerance.shortening)
        march(vector, job.timeline, hooks)
        if hooks.substepper:
            job.report[EXTRA_STEPS] = job.report[EXTRA_STEPS] + to_float(hooks.substepper.cost())
        if events:
            searched = to_float(events.search_cost())
            job.report[SEARCH_STEPS] = job.report[SEARCH_STEPS] + searched


def record_noise(model: Model, width: int, short: bool, job: NoiseJob) -> None:
    """Write the kernel of `noise`."""
    (share, source, steps, h), noise, shape = job, model.noise, varying(width)
    with vectors_of(share, width) as first:
        path = first + lane_numbers(shape)
        present, stream = count_lanes(path < share.last), _stream_for(model, shape, short)
        with repeat(select(share.stop.poll(0).equals(0), steps, 0)) as step:
            k = source.first_step + step
            stream.draw_to(k, source.seed, path, source.kind.equals(THREE_POINT), source.first_step)
            draws = [stream.standard(k, j) for j in range(noise.draws)]
            dW, pairs = noise.scaled(draws, noise.scales(h))
            eta = pairs if noise.paired else [select(stream.forward(k), 1.0, -1.0)]
            if model.events and model.has_random_jumps:
                seed = model.events.seed(source.seed, path, k)
                eta = [*pairs, seed] if noise.paired else [eta[0] * seed]
            for values, out in ((dW, source.dW), (eta, source.eta)):
                rows, size = rows_of(values, shape), len(values)
                offset = ((first - share.first) * steps + step) * size
                store_by_path(rows, out, offset, steps * size, present)


def _as_stored(values: Sequence[Real]) -> list[Lanes]:
    """Return the numbers as a kernel with a loop holds them between steps."""
    return [rounded(lift(x)) for x in values]


def single_step(
    model: Model, x: Memory, t: Lanes, h: Lanes, dW: Memory, eta: Memory | Lanes, packed: Memory
) -> Lanes:
    """Write the kernel of `step`, which moves one path in place and gives whether it is valid.

    It has no vector of paths, so all its numbers are uniform.
    """
    if any(array.kind != FLOAT for array in (x, dW, eta, packed)):
        raise TypeError("step takes arrays of float64")
    dynamics = model.dynamics([packed[k] for k in range(len(model.defaults))], packed)
    second: Eta = (
        [eta[j] for j in range(model.noise.drivers)] if isinstance(eta, Memory) else eta > 0.0
    )
    carried = dynamics.start([x[i] for i in range(len(model.state))])
    increments = [dW[j] for j in range(model.noise.drivers)]
    if model.events or model.ladder:
        report = Rows(model.probes_begin, UNIFORM)
        with repeat(report.count) as place:
            report[place] = 0.0
        monitor = model.monitor(report.memory, lift(0, WORD), lift(True))
        seed = eta[model.eta_size - 1] if isinstance(eta, Memory) else eta
        inputs = EventInputs(seed, (t, t + h), packed, always)
        vector = PathVector(model, dynamics, monitor, rows_of(carried))
        events = model.events.begin(vector, inputs) if model.events else None
        substepper = fixed_substepper(vector, events)
        assert substepper is not None
        advanced = substepper.step(dynamics.stepper(h), t, h, increments, second)
        advanced = advanced._replace(valid=monitor.alive.get() & advanced.valid)
    else:
        advanced = dynamics.stepper(h)(_as_stored(carried), t, increments, second)
    for i, value in enumerate(dynamics.finish(_as_stored(advanced.carried))):
        x[i] = value
    return lift(advanced.valid)
