"""Tallies of samples, grown on demand. What is drawn depends on the seed and the request alone."""

import math
import sys
from collections.abc import Mapping, Sequence
from enum import IntEnum
from functools import cached_property, lru_cache
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from ...model.fields import with_readers
from ...model.functionals import ExitTime, Functional, Survival, functionals_in
from ...model.marks import Mark
from ...model.request import DRIVERS, Variable
from ...model.sde import SDE
from ...runtime.solver.failures import failure
from ...runtime.solver.grid import Grid
from ...runtime.solver.monitor import NEAR_EDGE, DomainError
from ..problem.arguments import Problem
from ..problem.columns import Columns
from ..problem.compiled import PLAIN, Options, sampler_module, summed
from ..problem.differences import Neighbourhood
from ..problem.scenarios import parameter_values, scenario
from ..problem.wrt import Wanted
from ..sampling.design import USUAL_GRIDS, Design, Devices
from ..sampling.moments import merged
from ..sampling.numpy_payoff import payoff_values
from ..sampling.pool import Pool
from ..sampling.statistics import Tally
from ..sampling.task import BLOCK, Done, Task
from .mesh import Mesh

_TASK = 2e9  # operations in a task: about 50 ms, so that Ctrl-C is prompt
_BRIEF = 8e7  # not worth handing to threads
_MOST_NODES = 2**19  # Brownian values for one path: a vector of them stays within 128 MiB
_FAMILY = 64  # streams of noise in a family: one for each level
_SAMPLE, _NORMAL = 300, 40  # operations for a sample's moments, and for one Sobol normal


class Family(IntEnum):
    """Tallies of different families are independent."""

    RANDOM, SOBOL = 0, 1
    BASE, GAUGE, GS, GS_NV = 2, 3, 4, 5  # the multilevel driver's
    PILOT, AUDIT, TRIAL = 6, 7, 8
    FITTED = 9  # an estimate under devices, which must not share noise with what chose them


_UNREAD = (Family.PILOT, Family.AUDIT, Family.TRIAL)  # by any estimate


class TooCoarse(Exception):
    """Paths failed, or the drift outran the steps, on a grid that can be refined."""

    cells: np.ndarray | None = None  # of the mesh, if it is known which were too long
    is_optional = False  # whether an estimate on this level can do without the grid that failed


class NoTangent(Exception):
    """The pathwise derivative is not valid at these parameters, or cannot be sampled."""

    def __init__(self, variables: Sequence[Variable]) -> None:
        self.variables = variables


class PayoffError(DomainError, ValueError):
    """The payoff is NaN or infinite on some path."""


@lru_cache(maxsize=64)
def _reached_by_noise(sde: SDE, parameters: tuple[float, ...]) -> frozenset[sp.Symbol]:
    values = dict(zip(sde.parameters, parameters, strict=True))
    drift = dict(zip(sde.state, sde.drift.xreplace(values), strict=True))
    noise = sde.diffusion.xreplace(values).todok()
    random = {sde.state[i] for (i, _), loading in noise.items() if not loading.is_zero}
    reads = {x: set(b.free_symbols) for x, b in drift.items()}
    for event in sde.events:
        for x, value in event.changes:
            reads[x] |= sp.Tuple(value, *event.triggers).free_symbols
            rate = None if event.rate is None else sp.S(event.rate.xreplace(values))
            if value.has(Mark) if rate is None else not rate.is_zero:
                random.add(x)
    return with_readers(random, reads)


class Handover(NamedTuple):
    """When a run gives way to another scheme."""

    may_leave: bool = False  # for the stiff scheme
    most_steps: float = math.inf  # beyond which the other would do better
    needs_adjoint: bool = False  # if tables would have to be bumped value by value


NO_HANDOVER = Handover()


