"""The kernel of the estimators: one Brownian path, drawn once, and several walks along it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

from ..data.arguments import NOTHING
from ..ir.control import Variable, repeat, repeat_while, shared_out, when
from ..ir.lanes import (
    Lanes,
    Real,
    any_lane,
    count_lanes,
    lane_numbers,
    lift,
    select,
    select_each,
    spread,
    to_float,
)
from ..ir.memory import CounterArray, FlatArray, OutputArray, ReportArray, Scalar, rows_of
from ..math.matrices import triangle_size
from ..random.jump_noise import JumpOverrides
from ..solver.description import Model, ModelEvents, PathVector
from ..solver.dynamics import Dynamics, Eta, StepResult
from ..solver.grid import Segment, Timeline
from ..solver.monitor import FailureMonitor
from ..solver.steppers import EventInputs, EventSubstepper
from ..solver.time_loop import always, fixed_substepper, march
from ..targets.backend import WORD, varying
from ..targets.target import WIDEST
from .adjoint import AdjointPass, Tape
from .brownian import BrownianPath, DrawJob, PathGenerator
from .dynkin import DynkinControls, DynkinJob
from .martingale import Polynomials, add_increment
from .strip import StripJob, StripLoop

_AHEAD = 32  # steps drawn at a time where paths can stop


class Walk(NamedTuple):
    """One way to step along the shared path."""

    model: int = 0
    stride: int = 1  # fine steps in each of its own
    swap: int = 0  # 1 swaps the increments of each pair of its steps, and 3 reverses each four
    flip: int = 0  # 1 negates eta


class WeakOrders(NamedTuple):
    """What a module says of a scheme on its payoffs."""

    assured: float
    near_edge: float  # assured if some path took a boundary law
    best: float  # that may be observed
    exact: bool  # one step between dates has no bias


class Readings(NamedTuple):
    """How many readings of each kind a trace holds.

    Covariances, whether the path still runs and the Jacobian follow them.
    """

    values: int  # the state, then the functions of the path
    barriers: int  # each one's chance of holding so far
    gaussian: tuple[tuple[int, bool], ...] = ()  # values that are centres: (which, is lognormal)

    @property
    def covariances(self) -> int:
        """The number of covariances of the Gaussian values, which go by rows up to the diagonal."""
        return triangle_size(len(self.gaussian))


class Trace(NamedTuple):
    """Where the first walk records its paths."""

    nodes: FlatArray  # at which it does, in order, and then -1
    values: OutputArray  # (node, reading, replicate, path)


class Reports(NamedTuple):
    """A report for each model."""

    first: ReportArray
    second: ReportArray = NOTHING


class SampleJob(NamedTuple):
    """The argument of the kernel `walk_all`."""

    draw: DrawJob
    walks: FlatArray  # rows of `Walk`
    walk_count: Scalar
    timeline: Timeline  # as the one that is drawn, unless a bump has moved the horizon or a date
    stretches: FlatArray  # for each step, its length over that of the one that is drawn
    x0: FlatArray
    packed: FlatArray
    out: OutputArray  # (walk, result, replicate, path); in a strip, each result for each entry
    taken: CounterArray  # one counter: the steps of paths that had not stopped
    trace: Trace
    control: Polynomials
    dynkin: DynkinJob
    reports: Reports
    overrides: JumpOverrides
    tape: Tape
    strip: StripJob

    @property
    def paths(self) -> int:
        return int(self.draw.points.each * self.draw.points.replicates)


class _WalkRow(Protocol):
    """A `Walk` as a kernel reads it."""

    model: Lanes
    stride: Lanes
    swap: Lanes
    flip: Lanes


class _WalkHooks:
    """The `StepHooks` of one walk. A stopped path keeps its numbers, and a vector of those ends."""

    def __init__(
        self,
        job: SampleJob,
        model: Model,
        dynamics: Dynamics,
        monitor: FailureMonitor,
        generator: PathGenerator,
        walk: _WalkRow,
        alternate: bool,
    ) -> None:
        self.job, self.model, self.dynamics, self.monitor = job, model, dynamics, monitor
        self.generator, self.walk, self.alternate = generator, walk, alternate
        self.stride = to_float(walk.stride)
        self.probes = bool(model.stability and model.stability.degree)  # else a pilot judges them
        self.x0 = [job.x0[i] for i in range(len(model.state))]
        self.carried = rows_of(dynamics.start(self.x0), monitor.path.shape)
        self.vector = PathVector(model, dynamics, monitor, self.carried)
        self.open, self.traced = Variable(True), Variable(0)
        self.event_stepper = self._begin_events(model.events) if model.events else None
        self.substepper = fixed_substepper(self.vector, self.event_stepper, strict=True)
        self.adjoint: AdjointPass | None = None
        self.strip = model.strip and StripLoop(model.strip, job.strip, self.carried)
        self.dynkin = dynamics.barrier_gap and DynkinControls(
            dynamics.barrier_gap, self.carried, job.timeline.span()[1], bool(dynamics.running)
        )

    def _begin_events(self, events: ModelEvents) -> EventSubstepper:
        """Return the event stepper.

        Chosen paths that differ by a bump lie a multiple of WIDEST apart, and share their jumps.
        """
        job, index, points = self.job, self.monitor.path, self.job.draw.points
        path = points.stream + (self.generator.replicate << 32) + index
        path = select(job.draw.is_given > 0, index & (WIDEST - 1), path)
        span = job.timeline.span()
        seed = events.seed(points.seed, path)
        return events.begin(self.vector, EventInputs(seed, span, job.packed, always, job.overrides))

    def goes_on(self) -> Lanes:
        return self.open.get()

    def likelihood_ratio(self) -> Lanes:
        """Return each path's weight under importance sampling, or 1 without it."""
        draw = self.job.draw
        found = draw.weights.load(self.generator.place, self.carried.shape)
        return select(draw.shifts.number > 0, found, 1.0)

    def held(
        self, before: Sequence[Real], after: Sequence[Real], running: Lanes | None = None
    ) -> Sequence[Real]:
        """Return `after`, or `before` for a path that has stopped."""
        if self.dynamics.running is None:
            return after
        running = self.vector.running(before) if running is None else running
        return select_each(running, after, before)

    def begin_segment(self, h: Lanes) -> None:
        """Do nothing, as the path holds increments that are scaled already."""

    def prepare(self, k: Lanes, t: Lanes, h: Lanes) -> None:
        self.span = t, h
        if self.adjoint:
            self.adjoint.record(k, t, h)
        if self.dynamics.running is not None:
            last = ((k ^ self.walk.swap) + 1) * self.walk.stride
            with when(last > self.generator.ready.get(), likely=False):
                self.generator.draw_to(last + _AHEAD)
            self.running = self.vector.set_stopped_aside()
            self.job.taken[0] = self.job.taken[0] + count_lanes(self.running)
        is_plain = self.walk.stride.equals(1) & (self.walk.swap | self.walk.flip).equals(0)
        with when((self.job.control.payoffs > 0) & is_plain, likely=False):
            assert self.dynamics.readings is not None
            readings = rows_of(self.dynamics.readings(self.carried.read()), self.carried.shape)
            add_increment(self.job.control, readings, self.generator, k, self.monitor.alive.get())

    def noises(self, k: Lanes, h: Lanes) -> Iterator[tuple[Sequence[Lanes], Eta]]:
        walk, path, noise = self.walk, self.generator.path, self.model.noise
        node = (k ^ walk.swap) * walk.stride
        moves = [path[node + walk.stride, j] - path[node, j] for j in range(noise.draws)]
        dW, pairs = noise.scaled(moves, noise.scales(self.job.stretches[node]))
        if not noise.signs:
            yield dW, pairs
        elif self.alternate:
            yield dW, ((k ^ walk.flip) & 1).equals(0)
        else:
            yield dW, (path[k * walk.stride, path.draws] > 0.0) ^ walk.flip.equals(1)

    def settled(self, k: Lanes, advanced: StepResult) -> tuple[StepResult, Lanes]:
        due = ((k + 1) * self.walk.stride).equals(self.job.draw.timeline.steps)
        if self.dynkin:
            with when(self.job.dynkin.count > 0):
                self.dynkin.add_step(
                    self.carried.read(), [*map(lift, advanced.carried)], *self.span
                )
        if self.dynamics.running is None:
            return advanced, due
        held = self.held(self.carried.read(), advanced.carried, self.running)
        due = due | ~any_lane(self.vector.running(held))
        self.open.set(~due)
        return advanced._replace(carried=held), due

    def keep(self, taken: Lanes, midstep: Lanes) -> None:
        """Write the readings if this node is traced, and at all later ones if the walk is over.

        `midstep` picks the piece in time.
        """
        dynamics, trace, points = self.dynamics, self.job.trace, self.job.draw.points
        assert dynamics.readings is not None
        if self.strip:
            self.strip.record(taken * self.walk.stride)

        def is_due() -> Lanes:
            node = trace.nodes[self.traced.get()]
            return self.is_first & (node >= 0) & (node.equals(taken) | ~self.open.get())

        with when(is_due(), likely=False):
            carried = self.carried.read()
            jacobian = dynamics.jacobian(carried, midstep) if dynamics.jacobian else []
            values = rows_of([*dynamics.readings(carried), *jacobian], self.carried.shape)
            with repeat_while(is_due):
                with repeat(values.count) as i:
                    row = (self.traced.get() * values.count + i) * points.replicates
                    trace.values[row * points.each + self.generator.place] = values[i]
                self.traced.set(self.traced.get() + 1)

    def run(self, number: Lanes, adjoint: type[AdjointPass] | None) -> None:
        """Take the walk of this number, and any reverse pass. The monitor holds the results."""
        if adjoint and self.model.reverse:
            self.adjoint = adjoint(self.model.reverse, self.job.tape, self)
        timeline, self.is_first = self.job.timeline, number.equals(0)
        first = timeline.segments.row(Segment, 0)
        self.keep(lift(0, WORD), first.start + first.step * 0.5)
        taken = march(self.vector, timeline, self)
        if self.dynamics.running is None:
            self.job.taken[0] = self.job.taken[0] + taken * self.carried.width
        if self.adjoint:
            self.adjoint.run(taken, number, self.x0, self.monitor.out)
        if self.substepper:
            self.job.taken[0] = self.job.taken[0] + self.substepper.cost()
        if self.event_stepper:
            self.event_stepper.record_counts()

    def write(self, number: Lanes) -> None:
        """Write the results of the walk of this number, which has been taken."""
        job, model, points = self.job, self.model, self.job.draw.points

        def put(row: Lanes, result: Real) -> None:
            place = row * points.replicates * points.each + self.generator.place
            job.out[place] = spread(lift(result), self.carried.shape)

        if self.dynkin:
            with when(job.dynkin.count > 0):
                apart = points.replicates * points.each
                place = number * job.dynkin.count * apart + self.generator.place
                self.dynkin.write(job.dynkin, self.carried.read(), place, apart)
        if not self.strip:
            with repeat(model.payoffs) as j:
                put(number * model.payoffs + j, self.monitor.out[j + len(model.state)])
            return
        assert self.dynamics.of_entry is not None
        self.strip.record(job.timeline.steps)  # the later dates, if all the paths have stopped
        controls, count = self.strip.form.controls, job.strip.count
        own = model.payoffs - controls
        first = number * (count * own + controls)
        with self.strip.results(self.dynamics.of_entry) as (entry, results):
            for k, result in enumerate(results):
                put(first + (count * k + entry if k < own else count * own + k - own), result)


