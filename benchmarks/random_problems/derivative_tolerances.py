"""The problems that have derivatives, asked again with a tolerance for each.

A first run tells what errors the problem's own tol brings. The tolerances are drawn about those,
and the value's is often loosened, so that the derivatives alone decide the work.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from nvsde.estimators.result import Gradient

from . import outcomes
from .outcomes import VALUE_LIMIT, Outcome
from .problems import Problem

_DECADES = (-0.3, 0.7)  # of a tolerance, over the first run's error
_LOOSENINGS = (1, 10, 1000)  # of the value's tolerance
_LEAST = 1e-3  # of a derivative: its truth is only sought to that
_TINIEST = 1e-100  # tolerance that nvsde takes


@dataclass(frozen=True)
class ToleranceOutcome(Outcome):
    @property
    def wrong_derivative(self) -> bool:
        """Whether a derivative misses by as many tolerances as a wrong value does."""
        if not self.converged:
            return False
        as_bars = Gradient(
            {
                key: replace(each, stderr=each.tol + 0 * each.stderr, bias=0 * each.bias)
                for key, each in self.found.gradient.items()
            }
        )
        judged = replace(self, found=replace(self.found, gradient=as_bars))
        return not all(judged.derivative_miss(x) <= VALUE_LIMIT for x in self.problem.derivatives)


def attempt(problem: Problem, **options: Any) -> Outcome:
    first = outcomes.attempt(problem, **options)
    if not first.converged:
        return first
    dice, wrt = np.random.default_rng(problem.number), {}
    for key, each in first.found.gradient.items():
        error = np.max(np.hypot(each.stderr, each.bias)) * 10 ** dice.uniform(*_DECADES)
        tol = max(error, _LEAST * np.max(np.abs(each.value)))
        wrt[key] = float(f"{tol if tol > _TINIEST else problem.tol:.2g}")
    looser = replace(problem, tol=problem.tol * dice.choice(_LOOSENINGS))
    second = outcomes.attempt(looser, **options, wrt=wrt)
    return ToleranceOutcome(second.problem, second.found, second.seconds)
