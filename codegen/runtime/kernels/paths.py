"""The kernels of a generated module. Each takes a vector of paths through every step."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from ..data.arguments import NOTHING
from ..ir.control import Memory, Rows, Variable, repeat, repeat_while, rows_of, when
from ..ir.lanes import (
    FLOAT,
    WORD,
    Lanes,
    count_lanes,
    lane_numbers,
    lift,
    select,
    to_float,
    to_word,
)
from ..math.elementary import sqrt
from ..random.noise import NoiseStream, three_point_near
from ..random.short_normals import ShortNoiseStream
from ..solver.description import Advanced, Dynamics, Model
from ..solver.grid import Save, Timeline
from ..solver.monitor import EXTRA_STEPS, SEARCH_STEPS, Watch, probes_begin
from ..solver.time_loop import march, with_ladder

NORMAL, NORMAL32, THREE_POINT, GIVEN = range(4)


class Share(NamedTuple):
    """The paths of one call of a kernel."""

    first: Any
    last: Any
    stop: Any  # another thread may set its one entry


class Source(NamedTuple):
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
    share: Share
    source: Source
    timeline: Timeline
    inputs: Inputs
    output: Output
    report: Any
    tolerance: Tolerance


class NoiseJob(NamedTuple):
    share: Share
    source: Source  # whose arrays are filled
    steps: Any
    h: Any


def store_by_path(rows: Rows, out: Memory, offset: Lanes, stride: Lanes, present: Lanes) -> None:
    with repeat(present) as lane, repeat(rows.count) as i:
        out[offset + lane * stride + i] = rows.memory[i * rows.width + lane]


def _stream_for(model: Model, width: int, short: bool) -> NoiseStream:
    """Short normals have kernels of their own, so that others pay nothing for them."""
    return (ShortNoiseStream if short else NoiseStream)(model.noise.draws, width)


class _Saving:
    """The course of `simulate` and `integrate`."""

    stride, probes, happening, mover = 1.0, True, None, None

    def __init__(
        self, job: PathJob, watch: Watch, first: Lanes, alternate: bool, short: bool
    ) -> None:
        self.job, self.watch, self.first, self.alternate = job, watch, first, alternate
        self.noise, self.present = watch.model.noise, count_lanes(watch.alive.get())
        self.stream, self.saved = _stream_for(watch.model, watch.path.width, short), Variable(0)

    def _next_save(self) -> Any:
        return self.job.output.saves.row(Save, self.saved.get())

    def begin_events(self, dynamics: Dynamics, carried: Rows) -> None:
        job, watch, model = self.job, self.watch, self.watch.model
        seed = Variable(model.events.seed(job.source.seed, watch.path, job.source.first_step))
        if model.has_random_jumps:
            with when(job.source.kind.equals(GIVEN)):
                seed.set(job.source.eta[(watch.path * job.timeline.steps + 1) * model.eta_size - 1])
        outset = {"seed": seed.get(), "packed": job.inputs.packed, "goes_on": self.goes_on}
        self.happening = model.events.begin(dynamics, watch, carried, job.timeline.span(), **outset)

    def goes_on(self) -> Lanes:
        return self.job.share.stop.poll(0).equals(0)

    def prepare(self, k: Lanes, t: Lanes, h: Lanes) -> None:
        source, stream, d = self.job.source, self.stream, self.noise.drivers
        self.drawn = source.first_step + (k + 1) * source.merged - 1
        is_due = stream.is_due(self.drawn, source.first_step) | (source.merged > 1)
        with when(~source.kind.equals(GIVEN) & is_due):
            self._draw()
        with when(source.kind.equals(GIVEN)):
            row = self.watch.path * self.job.timeline.steps + k
            with repeat(d) as j:
                stream.give(k, j, source.dW[row * d + j])
                if self.noise.paired:
                    stream.give(k, j + d, source.eta[row * self.watch.model.eta_size + j])
            if self.noise.signs:
                stream.give_sign(k, source.eta[row])

    def _draw(self) -> None:
        """Leave this step's noise in the stream, as that of the last step that it merges."""
        source, stream, draws = self.job.source, self.stream, self.noise.draws
        is_lattice, merges = source.kind.equals(THREE_POINT), source.merged > 1
        sums = Rows(draws, self.watch.path.width)
        with repeat(source.merged) as i:
            k = self.drawn + (i + 1 - source.merged)
            stream.reach(k, source.seed, self.watch.path, is_lattice & ~merges, source.first_step)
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

    def settled(self, k: Lanes, advanced: Advanced) -> tuple[Advanced, Lanes]:
        return advanced, self._next_save().taken.equals(k + 1)

    def keep(self, taken: Lanes, midstep: Lanes) -> None:
        output, state = self.job.output, self.watch.out
        with repeat_while(lambda: self._next_save().taken.equals(taken)):
            offset = (self.first * output.times + self._next_save().slot) * state.count
            store_by_path(state, output.values, offset, output.times * state.count, self.present)
            self.saved.set(self.saved.get() + 1)


