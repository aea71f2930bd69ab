"""The kernel of a particle filter. For each row it moves the particles, and weighs them.

A module's parameters end with the row's readings, the time of the row before, and the row's own.
Its first results are the logs of the readings' densities.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..ir.control import Variable, repeat, when
from ..ir.lanes import Lanes, fma, lane_numbers, lift, select, to_float
from ..ir.memory import CounterArray, FlatArray, OutputArray, Rows, Scalar, ScratchArray, rows_of
from ..math.elementary import at_most, exp, finite, sqrt
from ..solver.description import Model, PathVector
from ..solver.dynamics import Dynamics, Eta, StepResult
from ..solver.grid import Interval
from ..solver.steppers import EventInputs
from ..solver.time_loop import always, fixed_substepper, march
from ..targets.backend import UNIFORM, Shape, varying
from ..targets.target import WIDEST
from .guidance import Guide, guided, guides_in, inner_product
from .particle_noise import TAIL_STRETCH, RowNoise, RowSeed
from .resampling import Cloud, CloudTotal, RowOutcome, keep, resample, weigh, weighted_mean
from .walks import Reports


class FilterForm(NamedTuple):
    """What a module says of its readings."""

    columns: int
    # For each guide: its column, and the variable that this reads exactly or else -1.
    guides: Sequence[tuple[int, int]]
    # For each exact reading whose own noise is integrated out: its column, variable and variance.
    integrated: Sequence[tuple[int, int, int]]


class FilterJob(NamedTuple):
    """The argument of the kernel `run_filter`."""

    cloud: Cloud
    intervals: FlatArray  # rows of `Interval`, each of which ends on a row of the data
    segments: FlatArray
    begin: Scalar  # the first row to take
    end: Scalar
    readings: FlatArray  # (row, column). NaN is missing. An exact one is the variable's value
    targets: FlatArray  # (row, guide)
    reach: Scalar  # the time before a row, for which particles are guided to it
    packed: FlatArray
    seed: Scalar
    stream: Scalar  # added to a particle's index
    noise: ScratchArray  # for `RowNoise`
    shifts: FlatArray  # (row, draw): the mean with which each total of the noise is drawn
    totals: OutputArray  # (draw, particle): those totals
    pulls: OutputArray  # as `shifts`: their means, given the row
    predicts: Scalar  # whether only to write the results of unguided particles, and change nothing
    shown: OutputArray  # (result, particle): those
    out: OutputArray  # (row, copy, field of `RowOutcome`)
    taken: CounterArray  # one counter, of path-steps
    reports: Reports


class _Row(NamedTuple):
    """One row of the data, as all the particles see it."""

    number: Lanes
    interval: Interval
    dynamics: Dynamics
    readings: Sequence[Lanes]
    targets: Sequence[Lanes]
    noise: RowNoise
    seed: RowSeed


class _ParticleHooks:
    """The `StepHooks` of one vector of particles, on its way to a row."""

    probes = False  # an unstable step shows in the comparison of two grids

    def __init__(
        self, job: FilterJob, form: FilterForm, row: _Row, vector: PathVector, walk: _ParticleWalk
    ) -> None:
        self.job, self.form, self.row, self.vector, self.walk = job, form, row, vector, walk
        self.stride, self.timeline = to_float(walk.step), row.interval.timeline(job.segments)
        self.weight, stepper = Variable(lift(0.0), vector.carried.shape), None
        if events := vector.model.events:
            seed = events.seed(job.seed, vector.monitor.path + job.stream, row.number)
            span = row.interval.start, row.interval.date
            stepper = events.begin(vector, EventInputs(seed, span, job.packed, always))
        self.substepper = fixed_substepper(vector, stepper, strict=True)

    def goes_on(self) -> Lanes:
        return always()

    def begin_segment(self, h: Lanes) -> None:
        self.root = sqrt(h / self.stride) * self.walk.sign
        self.share = self.stride * self.walk.sign * self.row.noise.share  # of a shift

    def prepare(self, k: Lanes, t: Lanes, h: Lanes) -> None:
        self.t = t

    def noises(self, k: Lanes, h: Lanes) -> Iterator[tuple[Sequence[Lanes], Eta]]:
        step, noise, dW = self.walk.step, self.row.noise, []
        node, is_double = k * step, self.stride - 1.0
        for j in range(noise.kind.draws):
            shift = self.job.shifts[self.row.number * noise.kind.draws + j]
            normal = fma(noise.normal(node + step - 1, j), is_double, noise.normal(node, j))
            dW.append(fma(normal, self.root, shift * self.share * self.root))
        if self.form.guides:
            dW = self._guided(rows_of(dW), (node + step).equals(self.timeline.steps), h)
        yield dW, noise.sign(node) * self.walk.sign > 0.0 if noise.kind.signs else True

    def guides(self, t: Lanes) -> list[Guide]:
        assert self.row.dynamics.guides is not None
        numbers = self.row.dynamics.guides(self.vector.carried.read(), t)
        return guides_in(numbers, len(self.form.guides))

    def _guided(self, dW: Rows, is_last: Lanes, h: Lanes) -> list[Lanes]:
        """Return the increments, led towards the readings that are within reach or pinned."""
        job, walk = self.job, self.walk
        left = select(is_last, h, self.row.interval.date - self.t)
        is_near = left - h * 0.5 < job.reach
        pinned = [is_last & (variable >= 0) for _, variable in self.form.guides]
        is_exact = any(variable >= 0 for _, variable in self.form.guides)
        with when((is_near | (is_last & is_exact)) & job.predicts.equals(0)):
            guides, targets = self.guides(self.t + h * 0.5), []
            for k, (guide, target) in enumerate(zip(guides, self.row.targets, strict=True)):
                jump = select(is_last, walk.jumps[k], 0.0)
                is_aimed = select(is_last & walk.is_trial, False, is_near | pinned[k])
                targets.append(select(is_aimed, target - jump, math.nan))
                walk.expected[k] = fma(guide.drift, h, guide.value) + inner_product(
                    guide.loadings, dW.read()
                )
            increments, weight = guided(dW.read(), guides, targets, pinned, h, left)
            dW.write(increments)
            self.weight.set(self.weight.get() + weight)
        return dW.read()

    def settled(self, k: Lanes, advanced: StepResult) -> tuple[StepResult, Lanes]:
        return advanced, lift(False)

    def keep(self, taken: Lanes, midstep: Lanes) -> None:
        """Do nothing, as only the end is read."""


class _ParticleWalk(NamedTuple):
    """One way to take a vector of particles along its noise."""

    sign: Lanes  # -1 mirrors the noise
    step: Lanes  # of the grid's, in each of its own
    # An event in the last step would carry a particle past an exact reading. So a trial without
    # the pin first finds how far each guide jumps from where the flows alone were `expected` to go.
    is_trial: Lanes
    jumps: Rows
    expected: Rows


def _shifted(job: FilterJob, row: _Row, first: Lanes, sign: Lanes) -> Lanes:
    """Note the totals of these particles' noise, and return the log-weight of its shift."""
    noise = row.noise
    weight = Variable(noise.log_weight, noise.shape)
    with repeat(noise.kind.draws) as j:
        shift = job.shifts[row.number * noise.kind.draws + j]
        job.totals[j * job.cloud.count + first] = total = fma(noise.totals[j], sign, shift)
        weight.set(fma(shift, shift * 0.5 - total, weight.get()))
    return weight.get()


