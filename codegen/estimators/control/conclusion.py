"""A run's outcome as the `Estimate` that users get, with its warnings."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...runtime.host.simulator import DATED_AT_ZERO
from ..derivatives.sensitivities import gradient_of
from ..methods.outcome import Outcome
from ..planning.run import Sampler
from ..result import Estimate, Level


def estimate_of(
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
            asked, size = f"rtol = {rtol:g}", f"{reached / tol:.2g} times what it allows"
        error = f"about {size}" if np.isfinite(reached) else "unknown"
        if reached < tol:
            error = "probably within it, but that is not sure"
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
