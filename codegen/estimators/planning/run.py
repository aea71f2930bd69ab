"""A run: a compiled problem, its plan, the samples drawn so far, and its budget.

What is drawn depends on the seed and the request alone.
"""

import logging
import math
import sys
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np

from ...model.sde import SDE
from ...runtime.solver.grid import Grid
from ..problem.columns import Columns
from ..problem.compiled import CompiledProblem
from ..problem.differences import Differences, differences_for
from ..problem.wrt import Wanted, title_of
from ..sampling.design import Design
from ..sampling.pool import Pool
from ..sampling.statistics import Sample
from ..sampling.task import Task
from .budget import WorkBudget
from .mesh import Mesh, first_mesh
from .plan import Plan

LOG = logging.getLogger("nvsde")

_FAMILY = 64  # streams of noise in a family: one for each level
_NORMAL = 40  # operations for one Sobol normal
_MOMENTS_WORK = 300  # operations for one sample's moments


class Family(IntEnum):
    """Samples of different families are independent."""

    RANDOM, SOBOL = 0, 1
    BASE, DIFFERENCE, GS, GS_NV = 2, 3, 4, 5  # the multilevel methods'
    PILOT, AUDIT, TRIAL = 6, 7, 8
    FITTED = 9  # an estimate under variance reduction, which must not share noise with its trials


_UNREAD = (Family.PILOT, Family.AUDIT, Family.TRIAL)  # by any estimate


@dataclass(frozen=True)
class Call:
    """What all the attempts of one call of `expectation` share."""

    method: str
    scheme: str
    rtol: float  # for messages: each attempt is given the absolute tolerance that it comes to
    seed: int
    pool: Pool
    budget: WorkBudget
    overshoots: list[str] = field(default_factory=list)  # warnings about the tables' splines


@dataclass
class SampleStore:
    """What an attempt has drawn and seen. Nothing in it is ever changed."""

    samples: dict[tuple[Mesh, Differences], dict[Any, Sample]] = field(default_factory=dict)
    final_pilots: dict[Mesh, Any] = field(default_factory=dict)
    last_pilot: dict[Mesh, Any] = field(default_factory=dict)  # one at most: it may be large
    first_bumps: dict[Any, float] = field(default_factory=dict)  # by mesh, variable and widening
    branch_sides: dict[Any, Any] = field(default_factory=dict)  # by mesh and pilot's size
    failed_levels: dict[Mesh, int] = field(default_factory=dict)
    near_edge: bool = False  # whether any path took the law of a step near an end


