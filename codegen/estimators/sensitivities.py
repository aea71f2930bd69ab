"""The gradient of an estimate: choosing the bumps of differences, and reading the outputs."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy as sp

from .differences import value_of
from .outcome import Outcome
from .result import Gradient, Sensitivity
from .sampler import Sampler

_BUMP = 0.02  # the first: relative, or absolute at 0
_ROUNDS = 5
_FEW_PATHS = 10  # carrying a derivative's variance, below which its standard error is doubted


@dataclass(frozen=True)
class _Reading:
    """The derivatives of all the payoffs in one symbol."""

    value: np.ndarray
    stderr: np.ndarray
    bias: np.ndarray  # of the steps
    bump_error: np.ndarray
    bump_noise: np.ndarray  # the standard error of `bump_error`
    carriers: np.ndarray  # about how many paths carry the variance

    @property
    def is_flat(self) -> np.ndarray:
        return (self.value == 0) & (self.stderr == 0)

    @property
    def excess(self) -> float:
        """How many times the bump's error, clear of its noise, is what it may be."""
        allowed = 0.5 * self.stderr + 1e-6 * abs(self.value) + 1e-300
        clear = np.clip(self.bump_error - 2 * self.bump_noise, 0, 1e6 * allowed)
        return float((clear / allowed).max())


def _reading(sampler: Sampler, outcome: Outcome, x: sp.Symbol) -> _Reading:
    """Outputs come in rows: the payoffs, one for each pathwise symbol, two for each difference."""
    noisiest = np.argmax([tally.stderr() for tally in outcome.tallies], axis=0)
    carriers = np.array([tally.samples / tally.kurtosis for tally in outcome.tallies])
    carriers = carriers[noisiest, np.arange(len(noisiest))]
    parts = (outcome.estimate.value, outcome.estimate.stderr, outcome.bias, carriers)
    value, stderr, bias, carriers = (part.reshape(-1, sampler.payoffs) for part in parts)
    if x in sampler.pathwise:
        row = 1 + sampler.pathwise.index(x)
        error = noise = np.zeros(sampler.payoffs)
    else:
        row = 1 + len(sampler.pathwise) + 2 * list(sampler.bumps).index(x)
        error, noise = abs(value[row + 1]), stderr[row + 1]
    return _Reading(value[row], stderr[row], bias[row], error, noise, carriers[row])


def _next_bump(bump: float, found: _Reading, may_grow: bool) -> float:
    if found.excess > 1:  # the error goes as the bump squared
        return bump / min(max(2 * found.excess**0.5, 3), 30)
    starved = found.is_flat.all() or ((found.carriers < _FEW_PATHS) & (found.stderr > 0)).any()
    return min(100 * bump, _BUMP) if starved and may_grow and bump < _BUMP else bump


def with_differences(sampler: Sampler, run: Callable[[], Outcome]) -> Outcome:
    """Shrink a bump whose error shows above the noise, and widen one that moves too few paths."""
    bumps = {
        x: _BUMP * (abs(value_of(x, sampler.problem, sampler.params, sampler.base)) or 1)
        for x in sampler.problem.wrt
        if x not in sampler.pathwise
    }
    shrunk: set[sp.Symbol] = set()
    for _ in range(_ROUNDS):
        sampler.bump(bumps)
        outcome = run()
        bumps = {
            x: _next_bump(bump, _reading(sampler, outcome, x), may_grow=x not in shrunk)
            for x, bump in bumps.items()
        }
        shrunk |= {x for x in bumps if bumps[x] < sampler.bumps[x]}
        if bumps == sampler.bumps or outcome.needed:
            break
    return outcome


def gradient_of(
    sampler: Sampler, outcome: Outcome, shaped: Callable[[np.ndarray], Any]
) -> tuple[Gradient, list[str]]:
    """The derivatives in the order of `wrt`, and any doubts about them."""
    gradient, doubts = Gradient(), []
    for x in sampler.problem.wrt:
        found = _reading(sampler, outcome, x)
        how = "pathwise" if x in sampler.pathwise else "differences"
        bias = found.bias + found.bump_error
        gradient[x] = Sensitivity(shaped(found.value), shaped(found.stderr), shaped(bias), how)
        doubts += _doubts(sampler, x, found)
    return gradient, doubts


def _doubts(sampler: Sampler, x: sp.Symbol, found: _Reading) -> list[str]:
    doubts, problem = [], sampler.problem
    flat = found.is_flat
    if problem.function is None and x not in (*problem.sde.state, *problem.sde.parameters):
        flat &= [x in payoff.free_symbols for payoff in problem.payoffs]  # another payoff's own
    if flat.any():
        which = "" if sampler.single else f" of the payoffs at {np.flatnonzero(flat).tolist()}"
        doubts.append(
            f"The derivative{which} in {x} was exactly 0 on every path. Either there is no "
            "dependence on it, or the paths on which there is are too rare to be sampled."
        )
    noisy = found.stderr > 1e-9 * abs(found.value)  # more than rounding
    if (noisy & (found.carriers < _FEW_PATHS)).any():
        doubts.append(
            f"A few paths carry the derivative in {x}, so its standard error is itself uncertain. "
            "A smaller tol brings more of them."
        )
    if found.excess > 1:
        doubts.append(
            f"The differences in {x} had not settled at a bump of {sampler.bumps[x]:.2g}, so their "
            "bias may be larger than stated. The value may have a jump or a cusp there."
        )
    return doubts
