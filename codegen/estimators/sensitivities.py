"""The gradient of an estimate: settling the bumps of differences, and reading the outputs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy as sp

from ..runtime.watch import DomainError
from .bumps import first_bump
from .checks.rare_events import unseen_in_slopes
from .checks.slopes import ROUNDING
from .outcome import Outcome
from .result import Gradient, Sensitivity
from .sampler import Sampler

_ROUNDS = 5
_SHRINKING = (3, 30)  # in a round: less is not worth a new run, and more trusts a saturated error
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
    is_flat: np.ndarray  # it was exactly 0 on every path

    @property
    def excess(self) -> float:
        """How many times the bump's error, clear of its noise, is what it may be."""
        allowed = 0.5 * self.stderr + 1e-6 * abs(self.value) + 1e-300
        clear = np.clip(self.bump_error - 2 * self.bump_noise, 0, 1e6 * allowed)
        return float((clear / allowed).max())


def _reading(sampler: Sampler, outcome: Outcome, x: sp.Symbol) -> _Reading:
    k, own, tallies = sampler.payoffs, sampler.columns.slope(x), outcome.tallies
    value, stderr = outcome.estimate.value[own], outcome.estimate.stderr[own]
    noisiest = np.argmax([tally.stderr()[own] for tally in tallies], axis=0)
    carriers = np.array([t.samples / t.kurtosis[own] for t in tallies])[noisiest, np.arange(k)]
    flat = (value == 0) & (stderr == 0)
    if x in sampler.pathwise:
        error = noise = np.zeros(k)
    else:
        after = sampler.columns.bump_error(x)
        error, noise = abs(outcome.estimate.value[after]), outcome.estimate.stderr[after]
        # The bump may have taken no path across a jump. One that it did would have added this.
        widths = tallies[0].extremes[:, :k, 0].sum(0)
        stderr = np.maximum(stderr, widths / (2 * sampler.bumps[x] * tallies[0].samples))
    return _Reading(value, stderr, outcome.bias[own], error, noise, carriers, flat)


def with_differences(sampler: Sampler, run: Callable[[], Outcome]) -> Outcome:
    """Shrinks each bump until its error no longer shows above the noise."""
    bumps = {x: first_bump(sampler, x) for x in sampler.problem.wrt if x not in sampler.pathwise}
    for _ in range(_ROUNDS):
        sampler.bump(bumps)
        try:
            outcome = run()
        except DomainError:
            if not bumps:
                raise
            # Perhaps only the bumped paths failed, as where a bump turns a weak repulsion round.
            bumps = {x: bump / _SHRINKING[1] for x, bump in bumps.items()}
            sampler.bump(bumps)
            outcome = run()
        bumps = {x: bump / _shrinking(_reading(sampler, outcome, x)) for x, bump in bumps.items()}
        if bumps == sampler.bumps or outcome.needed:
            break
    return outcome


def _shrinking(found: _Reading) -> float:
    """The error goes as the bump squared. Aim at a quarter of what it may be."""
    return float(np.clip(2 * found.excess**0.5, *_SHRINKING)) if found.excess > 1 else 1


def gradient_of(
    sampler: Sampler, outcome: Outcome, shaped: Callable[[np.ndarray], Any]
) -> tuple[Gradient, list[str]]:
    """The derivatives in the order of `wrt`, and any doubts about them."""
    gradient, doubts = Gradient(), []
    outcome = replace(outcome, bias=outcome.bias + unseen_in_slopes(sampler, outcome.tallies[0]))
    for x in sampler.problem.wrt:
        found = _reading(sampler, outcome, x)
        how = "pathwise" if x in sampler.pathwise else "differences"
        bias = found.bias + found.bump_error
        gradient[x] = Sensitivity(shaped(found.value), shaped(found.stderr), shaped(bias), how)
        doubts += _doubts(sampler, x, found)
    return gradient, doubts


def _doubts(sampler: Sampler, x: sp.Symbol, found: _Reading) -> list[str]:
    doubts, problem = [], sampler.problem
    flat = found.is_flat.copy()
    if problem.function is None and x not in (*problem.sde.state, *problem.sde.parameters):
        flat &= [x in payoff.free_symbols for payoff in problem.payoffs]  # another payoff's own
    if flat.any():
        which = "" if sampler.single else f" of the payoffs at {np.flatnonzero(flat).tolist()}"
        doubts.append(
            f"The derivative{which} in {x} was exactly 0 on every path. Either there is no "
            "dependence on it, or the paths on which there is are too rare to be sampled."
        )
    noisy = found.stderr > ROUNDING * abs(found.value)
    if (noisy & ~found.is_flat & (found.carriers < _FEW_PATHS)).any():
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
