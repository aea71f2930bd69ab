"""A relative tolerance: rough runs find each payoff's size, which sets its absolute tolerance."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy as sp

from ..planning.run import LOG
from ..problem.arguments import TOLERANCES, Problem, given_parameters
from ..result import Estimate, with_numbers
from ..sampling.thresholds import CLEAR

Solve = Callable[[Problem, float], Estimate]

_ROUGHEST = TOLERANCES[1]
_HEADROOM = 0.98  # so that a value which moves a little still meets its tolerance
_CLOSER = 8  # times a smaller error, for a value that is not yet told from 0: 64 times the work
_FROM_ZERO = 1e-4  # times the last tolerance, for a payoff that was 0 on every path
_SIZING_ROUNDS = 8  # enough to find a payoff of 1e-24; nearly every problem takes two


@dataclass(frozen=True)
class _Scaled:
    function: Callable[[np.ndarray], np.ndarray]
    scales: np.ndarray

    def __call__(self, states: np.ndarray) -> np.ndarray:
        return self.function(states) * self.scales


def to_relative(solve: Solve, problem: Problem, tol: float, rtol: float) -> Estimate:
    """Estimate each payoff to the larger of `tol`, which may be 0, and `rtol` times its size."""
    LOG.info("For rtol, a rough run first finds the size of each value")
    found = solve(replace(problem, demands=problem.demands.without_tolerances()), _ROUGHEST)
    used = np.full(np.shape(found.value), _ROUGHEST)
    for _ in range(_SIZING_ROUNDS):
        used = np.minimum(used, _next_tolerances(found, used, tol, rtol))
        LOG.info("For rtol, the sizes so far call for a run to tol = %.3g", used.min())
        found = _better(found, _each_to(solve, problem, used, rtol))
        allowed = np.maximum(tol, rtol * np.abs(found.value))
        is_met = (used <= allowed).all()
        if is_met or not found.converged:
            break
    found = replace(found, tol=allowed if allowed.ndim else float(allowed), rtol=rtol)
    if is_met and found.converged:
        return found
    if not tol and np.any(np.abs(found.value) <= CLEAR * _error(found)):
        warning = "A value could not be told from 0, where rtol means nothing. Give tol too."
    elif found.converged:
        warning = (
            f"rtol = {rtol:g} was not met: a value is below 1e-100, or its size did not settle."
        )
    else:
        return found
    return replace(found, converged=False, warnings=(*found.warnings, warning))


def _better(before: Estimate, latest: Estimate) -> Estimate:
    """The latest estimate, unless the budget left it only steps that are known to be too long."""
    if latest.checks.get("time scales", True) or not before.converged:
        return latest
    verdict = {name: getattr(latest, name) for name in ("bias", "converged", "cost", "checks")}
    warning = "The values are those of an earlier run, to a looser tolerance."
    return replace(before, **verdict, warnings=(*latest.warnings, warning))


def _error(found: Estimate) -> np.ndarray:
    """The error of each value, without any part that a failed check left unknown."""
    return np.hypot(*(np.where(np.isfinite(x), x, 0) for x in (found.stderr, found.bias)))


def _next_tolerances(found: Estimate, used: np.ndarray, tol: float, rtol: float) -> np.ndarray:
    size, error = np.abs(found.value), _error(found)
    wanted = _HEADROOM * rtol * np.maximum(size - CLEAR * error, size / 2)
    closer = np.where(
        error > 0, np.minimum(used, error) / _CLOSER, np.minimum(used, 1) * _FROM_ZERO
    )
    is_seen = size > CLEAR * error
    return np.maximum(np.where(is_seen, wanted, closer), tol).clip(*TOLERANCES)


def _each_to(solve: Solve, problem: Problem, tolerances: np.ndarray, common: float) -> Estimate:
    """Estimate each payoff to its own tolerance, by scaling them until they share one."""
    if tolerances.size == 1:
        return solve(problem, tolerances.item())
    scales = common / tolerances
    of_parts = np.append(scales, scales[list(problem.complex_ones)])
    problem = replace(problem, demands=problem.demands.scaled(lambda _: of_parts))
    if problem.function:
        scaled = replace(problem, function=_Scaled(problem.function, scales))
    else:
        symbols = [sp.Symbol(f"scale of payoff {k}", positive=True) for k in range(len(scales))]
        factors = [*symbols, *(symbols[k] for k in problem.complex_ones)]
        values = {x.name: float(scale) for x, scale in zip(symbols, scales, strict=True)}
        scaled = replace(
            problem,
            payoffs=tuple(x * payoff for x, payoff in zip(factors, problem.payoffs, strict=True)),
            parameters=(*problem.parameters, *symbols),
            params=given_parameters(problem) | values,
        )

    def unscaled(name: str, numbers: np.ndarray) -> Any:
        return (numbers.T / scales ** {"variance": 2, "kurtosis": 0, "capped": 0}.get(name, 1)).T

    return with_numbers(solve(scaled, common), unscaled)
