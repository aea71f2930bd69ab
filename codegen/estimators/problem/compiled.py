"""What the compiler makes of a problem. Its stages are imported only on a miss of the cache."""

import math
from dataclasses import fields
from functools import cached_property, lru_cache
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import sympy as sp

from ...compiler.modules import cache_key
from ...emit.cache import cached_module
from ...evaluation.formulas import Formulas, at_start
from ...evaluation.path_ranges import PathRanges, ranges_of
from ...model.fields import with_readers
from ...model.functionals import ExitTime, Fixing, Functional, Survival, functionals_in
from ...model.marks import Mark
from ...model.request import DRIVERS, Request, Variable
from ...model.sde import SDE
from ...model.tables import Table
from ...native.modules import on_target
from ...runtime.host.simulator import SLOW_TO_COMPILE
from ...symbolic.building import substituted
from ...symbolic.trees import symbols_in
from ..sampling.design import Design
from ..sampling.numpy_payoff import payoff_values
from ..sampling.task import BLOCK
from .arguments import Problem
from .scenarios import parameter_values, scenario
from .strip import strip_of

if TYPE_CHECKING:
    from .backward import BackwardForm

_MOST_ADJOINTS = 2**21  # coefficients times payoffs: each has a sum for 16 groups on 3 grids
_MOST_NODES = 2**19  # Brownian values for one path: a vector of them stays within 128 MiB
_COMPILING = 1e7  # operations that run in the time that it takes to compile one


class Options(NamedTuple):
    """The variance reduction that the formulas allow, and that needs code in a module."""

    smoothing: str = ""  # DRIVERS, DIRECTION or neither
    controlled: bool = False  # whether some controls have known means
    smooths_a_jump: bool = False  # so that only the smoothed payoff has a pathwise derivative
    given_survival: bool = False  # whether the direction is conditioned, and not integrated out

    @property
    def direction_name(self) -> str:
        """What users are told of smoothing along a direction."""
        return "conditioning on survival" if self.given_survival else "direction integrated out"


PLAIN = Options()


class Attempt(NamedTuple):
    """One way to compile a problem, and when it gives way to another."""

    schemes: tuple[str, ...]  # the first steps the finest grid
    wrt: tuple[Variable, ...] = ()  # derivatives that are pathwise, wherever that is right
    options: Options = PLAIN
    may_switch: bool = False  # to the stiff scheme
    most_steps: float = math.inf  # beyond which another scheme would do better
    needs_adjoint: bool = False  # in its tables, which would otherwise be bumped value by value
    is_spare: bool = False  # whether an earlier attempt has left an estimate to fall back on

    @property
    def is_smoothed(self) -> bool:
        """Whether every path has some of its noise integrated out."""
        return self.options.smoothing == DRIVERS or bool(self.wrt and self.options.smooths_a_jump)


