"""The gradient of an estimate: choosing the bumps of differences, and reading the outputs."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .differences import value_of
from .outcome import Outcome
from .result import Gradient, Sensitivity
from .sampler import Sampler

_FIRST_BUMP = 0.02  # relative, or absolute at 0
_ROUNDS = 5


def _blocks(sampler: Sampler, outcome: Outcome) -> tuple[np.ndarray, ...]:
    """Value, standard error and bias, with a row for each block of outputs."""
    parts = (outcome.estimate.value, outcome.estimate.stderr, outcome.bias)
    return tuple(part.reshape(-1, sampler.payoffs) for part in parts)


def with_differences(sampler: Sampler, run: Callable[[], Outcome]) -> Outcome:
    """Shrink a bump whose error shows above the noise, and widen one that moved no path."""
    bumps = {
        x: _FIRST_BUMP * (abs(value_of(x, sampler.problem, sampler.params, sampler.base)) or 1)
        for x in sampler.problem.wrt
        if x not in sampler.pathwise
    }
    for _ in range(_ROUNDS):
        sampler.bump(bumps)
        outcome = run()
        value, stderr, _bias = _blocks(sampler, outcome)
        for i, x in enumerate(bumps):
            row = 1 + len(sampler.pathwise) + 2 * i
            excess = abs(value[row + 1]) - 2 * stderr[row + 1] - 1e-6 * abs(value[row])
            if (excess > 0.5 * stderr[row]).any():
                bumps[x] /= 3
            elif not stderr[row].any() and not value[row].any() and bumps[x] < _FIRST_BUMP:
                bumps[x] = min(100 * bumps[x], _FIRST_BUMP)
        if bumps == sampler.bumps or outcome.needed:
            break
    return outcome


def gradient_of(
    sampler: Sampler, outcome: Outcome, shaped: Callable[[np.ndarray], Any]
) -> tuple[Gradient, list[str]]:
    """The derivatives in the order of `wrt`, and any doubts about them."""
    value, stderr, bias = _blocks(sampler, outcome)
    gradient, doubts = Gradient(), []
    for x in sampler.problem.wrt:
        if x in sampler.pathwise:
            row, how, extra = 1 + sampler.pathwise.index(x), "pathwise", 0
        else:
            row, how = 1 + len(sampler.pathwise) + 2 * list(sampler.bumps).index(x), "differences"
            extra = abs(value[row + 1])
        gradient[x] = Sensitivity(
            shaped(value[row]), shaped(stderr[row]), shaped(bias[row] + extra), how
        )
        if not value[row].any() and not stderr[row].any():
            doubts.append(
                f"The derivative in {x} was exactly 0 on every path. Either the payoff does not "
                "depend on it, or the paths on which it does are too rare to be sampled."
            )
    return gradient, doubts
