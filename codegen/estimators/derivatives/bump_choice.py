"""The bumps of a run: the first ones, and smaller ones where those leave too large an error.

A bump's error goes as its square. Where it takes paths across a jump, the variance of a difference
in n variables goes as its power 1 − 2n. So a bump is never made smaller
than its error calls for.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...model.request import Variable
from ..methods.outcome import Outcome
from ..methods.tolerances import MOST_BUMP_ERROR
from ..pilot.paths import usual_ends
from ..planning.findings import Proposal
from ..planning.run import Run
from ..problem.differences import Differences, bumped_in, differences_for, is_fixed
from ..problem.wrt import Wanted, title_of
from ..sampling.design import ONE_WALK
from ..sampling.thresholds import SIGNED
from .bumps import CLOSE, SHIFT, first_bump, smooth_range
from .continuity import may_jump
from .controls import with_controls
from .readings import Reading, reading_of

_BUMP_ROUNDS = 5  # each a whole run: together they can shrink a bump a million times
_SHRINKING = (2, 30)  # in a round: less is not worth a new run, and more trusts a saturated error
_AIM = 0.35  # of a tolerance, for the error of a smaller bump: with its noise it then seldom fails
_MOST_WIDENING = 4  # twice the bump, applied twice, then moves paths by little over their spread
# By the number of variables: the most that comparing with twice the bump can miss, over
# deviation × (bump / range)⁴ / rangeⁿ, for a jump that normal noise smooths over that range.
_MISSED = {1: 0.08, 2: 0.8}
_CROSSINGS = 18  # the variance that crossings give a difference, over what they give its error
_PARABOLIC = 0.1  # of a derivative: a larger error of its bump need not go as the square


def first_bumps(run: Run) -> Proposal | None:
    """The bumps to begin with, if some derivatives need them and the plan has none."""
    compiled, demands = run.compiled, run.compiled.problem.demands
    bumped = [x for x in compiled.bumped if x not in run.left_out]
    if run.plan.differences.bumps or not bumped:
        return None
    bumps = {}
    for x in bumped:
        variables = bumped_in(x, compiled.pathwise)[1]
        # Two central differences by h/2 are the three-point second difference by h.
        fixed = [(demands.bump(y) or 0) / variables.count(y) for y in variables]
        bumps[x] = [h or _first_size(run, x, y) for y, h in zip(variables, fixed, strict=True)]
    found = with_controls(run, differences_for(compiled, bumps))
    names = "; ".join(map(title_of, bumped))
    reason = f"Taking differences in {names}, so each path is walked {len(found.scenarios)} times"
    return Proposal(reason, [found])


def _first_size(run: Run, x: Wanted, variable: Variable) -> float:
    """A variable's bump for one derivative. Across jumps a wider one has less noise."""
    compiled = run.compiled
    may_widen = not is_fixed(compiled, x) and may_jump(run, ONE_WALK, x).any()
    if compiled.problem.demands.tolerance(x):
        return first_bump(run, variable, _within_tolerance(run, x) if may_widen else 1)
    usual, widening = first_bump(run, variable), _against_noise(run, x) if may_widen else 1
    return max(usual, first_bump(run, variable, widening)) if widening > CLOSE else usual


def _against_noise(run: Run, x: Wanted) -> float:
    """The multiple of the usual bump at which its error meets the noise of the values' paths.

    With u for bump over range, a difference in n variables errs by about u², and has a standard
    error of tol/u^(n − ½), both in units of the payoff's deviation.
    """
    n = len(bumped_in(x, run.compiled.pathwise)[1])
    with np.errstate(all="ignore"):
        deviation = np.nan_to_num(usual_ends(run).payoffs.std(1)).max()
    shift = (run.value_tol / deviation) ** (1 / (n + 1.5)) if deviation else 0
    return float(min(shift / SHIFT, _MOST_WIDENING))


def _within_tolerance(run: Run, x: Wanted) -> float:
    """The multiple of the usual bump that a derivative's tolerance allows.

    The error in the bump's square is measured. That in its fourth power can cancel in the
    measurement, so it is kept to half of the tolerance.
    """
    compiled = run.compiled
    block, variables = bumped_in(x, compiled.pathwise)
    ranges = np.prod([smooth_range(run, y) for y in variables])
    allowed = compiled.problem.demands.allowed(x, compiled.payoff_count)
    with np.errstate(all="ignore"):
        deviations = usual_ends(run).results[run.columns.blocks(block)].std(1)
        shifts = (allowed / 2 * ranges / (_MISSED[len(variables)] * deviations)) ** 0.25
    is_known = np.isfinite(shifts) | ~compiled.random_payoffs
    return float(np.clip(np.where(is_known, shifts, 0).min() / SHIFT, 1, _MOST_WIDENING))


