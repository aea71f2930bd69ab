"""The kernels of a generated module. Each takes a vector of paths through every step."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from ..data.arguments import NOTHING
from ..ir.control import Variable, repeat, repeat_while, when
from ..ir.lanes import Lanes, count_lanes, lane_numbers, lift, select, to_float, to_word
from ..ir.memory import Memory, Rows, rows_of
from ..math.elementary import sqrt
from ..random.noise import NoiseStream, three_point_near
from ..random.short_normals import ShortNoiseStream
from ..solver.description import Dynamics, Model, StepResult
from ..solver.grid import Save, Timeline
from ..solver.monitor import EXTRA_STEPS, SEARCH_STEPS, FailureMonitor, probes_begin
from ..solver.time_loop import march, with_ladder
from ..targets.backend import FLOAT, UNIFORM, WORD, Shape, varying

NORMAL, NORMAL32, THREE_POINT, GIVEN = range(4)


class PathRange(NamedTuple):
    """The paths of one call of a kernel."""

    first: Any
    last: Any
    stop: Any  # another thread may set its one entry


class NoiseSource(NamedTuple):
    kind: Any  # NORMAL, NORMAL32, THREE_POINT or GIVEN
    seed: Any = 0
    dW: Any = NOTHING
    eta: Any = NOTHING  # shaped as `integrate` takes it
    first_step: Any = 0  # of the seed's noise
    merged: Any = 1  # steps of that noise in each step, so that a coarse grid follows a fine one


class Inputs(NamedTuple):
    x0: Any
    x0_stride: Any  # 0 if the paths share it
    packed: Any
    sweep: Any


class Sweep(NamedTuple):
    """Where a parameter's values lie."""

    offset: Any
    stride: Any


class Output(NamedTuple):
    saves: Any
    times: Any  # how many each path has
    values: Any  # (path, time, coordinate)


class Tolerance(NamedTuple):
    relative: Any = 0.0
    absolute: Any = NOTHING  # for each coordinate
    least_parts: Any = 1  # of each step
    shortening: Any = 1.0  # of the parts whose length a rate or an edge decides


class PathJob(NamedTuple):
    share: PathRange
    source: NoiseSource
    timeline: Timeline
    inputs: Inputs
    output: Output
    report: Any
    tolerance: Tolerance


class NoiseJob(NamedTuple):
    share: PathRange
    source: NoiseSource  # whose arrays are filled
    steps: Any
    h: Any


def store_by_path(rows: Rows, out: Memory, offset: Lanes, stride: Lanes, present: Lanes) -> None:
    with repeat(present) as lane, repeat(rows.count) as i:
        out[offset + lane * stride + i] = rows.memory[i * rows.width + lane]


def _stream_for(model: Model, shape: Shape, short: bool) -> NoiseStream:
    """Short normals have kernels of their own, so that others pay nothing for them."""
    return (ShortNoiseStream if short else NoiseStream)(model.noise.draws, shape)


class _PathHooks:
    """The course of `simulate` and `integrate`."""

    stride, probes, event_stepper, substepper = 1.0, True, None, None

    def __init__(
        self, job: PathJob, monitor: FailureMonitor, first: Lanes, alternate: bool, short: bool
    ) -> None:
        self.job, self.monitor, self.first, self.alternate = job, monitor, first, alternate
        self.noise, self.present = monitor.model.noise, count_lanes(monitor.alive.get())
        self.stream, self.saved = _stream_for(monitor.model, monitor.path.shape, short), Variable(0)

    def _next_save(self) -> Any:
        return self.job.output.saves.row(Save, self.saved.get())

    def begin_events(self, dynamics: Dynamics, carried: Rows) -> None:
        job, monitor, model = self.job, self.monitor, self.monitor.model
        seed = Variable(model.events.seed(job.source.seed, monitor.path, job.source.first_step))
        if model.has_random_jumps:
            with when(job.source.kind.equals(GIVEN)):
                seed.set(
                    job.source.eta[(monitor.path * job.timeline.steps + 1) * model.eta_size - 1]
                )
        given = {"seed": seed.get(), "packed": job.inputs.packed, "goes_on": self.goes_on}
        self.event_stepper = model.events.begin(
            dynamics, monitor, carried, job.timeline.span(), **given
        )

    def goes_on(self) -> Lanes:
        return self.job.share.stop.poll(0).equals(0)

    def prepare(self, k: Lanes, t: Lanes, h: Lanes) -> None:
        source, stream, d = self.job.source, self.stream, self.noise.drivers
        self.drawn = source.first_step + (k + 1) * source.merged - 1
        is_due = stream.is_due(self.drawn, source.first_step) | (source.merged > 1)
        with when(~source.kind.equals(GIVEN) & is_due):
            self._draw()
        with when(source.kind.equals(GIVEN)):
            row = self.monitor.path * self.job.timeline.steps + k
            with repeat(d) as j:
                stream.give(k, j, source.dW[row * d + j])
                if self.noise.paired:
                    stream.give(k, j + d, source.eta[row * self.monitor.model.eta_size + j])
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

    def noises(self, k: Lanes, h: Lanes) -> Iterator[tuple[Sequence[Lanes], Any]]:
        draws = [self.stream.standard(self.drawn, j) for j in range(self.noise.draws)]
        dW, pairs = self.noise.scaled(draws, h, self.job.source.kind.equals(GIVEN))
        if self.alternate:  # every lane has the same order, so the other is never computed
            for half in (0, 1):
                with when(((k + self.job.source.first_step) & 1).equals(half)):
                    yield dW, half == 0
        else:
            yield dW, pairs if self.noise.paired else self.stream.forward(self.drawn)

    def settled(self, k: Lanes, advanced: StepResult) -> tuple[StepResult, Lanes]:
        return advanced, self._next_save().taken.equals(k + 1)

    def keep(self, taken: Lanes, midstep: Lanes) -> None:
        output, state = self.job.output, self.monitor.out
        with repeat_while(lambda: self._next_save().taken.equals(taken)):
            offset = (self.first * output.times + self._next_save().slot) * state.count
            store_by_path(state, output.values, offset, output.times * state.count, self.present)
            self.saved.set(self.saved.get() + 1)


