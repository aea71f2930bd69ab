"""The gradient of an estimate: settling the bumps of differences, and reading the outputs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from ...model.tables import Table
from ...runtime.solver.monitor import DomainError
from ..checks.rare_events import unseen_in_slopes
from ..methods.outcome import Outcome
from ..planning.run import Sampler
from ..problem.differences import bumped_in
from ..problem.wrt import Wanted, title_of, variables_of
from ..result import Gradient, Sensitivity
from .buckets import buckets_of
from .bumps import first_bump
from .continuity import may_jump
from .error_bars import ROUNDING

_ROUNDS = 5
_SHRINKING = (3, 30)  # in a round: less is not worth a new run, and more trusts a saturated error
_FEW_PATHS = 10  # carrying a derivative's variance, below which its standard error is doubted
_OUTPUT_ROUNDING = 1e-14  # of what is differenced, after the steps of a path


@dataclass(frozen=True)
class _Reading:
    """The derivatives of all the payoffs in one thing that was asked for."""

    value: np.ndarray
    stderr: np.ndarray
    bias: np.ndarray  # of the steps
    bump_error: np.ndarray
    bump_noise: np.ndarray  # the standard error of `bump_error`, and its rounding
    carriers: np.ndarray  # about how many paths carry the variance
    is_flat: np.ndarray  # it was exactly 0 on every path

    @property
    def excess(self) -> float:
        """How many times the bump's error, clear of its noise, is what it may be."""
        allowed = 0.5 * self.stderr + 1e-6 * abs(self.value) + 1e-300
        clear = np.clip(self.bump_error - 2 * self.bump_noise, 0, 1e6 * allowed)
        return float((clear / allowed).max())


def _reading(sampler: Sampler, outcome: Outcome, x: Wanted) -> _Reading:
    own, tallies, estimate = sampler.columns.slope(x), outcome.tallies, outcome.estimate
    value, stderr, bias = estimate.value[own], estimate.stderr[own], outcome.bias[own]
    noisiest = np.argmax([tally.stderr()[own] for tally in tallies], axis=0)
    carriers = np.choose(noisiest, [tally.samples / tally.kurtosis[own] for tally in tallies])
    flat = (value == 0) & (stderr == 0)
    error = noise = np.zeros(len(own))
    if x not in sampler.pathwise:
        after, (source, weight) = sampler.columns.bump_error(x), sampler.sources_of(x)
        # The bump may have taken no path across a jump. One that it did would have added this.
        widths = tallies[0].extremes[:, source, 0].sum(0)
        jumps = widths * np.resize(may_jump(sampler, tallies[0].design, x), len(own))
        stderr = np.maximum(stderr, weight * jumps / tallies[0].samples)
        rounding = _OUTPUT_ROUNDING * weight * (abs(estimate.value[source]) + widths)
        error, noise = abs(estimate.value[after]), estimate.stderr[after] + rounding
        bias = bias + rounding
    return _Reading(value, stderr, bias, error, noise, carriers, flat)


def with_differences(sampler: Sampler, run: Callable[[], Outcome]) -> Outcome:
    """Shrinks each bump until its error no longer shows above the noise."""
    first = cache(partial(first_bump, sampler))
    bumps = {x: tuple(map(first, bumped_in(x, sampler.pathwise)[1])) for x in sampler.bumped}

    def shrunk(x: Wanted, times: float) -> tuple[float, ...]:
        return tuple(size / times for size in bumps[x])

    for _ in range(_ROUNDS):
        sampler.bump(bumps)
        try:
            outcome = run()
        except DomainError:
            if not bumps:
                raise
            # Perhaps only the bumped paths failed, as where a bump turns a weak repulsion round.
            bumps = {x: shrunk(x, _SHRINKING[1]) for x in bumps}
            sampler.bump(bumps)
            outcome = run()
        bumps = {x: shrunk(x, _shrinking(_reading(sampler, outcome, x))) for x in bumps}
        if bumps == sampler.bumps or outcome.needed:
            break
    return outcome


def _shrinking(found: _Reading) -> float:
    """The error goes as the bump squared. Aim at a quarter of what it may be."""
    return float(np.clip(2 * found.excess**0.5, *_SHRINKING)) if found.excess > 1 else 1


def gradient_of(sampler: Sampler, outcome: Outcome) -> tuple[Gradient, list[str]]:
    """The derivatives in the order of `wrt`, and any doubts about them."""
    gradient, doubts = Gradient(), []
    outcome = replace(outcome, bias=outcome.bias + unseen_in_slopes(sampler, outcome.tallies[0]))
    for x in sampler.problem.wrt:
        found, is_pathwise = _reading(sampler, outcome, x), x in sampler.pathwise
        numbers = [found.value, found.stderr, found.bias + found.bump_error]
        if isinstance(x, Table) and is_pathwise:
            estimate, bias = buckets_of(sampler, outcome, x)
            is_unknown = ~np.isfinite(found.stderr + found.bias)
            numbers = [
                estimate.value,
                estimate.stderr,
                np.where(is_unknown, np.inf, bias.value.T).T,
            ]
        elif isinstance(x, Table):
            shape = sampler.params[x.name][-1].shape
            numbers = [each.reshape(-1, sampler.payoffs).T.reshape(-1, *shape) for each in numbers]
        value, stderr, error = (_shaped(sampler, each) for each in numbers)
        gradient[x] = Sensitivity(
            value, stderr, error, "pathwise" if is_pathwise else "differences"
        )
        doubts += _doubts(sampler, x, found)
    return gradient, doubts


def _shaped(sampler: Sampler, by_payoff: np.ndarray) -> Any:
    if not sampler.single:
        return by_payoff.copy()
    return by_payoff[0].copy() if by_payoff.ndim > 1 else float(by_payoff[0])


def _doubts(sampler: Sampler, x: Wanted, found: _Reading) -> list[str]:
    doubts, problem, name = [], sampler.problem, title_of(x)
    flat = np.array(found.is_flat.reshape(-1, sampler.payoffs).all(0))
    for own in set(variables_of(x)) & {*problem.parameters} - {*problem.sde.parameters}:
        flat &= [own in payoff.free_symbols for payoff in problem.payoffs]  # another payoff's own
    if flat.any():
        places = sorted(set(map(problem.place_of, np.flatnonzero(flat).tolist())))
        which = "" if problem.single else f" of value.flat at {places}"
        doubts.append(
            f"The derivative{which} in {name} was exactly 0 on every path. Either there is no "
            "dependence on it, or the paths on which there is are too rare to be sampled."
        )
    noisy = found.stderr > ROUNDING * abs(found.value)
    if (noisy & ~found.is_flat & (found.carriers < _FEW_PATHS)).any():
        doubts.append(
            f"A few paths carry the derivative in {name}, so its standard error is itself "
            "uncertain. A smaller tol brings more of them."
        )
    if found.excess > 1:
        doubts.append(
            f"The differences in {name} had not settled at a bump of {sampler.bumps[x][0]:.2g}, so "
            "their bias may be larger than stated. The value may have a jump or a cusp there."
        )
    return doubts