def smaller_bumps(run: Run, outcome: Outcome) -> Proposal | None:
    """Smaller bumps for those derivatives without a tolerance whose whole error they lower."""
    demands = run.compiled.problem.demands
    free = (x for x in run.plan.differences.bumps if not demands.tolerance(x))
    factors = {x: _best_shrinking(run, x, reading_of(run, outcome, x)) for x in free}
    return None if outcome.ahead else shrinking(run, factors)


def shrinking(run: Run, factors: Mapping[Wanted, float]) -> Proposal | None:
    """A new start with bumps so many times smaller, unless they are fixed or no round is left."""
    now = run.plan.differences
    factors = {x: by for x, by in factors.items() if by > 1 and not is_fixed(run.compiled, x)}
    if not factors or now.rounds + 1 == _BUMP_ROUNDS:
        return None
    smaller = replace(_shrunk(run, factors), rounds=now.rounds + 1)
    names = "; ".join(map(title_of, factors))
    return Proposal(f"Starting again with a smaller bump in {names}", [smaller])


def to_tolerance(errors: np.ndarray, noise: np.ndarray | float = 0) -> float:
    """The factor by which a bump must shrink, given its errors and their noise in tolerances."""
    if not (too_large := errors - noise > MOST_BUMP_ERROR).any():
        return 1
    return float(min(np.sqrt(errors[too_large].max() / _AIM), _SHRINKING[1]))


def bumps_after_failure(run: Run) -> Proposal | None:
    """Far smaller bumps, once: perhaps only bumped paths failed, as if a repulsion turned round."""
    now = run.plan.differences
    if now.is_retry or not (free := [x for x in now.bumps if not is_fixed(run.compiled, x)]):
        return None
    smaller = _shrunk(run, dict.fromkeys(free, _SHRINKING[1]))
    reason = "Starting again with smaller bumps, since paths failed"
    return Proposal(reason, [replace(smaller, rounds=now.rounds, is_retry=True)])


def is_unsettled(run: Run, x: Wanted, found: Reading) -> bool:
    """Whether a bump that nvsde chose may err by more than was measured."""
    compiled = run.compiled
    if x in compiled.pathwise or is_fixed(compiled, x) or compiled.problem.demands.tolerance(x):
        return False
    return (
        bool((_is_large(run, found) & (_excess(found) > 1)).any())
        or _best_shrinking(run, x, found) > 1
    )


def _shrunk(run: Run, factors: Mapping[Wanted, float]) -> Differences:
    bumps = run.plan.differences.bumps
    smaller = {x: [bump / factors.get(x, 1) for bump in bumps[x]] for x in bumps}
    return with_controls(run, differences_for(run.compiled, smaller))


def _clear_error(found: Reading) -> np.ndarray:
    return np.asarray((found.bump_error - SIGNED * found.bump_noise).clip(0))


def _is_large(run: Run, found: Reading) -> np.ndarray:
    """Whether the bump's error is large beside the derivative.

    A run of a set effort is for a Jacobian, in which an entry near 0 counts beside the others.
    """
    sizes = abs(found.value)
    return np.asarray(_clear_error(found) > _PARABOLIC * (sizes.max() if run.effort else sizes))


def _excess(found: Reading) -> np.ndarray:
    """How many times the bump's error, clear of its noise, is what would not show."""
    allowed = 0.5 * found.stderr + 1e-6 * abs(found.value) + 1e-300
    return np.asarray(np.minimum(_clear_error(found), 1e6 * allowed) / allowed)


def _best_shrinking(run: Run, x: Wanted, found: Reading) -> float:
    """The factor that leaves the least mean square error where the bump's shows most, or else 1.

    It goes no further than to take that error to a quarter of what would show. A run of a set
    effort starts again only for an error that is large.
    """
    excess = _excess(found) * (_is_large(run, found) if run.effort else 1)
    if not excess[worst := np.nan_to_num(excess).argmax()] > 1:
        return 1
    n = len(bumped_in(x, run.compiled.pathwise)[1])
    factors = np.geomspace(1, np.clip(2 * excess[worst] ** 0.5, *_SHRINKING), 32)
    crossings = _CROSSINGS * found.bump_noise[worst] ** 2 * (factors ** (2 * n - 1) - 1)
    variances = np.maximum(
        found.stderr[worst] ** 2 + crossings, (found.one_crossing[worst] * factors**n) ** 2
    )
    best = float(factors[(variances + (_clear_error(found)[worst] / factors**2) ** 2).argmin()])
    return best if best >= _SHRINKING[0] else 1