def walk(
    model: Model, refiner: Any, width: int, swept: bool, alternate: bool, short: bool, job: PathJob
) -> None:
    """The kernel of `simulate` and `integrate`. With a `refiner` the steps adapt."""
    share, inputs, scalars = job.share, job.inputs, range(len(model.defaults))
    if not swept:
        dynamics = model.dynamics([inputs.packed[k] for k in scalars], inputs.packed)
    with repeat((share.last - share.first + (width - 1)) / width) as vector:
        first = share.first + vector * width
        present = first + lane_numbers(width) < share.last
        path = select(present, first + lane_numbers(width), first)
        if swept:
            sweeps = (inputs.sweep.row(Sweep, k) for k in scalars)
            values = [inputs.sweep[to_word(s.offset) + path * to_word(s.stride)] for s in sweeps]
            dynamics = model.dynamics(values, inputs.packed)
        watch = Watch(model, job.report, path, present)
        with repeat(len(model.state)) as i:
            watch.out[i] = inputs.x0[path * inputs.x0_stride + i]
        carried = rows_of(dynamics.start(watch.out.read()), width)
        course = _Saving(job, watch, first, alternate, short)
        if model.events:
            course.begin_events(dynamics, carried)
        if refiner:
            course.probes, course.mover = (
                False,
                refiner(dynamics, watch, carried, job.tolerance, course),
            )
        else:
            shortening = job.tolerance.shortening
            course.mover = with_ladder(
                dynamics, watch, carried, course.happening, shortening=shortening
            )
        march(dynamics, job.timeline, course, carried, watch)
        if course.mover:
            job.report[EXTRA_STEPS] = job.report[EXTRA_STEPS] + to_float(course.mover.cost())
        if course.happening:
            searched = to_float(course.happening.lander.searched.get())
            job.report[SEARCH_STEPS] = job.report[SEARCH_STEPS] + searched


def record_noise(model: Model, width: int, short: bool, job: NoiseJob) -> None:
    """The kernel of `noise`."""
    (share, source, steps, h), noise = job, model.noise
    with repeat((share.last - share.first + (width - 1)) / width) as vector:
        first = share.first + vector * width
        path = first + lane_numbers(width)
        present, stream = count_lanes(path < share.last), _stream_for(model, width, short)
        with repeat(select(share.stop.poll(0).equals(0), steps, 0)) as step:
            k = source.first_step + step
            stream.reach(k, source.seed, path, source.kind.equals(THREE_POINT), source.first_step)
            dW, pairs = noise.scaled([stream.standard(k, j) for j in range(noise.draws)], h)
            eta = pairs if noise.paired else [select(stream.forward(k), 1.0, -1.0)]
            if model.has_random_jumps:
                seed = model.events.seed(source.seed, path, k)
                eta = [*pairs, seed] if noise.paired else [eta[0] * seed]
            for values, out in ((dW, source.dW), (eta, source.eta)):
                rows, size = rows_of(values, width), len(values)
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
        report = Rows(probes_begin(model), 1)
        with repeat(report.count) as place:
            report[place] = 0.0
        watch = Watch(model, report.memory, lift(0, WORD), lift(True))
        seed = eta[model.eta_size - 1] if model.noise.paired else eta
        span, outset = (t, t + h), {"seed": seed, "packed": packed}
        state = rows_of(carried)
        happening = model.events and model.events.begin(dynamics, watch, state, span, **outset)
        advanced = with_ladder(dynamics, watch, state, happening).step(
            dynamics.stepper(h), t, h, increments, second
        )
        advanced = advanced._replace(valid=watch.alive.get() & advanced.valid)
    else:
        advanced = dynamics.stepper(h)(rows_of(carried).read(), t, increments, second)
    for i, value in enumerate(dynamics.finish(rows_of(advanced.carried).read())):
        x[i] = value
    return lift(advanced.valid)