def walk(
    model: Model, adaptive: Any, width: int, swept: bool, alternate: bool, short: bool, job: PathJob
) -> None:
    """The kernel of `simulate` and `integrate`. With a `adaptive` the steps adapt."""
    share, inputs, scalars = job.share, job.inputs, range(len(model.defaults))
    shape = varying(width)
    if not swept:
        dynamics = model.dynamics([inputs.packed[k] for k in scalars], inputs.packed)
    with repeat((share.last - share.first + (width - 1)) / width) as vector:
        first = share.first + vector * width
        present = first + lane_numbers(shape) < share.last
        path = select(present, first + lane_numbers(shape), first)
        if swept:
            sweeps = (inputs.sweep.row(Sweep, k) for k in scalars)
            values = [inputs.sweep[to_word(s.offset) + path * to_word(s.stride)] for s in sweeps]
            dynamics = model.dynamics(values, inputs.packed)
        monitor = FailureMonitor(model, job.report, path, present)
        with repeat(len(model.state)) as i:
            monitor.out[i] = inputs.x0[path * inputs.x0_stride + i]
        carried = rows_of(dynamics.start(monitor.out.read()), shape)
        hooks = _PathHooks(job, monitor, first, alternate, short)
        if model.events:
            hooks.begin_events(dynamics, carried)
        if adaptive:
            hooks.probes, hooks.substepper = (
                False,
                adaptive(dynamics, monitor, carried, job.tolerance, hooks),
            )
        else:
            shortening = job.tolerance.shortening
            hooks.substepper = with_ladder(
                dynamics, monitor, carried, hooks.event_stepper, shortening=shortening
            )
        march(dynamics, job.timeline, hooks, carried, monitor)
        if hooks.substepper:
            job.report[EXTRA_STEPS] = job.report[EXTRA_STEPS] + to_float(hooks.substepper.cost())
        if hooks.event_stepper:
            searched = to_float(hooks.event_stepper.applier.searched.get())
            job.report[SEARCH_STEPS] = job.report[SEARCH_STEPS] + searched


def record_noise(model: Model, width: int, short: bool, job: NoiseJob) -> None:
    """The kernel of `noise`."""
    (share, source, steps, h), noise, shape = job, model.noise, varying(width)
    with repeat((share.last - share.first + (width - 1)) / width) as vector:
        first = share.first + vector * width
        path = first + lane_numbers(shape)
        present, stream = count_lanes(path < share.last), _stream_for(model, shape, short)
        with repeat(select(share.stop.poll(0).equals(0), steps, 0)) as step:
            k = source.first_step + step
            stream.draw_to(k, source.seed, path, source.kind.equals(THREE_POINT), source.first_step)
            dW, pairs = noise.scaled([stream.standard(k, j) for j in range(noise.draws)], h)
            eta = pairs if noise.paired else [select(stream.forward(k), 1.0, -1.0)]
            if model.has_random_jumps:
                seed = model.events.seed(source.seed, path, k)
                eta = [*pairs, seed] if noise.paired else [eta[0] * seed]
            for values, out in ((dW, source.dW), (eta, source.eta)):
                rows, size = rows_of(values, shape), len(values)
                store_by_path(rows, out, (first * steps + step) * size, steps * size, present)


def single_step(model: Model, *arguments: Any) -> Lanes:
    """The body of `step`: one path, in place. It gives whether the new state is valid."""
    x, t, h, dW, eta, packed = arguments
    if any(array.kind != FLOAT for array in arguments if isinstance(array, Memory)):
        raise TypeError("step takes arrays of float64")
    dynamics = model.dynamics([packed[k] for k in range(len(model.defaults))], packed)
    second = [eta[j] for j in range(model.noise.drivers)] if model.noise.paired else eta > 0.0
    carried = dynamics.start([x[i] for i in range(len(model.state))])
    increments = [dW[j] for j in range(model.noise.drivers)]
    if model.events or model.ladder:
        report = Rows(probes_begin(model), UNIFORM)
        with repeat(report.count) as place:
            report[place] = 0.0
        monitor = FailureMonitor(model, report.memory, lift(0, WORD), lift(True))
        seed = eta[model.eta_size - 1] if model.noise.paired else eta
        span, given = (t, t + h), {"seed": seed, "packed": packed}
        state = rows_of(carried)
        event_stepper = model.events and model.events.begin(dynamics, monitor, state, span, **given)
        advanced = with_ladder(dynamics, monitor, state, event_stepper).step(
            dynamics.stepper(h), t, h, increments, second
        )
        advanced = advanced._replace(valid=monitor.alive.get() & advanced.valid)
    else:
        advanced = dynamics.stepper(h)(rows_of(carried).read(), t, increments, second)
    for i, value in enumerate(dynamics.finish(rows_of(advanced.carried).read())):
        x[i] = value
    return lift(advanced.valid)
