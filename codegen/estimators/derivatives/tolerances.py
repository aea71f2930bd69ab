"""The tolerances of derivatives: what they ask of a run, and whether it has met them."""

import math
from dataclasses import replace

import numpy as np

from ..checks.failed_check import FailedCheck
from ..checks.rare_events import unseen_in_derivatives
from ..methods.outcome import MOST_BIAS, Outcome, more_paths
from ..planning.findings import NoTangent, Proposal
from ..planning.run import Run
from ..problem.arguments import TOLERANCES
from ..problem.differences import is_fixed
from ..problem.wrt import Wanted, title_of, variables_of
from ..sampling.sobol import MOST_POINTS
from ..sampling.thresholds import CLEAR, SIGNED
from .bump_choice import shrinking, to_tolerance
from .bumps import smooth_range
from .error_bars import heavy_tangents
from .readings import ReportedDerivative, numbers_of

_FAR = 4  # deviations: the chance of going so far changes e times in a quarter of one
# Of a tolerance: a bias that samples can still make room for, at 5 times the work.
_NEAR_ENOUGH = 0.9
_LEAP = 4  # in the samples, at most, before the errors are read again


def heeding_derivatives(run: Run) -> Run:
    """The run, with detectors and checks that notice whatever a derivative's tolerance would.

    They judge a feature or a rare branch by what it adds to a value. It adds about that, over the
    range in which its chance changes, to a derivative.
    """
    problem, least = run.compiled.problem, run.tol
    for x in filter(problem.demands.tolerance, problem.wrt):
        ranges = math.prod(smooth_range(run, y) / _FAR for y in variables_of(x))
        least = min(least, ranges * problem.demands.allowed(x, run.compiled.payoff_count).min())
    slack = 2.0 ** round(math.log2(run.tol / max(least, TOLERANCES[0])))
    return replace(run, tol=run.tol / slack, slack=slack) if slack > 1 else run


def within_reach(run: Run, outcome: Outcome) -> Proposal | NoTangent | None:
    """What a derivative needs before more paths can meet its tolerance, if anything."""
    demands, estimate = run.compiled.problem.demands, outcome.estimate
    if not demands.tolerances or run.plan.mesh_warning or run.cost >= run.budget:
        return None
    factors = {}
    for x in filter(demands.tolerance, run.plan.differences.bumps):
        tol, own = run.tolerances[run.columns.derivative(x)], run.columns.bump_error(x)
        factors[x] = to_tolerance(
            abs(estimate.value[own]) / tol, CLEAR * estimate.stderr[own] / tol
        )
    return heavy_tangents(run, outcome) or shrinking(run, factors)


def missed_tolerance(run: Run, outcome: Outcome) -> FailedCheck | None:
    """Fails a derivative whose errors, as they would be reported, add up to over its tolerance.

    The methods aim at these tolerances, but know neither a table's values nor every small error.
    """
    problem, unseen = run.compiled.problem, unseen_in_derivatives(run, outcome.terms[0])
    failures = []
    for x in filter(problem.demands.tolerance, run.wrt):
        tol = problem.demands.allowed(x, run.compiled.payoff_count)
        found = ReportedDerivative(
            *((each.T / tol).T.ravel() for each in numbers_of(run, outcome, unseen, x))
        )
        if not (errors := np.hypot(found.stderr, found.bias)).max() <= 1:
            worst = ReportedDerivative(*(each[errors.argmax()] for each in found))
            failures.append(_failed(run, outcome, x, worst))
    return min(failures, key=lambda failed: not failed.remedy, default=None)


def _failed(run: Run, outcome: Outcome, x: Wanted, found: ReportedDerivative) -> FailedCheck:
    """The remedy for the part of the error that stands in the way. `found` is in tolerances."""
    noise, spent = found.stderr + found.unseen, sum(term.cost for term in outcome.terms)
    certain = found.step_bias + found.bump_error + found.rounding
    warning = (
        f"The tolerance {run.compiled.problem.demands.tolerance(x):g} of the derivative in "
        f"{title_of(x)} was not met: the error is about {np.hypot(found.stderr, found.bias):.2g} "
        "times that. "
    )
    if not np.isfinite(noise + certain):
        return FailedCheck(warning + "Rare jumps may add any amount to it.")
    if found.rounding > MOST_BIAS:
        return FailedCheck(warning + "Its differences are lost in rounding. Raise the tolerance.")
    # The biases are measured with noise too, which is below the derivative's own.
    if certain < _NEAR_ENOUGH or certain - noise / SIGNED < MOST_BIAS:
        return _more_paths(run, outcome, warning, noise)
    if found.bump_error > found.step_bias and is_fixed(run.compiled, x):
        return FailedCheck(
            f"{warning}The bump that was given moves it by {found.bump_error:.2g} times the "
            "tolerance. Give a smaller bump, or none, or raise the tolerance."
        )
    if found.bump_error > found.step_bias:
        remedy = shrinking(run, {x: to_tolerance(np.array([certain]))})
        cause = "No bump that was tried is small enough. The value may have a jump or a cusp there."
        return FailedCheck(warning + cause, remedy, spent)
    steps = 2 * outcome.terms[-1].grid.steps
    reason = f"Refining the mesh to {steps:,} steps, for the derivative in {title_of(x)}"
    has_room = steps <= run.compiled.most_steps
    finer = Proposal(reason, [run.mesh.with_steps(steps)]) if has_room else None
    advice = "It needs more steps. Raise the budget or the tolerance."
    return FailedCheck(warning + advice, finer, 2 * spent)


def _more_paths(run: Run, outcome: Outcome, warning: str, noise: float) -> FailedCheck:
    factor = _LEAP if noise**2 > _LEAP / 2 else 2
    proposal = more_paths({term: factor * term.count for term in outcome.terms})
    has_points = all(
        not term.design.quasi or n <= MOST_POINTS for term, n in proposal.counts.items()
    )
    remedy = proposal if has_points and run.compiled.model.is_random else None
    advice = "It needs more paths. Raise the budget or the tolerance."
    return FailedCheck(warning + advice, remedy, proposal.cost)
