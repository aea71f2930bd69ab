"""A call of the exercise kernel, as data that any thread or worker can run."""

import threading
from concurrent.futures import CancelledError
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

import numpy as np

from ...runtime.data.arguments import NOTHING
from ...runtime.kernels.branching import STEERED_DRAWS, Branches, jump_dimensions
from ...runtime.kernels.continuation import Continuation
from ...runtime.kernels.exercise import ExerciseJob, PathResults
from ...runtime.kernels.walks import Reports
from ...runtime.random.jump_noise import JumpOverrides
from ...runtime.solver.failures import blank_report
from ...runtime.targets.target import WIDEST
from ..sampling.sobol import MOST_DIMENSIONS, first_points
from .schedule import DatedGrid


class Branched(NamedTuple):
    """What a task gives."""

    paths: PathResults  # each an array
    records: np.ndarray  # (date, row, path)
    report: np.ndarray
    steps: int


@dataclass(frozen=True)
class BranchTask:
    source: str
    packed: np.ndarray
    x0: np.ndarray
    schedule: DatedGrid  # on the finest of the grids
    fit: Continuation
    seed: int
    stream: int
    paths: range
    inner: int
    grids: int = 1
    eagerness: float = 0
    spread: float = 1
    recorded: range = range(0)  # of the kernel's rows
    only: int | None = None  # the one interval to walk, if not all
    starts: np.ndarray | None = None  # of that interval: (carried number, path)

    def run(self, module: ModuleType, stop: threading.Event | None = None) -> Branched:
        if stop is not None and stop.is_set():
            raise CancelledError
        model, count, dates = module.MODELS[0], len(self.paths), len(self.schedule.marks)
        intervals, segments = self.schedule.rows
        records = np.empty((dates, len(self.recorded), count))
        out, taken = np.empty((len(PathResults._fields), count)), np.zeros(1, np.int64)
        report = blank_report(model, self.schedule.steps)
        job = ExerciseJob(
            first=self.paths.start,
            paths=count,
            intervals=intervals,
            begin=self.only or 0,
            end=dates if self.only is None else self.only + 1,
            last=dates - 1,
            segments=segments,
            grids=self.grids,
            x0=self.x0,
            starts=NOTHING if self.starts is None else self.starts.ravel(),
            packed=self.packed,
            branches=self._branches(module),
            fit=self.fit,
            first_recorded=self.recorded.start,
            recorded=len(self.recorded),
            records=records.ravel(),
            out=out.ravel(),
            taken=taken,
            reports=Reports(report),
        )
        module.EXERCISE(job)
        return Branched(PathResults(*out), records, report, int(taken[0]))

    def _branches(self, module: ModuleType) -> Branches:
        model, steps = module.MODELS[0], self.schedule.longest
        steered, events = jump_dimensions(model), len(model.events.names) if model.events else 0
        room = (steps + 1) * (model.noise.draws + 1)
        columns = min(1 << (room + steered).bit_length(), MOST_DIMENSIONS)
        depth = STEERED_DRAWS * bool(steered)
        return Branches(
            seed=self.seed,
            stream=self.stream << 44,
            inner=self.inner,
            columns=columns,
            points=first_points(max(self.inner // 2, 1), columns),
            bridge=self.schedule.bridge,
            eagerness=float(self.eagerness),
            spread=float(self.spread),
            shifts=np.empty(2 * (room + steered) * module.WIDTH, np.int64),
            path=np.zeros(room * module.WIDTH),
            jumps=JumpOverrides(depth, np.empty(steered * WIDEST), np.ones(events)),
        )
