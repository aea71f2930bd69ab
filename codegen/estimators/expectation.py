"""`expectation`: from the arguments, through a driver, to an honest `Estimate`."""

import math
import secrets
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ..model.errors import ModelError
from ..model.nesting import refusing_deep_nesting
from ..model.request import DRIVERS, Variable
from ..model.sde import SDE
from ..runtime.arguments import one_of, real_number, seed_key
from ..runtime.inputs import overshoots
from ..runtime.simulator import DATED_AT_ZERO
from ..runtime.watch import DomainError
from .complex_values import rejoined
from .methods import METHODS, check_giles_szpruch, schemes_for
from .multilevel import SCHEMES
from .outcome import Outcome
from .pool import Pool
from .problem import PLAIN, Options, Problem, options_of, read_problem
from .result import Estimate, Level
from .sampler import NO_HANDOVER, Handover, NoTangent, Sampler
from .sensitivities import gradient_of, with_differences
from .settle import settle
from .survey import TooStiff, survey

_WORTH_SWITCHING = 4  # times fewer steps, that the stiff scheme must make do with
_OPERATIONS = 1.5e12  # the default budget: about a minute on one core


def expectation(
    sde: SDE,
    payoff: Any,
    T: float,
    *,
    tol: float,
    method: str = "auto",
    x0: Any = None,
    params: Any = None,
    seed: int | None = None,
    wrt: Any = None,
    threads: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
    budget: float | None = None,
    scheme: str = "auto",
) -> Estimate:
    """E[payoff] at time T, to a root mean square error of `tol`, bias included.

    `payoff` is an expression, a list of them, or a NumPy function of an array (paths, n).
    `wrt` lists symbols, tables, the time symbol for the horizon, and pairs for second derivatives.
    `budget` caps the path-steps; a tolerance beyond it gives `converged=False` and a warning.

    >>> import sympy as sp
    >>> x = sp.Symbol("x")
    >>> found = expectation(SDE(x, -x, 1, x0=1), x**2, T=1, tol=1e-3, seed=1, wrt=[x])
    >>> round(found.value, 2), round(found.gradient[x].value, 2)
    (0.57, 0.27)
    """
    with refusing_deep_nesting():
        problem = read_problem(sde, payoff, T, x0, params, wrt)
    for name, number in (("tol", tol), ("budget", 1 if budget is None else budget)):
        if not real_number(name, number) > 0:
            raise ValueError(f"{name} must be positive, not {number}")
    if not 1e-100 <= (tol := float(tol)) <= 1e100:  # or its square, and costs, would overflow
        raise ValueError(f"tol must lie between 1e-100 and 1e100, not {tol}. Rescale the payoff")
    key = seed_key(secrets.randbits(53) if seed is None else seed)  # any JSON reader keeps 53 bits
    schemes_for(one_of("method", method, METHODS), "nv" if scheme == "auto" else scheme)
    with refusing_deep_nesting(), Pool(threads, executor, progress) as pool:
        share = math.sqrt(0.5) if problem.complex_ones else 1  # for each part
        run = _Run(problem, method, tol * share, budget, key, pool)
        try:
            estimate = run.by_best_scheme() if scheme == "auto" else run.by(scheme)
        finally:  # they may be why it failed
            for text in run.overshoots:
                warnings.warn(text, stacklevel=2)
    for text in estimate.warnings:
        warnings.warn(text, stacklevel=2)
    if problem.complex_ones:
        estimate = replace(rejoined(estimate, problem.complex_ones, problem.single), tol=tol)
    return replace(estimate, warnings=(*run.overshoots, *estimate.warnings))


class _NoAdjoint(Exception):
    """Under this scheme a table would have to be bumped value by value."""


