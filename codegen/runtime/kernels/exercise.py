"""The kernel of early exercise: paths that branch on each date, and the two bounds that they give.

With V the larger of the reward and the fitted value of going on, the increments V - E[V | the date
before] make a martingale M, whose conditional means come from inner samples. The reward less M on
the date that the policy picks has the policy's value as its mean. Its largest value over the dates
has a mean that no policy can beat (Rogers). Both hold however poor the fit is.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..ir.control import Variable, repeat, shared_out, when
from ..ir.lanes import Lanes, fma, lane_numbers, lift, select, to_float
from ..ir.memory import CounterArray, FlatArray, OutputArray, Rows, Scalar, rows_of
from ..math.elementary import at_least
from ..solver.description import Model, PathVector
from ..solver.dynamics import Dynamics, Eta, StepResult
from ..solver.grid import Interval
from ..solver.steppers import EventInputs
from ..solver.time_loop import always, fixed_substepper, march
from ..targets.backend import FLOAT, WORD, varying
from ..targets.target import WIDEST
from .branching import Branches, BranchNoise
from .continuation import Continuation, Position, position_of, value_of_going_on
from .walks import Reports

CHECKED_GRIDS = 3  # on which a check of the steps walks each branch: its own, and two finer ones


class PathResults(NamedTuple):
    """What the kernel writes for each path."""

    lower: Scalar  # the reward less M, where the policy stops
    lower_by_halves: Scalar  # the same, if it may stop only on every second date
    lower_by_quarters: Scalar  # and on every fourth
    upper: Scalar  # the largest reward less M
    noisier_lower: Scalar  # those two, from a quarter of the inner samples
    noisier_upper: Scalar
    stop: Scalar  # the number of the date on which the policy stops
    reward: Scalar  # there
    finer: Scalar  # the changes of the conditional means until then, if the steps are halved
    finest: Scalar  # and if they are halved again
    mean: Scalar  # the last conditional mean
    first_reward: Scalar  # at time 0


class ExerciseJob(NamedTuple):
    """The argument of the kernel `walk_branches`."""

    first: Scalar  # path
    paths: Scalar
    intervals: FlatArray  # rows of `Interval`
    begin: Scalar  # the first of them to walk
    end: Scalar
    last: Scalar  # the number of the last date, on which every path stops
    segments: FlatArray
    grids: Scalar  # 1, or CHECKED_GRIDS. The segments are those of the finest
    x0: FlatArray
    starts: FlatArray  # (carried number, path), unless it begins at time 0
    packed: FlatArray
    branches: Branches
    fit: Continuation
    # The carried numbers and then the `Position` are rows, of which so many are recorded.
    first_recorded: Scalar
    recorded: Scalar
    records: OutputArray  # (date, row, path)
    out: OutputArray  # (field of `PathResults`, path)
    taken: CounterArray  # one counter, of path-steps
    reports: Reports


class _BranchHooks:
    """The `StepHooks` of one branch on one grid."""

    probes = False  # an unstable step shows in the check of the steps

    def __init__(
        self, job: ExerciseJob, vector: PathVector, noise: BranchNoise, branch: Lanes, step: Lanes
    ) -> None:
        self.noise, self.step, self.stride = noise, step, to_float(step)
        self.sign = select((branch & 1).equals(0) & (branch > 0), -1.0, 1.0)
        interval, branches, events = noise.interval, job.branches, vector.model.events
        self.timeline = interval.timeline(job.segments)
        stepper = None
        if events:
            path, count = noise.index + branches.stream, (noise.number << 24) | branch
            seed, span = events.seed(branches.seed, path, count), (interval.start, interval.date)
            inputs = EventInputs(seed, span, job.packed, always, branches.jumps)
            stepper = events.begin(vector, inputs)
        self.substepper = fixed_substepper(vector, stepper, strict=True)

    def goes_on(self) -> Lanes:
        return always()

    def begin_segment(self, h: Lanes) -> None:
        """Do nothing, as the path holds increments that are scaled already."""

    def prepare(self, k: Lanes, t: Lanes, h: Lanes) -> None:
        """Do nothing, as the path is drawn already."""

    def noises(self, k: Lanes, h: Lanes) -> Iterator[tuple[Sequence[Lanes], Eta]]:
        path, noise, node = self.noise.path, self.noise.model.noise, k * self.step
        moves = [(path[node + self.step, j] - path[node, j]) * self.sign for j in range(path.draws)]
        dW, pairs = noise.scaled(moves, noise.scales(lift(1.0)))
        yield dW, path[node, path.draws] * self.sign > 0.0 if noise.signs else pairs

    def settled(self, k: Lanes, advanced: StepResult) -> tuple[StepResult, Lanes]:
        return advanced, ((k + 1) * self.step).equals(self.noise.steps)

    def keep(self, taken: Lanes, midstep: Lanes) -> None:
        """Do nothing, as only the end of a branch is read."""


class _Bounds:
    """The `PathResults` of one vector of paths, as its dates pass."""

    def __init__(self, like: Lanes) -> None:
        def number(first: float) -> Variable:
            return Variable(first, like.shape, FLOAT)

        lowest = dict.fromkeys(("upper", "noisier_upper"), -math.inf)
        self.results = PathResults(*(number(lowest.get(x, 0.0)) for x in PathResults._fields))
        self.martingale, self.noisier = number(0.0), number(0.0)
        self.waiting = [Variable(True, like.shape) for _ in range(3)]  # by the dates' sparsity

    def add_means(self, value: Lanes, changes: Sequence[Lanes], rougher: Lanes) -> None:
        """Take in a path's value, and how far above it the inner samples' mean is on each grid."""
        found, (finest, finer, own) = self.results, changes
        self.martingale.set(self.martingale.get() - own)
        self.noisier.set(self.noisier.get() - rougher)
        found.mean.set(value + own)
        for total, change in ((found.finer, finer - own), (found.finest, finest - finer)):
            total.set(total.get() + select(self.waiting[0].get(), change, 0.0))

    def add_date(
        self, number: Lanes, sparsity: Lanes, reward: Lanes, counts: Lanes, stops: Lanes
    ) -> None:
        """Take in a date. It `counts` where some best policy might stop on it."""
        found = self.results
        for best, martingale in (
            (found.upper, self.martingale),
            (found.noisier_upper, self.noisier),
        ):
            best.set(select(counts, at_least(best.get(), reward - martingale.get()), best.get()))
        noisier = (found.noisier_lower, reward - self.noisier.get())
        for latest, value in (noisier, (found.stop, to_float(number)), (found.reward, reward)):
            latest.set(select(self.waiting[0].get(), value, latest.get()))
        for least, (lower, waiting) in enumerate(zip(found, self.waiting, strict=False)):
            lower.set(select(waiting.get(), reward - self.martingale.get(), lower.get()))
            waiting.set(waiting.get() & ~(stops & (sparsity >= float(least))))


class _Walker:
    """Takes one vector of paths from date to date."""

    def __init__(self, model: Model, ranked: Sequence[int], job: ExerciseJob, index: Lanes) -> None:
        self.model, self.ranked, self.job, self.index = model, ranked, job, index
        self.monitor, self.bounds = (
            model.monitor(job.reports.first, index, index >= 0),
            _Bounds(index),
        )
        dynamics = self._dynamics(lift(0.0))
        self.here = rows_of(
            dynamics.start([job.x0[i] for i in range(len(model.state))]), index.shape
        )
        self.bounds.results.first_reward.set(dynamics.finish(self.here.read())[len(model.state)])

    def _dynamics(self, date: Lanes) -> Dynamics:
        """Return the model with this date as its horizon, so that its results are read there."""
        parameters = [self.job.packed[k] for k in range(len(self.model.defaults) - 1)]
        return self.model.dynamics([*parameters, date], self.job.packed)._replace(running=None)

    def cross(self, number: Lanes, first: Lanes) -> None:
        """Walk every branch of the interval of this number, and move on along the paths' own."""
        job, model, shape = self.job, self.model, self.index.shape
        interval, inner = job.intervals.row(Interval, number), job.branches.inner
        noise = BranchNoise(job.branches, model, self.index, number, interval)
        carried, there = (Rows(self.here.count, shape) for _ in range(2))
        vector = PathVector(model, self._dynamics(interval.date), self.monitor, carried)
        sums, own = rows_of([0.0] * CHECKED_GRIDS, shape), Variable(lift(0.0), shape)
        quarter, seen = Variable(lift(0.0), shape), rows_of([0.0] * 2, shape)
        with repeat(inner + 1) as branch:
            with when((branch & 1).equals(1) | branch.equals(0)):
                self._draw(noise, vector, branch, first)
            walks = select(branch.equals(0), 1, job.grids)
            with repeat(walks) as walk:
                grid = walk + CHECKED_GRIDS - walks
                position = self._walk(
                    vector, noise, branch, lift(1, WORD) << (walk + job.grids - walks)
                )
                going_on = value_of_going_on(job.fit, number, position)
                going_on = select(number < job.last, going_on, -math.inf)
                value = at_least(going_on, position.reward)
                with when(branch.equals(0), likely=False):
                    there.write(carried.read())
                    seen.write([position.reward, going_on])
                    own.set(value)
                    self._record(
                        number, first, [*carried.read(), *position[:3], *position.features]
                    )
                sums[grid] = fma(noise.weight.get(), value - own.get(), sums[grid])
            with when((branch * 4).equals(inner), likely=False):
                quarter.set(sums[CHECKED_GRIDS - 1])
        self.here.write(there.read())
        share = 1.0 / at_least(to_float(inner), 1.0)
        self.bounds.add_means(
            own.get(), [x * share for x in sums.read()], quarter.get() * share * 4.0
        )
        reward, going_on = seen.read()
        counts = (reward > job.fit.floor) | number.equals(job.last)
        self.bounds.add_date(
            number, interval.sparsity, reward, counts, counts & (reward >= going_on)
        )

    def _draw(self, noise: BranchNoise, vector: PathVector, branch: Lanes, first: Lanes) -> None:
        """Draw the noise of a branch, which the next one may mirror."""
        noise.draw(branch)
        if self.model.has_random_jumps:
            (start, date, *_), rates_at = noise.interval, vector.dynamics.rates
            middle = (start + date) * 0.5
            rates = rates_at(self.here.read(), middle, middle, date - start) if rates_at else []
            noise.steer_jumps(branch, [*map(lift, rates)], first & (WIDEST - 1))

    def _walk(self, vector: PathVector, noise: BranchNoise, branch: Lanes, step: Lanes) -> Position:
        """Return where a branch ends, on a grid whose steps are so many of the finest."""
        vector.carried.write(self.here.read())
        hooks = _BranchHooks(self.job, vector, noise, branch, step)
        taken = march(vector, hooks.timeline, hooks) * vector.carried.width
        self.job.taken[0] = self.job.taken[0] + taken
        if hooks.substepper:
            self.job.taken[0] = self.job.taken[0] + hooks.substepper.cost()
        return position_of(self.monitor.out.read(), len(self.model.state), self.ranked)

    def _record(self, number: Lanes, first: Lanes, values: Sequence[Lanes]) -> None:
        """Write what is wanted of a date, if anything is."""
        job = self.job
        with when(job.recorded > 0):
            rows = rows_of(values, self.index.shape)
            with repeat(job.recorded) as i:
                place = (number * job.recorded + i) * job.paths + (first - job.first)
                job.records[place] = rows[job.first_recorded + i]


def walk_branches(model: Model, ranked: Sequence[int], width: int, job: ExerciseJob) -> None:
    """Write the kernel. The model's last results are groups of the sizes `ranked`."""
    shape = varying(width)
    with shared_out(job.paths / width) as vector:
        place = vector * width
        walker = _Walker(model, ranked, job, job.first + place + lane_numbers(shape))
        with when(job.begin > 0), repeat(walker.here.count) as i:
            walker.here[i] = job.starts.load(i * job.paths + place, shape)
        with repeat(job.end - job.begin) as k:
            walker.cross(job.begin + k, job.first + place)
        for row, result in enumerate(walker.bounds.results):
            job.out[job.paths * row + place] = result.get()