def walk_all(
    models: Sequence[Model],
    adjoint: type[AdjointPass] | None,
    width: int,
    alternate: bool,
    job: SampleJob,
) -> None:
    """Write the kernel, which draws each vector's Brownian path and takes every walk along it."""
    parameters = [job.packed[k] for k in range(len(models[0].defaults))]
    dynamics = [model.dynamics(parameters, job.packed) for model in models]
    shape = varying(width)
    path, points = BrownianPath(job.draw.path, models[0].noise.draws, shape), job.draw.points
    vectors = points.each / width
    with shared_out(points.replicates * vectors) as number:
        replicate = number / vectors
        first = points.first + (number - replicate * vectors) * width
        index = first + lane_numbers(shape)
        generator = PathGenerator(job.draw, path, first, replicate)
        if any(each.running is None for each in dynamics):
            generator.draw_to(job.draw.timeline.steps)
        if models[0].has_random_jumps:
            generator.fill_for_jumps(job.overrides.table)
        with repeat(job.walk_count) as w:
            walk = job.walks.row(Walk, w)
            for which, model in enumerate(models):
                with when(walk.model.equals(which)):
                    monitor = model.monitor(job.reports[which], index, index >= 0)
                    own = (model, dynamics[which], monitor)
                    hooks = _WalkHooks(job, *own, generator, walk, alternate)
                    hooks.run(w, adjoint)
                    hooks.write(w)