@dataclass
class _Run:
    """One call, which may take several attempts."""

    problem: Problem
    method: str
    tol: float
    budget: float | None
    key: int
    pool: Pool
    spent: int = 0  # on other schemes
    overshoots: Sequence[str] = ()  # of the tables' splines

    def by_best_scheme(self) -> Estimate:
        """NV, unless the stiff scheme settles a stiff problem in far fewer steps."""
        try:
            return self._explicitly()
        except TooStiff as found:
            stiff, failure, most = None, None, found.steps / _WORTH_SWITCHING
        try:
            if (stiff := self.by("stiff", Handover(most_steps=most))).converged:
                return stiff
        except DomainError as error:
            failure = error
        except ModelError:  # the stiff step is too large to compile
            pass
        try:
            explicit = self.by("nv")
        except DomainError as error:
            if stiff is None:
                raise (failure or error) from None
            return stiff
        return (
            stiff
            if stiff and not explicit.converged and np.isfinite(stiff.bias).all()
            else explicit
        )

    def _explicitly(self) -> Estimate:
        """Kinks in a table of the noise are jumps in NV's step, but Euler's has an adjoint."""
        may_leave = self.method not in SCHEMES
        if self.problem.tables and may_leave and not self.problem.sde.events:
            with suppress(_NoAdjoint):
                return self.by("nv", Handover(may_leave, needs_adjoint=True))
            with suppress(_NoAdjoint, DomainError):
                return self.by("euler", Handover(needs_adjoint=True))
        return self.by("nv", Handover(may_leave))

    def by(self, scheme: str, handover: Handover = NO_HANDOVER) -> Estimate:
        """Integrating drivers out lowers both the variance and the cost, so it needs no pilot.

        Where that fails, the plain model either succeeds or says why in the user's own terms.
        """
        is_smoothed = self.method in ("auto", "qmc") and scheme == "nv"
        options = options_of(self.problem) if is_smoothed else PLAIN
        wrt = () if self.problem.function else self.problem.variables
        attempt = partial(self._attempt, scheme, handover, wrt)
        if options.smoothing == DRIVERS or (wrt and options.smooths_a_jump):
            with suppress(DomainError, ModelError):
                return attempt(options)
            options = PLAIN
        return attempt(options)

    def _attempt(
        self, scheme: str, handover: Handover, wrt: Sequence[Variable], options: Options
    ) -> Estimate:
        problem, tol, schemes = self.problem, self.tol, schemes_for(self.method, scheme)
        sampler = Sampler(problem, schemes, self.key, self.pool, wrt, options)
        sampler.handover, sampler.cost = handover, self.spent
        if handover.needs_adjoint and not set(problem.tables) <= set(sampler.pathwise):
            raise _NoAdjoint
        self.overshoots = overshoots(sampler.model, sampler.params)
        if "gs" in schemes:
            check_giles_szpruch(sampler)
        default = self.spent + _OPERATIONS / sampler.operations
        limit = default if self.budget is None else float(self.budget)
        try:
            if sampler.bumped:
                survey(sampler, tol, limit)  # bumps are sized on paths that resolve the model
            outcome = with_differences(
                sampler, lambda: settle(sampler, self.method, scheme, tol, limit)
            )
        except NoTangent as found:
            left = [x for x in sampler.pathwise if x not in found.variables]
            return self._attempt(scheme, handover, left, options)
        finally:
            self.spent = sampler.cost if scheme == "stiff" else self.spent
        self.pool.bar.update(sampler.cost, sampler.cost)
        return replace(_estimate(sampler, outcome, tol, limit), scheme=schemes[0])


def _estimate(sampler: Sampler, outcome: Outcome, tol: float, budget: float) -> Estimate:
    k = sampler.payoffs

    def shaped(values: np.ndarray) -> Any:
        return float(values[0]) if sampler.single else values[:k].copy()

    gradient, doubts = gradient_of(sampler, outcome)
    doubts, stderr = [*outcome.doubts, *doubts], outcome.estimate.stderr[:k]
    if any(date == 0 for date, _ in sampler.setup.dated):
        doubts.append(f"{DATED_AT_ZERO.capitalize()}.")
    if outcome.needed:
        reached = np.hypot(stderr, outcome.bias[:k]).max()
        cause = (
            f"It needs a cost of about {outcome.needed:.2g} path-steps; the budget is "
            f"{budget:.2g}. Raise it or tol."
            if outcome.needed > budget
            else "It needs more steps or Sobol points than this method can take. Raise tol or try "
            "another method."
        )
        error = f"about {reached:.2g}" if np.isfinite(reached) else "unknown"
        doubts.append(f"tol = {tol:g} was not met: the error is {error}. {cause}")
    levels = tuple(
        Level(
            level=tally.level,
            steps=tally.grid.steps,
            samples=tally.samples,
            mean=shaped(tally.mean()),
            variance=shaped(tally.variance()),
            kurtosis=shaped(tally.kurtosis),
            cost=tally.cost,
        )
        for tally in outcome.tallies
    )
    if outcome.method == "qmc" and len(levels) > 1:  # the coarser grids served as a control
        whole = {name: sum(getattr(level, name) for level in levels) for name in ("mean", "cost")}
        levels = (replace(levels[0], level=levels[-1].level, steps=levels[-1].steps, **whole),)
    return Estimate(
        value=shaped(outcome.estimate.value),
        stderr=shaped(stderr),
        bias=shaped(outcome.bias),
        converged=all(outcome.checks.values()),
        method=outcome.method,
        cost=sampler.cost,
        levels=levels,
        gradient=gradient,
        tol=tol,
        seed=sampler.seed % 2**64,
        extrapolated=outcome.extrapolations > 0,
        warnings=tuple(doubts),
        checks=dict(outcome.checks),
        devices=tuple(outcome.devices),
    )
