"""The gradient of an estimate, with its warnings."""

from typing import Any

import numpy as np

from ...symbolic.trees import symbols_in
from ..checks.rare_events import unseen_in_derivatives
from ..methods.outcome import Outcome
from ..planning.run import Run
from ..problem.wrt import Wanted, title_of, variables_of
from ..result import Gradient, Sensitivity
from ..sampling.thresholds import NOISELESS
from .bump_choice import is_unsettled
from .readings import FEW_CARRIERS, Reading, numbers_of, reading_of

_ROUGH = 0.1  # of the largest derivative: an error that is worth a warning even once it is widened


def gradient_of(run: Run, outcome: Outcome) -> tuple[Gradient, list[str]]:
    """The derivatives in the order of `wrt`, and any warnings about them."""
    gradient, warnings, problem = Gradient(), [], run.compiled.problem
    unseen = unseen_in_derivatives(run, outcome.terms[0])
    for x in run.wrt:
        found = numbers_of(run, outcome, unseen, x)
        numbers = (found.value, found.stderr, found.bias)
        value, stderr, bias = (_shaped(run, each) for each in numbers)
        method = "pathwise" if x in run.compiled.pathwise else "differences"
        gradient[x] = Sensitivity(value, stderr, bias, method, problem.demands.tolerance(x))
        warnings += _warnings(run, x, reading_of(run, outcome, x))
    return gradient, warnings


def _shaped(run: Run, by_payoff: np.ndarray) -> Any:
    if not run.compiled.single:
        return by_payoff.copy()
    return by_payoff[0].copy() if by_payoff.ndim > 1 else float(by_payoff[0])


def _warnings(run: Run, x: Wanted, found: Reading) -> list[str]:
    warnings, problem, name = [], run.compiled.problem, title_of(x)
    flat = np.array(found.is_flat.reshape(-1, run.compiled.payoff_count).all(0))
    for own in set(variables_of(x)) & {*problem.parameters} - {*problem.sde.parameters}:
        flat &= [own in symbols_in(payoff) for payoff in problem.payoffs]  # another payoff's own
    if flat.any():
        places = sorted(set(map(problem.place_of, np.flatnonzero(flat).tolist())))
        which = "" if problem.single else f" of value.flat at {places}"
        warnings.append(
            f"The derivative{which} in {name} was exactly 0 on every path. Either there is no "
            "dependence on it, or the paths on which there is are too rare to be sampled."
        )
    noisy = found.stderr > NOISELESS * abs(found.value)
    if run.effort:
        noisy &= found.stderr > _ROUGH * abs(found.value).max()
    if (noisy & ~found.is_flat & (found.carriers < FEW_CARRIERS)).any():
        warnings.append(
            f"A few paths carry the derivative in {name}, so its standard error is itself "
            "uncertain. A smaller tol brings more of them."
        )
    if is_unsettled(run, x, found):
        bump = run.plan.differences.bumps[x][0]
        warnings.append(
            f"The differences in {name} had not settled at a bump of {bump:.2g}, so "
            "their bias may be larger than stated. The value may have a jump or a cusp there."
        )
    return warnings
