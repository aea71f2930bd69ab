"""`expectation`: from the arguments, through a driver, to an honest `Estimate`."""

import secrets
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..model.errors import ModelError
from ..model.nesting import refusing_deep_nesting
from ..model.request import DRIVERS
from ..model.sde import SDE
from ..runtime.arguments import one_of, real_number, seed_key
from ..runtime.simulator import DATED_AT_ZERO
from ..runtime.watch import DomainError
from .methods import METHODS, check_giles_szpruch, schemes_for
from .outcome import Outcome
from .pool import Pool
from .problem import PLAIN, Options, Problem, options_of, read_problem
from .result import Estimate, Level
from .sampler import NoTangent, Sampler
from .sensitivities import gradient_of, with_differences
from .settle import settle
from .survey import survey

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
    scheme: str = "nv",
) -> Estimate:
    """E[payoff] at time T, to a root mean square error of `tol`, bias included.

    `payoff` is an expression, a list of them, or a NumPy function of an array (paths, n).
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
    schemes = schemes_for(one_of("method", method, METHODS), scheme)
    with refusing_deep_nesting(), Pool(threads, executor, progress) as pool:

        def attempt(pathwise: bool, options: Options) -> Estimate:
            sampler = Sampler(problem, schemes, key, pool, pathwise, options)
            if "gs" in schemes:
                check_giles_szpruch(sampler)
            limit = _OPERATIONS / sampler.operations if budget is None else float(budget)
            try:
                if len(sampler.pathwise) < len(problem.wrt):
                    survey(sampler, tol, limit)  # bumps are sized on paths that resolve the model
                outcome = with_differences(
                    sampler, lambda: settle(sampler, method, scheme, tol, limit)
                )
            except NoTangent:
                return attempt(False, options)
            pool.bar.update(sampler.cost, sampler.cost)
            return _estimate(sampler, outcome, tol, limit)

        estimate = _smoothed_or_plain(
            problem, method, scheme, partial(attempt, problem.function is None)
        )
    for text in estimate.warnings:
        warnings.warn(text, stacklevel=2)
    return estimate


def _smoothed_or_plain(
    problem: Problem, method: str, scheme: str, attempt: Callable[[Options], Estimate]
) -> Estimate:
    """Integrating drivers out lowers both the variance and the cost, so it needs no pilot.

    Where that fails, the plain model either succeeds or says why in the user's own terms.
    """
    options = options_of(problem) if method in ("auto", "qmc") and scheme == "nv" else PLAIN
    if options.smoothing == DRIVERS:
        with suppress(DomainError, ModelError):
            return attempt(options)
        options = PLAIN
    return attempt(options)


def _estimate(sampler: Sampler, outcome: Outcome, tol: float, budget: float) -> Estimate:
    k = sampler.payoffs

    def shaped(values: np.ndarray) -> Any:
        return float(values[0]) if sampler.single else values[:k].copy()

    gradient, doubts = gradient_of(sampler, outcome, shaped)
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