def _move(
    job: FilterJob,
    model: Model,
    form: FilterForm,
    row: _Row,
    first: Lanes,
    copy: Lanes,
    sign: Lanes,
    width: int,
) -> Lanes:
    """Take a copy of the particles from the `first` on to the row, and return any weight lost."""
    cloud, size, shape = job.cloud, len(model.state), varying(width)
    places = [(copy * size + i) * cloud.count + first for i in range(size)]
    before = cloud.logs.load(copy * cloud.count + first, shape)
    monitor = model.monitor(job.reports.first, first + lane_numbers(shape), before > -math.inf)
    start = row.dynamics.start([cloud.states.load(place, shape) for place in places])
    vector = PathVector(model, row.dynamics, monitor, rows_of(start, shape))
    jumps, expected = (rows_of([0.0] * len(form.guides), shape) for _ in range(2))
    trials = int(bool(model.events) and any(variable >= 0 for _, variable in form.guides))
    weight = Variable(lift(0.0), shape)
    with repeat(trials + 1) as attempt:
        vector.carried.write(start)
        walk = _ParticleWalk(sign, copy + 1, attempt < trials, jumps, expected)
        hooks = _ParticleHooks(job, form, row, vector, walk)
        taken = march(vector, hooks.timeline, hooks) * width
        job.taken[0] = job.taken[0] + taken + (hooks.substepper.cost() if hooks.substepper else 0)
        weight.set(hooks.weight.get())
        if trials:
            ends = hooks.guides(row.interval.date)
            jumps.write([end.value - x for end, x in zip(ends, expected.read(), strict=True)])
    results = list(map(lift, row.dynamics.finish(vector.carried.read())))
    with when(job.predicts > 0, likely=False):
        shown = rows_of(results[size + form.columns :], shape)
        with repeat(shown.count) as i:
            job.shown[i * cloud.count + first] = shown[i]
    state, is_sound = results[:size], monitor.alive.get()
    log_weight = weight.get() + (log_ratio := _shifted(job, row, first, sign))
    for reading, density in zip(row.readings, results[size:], strict=False):
        log_weight = log_weight + select(reading.equals(reading), density, 0.0)
    for x in state:
        is_sound = is_sound & finite(x)
    for column, variable in (each for each in form.guides if each[1] >= 0):
        state[variable] = select((x := row.readings[column]).equals(x), x, state[variable])
    for column, variable, variance in form.integrated:
        state[variable] = select((x := row.readings[column]).equals(x), x, state[variable])
        state[variance] = select(x.equals(x), 0.0, state[variance])
    is_sound = is_sound & (log_weight < math.inf)
    with when(job.predicts.equals(0)):
        for place, x in zip(places, rows_of(state, shape).read(), strict=True):
            cloud.moved[place] = x
        cloud.logs[copy * cloud.count + first] = select(is_sound, before + log_weight, -math.inf)
    lost = Variable(lift(0.0), shape)
    with when(~is_sound, likely=False):
        lost.set(select(is_sound, 0.0, exp(before + log_ratio)))
    return lost.get()


