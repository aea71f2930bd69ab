"""Running particle filters: their grids, their tasks, and what a set of them says."""

import math
import threading
from concurrent.futures import CancelledError
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from ..estimators.exercise.schedule import DatedGrid
from ..estimators.planning.budget import WorkBudget
from ..estimators.sampling.pool import Pool
from ..model.errors import ModelError
from ..runtime.data.arguments import NOTHING
from ..runtime.kernels.particles import FilterJob
from ..runtime.kernels.resampling import Cloud, RowOutcome
from ..runtime.kernels.walks import Reports
from ..runtime.solver.failures import blank_report, failure
from ..runtime.solver.monitor import NEAR_EDGE
from ..runtime.targets.target import WIDEST
from .exact import counted, log_slopes
from .space import Instance, StateSpace

PARTICLE_BLOCK = 2 * WIDEST  # counts are multiples of it: a block, and its mirror image
_RESAMPLED_BELOW = 0.5  # of the particles that count. Resampling more often only adds noise
_CALL_WORK = 1e9  # operations in one call of the kernel, which Ctrl-C cannot interrupt
_SHARED_WORK = 1e8  # operations, from which filters are shared out between threads
_ROW_WORK = 120  # operations to weigh and resample a particle
_NEIGHBOURS = 7  # rows that show a usual term, even if three of them are not
_WHOLE_STEP = 1e-6  # of a step: an interval that is longer by less is so by rounding


class FilterPlan(NamedTuple):
    """How particles are run."""

    scheme: str
    step: float  # the mean length of a cell, at most; inf if the scheme is exact
    parts: int  # steps in each cell
    size: int  # the particles in one filter
    filters: int
    reach: float = 0  # the time before a row, for which particles are guided to it
    shifts: np.ndarray | None = None  # (row, draw): the means of the noise's totals, if not 0

    def __str__(self) -> str:
        return (
            f"{self.filters} filters of {self.size:,} by {self.scheme}, on cells of {self.step:g}"
        )


def check_readable(space: StateSpace) -> None:
    """Raise unless particles can be weighed by each exact reading."""
    exact = [each for each in space.sensors if not (each.law or each.is_count or each.integrated)]
    later = space.rows.values[int(space.rows.times[0] == space.rows.start) :]
    for sensor in (each for each in exact if not each.guide):
        if sensor.variable is None or not np.isnan(later[:, sensor.column]).all():
            cause = "has no noise of its own" if sensor.variable else "does not give one variable"
            raise ModelError(
                f"The column {sensor.name!r} reads {sensor.formula} exactly, which {cause}. Only a "
                "linear Gaussian model can be filtered so. Read the variable itself, or give the "
                'reading a small error, as in Normal("Y", ..., 0.01).'
            )
    pinned = space.pinned
    if len(pinned) > min(len({each.variable for each in pinned}), len(space.sde.drivers)):
        raise ModelError(
            f"The exact readings {[each.name for each in pinned]} have too few sources of noise "
            "between them to have a density. Give some a small error by a Normal law."
        )


def grid_of(instance: Instance, plan: FilterPlan) -> DatedGrid:
    """Cells of about the plan's step between two rows, which move to meet any breakpoints.

    A step onto an exact reading is of order 1. So cells shrink towards it, the last like step².
    """
    cuts, times, power = instance.cuts, instance.space.rows.times, 1 + bool(instance.space.pinned)
    bounds = np.union1d(cuts[0], times)
    whole = np.arange(len(bounds))

    def warped(places: np.ndarray, power: float) -> np.ndarray:
        return np.asarray(np.ceil(places) - (np.ceil(places) - places) ** power)

    places = warped(np.interp(cuts, bounds, whole), 1 / power)
    due = np.append(0, np.ceil(np.diff(bounds) / plan.step - _WHOLE_STEP).clip(1).cumsum())
    ends = np.append(0, np.diff(np.interp(places, whole, due).round()).clip(1).cumsum()).astype(int)
    nodes = np.interp(
        warped(np.interp(np.arange(ends[-1] + 1), ends, places), power), whole, bounds
    )
    nodes[ends] = cuts
    marks = ends[np.searchsorted(cuts, times)]
    return DatedGrid(nodes, marks, np.zeros(len(marks)), plan.parts)


class FilterOutput(NamedTuple):
    """What is kept of one filter: not its particles."""

    out: np.ndarray  # as in `FilterJob`
    pulls: np.ndarray
    taken: int
    report: np.ndarray