class Sampler:
    """One problem under some schemes. Derivatives in `wrt` are pathwise where that is right."""

    def __init__(
        self,
        problem: Problem,
        schemes: Sequence[str],
        seed: int,
        pool: Pool,
        wrt: Sequence[Variable],
        options: Options = PLAIN,
    ) -> None:
        self.problem, self.seed, self.pool = problem, seed, pool
        self.options, self._asked = options, (problem, schemes, wrt)
        self.reduced = options.smoothing == DRIVERS  # so the module has fewer drivers
        self.is_always_smoothed = bool(wrt) and options.smooths_a_jump and not self.reduced
        smoothed = self.reduced or self.is_always_smoothed
        self.module = sampler_module(*self._asked, smoothed, options.controlled)
        self.model = self.module.MODELS[0]
        self.params = parameter_values(problem, self.model)
        self.base, self.setup = scenario(self.module, self.params, problem.x0)
        self.neighbourhood = Neighbourhood(problem, self.module, self.params, self.base, self.setup)
        self.cuts, self.pathwise = self.base.cuts, [wrt[i] for i in self.module.PATHWISE]
        self.bumped = [x for x in problem.wrt if x not in self.pathwise]
        self.payoffs, self.single = (
            len(problem.payoffs),
            problem.single and not problem.complex_ones,
        )
        if problem.function is not None:
            with np.errstate(all="ignore"):
                trial = payoff_values(problem.function, np.tile(self.base.x0, (BLOCK + 1, 1)))
            self.payoffs, self.single = trial[0].size, trial.ndim == 1
        self.exact = self.module.ORDERS[0].exact
        self.cost, self.near_edge, self.devices = 0, False, Devices()
        self.handover = NO_HANDOVER
        self.skips_modes = False  # steps are long beside a fast mode, which costs an order
        self.order_at_ends = math.inf  # that a payoff which is singular at one leaves
        self.ends: dict[Mesh, Any] = {}  # a pilot that is kept
        self.is_short = False  # the points are the same either way, so a tally may have both
        self.mesh = Mesh.between(self.cuts) if self.exact else Mesh.between(self.cuts).balanced()
        self.bump({})

    def module_for(self, design: Design) -> ModuleType:
        return self._along_direction if design.smoothed else self.module

    @cached_property
    def _along_direction(self) -> ModuleType:
        return sampler_module(*self._asked, smoothed=True, controlled=self.options.controlled)

    def remesh(self, mesh: Mesh) -> None:
        """Start again, on this mesh."""
        old = self.devices
        self.mesh, self.tallies = mesh, dict[tuple[Design, int, int], Tally]()
        self.devices = Devices(tilt=old.tilt, aimed=old.aimed)

    def bump(self, bumps: Mapping[Wanted, Sequence[float]]) -> None:
        """Start again, with these differences."""
        self.bumps, self.tallies = dict(bumps), {}
        self.scenarios, self.differences = self.neighbourhood.differences(bumps, self.pathwise)
        counts = {x: len(each) for x, each in self.differences.items()}
        self.columns = Columns(self.payoffs, self.pathwise, counts)

    def sources_of(self, x: Wanted) -> tuple[np.ndarray, np.ndarray]:
        """For each column of a bumped derivative: the one that is differenced, and its weight."""
        differences = self.differences[x]
        weights = [min(map(abs, each.fine.values())) for each in differences]
        blocks = (each.block for each in differences)
        return self.columns.blocks(*blocks), np.repeat(weights, self.payoffs)

    @property
    def operations(self) -> int:
        """For one path-step, with its noise."""
        return int(self.model.work)

    @cached_property
    def random_state(self) -> frozenset[sp.Symbol]:
        """The variables that noise reaches at these parameters."""
        if not self.model.is_random:
            return frozenset()
        sde = self.problem.sde
        return _reached_by_noise(sde, tuple(float(self.params[p.name]) for p in sde.parameters))

    @cached_property
    def random_payoffs(self) -> np.ndarray:
        """Which payoffs read one of those."""
        problem, random = self.problem, self.random_state
        if problem.function is not None:
            return np.full(self.payoffs, bool(random))
        return np.array([bool(payoff.free_symbols & random) for payoff in problem.payoffs])

    @cached_property
    def traced(self) -> tuple[sp.Expr, ...]:
        """The payoffs in terms of the state and `functionals`. A NumPy payoff has no formula."""
        problem = self.problem
        return () if problem.function else summed(problem.sde, problem.payoffs)

    @cached_property
    def functionals(self) -> list[Functional]:
        """The functions of the path that a pilot reads."""
        return functionals_in(self.traced)

    @property
    def barriers(self) -> list[Functional]:
        """Those of them that watch a condition."""
        return [f for f in self.functionals if isinstance(f, Survival | ExitTime)]

    @property
    def summaries(self) -> list[Functional]:
        """The others."""
        return [f for f in self.functionals if not isinstance(f, Survival | ExitTime)]

    @property
    def most_steps(self) -> int:
        return int(min(_MOST_NODES // (self.model.noise.draws + 1), self.handover.most_steps))

    @property
    def finest_level(self) -> int:
        return max(3, int(math.log2(self.most_steps / self.mesh.cells)))

    def tally(self, design: Design, level: int, family: int) -> Tally:
        """`family` tells apart the tallies of one level that must be independent."""
        if (key := (design, level, family)) not in self.tallies:
            grid = self.mesh.grid(2**level)
            stream = _FAMILY * family + int(math.log2(grid.steps / (len(self.cuts) - 1)))
            known = 0 if self.problem.function else self.payoffs
            kinds = (known, 0) if self.module_for(design).CONTINUOUS else (0, known)
            if self.model.has_random_jumps:  # one jump more or less changes derivatives too
                kinds = (0, sys.maxsize)
            made = Tally(design, level, grid, stream, len(self.scenarios), *kinds)
            self.tallies[key] = made
        return self.tallies[key]

    def task(self, design: Design, grid: Grid, stream: int, paths: range) -> Task:
        number = _FAMILY * stream if isinstance(stream, Family) else stream
        return Task(
            source=self.module_for(design)._source,
            design=design,
            grid=grid,
            seed=self.seed,
            stream=number,
            first=paths.start,
            count=len(paths),
            scenarios=self.scenarios,
            differences=[one for each in self.differences.values() for one in each],
            payoffs=self.payoffs,
            function=self.problem.function,
            is_short=self.is_short,
            has_sums=self._has_sums and number // _FAMILY not in _UNREAD,
        )

    @cached_property
    def _has_sums(self) -> bool:
        return any(table in self.pathwise for table in self.problem.tables)

    def work(self, tally: Tally) -> float:
        """Operations for one sample: a guide to its time, which no clock may decide."""
        design, model = tally.design, self.module_for(tally.design).MODELS[0]
        steps = tally.price * (model.operations + 10) + len(design.walks) * model.finishing
        drawn = tally.price / sum(1 / walk.stride for walk in design.walks) * model.noise.draws
        fitted = 2 * design.rotation.vectors.size if design.rotation else 0
        fitted += 3 * design.control.weights.size if design.control else 0
        fitted += 2 * len(design.tilt.shares) * drawn if design.tilt else 0
        return float(tally.scenarios * (steps + _NORMAL * drawn + fitted + _SAMPLE))

    def cost_to(self, tally: Tally, count: float) -> float:
        """The path-steps that it takes to have `count` samples in each replicate."""
        more = max(0, count - tally.count) * tally.design.replicates
        return more * tally.price * len(self.scenarios)

    def cost_of_next(self, tally: Tally) -> float:
        """Of one more sample in each replicate."""
        return self.cost_to(tally, tally.count + 1)

    def measure_cost(self, tally: Tally) -> None:
        """With random jumps, only a sample tells what one costs."""
        if self.model.has_random_jumps:
            self.grow(tally, BLOCK)

    def grow(self, tally: Tally, count: float, outlook: float = 0) -> None:
        """`outlook` is the cost that the whole run is expected to reach."""
        count = BLOCK * math.ceil(count / BLOCK)
        if count <= tally.count:
            return
        each = self.cost_of_next(tally)
        first, work = tally.count, self.cost_to(tally, count) * self.operations
        share = min(_TASK, max(_BRIEF, work / 8)) / (each * self.operations + 50 * self.payoffs)
        size = max(BLOCK, 2 ** int(math.log2(share + 1)))
        tasks = (
            self.task(tally.design, tally.grid, tally.stream, range(k, min(k + size, count)))
            for k in range(first, count, size)
        )
        for done in self.pool.results(
            tasks, self.module_for(tally.design), brief=work < 2 * _BRIEF
        ):
            self.cost += done.steps
            try:
                self._check(done, tally)
            except TooCoarse as error:
                stride = max(walk.stride for walk in tally.design.walks)
                coarsest = tally.level - int(math.log2(stride))
                self.devices.too_coarse = max(self.devices.too_coarse, coarsest)
                error.is_optional = tally.design.grids != USUAL_GRIDS
                raise
            tally.cost += done.steps
            tally.happened += done.happened / len(tally.design.walks)
            tally.sums += done.sums
            tally.moments = merged(tally.moments, done.moments)
            self.pool.bar.update(self.cost, outlook)

    def _check(self, done: Done, tally: Tally) -> None:
        paths = done.moments.count * tally.design.replicates * len(self.scenarios)
        for number, (model, report) in enumerate(
            zip(self.module_for(tally.design).MODELS, done.reports, strict=True)
        ):
            walks = sum(walk.model == number for walk in tally.design.walks)
            self.near_edge |= bool(report[NEAR_EDGE])
            if problem := model.stability and model.stability.stiffness([report], tally.grid):
                error = TooCoarse(f"{problem} in `simulate`, or a shorter T")
                # The suspect step is that of a walk, which may stride over several of the grid's.
                step = max(h for h, _ in model.stability.suspects([report]))
                steps = self.mesh.lengths / 2**tally.level
                stride = max(walk.stride for walk in tally.design.walks)
                error.cells = (steps < 1.5 * step) & (1.5 * stride * steps > step)
                raise error
            if problem := failure(model, self.setup, [report], paths * walks):
                has_exploded = model.events and model.events.has_exploded(model, report)
                raise DomainError(problem) if has_exploded else TooCoarse(problem)
        moments = done.moments
        sound = np.isfinite(moments.mean).all(axis=(0, 2)) & np.isfinite(
            moments.products[0, 0]
        ).all(1)
        if self.pathwise and sound[: self.payoffs].all():
            self._check_tangents(sound, done)
        if not sound.all():
            which = int(np.argmin(sound)) % self.payoffs
            payoff = "" if self.problem.function else f" {self.problem.payoffs[which]}"
            on_end = " A step near an end of the domain can also put a path exactly on it."
            raise PayoffError(
                f"The payoff{payoff} is NaN, infinite or too large to square on some paths. "
                "Look for a logarithm, root or quotient that the state can make undefined, "
                "or a long product, which is safer as a sum of logarithms."
                + (on_end if self.near_edge else "")
            )

    def _check_tangents(self, sound: np.ndarray, done: Done) -> None:
        """`sound` tells for each output whether it is finite."""
        if (self.near_edge and not self.module.SLOPED_LAWS) or not np.isfinite(done.sums).all():
            raise NoTangent(self.pathwise)
        if sound.all():
            return
        columns, failed = self.columns, [np.flatnonzero(~sound)]
        failed += [self.sources_of(x)[0][~sound[columns.slope(x)]] for x in self.bumps]
        if variables := columns.pathwise_among(np.concatenate(failed)):
            raise NoTangent(variables)