def _row_of(job: FilterJob, model: Model, form: FilterForm, number: Lanes, shape: Shape) -> _Row:
    interval = job.intervals.row(Interval, number)
    readings = [job.readings[number * form.columns + j] for j in range(form.columns)]
    targets = [job.targets[number * len(form.guides) + k] for k in range(len(form.guides))]
    own = [*(select(y.equals(y), y, 1.0) for y in readings), interval.start, interval.date]
    parameters = [job.packed[k] for k in range(len(model.defaults) - len(own))]
    dynamics = model.dynamics([*parameters, *own], job.packed)._replace(running=None)
    noise, seed = RowNoise(job.noise, model, interval.steps, shape), (job.seed, job.stream, number)
    return _Row(number, interval, dynamics, readings, targets, noise, RowSeed(*seed))


def run_filter(model: Model, form: FilterForm, width: int, job: FilterJob) -> None:
    """Write the kernel. Each block of particles is followed by one that mirrors its noise."""
    cloud, shape, size = job.cloud, varying(width), len(model.state)
    stretch = select(job.predicts > 0, 0.0, TAIL_STRETCH)
    with repeat(job.end - job.begin) as k:
        row = _row_of(job, model, form, job.begin + k, shape)
        lost = CloudTotal(Lanes.__add__, 0.0)
        before = job.out.row(
            RowOutcome, select(row.number > 0, row.number - 1, row.number) * cloud.copies
        )
        is_ordered = before.is_resampled > 0.0
        with repeat(cloud.count / (2 * width)) as vector:
            first = vector * width + ((vector * width) & -WIDEST)
            row.noise.draw(row.seed, first + lane_numbers(shape))
            row.noise.reshape(row.seed, vector * width + lane_numbers(shape), is_ordered, stretch)
            with repeat(2) as side, repeat(cloud.copies) as copy:
                sign = to_float(1 - side * 2)
                lost.add(
                    first, _move(job, model, form, row, first + side * WIDEST, copy, sign, width)
                )
        with when(job.predicts.equals(0)):
            _settle(job, row, size, lost.result() / to_float(cloud.count * cloud.copies))


def _settle(job: FilterJob, row: _Row, size: int, lost: Lanes) -> None:
    """Write the row's outcome, and resample the particles if too few of them count."""
    cloud, shape, draws = job.cloud, row.noise.shape, row.noise.kind.draws
    means, terms, sizes = (Rows(2, UNIFORM) for _ in range(3))
    with repeat(cloud.copies) as copy:
        means[copy], terms[copy], sizes[copy] = weigh(cloud, copy, shape)
    with repeat(draws) as j:
        job.pulls[row.number * draws + j] = weighted_mean(cloud, job.totals, j, shape) / means[0]
    least = at_most(sizes[0], sizes[cloud.copies - 1])
    is_due = (least > 0.0) & (least < cloud.threshold * to_float(cloud.count))
    with when(is_due):
        resample(cloud, size, means, row.seed.shared_uniform(0) - 1.0, shape)
    with when(~is_due):
        keep(cloud, size, terms, shape)
    with repeat(cloud.copies) as copy:
        outcome = RowOutcome(terms[copy], sizes[copy], lost, select(is_due, 1.0, 0.0))
        for field, value in enumerate(outcome):
            job.out[(row.number * cloud.copies + copy) * len(outcome) + field] = value
