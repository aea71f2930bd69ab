"""The controller. It alone changes a plan, and it logs each decision with its reason."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

from ...runtime.solver.monitor import DomainError
from ..derivatives.apart import differences_after, needless_tangents, paths_for_effort, values_first
from ..derivatives.bump_choice import bumps_after_failure, first_bumps, smaller_bumps
from ..derivatives.tolerances import heeding_derivatives, within_reach
from ..display import listed_checks
from ..methods.choice import estimate, finer_grids, first_method, next_method
from ..methods.outcome import Outcome, next_round
from ..planning.drawing import draw
from ..planning.findings import Failure, Finding, NoTangent, Proposal, TooCoarse
from ..planning.mesh import Mesh
from ..planning.plan import Change, Grids, MethodChoice, Plan, Resolution, VarianceReduction
from ..planning.run import LOG, Call, Run
from ..problem.arguments import Problem
from ..problem.compiled import Attempt
from ..problem.differences import Differences
from ..refinement.refine import refine_mesh
from ..result import Estimate, Gradient
from ..variance_reduction.backward import backward_control, without_backward
from ..variance_reduction.trials import reduce_variance
from .attempts import Ending, NextAttempt, best_of, first_attempt, is_futile, next_attempt, start
from .conclusion import estimate_of
from .contracts import without_bookkeeping
from .joining import with_verdicts
from .review import review


def solve(call: Call, problem: Problem, tol: float) -> Estimate:
    """Make attempts until one needs no successor, and return the best estimate among them."""
    problem = without_bookkeeping(call, problem)
    endings: list[tuple[Attempt, Ending]] = []
    following: NextAttempt | None = first_attempt(call, problem)
    while following:
        attempt, reason = following
        _tell(call, reason)
        run = start(call, problem, attempt, tol)
        endings.append((attempt, _estimated(run) if isinstance(run, Run) else run))
        following = next_attempt(call, problem, *endings[-1])
    best = best_of(endings)
    _tell(call, f"Keeping the estimate by {best.scheme}{', NOT converged' * (not best.converged)}")
    return replace(best, cost=call.budget.steps)


def resolved(call: Call, problem: Problem, tol: float) -> Run:
    """A run whose scheme and mesh suit the problem, and which has sampled nothing."""
    following: NextAttempt | None = first_attempt(call, problem)
    while following:
        attempt, reason = following
        _tell(call, reason)
        run = start(call, problem, attempt, tol)
        while isinstance(run, Run):
            if (finding := refine_mesh(run)) is None:
                return run
            if isinstance(finding, Proposal):
                _tell(call, finding.reason, finding.is_routine)
                run = replace(run, plan=reduce(_changed, finding.changes, run.plan))
            else:
                assert not isinstance(finding, TooCoarse)  # only a sample can be
                run = finding
        following = next_attempt(call, problem, attempt, run)
    assert isinstance(run, Failure)  # any other ending has a successor
    raise run.error


def _estimated(run: Run) -> Ending:
    if rough := needless_tangents(run.compiled):
        return NoTangent(rough, "it has no variance where a square-root factor reaches 0")
    return _settle(values_first(heeding_derivatives(run)))


def _settle(run: Run) -> Ending:
    """Act on one finding after another, until there is an estimate or the attempt is abandoned."""
    finding = _examine(run)
    while True:
        match finding:
            case Proposal() if run.call.budget.is_worthless(finding.forecast):
                return Failure(DomainError("This run would cost too much."), is_final=True)
            case Proposal() if is_futile(run, finding):
                return Failure(DomainError("The budget has no room for this attempt."))
            case Proposal():
                _tell(run.call, finding.reason, finding.is_routine)
                run = replace(run, plan=reduce(_changed, finding.changes, run.plan))
                finding = draw(run, finding.counts, finding.forecast) or _examine(run)
            case TooCoarse():
                finding = finer_grids(run, finding)
            case Failure() if retry := without_backward(run, "as paths failed"):
                finding = retry
            case Failure() if retry := bumps_after_failure(run):
                finding = retry
            case Outcome():
                _tell(run.call, f"Made the checks: {listed_checks(finding.checks) or 'none'}")
                found, later = estimate_of(run, finding), differences_after(run)
                return _with_differences(found, *later) if later else found
            case _:
                return finding


def _with_differences(values: Estimate, run: Run, changes: Sequence[Change]) -> Ending:
    """The estimate with the derivatives that this run is to take by differences."""
    run = replace(run, plan=reduce(_changed, changes, run.plan))
    if not isinstance(found := _settle(run), Estimate):
        return found
    both = {**values.gradient, **found.gradient}
    gradient = Gradient({x: both[x] for x in run.compiled.problem.wrt})
    return with_verdicts(replace(values, gradient=gradient), [values, found])


def _examine(run: Run) -> Finding | Outcome:
    """The first finding of the stages, in their order; or the outcome, if none has any."""
    if finding := refine_mesh(run) or first_bumps(run) or first_method(run):
        return finding
    if finding := backward_control(run):
        return finding
    if not isinstance(outcome := estimate(run), Outcome):
        return outcome
    if run.effort:
        final = replace(outcome, ahead=None)
        return paths_for_effort(run, final) or smaller_bumps(run, final) or final
    if finding := within_reach(run, outcome):
        return finding
    if (ahead := outcome.ahead) and (
        finding := backward_control(run, ahead)
        or reduce_variance(run, ahead)
        or next_round(run, ahead)
        or next_method(run, ahead)
    ):
        return finding
    if not isinstance(reviewed := review(run, outcome), Outcome):
        return reviewed
    return smaller_bumps(run, reviewed) or reviewed


def _changed(plan: Plan, change: Change) -> Plan:
    """The plan with one part replaced, and without what rested on the old one."""
    match change:
        case Mesh():  # shifts of the noise are functions of time, so they serve on any mesh
            old = plan.reduction
            kept = VarianceReduction(importance=old.importance, rare_branches=old.rare_branches)
            return Plan(change, plan.differences, reduction=kept)
        case Differences():
            return replace(plan, differences=change, method=None)
        case Resolution():
            return replace(plan, resolution=change)
        case MethodChoice():
            return replace(plan, method=change)
        case Grids():
            return replace(plan, grids=change)
        case VarianceReduction():
            return replace(plan, reduction=change)


def _tell(call: Call, decision: str, is_routine: bool = False) -> None:
    level = logging.DEBUG if is_routine else logging.INFO
    LOG.log(level, "[%s path-steps] %s", f"{call.budget.steps:,}", decision)
