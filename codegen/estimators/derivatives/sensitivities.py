"""The gradient of an estimate: settling the bumps of differences, and reading the outputs."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...model.tables import Table
from ...symbolic.trees import symbols_in
from ..checks.rare_events import unseen_in_derivatives
from ..methods.outcome import Outcome
from ..planning.findings import Proposal
from ..planning.run import Run
from ..problem.differences import Differences, bumped_in, differences_for
from ..problem.wrt import Wanted, title_of, variables_of
from ..result import Gradient, Sensitivity
from ..sampling.thresholds import NOISELESS, SIGNED
from .buckets import buckets_of
from .bumps import first_bump
from .continuity import may_jump

_BUMP_ROUNDS = 5  # each a whole run: together they can shrink a bump a million times
_SHRINKING = (3, 30)  # in a round: less is not worth a new run, and more trusts a saturated error
_FEW_CARRIERS = 10  # of a derivative's variance: with fewer, its standard error is uncertain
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
        clear = np.clip(self.bump_error - SIGNED * self.bump_noise, 0, 1e6 * allowed)
        return float((clear / allowed).max())


def _reading(run: Run, outcome: Outcome, x: Wanted) -> _Reading:
    own, terms, estimate = run.columns.derivative(x), outcome.terms, outcome.estimate
    value, stderr, bias = estimate.value[own], estimate.stderr[own], outcome.bias[own]
    noisiest = np.argmax([sample.stderr()[own] for sample in terms], axis=0)
    carriers = np.choose(noisiest, [sample.size / sample.kurtosis[own] for sample in terms])
    flat = (value == 0) & (stderr == 0)
    error = noise = np.zeros(len(own))
    if x not in run.compiled.pathwise:
        after, (source, weight) = run.columns.bump_error(x), run.plan.differences.sources_of(x)
        # The bump may have taken no path across a jump. One that it did would have added this.
        widths = terms[0].extremes[:, source, 0].sum(0)
        jumps = widths * np.resize(may_jump(run, terms[0].design, x), len(own))
        stderr = np.maximum(stderr, weight * jumps / terms[0].size)
        rounding = _OUTPUT_ROUNDING * weight * (abs(estimate.value[source]) + widths)
        error, noise = abs(estimate.value[after]), estimate.stderr[after] + rounding
        bias = bias + rounding
    return _Reading(value, stderr, bias, error, noise, carriers, flat)


def first_bumps(run: Run) -> Proposal | None:
    """The bumps to begin with, if some derivatives need them and the plan has none."""
    compiled = run.compiled
    if run.plan.differences.bumps or not compiled.bumped:
        return None
    variables = {x: bumped_in(x, compiled.pathwise)[1] for x in compiled.bumped}
    every = dict.fromkeys(y for ys in variables.values() for y in ys)
    sizes = {y: first_bump(run, y) for y in every}
    found = differences_for(compiled, {x: [sizes[y] for y in ys] for x, ys in variables.items()})
    names = "; ".join(map(title_of, compiled.bumped))
    reason = f"Taking differences in {names}, so each path is walked {len(found.scenarios)} times"
    return Proposal(reason, [found])


def smaller_bumps(run: Run, outcome: Outcome) -> Proposal | None:
    """Smaller bumps, for those whose error shows above the noise."""
    now = run.plan.differences
    factors = {x: _shrinking(_reading(run, outcome, x)) for x in now.bumps}
    names = "; ".join(title_of(x) for x, factor in factors.items() if factor > 1)
    if not names or outcome.ahead or now.rounds + 1 == _BUMP_ROUNDS:
        return None
    smaller = replace(_shrunk(run, factors), rounds=now.rounds + 1)
    return Proposal(f"Starting again with a smaller bump in {names}", [smaller])


def bumps_after_failure(run: Run) -> Proposal | None:
    """Far smaller bumps, once: perhaps only bumped paths failed, as if a repulsion turned round."""
    now = run.plan.differences
    if now.is_retry or not now.bumps:
        return None
    smaller = _shrunk(run, dict.fromkeys(now.bumps, _SHRINKING[1]))
    reason = "Starting again with smaller bumps, since paths failed"
    return Proposal(reason, [replace(smaller, rounds=now.rounds, is_retry=True)])


def _shrunk(run: Run, factors: Mapping[Wanted, float]) -> Differences:
    bumps = run.plan.differences.bumps
    return differences_for(run.compiled, {x: [b / factors[x] for b in bumps[x]] for x in bumps})


def _shrinking(found: _Reading) -> float:
    """The factor that takes a bump's error, which goes as its square, to a quarter of its limit."""
    return float(np.clip(2 * found.excess**0.5, *_SHRINKING)) if found.excess > 1 else 1


def gradient_of(run: Run, outcome: Outcome) -> tuple[Gradient, list[str]]:
    """The derivatives in the order of `wrt`, and any warnings about them."""
    gradient, warnings = Gradient(), []
    outcome = replace(outcome, bias=outcome.bias + unseen_in_derivatives(run, outcome.terms[0]))
    for x in run.compiled.problem.wrt:
        found, is_pathwise = _reading(run, outcome, x), x in run.compiled.pathwise
        numbers = [found.value, found.stderr, found.bias + found.bump_error]
        if isinstance(x, Table) and is_pathwise:
            estimate, bias = buckets_of(run, outcome, x)
            is_unknown = ~np.isfinite(found.stderr + found.bias)
            numbers = [
                estimate.value,
                estimate.stderr,
                np.where(is_unknown, np.inf, bias.value.T).T,
            ]
        elif isinstance(x, Table):
            shape = run.compiled.params[x.name][-1].shape
            numbers = [
                each.reshape(-1, run.compiled.payoff_count).T.reshape(-1, *shape)
                for each in numbers
            ]
        value, stderr, error = (_shaped(run, each) for each in numbers)
        gradient[x] = Sensitivity(
            value, stderr, error, "pathwise" if is_pathwise else "differences"
        )
        warnings += _warnings(run, x, found)
    return gradient, warnings


def _shaped(run: Run, by_payoff: np.ndarray) -> Any:
    if not run.compiled.single:
        return by_payoff.copy()
    return by_payoff[0].copy() if by_payoff.ndim > 1 else float(by_payoff[0])


def _warnings(run: Run, x: Wanted, found: _Reading) -> list[str]:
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
    if (noisy & ~found.is_flat & (found.carriers < _FEW_CARRIERS)).any():
        warnings.append(
            f"A few paths carry the derivative in {name}, so its standard error is itself "
            "uncertain. A smaller tol brings more of them."
        )
    if found.excess > 1:
        bump = run.plan.differences.bumps[x][0]
        warnings.append(
            f"The differences in {name} had not settled at a bump of {bump:.2g}, so "
            "their bias may be larger than stated. The value may have a jump or a cusp there."
        )
    return warnings
