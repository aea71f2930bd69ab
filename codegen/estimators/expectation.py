"""`expectation`: from the arguments, through a driver, to an honest `Estimate`."""

import math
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
from ..runtime.arguments import chosen_seed, one_of, real_number, seed_key
from ..runtime.inputs import overshoots
from ..runtime.simulator import DATED_AT_ZERO
from ..runtime.watch import DomainError
from .compiled import PLAIN, Options, options_of
from .complex_values import rejoined
from .methods import METHODS, check_giles_szpruch, schemes_for
from .multilevel import SCHEMES
from .outcome import Outcome
from .pool import Pool
from .problem import TOLERANCES, Problem, read_problem, split_names
from .relative import to_relative
from .result import Estimate, Level
from .sampler import NO_HANDOVER, Handover, NoTangent, Sampler
from .sensitivities import gradient_of, with_differences
from .settle import settle
from .strikes import in_shape, with_copies
from .survey import TooStiff, survey

_WORTH_SWITCHING = 4  # times fewer steps, that the stiff scheme must make do with
_OPERATIONS = 1.5e12  # the default budget: about a minute on one core


def expectation(
    sde: SDE,
    payoff: Any,
    T: float,
    *,
    tol: float | None = None,
    rtol: float | None = None,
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

    Args:
        sde: the model.
        payoff: an expression, a list of them, a dict of them by name, or a NumPy function of an
            array of shape (paths, n).
        T: the horizon.
        tol: the absolute error.
        rtol: the error relative to each value. With both, the looser decides.
        method: the estimator. "auto" chooses one.
        x0: the start, in place of the model's.
        params: parameters by symbol or by name. An array for one that only the payoff holds, such
            as a strike, gives an array of values on shared paths.
        seed: one seed gives the same bits, whatever the threads or workers.
        wrt: what to differentiate in: symbols, tables, the time symbol for the horizon, and pairs
            of symbols for second derivatives.
        threads: by default, one for each core.
        executor: a pool of processes or a Dask client, to sample on.
        progress: whether to show a bar. By default a long run in a terminal or notebook has one.
        budget: the most path-steps. A tolerance beyond it gives `converged=False` and a warning.
        scheme: "auto" takes NV, or the stiff scheme where that needs far fewer steps.

    >>> import sympy as sp
    >>> x = sp.Symbol("x")
    >>> found = expectation(SDE(x, -x, 1, x0=1), x**2, T=1, tol=1e-3, seed=1, wrt=[x])
    >>> round(found.value, 2), round(found.gradient[x].value, 2)
    (0.57, 0.27)
    """
    names, payoff = split_names(payoff)
    with refusing_deep_nesting():
        asked = read_problem(sde, payoff, T, x0, params, wrt)
        problem, arrays = with_copies(asked)
    tol, rtol = _read_tolerances(tol, rtol, budget)
    key = seed_key(chosen_seed(seed))
    schemes_for(one_of("method", method, METHODS), "nv" if scheme == "auto" else scheme)
    with refusing_deep_nesting(), Pool(threads, executor, progress) as pool:
        run = _Run(problem, method, scheme, tol, rtol, budget, key, pool)
        try:
            found = to_relative(run.solve, problem, tol, rtol) if rtol else run.solve(problem, tol)
        finally:  # they may be why it failed
            for text in run.overshoots:
                warnings.warn(text, stacklevel=2)
    for text in found.warnings:
        warnings.warn(text, stacklevel=2)
    found = in_shape(found, arrays, asked.single) if arrays else found
    return replace(found, names=names, warnings=(*run.overshoots, *found.warnings))


def _read_tolerances(tol: Any, rtol: Any, budget: Any) -> tuple[float, float]:
    """0 stands for one that is not given."""
    if tol is None and rtol is None:
        raise TypeError("expectation needs tol, an absolute error, or rtol, a relative one")
    for name, number in (("tol", tol), ("rtol", rtol), ("budget", budget)):
        if number is not None and not real_number(name, number) > 0:
            raise ValueError(f"{name} must be positive, not {number}")
    if tol is not None and not TOLERANCES[0] <= float(tol) <= TOLERANCES[1]:
        raise ValueError(f"tol must lie between 1e-100 and 1e100, not {tol}. Rescale the payoff")
    if rtol is not None and not 1e-15 <= float(rtol) < 1:
        raise ValueError(f"rtol must lie between 1e-15 and 1, not {rtol}. For 1%, give 0.01")
    return float(tol or 0), float(rtol or 0)


class _NoAdjoint(Exception):
    """Under this scheme a table would have to be bumped value by value."""


@dataclass
class _Run:
    """One call, which may take several attempts."""

    problem: Problem
    method: str
    scheme: str
    tol: float
    rtol: float  # for messages: `tol` is what it comes to
    budget: float | None
    key: int
    pool: Pool
    spent: int = 0  # on other schemes and rougher tolerances
    overshoots: Sequence[str] = ()  # of the tables' splines

    def solve(self, problem: Problem, tol: float) -> Estimate:
        self.problem = problem
        self.tol = tol * math.sqrt(0.5) if problem.complex_ones else tol  # for each part
        found = self.by_best_scheme() if self.scheme == "auto" else self.by(self.scheme)
        self.spent = found.cost
        if problem.complex_ones:
            return replace(rejoined(found, problem.complex_ones, problem.single), tol=tol)
        return found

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
        else:
            self.pool.bar.update(sampler.cost, sampler.cost)
            return replace(_estimate(sampler, outcome, tol, self.rtol, limit), scheme=schemes[0])
        finally:
            self.spent = sampler.cost if scheme == "stiff" else self.spent
        return self._attempt(scheme, handover, left, options)


def _estimate(
    sampler: Sampler, outcome: Outcome, tol: float, rtol: float, budget: float
) -> Estimate:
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
        asked, size = f"tol = {tol:g}", f"{reached:.2g}"
        if rtol:
            asked, size = f"rtol = {rtol:g}", f"{reached / tol:.2g} times too large"
        error = f"about {size}" if np.isfinite(reached) else "unknown"
        doubts.append(f"{asked} was not met: the error is {error}. {cause}")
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