@dataclass(frozen=True)
class Run:
    """All that a detector, a method, a trial or a check may read."""

    call: Call
    compiled: CompiledProblem
    tol: float  # the least change of a value that matters, to itself or to a derivative
    budget: float  # the most that `cost` may reach
    plan: Plan
    store: SampleStore = field(default_factory=SampleStore)
    slack: float = 1  # the values' own tolerance over `tol`: a power of 2, so that it is exact
    left_out: tuple[Wanted, ...] = ()  # the derivatives that another run of the attempt estimates
    effort: float = 0  # what the values cost, if that sets its samples in place of a tolerance

    @classmethod
    def of(cls, call: Call, compiled: CompiledProblem, tol: float) -> "Run":
        """A run that has drawn nothing, on the mesh of the problem's dates and breakpoints."""
        mesh = first_mesh(tuple(compiled.cuts), compiled.is_exact)
        plan = Plan(mesh, differences_for(compiled, {}))
        return cls(call, compiled, tol, call.budget.limit(compiled.operations), plan)

    @property
    def sde(self) -> SDE:
        return self.compiled.sde

    @property
    def payoffs(self) -> slice:
        """Where the payoffs lie among a sample's outputs."""
        return slice(self.compiled.payoff_count)

    @property
    def wrt(self) -> list[Wanted]:
        """The derivatives that it estimates."""
        return [x for x in self.compiled.problem.wrt if x not in self.left_out]

    @property
    def value_tol(self) -> float:
        """The tolerance of the payoffs."""
        return self.tol * self.slack

    @cached_property
    def tolerances(self) -> np.ndarray:
        """The error allowed in each output, which is infinite if it has no tolerance.

        The values of a pathwise table are no outputs, so they are judged apart.
        """
        columns, demands = self.columns, self.compiled.problem.demands
        found = np.full(columns.size, math.inf)
        found[self.payoffs] = self.value_tol
        for x in filter(demands.tolerance, (*columns.pathwise, *columns.bumped)):
            if x not in (*self.compiled.pathwise_tables, *self.left_out):
                own = columns.derivative(x)
                found[own] = np.resize(demands.allowed(x, columns.count), len(own))
        return found

    @cached_property
    def judged(self) -> np.ndarray:
        """The outputs that have a tolerance: the payoffs, and then perhaps some derivatives."""
        return np.isfinite(self.tolerances).nonzero()[0]

    def in_tolerances(self, errors: np.ndarray) -> np.ndarray:
        """The judged outputs' errors, as multiples of their tolerances."""
        return np.asarray(errors[self.judged] / self.tolerances[self.judged])

    def subject(self, output: int) -> str:
        """What a message calls an output."""
        wanted = self.columns.variable_at(output)
        return "payoff" if wanted is None else f"derivative in {title_of(wanted)}"

    @property
    def mesh(self) -> Mesh:
        return self.plan.mesh

    @property
    def columns(self) -> Columns:
        return self.plan.differences.columns

    @property
    def repeats(self) -> int:
        """How many times each walk is taken: in every scenario, and for every pass of a strip."""
        return len(self.plan.differences.scenarios) * self.compiled.passes

    @property
    def cost(self) -> int:
        """The path-steps of the whole call so far."""
        return self.call.budget.steps

    def spend(self, steps: int) -> None:
        self.call.budget.spend(steps, self.compiled.operations)

    @property
    def allowance(self) -> float:
        """The cost that the method may reach, which is below the budget while it is on trial."""
        return min(self.budget, self.plan.method.until) if self.plan.method else self.budget

    @property
    def finest_level(self) -> int:
        return max(3, int(math.log2(self.compiled.most_steps / self.mesh.cells)))

    @property
    def failed_level(self) -> int:
        """The finest level of this mesh on which paths may have failed, or -1."""
        return self.store.failed_levels.get(self.mesh, -1)

    @property
    def samples(self) -> dict[Any, Sample]:
        """The samples that this plan's mesh and bumps allow."""
        return self.store.samples.setdefault((self.mesh, self.plan.differences), {})

    def sample(self, design: Design, level: int, family: int) -> Sample:
        """The sample of a design on a level, which is empty until paths are drawn for it."""
        compiled, samples = self.compiled, self.samples
        if (key := (design, level, family)) not in samples:
            grid, scenarios = self.mesh.grid(2**level), self.repeats
            stream = _FAMILY * family + int(math.log2(grid.steps / (len(compiled.cuts) - 1)))
            known = 0 if compiled.problem.function else compiled.payoff_count
            kinds = (known, 0) if compiled.module_for(design).CONTINUOUS else (0, known)
            if compiled.model.has_random_jumps:  # one jump more or less changes derivatives too
                kinds = (0, sys.maxsize)
            samples[key] = Sample(design, level, grid, stream, scenarios, *kinds)
        return samples[key]

    def task(
        self, design: Design, grid: Grid, stream: int, paths: range, chunk: int = Task.chunk
    ) -> Task:
        compiled, differences = self.compiled, self.plan.differences
        number = _FAMILY * stream if isinstance(stream, Family) else stream
        scenarios = differences.scenarios
        if design.backward:
            scenarios = [replace(compiled.base, packed=design.backward.packed)]
        return Task(
            source=compiled.module_for(design)._source,
            design=design,
            grid=grid,
            seed=self.call.seed,
            stream=number,
            first=paths.start,
            count=len(paths),
            scenarios=scenarios,
            differences=[one for each in differences.weights.values() for one in each],
            payoffs=compiled.payoff_count,
            function=compiled.problem.function,
            single_precision=self.plan.grids.single_precision,
            has_sums=bool(compiled.pathwise_tables) and number // _FAMILY not in _UNREAD,
            counts_survivors=compiled.has_exit_times and number // _FAMILY not in _UNREAD,
            chunk=chunk,
        )

    def work(self, sample: Sample) -> float:
        """The operations for one of its paths: a guide to time, which no clock may decide."""
        design, model = sample.design, self.compiled.module_for(sample.design).MODELS[0]
        entries, walks = self.compiled.entries, len(design.walks)
        each = model.operations + 10 + design.work_of_controls
        steps = sample.price * each + walks * model.finishing * entries
        drawn = sample.price / sum(1 / walk.stride for walk in design.walks) * model.noise.draws
        fitted = 2 * design.rotation.vectors.size if design.rotation else 0
        fitted += 3 * design.control.weights.size if design.control else 0
        fitted += 2 * len(design.importance.shares) * drawn if design.importance else 0
        return float(
            sample.scenarios * (steps + _NORMAL * drawn + fitted + _MOMENTS_WORK * entries)
        )