class CompiledProblem:
    """A problem with the module of one attempt, and the facts that hold for all its plans."""

    def __init__(self, problem: Problem, attempt: Attempt) -> None:
        self.problem, self.attempt, self.sde = problem, attempt, problem.sde
        self.strip = strip_of(problem)
        self.integrates_drivers = attempt.options.smoothing == DRIVERS
        self.module = self._module(attempt.is_smoothed)
        self.model, self.is_exact = self.module.MODELS[0], self.module.ORDERS[0].exact
        self.operations = int(self.model.work)  # for one path-step, with its noise
        self.most_steps = int(min(_MOST_NODES // (self.model.noise.draws + 1), attempt.most_steps))
        self.params = parameter_values(problem, self.model)
        self.base, self.setup = scenario(self.module, self.strip, self.params, problem.x0)
        self.cuts, self.pathwise = self.base.cuts, [attempt.wrt[i] for i in self.module.PATHWISE]
        self.bumped = [x for x in problem.wrt if x not in self.pathwise]
        self.payoff_count = len(problem.payoffs)
        self.single = problem.single and not problem.complex_ones
        if self.pathwise_tables and len(self.base.packed) * self.payoff_count > _MOST_ADJOINTS:
            raise ValueError(
                f"The derivatives of {self.payoff_count:,} payoffs in the "
                f"{len(self.base.packed):,} coefficients of these tables would take gigabytes. Use "
                "fewer knots, linear interpolation, or fewer payoffs in one call"
            )
        if problem.function is not None:
            with np.errstate(all="ignore"):
                trial = payoff_values(problem.function, np.tile(self.base.x0, (BLOCK + 1, 1)))
            self.payoff_count, self.single = trial[0].size, trial.ndim == 1

    @property
    def work_of_compiling(self) -> float:
        """The operations that must lie ahead to repay another kernel. A brief one counts as 0."""
        operations = self.model.operations + self.model.finishing
        return float(_COMPILING * operations) if operations >= SLOW_TO_COMPILE else 0.0

    def module_for(self, design: Design) -> ModuleType:
        if design.backward:
            return self.backward_module
        return self._along_direction if design.smoothed else self.module

    @cached_property
    def backward_form(self) -> "BackwardForm | None":
        """The payoffs less a control from the backward equation, if they can have one."""
        from .backward import backward_form  # a short run needs no analysis

        problem = self.problem
        if (
            problem.function
            or problem.wrt
            or self.strip
            or self.is_exact
            or self.attempt.is_smoothed
        ):
            return None
        return backward_form(self.sde, problem.parameters, problem.payoffs)

    @cached_property
    def backward_module(self) -> ModuleType:
        assert self.backward_form
        module = module_of(self.backward_form.request, self.attempt.schemes)
        return on_target(module, self.problem.target)

    @cached_property
    def _along_direction(self) -> ModuleType:
        return self._module(smoothed=True)

    def _module(self, smoothed: bool) -> ModuleType:
        problem, attempt = self.problem, self.attempt
        asked = (attempt.wrt, smoothed, attempt.options.controlled, problem.tables)
        loop = (self.strip.looped, self.strip.dates) if self.strip else ((), ())
        parameters, payoffs = formulas_of(problem)
        request = Request(self.sde, parameters, payoffs, *asked, *loop, ranked=problem.ranked)
        return on_target(module_of(request, attempt.schemes), problem.target)

    @property
    def passes(self) -> int:
        """How many times a path is walked for all the payoffs."""
        return len(self.base.passes) or 1

    @property
    def entries(self) -> float:
        """How many times the module's results are computed after each of those walks."""
        return sum(len(each.constants) for each in self.base.passes) / self.passes or 1

    @property
    def has_own_readings(self) -> bool:
        """Whether the entries of a strip have functions of the path that they do not share."""
        return bool(self.strip and (self.strip.followed or self.strip.dates))

    @cached_property
    def pathwise_tables(self) -> list[Table]:
        return [table for table in self.problem.tables if table in self.pathwise]

    @cached_property
    def random_state(self) -> frozenset[sp.Symbol]:
        """The variables that noise reaches at these parameters."""
        if not self.model.is_random:
            return frozenset()
        values = tuple(float(self.params[p.name]) for p in self.sde.parameters)
        return _reached_by_noise(self.sde, values)

    @cached_property
    def random_payoffs(self) -> np.ndarray:
        """For each payoff, whether noise reaches it."""
        problem, random = self.problem, self.random_state
        if problem.function is not None:
            return np.full(self.payoff_count, bool(random))
        return np.array([bool(symbols_in(payoff) & random) for payoff in problem.payoffs])

    @cached_property
    def start(self) -> Formulas:
        """The formulas at the starting state and time."""
        return at_start(self.sde, self.params, self.base.x0)

    @cached_property
    def ranges(self) -> PathRanges:
        """What is proved of all paths. Silence NumPy's warnings around it."""
        return ranges_of(self.sde, self.start, self.problem.T, self.random_state)

    @cached_property
    def traced(self) -> tuple[sp.Expr, ...]:
        """The payoffs in terms of the state and `functionals`. A NumPy payoff has no formula."""
        if self.strip:
            return self.strip.payoffs
        return () if self.problem.function else _summed(self.sde, self.problem.payoffs)

    @cached_property
    def readers(self) -> dict[sp.Basic, list[int]]:
        """The payoffs that hold each part of a formula, outside any function of the path."""
        return _readers(self.traced)

    @cached_property
    def functionals(self) -> list[Functional]:
        """The functions of the path that a pilot reads."""
        return list(self.strip.functionals if self.strip else _functionals(self.traced))

    @cached_property
    def integrated_out(self) -> list[sp.Basic]:
        """The variables and functions of the path whose own noise the module integrates out."""
        strip, state = self.strip, self.sde.state
        read = (*state, *(functionals_in(strip.summed) if strip else self.functionals))
        found = [read[which] for which, _ in self.module.READINGS.gaussian]
        copies = strip.functionals.items() if strip else ()
        return [*found, *(node for node, (form, _) in copies if form in found)]

    @cached_property
    def barriers(self) -> list[Functional]:
        """The functions of the path that watch a condition."""
        return [f for f in self.functionals if isinstance(f, Survival | ExitTime)]

    @cached_property
    def has_exit_times(self) -> bool:
        return any(isinstance(f, ExitTime) for f in self.barriers)

    @cached_property
    def summaries(self) -> list[Functional]:
        """The functions of the path that watch none, such as integrals and fixings."""
        return [f for f in self.functionals if not isinstance(f, Survival | ExitTime)]


def formulas_of(problem: Problem) -> tuple[tuple[sp.Symbol, ...], tuple[sp.Expr, ...]]:
    """The parameters and the payoffs that its modules are compiled for."""
    strip = strip_of(problem)
    return (strip.parameters, strip.forms) if strip else (problem.parameters, problem.payoffs)


def options_of(problem: Problem) -> Options:
    if problem.function is not None or problem.ranked is not None:
        return PLAIN
    found = module_of(Request(problem.sde, *formulas_of(problem)), None)
    return Options(found.SMOOTHING, found.CONTROLS > 0, found.SMOOTHS_A_JUMP, found.GIVEN_SURVIVAL)


@lru_cache(maxsize=128)  # the digest alone would take a tenth of a short call
def module_of(request: Request, schemes: tuple[str, ...] | None) -> ModuleType:
    """The module for these schemes, or without any, the one that holds the `Options`."""

    def render() -> str:
        from ...compiler import driver

        if schemes is None:
            return driver.options_source(request)
        return driver.estimator_source(request, schemes)

    asked = (getattr(request, field.name) for field in fields(request) if field.name != "sde")
    return cached_module(cache_key(request.sde, *asked, schemes), render)


@lru_cache(maxsize=64)
def _summed(sde: SDE, payoffs: tuple[sp.Expr, ...]) -> tuple[sp.Expr, ...]:
    """The payoffs as a module carries them, with a long sum of fixings as one function."""
    if not any(payoff.has(Fixing) for payoff in payoffs):
        return payoffs
    from ...payoffs.fixings import with_sums

    return tuple(with_sums(payoff, sde) for payoff in payoffs)


_functionals = lru_cache(maxsize=16)(functionals_in)


@lru_cache(maxsize=16)
def _readers(payoffs: tuple[sp.Expr, ...]) -> dict[sp.Basic, list[int]]:
    found: dict[sp.Basic, list[int]] = {}
    for k, payoff in enumerate(payoffs):
        waiting = [payoff]
        while waiting:
            if (each := found.setdefault(part := waiting.pop(), []))[-1:] != [k]:
                each.append(k)
                waiting += () if isinstance(part, Functional) else part.args
    return found


@lru_cache(maxsize=64)
def _reached_by_noise(sde: SDE, parameters: tuple[float, ...]) -> frozenset[sp.Symbol]:
    values = dict(zip(sde.parameters, parameters, strict=True))
    drift = {x: substituted(b, values) for x, b in zip(sde.state, sde.drift, strict=True)}
    noise = {place: substituted(g, values) for place, g in sde.diffusion.todok().items()}
    random = {sde.state[i] for (i, _), loading in noise.items() if not loading.is_zero}
    reads = {x: set(b.free_symbols) for x, b in drift.items()}
    for event in sde.events:
        for x, value in event.changes:
            reads[x] |= sp.Tuple(value, *event.triggers).free_symbols
            rate = None if event.rate is None else sp.S(event.rate.xreplace(values))
            if value.has(Mark) if rate is None else not rate.is_zero:
                random.add(x)
    return with_readers(random, reads)