@dataclass(frozen=True)
class FilterTask:
    """One filter through all the rows."""

    instance: Instance
    grid: DatedGrid
    plan: FilterPlan
    seed: int
    stream: int
    copies: int = 1

    @property
    def source(self) -> str:
        return str(self.instance.module._source)

    @property
    def work(self) -> float:
        """Its operations."""
        model = self.instance.module.MODELS[0]
        each = self.grid.steps * model.work + len(self.grid.marks) * (model.finishing + _ROW_WORK)
        return float(each * self.plan.size * self.copies * (1 + bool(self.plan.reach)))

    def _cloud(self) -> Cloud:
        space, count, copies = self.instance.space, self.plan.size, self.copies
        rng = np.random.default_rng([self.seed % 2**64, self.stream])
        states = np.tile(self.instance.starting_states(count, rng).ravel(), copies)
        # Particles that differ in one variable, or were just pinned, lose little in a fresh draw.
        is_harmless = len(space.sde.state) == 1 or len(space.hidden) < len(space.sde.state)
        return Cloud(
            count=count,
            copies=copies,
            threshold=math.inf if is_harmless else _RESAMPLED_BELOW,
            key=space.sde.state.index((space.hidden or space.sde.state)[0]),
            states=states,
            logs=np.zeros(copies * count),
            moved=np.empty_like(states),
            weights=np.empty(copies * count),
            parents=np.zeros(count, np.int64),
            bins=np.zeros(count, np.int64),
            below=np.zeros(count),
            ranked=np.zeros(count + 1, np.int64),
        )

    def job(self) -> FilterJob:
        """The kernel's argument, with the particles at their start."""
        instance, model, copies = self.instance, self.instance.module.MODELS[0], self.copies
        intervals, segments = self.grid.rows
        rows, draws, shifts = len(self.grid.marks), model.noise.draws, self.plan.shifts
        return FilterJob(
            cloud=self._cloud(),
            intervals=intervals,
            segments=segments,
            begin=0,
            end=rows,
            readings=_readings(instance).ravel(),
            targets=_targets(instance).ravel(),
            reach=float(self.plan.reach),
            packed=instance.packed,
            seed=self.seed,
            stream=self.stream << 32,
            noise=np.zeros((self.grid.longest * draws + 3) * 2 * instance.module.WIDTH),
            shifts=np.zeros(rows * draws) if shifts is None else shifts.ravel(),
            totals=np.empty(draws * self.plan.size),
            pulls=np.zeros(rows * draws),
            predicts=0,
            shown=NOTHING,
            out=np.zeros(rows * copies * len(RowOutcome._fields)),
            taken=np.zeros(1, np.int64),
            reports=Reports(blank_report(model, self.grid.steps)),
        )

    def run(self, module: ModuleType, stop: threading.Event | None = None) -> FilterOutput:
        job = self.job()
        rows = max(int(job.end * _CALL_WORK / self.work), 1)
        for begin in range(0, job.end, rows):
            if stop is not None and stop.is_set():
                raise CancelledError
            module.FILTER(job._replace(begin=begin, end=min(begin + rows, job.end)))
        return FilterOutput(job.out, job.pulls, int(job.taken[0]), job.reports.first)


def _readings(instance: Instance) -> np.ndarray:
    """What the kernel compares with: a count as it was read, and else any variable's value."""
    are_counts = [each.is_count for each in instance.space.sensors]
    return counted(instance, np.where(are_counts, instance.space.rows.values, instance.readings))


@np.errstate(all="ignore")
def _targets(instance: Instance) -> np.ndarray:
    readings, found = counted(instance, instance.unabsorbed), []
    for sensor in instance.space.guides:
        values = readings[:, sensor.column]
        is_logged = sensor.guide and not sensor.law and sensor.guide.formula != sensor.variable
        found.append(np.log(values) if is_logged else values)
    return np.ascontiguousarray(np.transpose(found))


