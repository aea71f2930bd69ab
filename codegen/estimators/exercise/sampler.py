"""Walking a right's paths on the call's threads or workers, within its budget."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ...runtime.host.pricer import PAYOFF_NOT_FINITE
from ...runtime.kernels.continuation import Continuation, feature_count
from ...runtime.kernels.exercise import PathResults
from ...runtime.solver.failures import failure
from ...runtime.solver.monitor import NEAR_EDGE, DomainError
from ..planning.drawing import PayoffError
from ..planning.run import Run
from ..sampling.task import BLOCK, Scenario
from .schedule import DatedGrid
from .task import Branched, BranchTask

_TASK_WORK = 1e9  # operations in a task: about 30 ms, so that Ctrl-C is prompt
_WORTH_THREADS = 1e8  # operations, below which a sample stays on the caller's thread
_RIDGE_WORK = 8  # operations for a ridge, beside two for each feature


@dataclass(frozen=True)
class BranchSampler:
    """The paths of one scenario on one schedule."""

    run: Run
    scenario: Scenario
    schedule: DatedGrid
    floor: float

    @property
    def features(self) -> int:
        module, model = self.run.compiled.module, self.run.compiled.model
        return feature_count(len(model.state), model.payoffs, module.RANKED)

    @property
    def rows(self) -> int:
        """The numbers that a fit keeps of a path on each date."""
        return int(self.run.compiled.module.CARRIED + 3 + self.features)

    def weight_count(self, ridges: int) -> int:
        """The weights of one date, in a `Continuation` with so many ridges."""
        return ridges * (self.features + 2) + 2 * self.features + 3

    def work(self, ridges: int) -> float:
        """The operations for one branch of a path, on all its dates."""
        model, schedule = self.run.compiled.model, self.schedule
        reading = model.finishing + (ridges + 2) * (2 * self.features + _RIDGE_WORK)
        return float(schedule.steps * model.work + len(schedule.marks) * reading)

    def task(self, fit: Continuation, stream: int, paths: range, inner: int) -> BranchTask:
        scenario, source = self.scenario, self.run.compiled.module._source
        own = (source, scenario.packed, scenario.x0, self.schedule, fit, self.run.call.seed)
        return BranchTask(*own, stream, paths, inner)

    def results(self, whole: BranchTask) -> PathResults:
        """An array over the paths for each result. No path depends on how they are shared out."""
        each = self.work(whole.fit.ridges) * (whole.inner + 1) * (2**whole.grids - 1)
        each /= 1 if whole.only is None else len(self.schedule.marks)
        paths, work = whole.paths, each * len(whole.paths)
        size = BLOCK * math.ceil(min(_TASK_WORK, max(_WORTH_THREADS, work / 8)) / each / BLOCK)

        def part(k: int) -> BranchTask:
            starts = None if whole.starts is None else whole.starts[:, k : k + size]
            return replace(whole, paths=paths[k : k + size], starts=starts)

        tasks = [whole] if size >= len(paths) else map(part, range(0, len(paths), size))
        pool, module = self.run.call.pool, self.run.compiled.module
        walked: Iterable[Branched]
        if work < 2 * _WORTH_THREADS:  # a fit makes many such calls, too brief to send anywhere
            walked = (task.run(module) for task in tasks)
        else:
            walked = pool.results(tasks, module, brief=False)
        found = [self.checked(done, each).paths for done in walked]
        return PathResults(*np.concatenate(found, axis=1))

    def continued(self, whole: BranchTask, begun: PathResults | None) -> PathResults:
        """The results of a task, whose first paths may have been walked already."""
        if begun is None:
            return self.results(whole)
        if not (paths := whole.paths[len(begun.lower) :]):
            return begun
        return PathResults(*np.hstack([begun, self.results(replace(whole, paths=paths))]))

    def checked(self, done: Branched, each: float) -> Branched:
        """Count a task's work, of so much for `each` path, and raise if any path failed."""
        run, count = self.run, len(done.paths.lower)
        run.call.budget.spend(done.steps, max(1, round(each * count / max(done.steps, 1))))
        run.call.budget.expect(0)
        run.store.near_edge |= bool(done.report[NEAR_EDGE])
        if cause := failure(run.compiled.model, run.compiled.setup, [done.report], count):
            raise DomainError(cause)
        if not np.isfinite(done.paths.lower).all():
            raise PayoffError(PAYOFF_NOT_FINITE)
        return done