@dataclass(frozen=True)
class FilterSet:
    """What several independent filters gave. Each field of `outcomes` is (filter, row, copy)."""

    plan: FilterPlan
    outcomes: RowOutcome
    pulls: np.ndarray  # (filter, row, draw): the means of the noise's totals, given each row
    steps: int  # the most between two rows
    work: float  # the operations that it took
    fault: str  # what went wrong with the first path that failed, if any did
    is_near_edge: bool  # whether a step took a boundary law
    alike: tuple[np.ndarray, ...]  # the space's `alike_rows`, if there are events

    @cached_property
    def contributions(self) -> np.ndarray:
        """Each row's term of the log of the filters' mean likelihood."""
        each = self.outcomes.term[..., 0].cumsum(1)
        so_far = np.logaddexp.reduce(each) - math.log(self.plan.filters)
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(np.diff(so_far, prepend=0), nan=-math.inf, neginf=-math.inf)

    @property
    def loglik(self) -> float:
        return float(self.contributions.sum())

    @cached_property
    def variance(self) -> float:
        """That of one filter's log-likelihood."""
        totals = self.outcomes.term[..., 0].sum(1)
        return float(totals.var(ddof=1)) if np.isfinite(totals).all() else math.inf

    @property
    def stderr(self) -> float:
        """That of `loglik`. Likelihoods are about lognormal, and a few of them understate it."""
        relative = math.expm1(min(self.variance, math.log(self.plan.filters))) / self.plan.filters
        return math.sqrt(max(relative, self.variance - math.log(self.plan.filters)))

    @cached_property
    def sizes(self) -> np.ndarray:
        """Each row's effective sample size, in a typical filter.

        An event that no particle met leaves the weights even, yet may explain a row that is far
        less likely than those around it. So such a row has only that share of the particles.
        """
        sizes = np.median(self.outcomes.effective[..., 0], 0)
        for rows in self.alike if self.loglik > -math.inf else ():
            terms = self.contributions[rows]
            shortfall = np.minimum(terms - median_filter(terms, _NEIGHBOURS, mode="mirror"), 0)
            seen = self.plan.size * self.plan.filters * np.exp(shortfall)
            sizes[rows] = np.minimum(sizes[rows], seen)
        return np.asarray(sizes)

    @cached_property
    @np.errstate(all="ignore")
    def shifted(self) -> FilterPlan:
        """The plan whose noise is shifted to where the rows pulled it, by importance sampling.

        A pull is shrunk towards 0 by its own variance, as James and Stein do.
        """
        terms, sizes = self.outcomes.term[..., :1], self.outcomes.effective[..., :1]
        shares = np.exp(terms - np.logaddexp.reduce(terms))
        pulls = np.nansum(shares * self.pulls, 0)
        variance = np.nansum(shares**2 / sizes, 0) * pulls.shape[1]
        kept = np.nan_to_num(1 - variance / (pulls**2).sum(1, keepdims=True)).clip(0)
        return self.plan._replace(shifts=kept * pulls)

    @property
    def lost(self) -> float:
        """The shares of the weight whose paths failed, added over the rows."""
        return float(self.outcomes.lost[..., 0].sum(1).mean())


@dataclass
class FilterRunner:
    """Runs sets of filters on a call's threads, each set on noise of its own unless told which."""

    seed: int
    pool: Pool
    budget: WorkBudget
    streams: int = 0  # that have been used

    def fresh_stream(self, plan: FilterPlan) -> int:
        self.streams += plan.filters
        return self.streams - plan.filters

    def run(
        self, instance: Instance, plan: FilterPlan, copies: int = 1, stream: int | None = None
    ) -> FilterSet:
        first, grid = self.fresh_stream(plan) if stream is None else stream, grid_of(instance, plan)
        tasks = [
            FilterTask(instance, grid, plan, self.seed, first + k, copies)
            for k in range(plan.filters)
        ]
        work = tasks[0].work * plan.filters
        jobs: list[FilterOutput] = []
        for job in self.pool.results(tasks, instance.module, brief=work < _SHARED_WORK):
            steps = max(job.taken, 1)
            self.budget.spend(
                steps, math.ceil(tasks[0].work / max(grid.steps * plan.size * copies, 1))
            )
            self.budget.expect(self.budget.steps + steps * (plan.filters - len(jobs) - 1))
            jobs.append(job)
        numbers = np.reshape(
            [job.out for job in jobs], (plan.filters, -1, copies, len(RowOutcome._fields))
        )
        outcomes = RowOutcome(*np.moveaxis(numbers, -1, 0))
        outcomes = outcomes._replace(term=outcomes.term + log_slopes(instance)[:, None])
        reports, paths = [job.report for job in jobs], plan.size * plan.filters * len(grid.marks)
        fault = failure(instance.module.MODELS[0], instance.setup, reports, paths * copies)
        pulls = np.reshape([job.pulls for job in jobs], (plan.filters, len(grid.marks), -1))
        space, is_near_edge = instance.space, any(x[NEAR_EDGE] for x in reports)
        alike = space.alike_rows if space.sde.events else ()
        return FilterSet(
            plan, outcomes, pulls, grid.longest, work, fault or "", is_near_edge, alike
        )

    def affords(self, instance: Instance, plan: FilterPlan, copies: int = 1) -> bool:
        """Whether the budget allows that set."""
        span, rows = instance.cuts[-1] - instance.cuts[0], len(instance.cuts)
        steps = plan.parts * max(span / plan.step, rows) * plan.size * plan.filters * copies
        model = instance.module.MODELS[0]
        each = (
            model.work
            + (model.finishing + _ROW_WORK) * rows * plan.size * plan.filters * copies / steps
        )
        return self.budget.steps + steps <= self.budget.limit(math.ceil(each))
