"""The attempts of one call: which scheme each takes, and what it smooths and differentiates."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from ...model.errors import ModelError
from ...runtime.host.inputs import overshoots
from ...runtime.solver.monitor import DomainError
from ...structure.splitting import FOLLOWING, HOLDING
from ..methods.choice import check_giles_szpruch, schemes_for
from ..methods.multilevel import SCHEMES
from ..planning.findings import Abandoned, Failure, NoAdjoint, NoTangent, Proposal, TooStiff
from ..planning.run import Call, Run
from ..problem.arguments import Problem
from ..problem.compiled import PLAIN, Attempt, CompiledProblem, options_of
from ..problem.strip import strip_of
from ..problem.wrt import title_of
from ..result import Estimate
from .splitting import split_choice

_WORTH_SWITCHING = 4  # times fewer steps, that the stiff scheme must make do with

Ending: TypeAlias = Estimate | Abandoned
NextAttempt: TypeAlias = tuple[Attempt, str]  # with its reason, for the log


def first_attempt(call: Call, problem: Problem) -> NextAttempt:
    """The scheme that was asked for, or else the split scheme where it helps, or else NV."""
    scheme = "nv" if call.scheme == "auto" else call.scheme
    may_switch = call.scheme == "auto" and call.method not in SCHEMES
    is_pathwise = not problem.sde.events and problem.ranked is None
    needs_adjoint = may_switch and bool(problem.tables) and is_pathwise
    most_steps = math.inf
    if scheme == "split" or (may_switch and not needs_adjoint):
        choice = split_choice(problem)
        if scheme == "split" or choice.helps:
            scheme, most_steps = choice.form, choice.most_steps
    limits = {"may_switch": may_switch, "needs_adjoint": needs_adjoint, "most_steps": most_steps}
    attempt = _by(call, problem, scheme, **limits)
    return attempt, f"Stepping by {attempt.schemes[0]}"


def next_attempt(call: Call, problem: Problem, last: Attempt, ending: Ending) -> NextAttempt | None:
    """What follows an attempt that ended so, if anything does."""
    by, is_on_trial = partial(_by, call, problem), last.most_steps < math.inf
    match ending:
        case Failure(is_final=True):
            return None
        case NoTangent(variables, cause):
            names = ", ".join(map(title_of, variables))
            fewer = last._replace(wrt=tuple(x for x in last.wrt if x not in variables))
            return fewer, f"Starting again without the pathwise derivative in {names}, as {cause}"
        case TooStiff(steps):
            stiff = by("stiff", most_steps=steps / _WORTH_SWITCHING)
            return stiff, f"Trying the stiff scheme, as NV would need {steps:,.0f} steps"
        case Failure() if last.is_smoothed:  # the plain model says why in the user's own terms
            plain = last._replace(options=PLAIN, wrt=by("nv").wrt)
            return plain, "Starting again with no noise integrated out, as that failed"
        case NoAdjoint() if last.schemes == ("nv",):  # a kink of the noise is a jump in NV's step
            return by("euler", needs_adjoint=True), "Trying Euler, as NV has no adjoint in a table"
        case NoAdjoint() | Failure() if last.needs_adjoint and last.schemes == ("euler",):
            return by("nv", may_switch=True), "Going back to NV, and bumping each value of a table"
        case Failure() | Estimate(converged=False) if is_on_trial and last.schemes == (HOLDING,):
            scheme, is_spare = "nv" if last.may_switch else FOLLOWING, isinstance(ending, Estimate)
            following = by(scheme, may_switch=last.may_switch, is_spare=is_spare)
            return following, f"Stepping by {scheme}, as steps over the factors did not converge"
        case Failure() if last.may_switch and last.schemes[0] in (FOLLOWING, HOLDING):
            return by("nv", may_switch=True), "Trying NV after all, as the split scheme failed"
        case Failure() | Estimate(converged=False) if is_on_trial:
            back = by("nv", is_spare=isinstance(ending, Estimate))
            return back, "Trying NV after all, as the stiff scheme did not converge"
    return None


def _by(call: Call, problem: Problem, scheme: str, **limits: Any) -> Attempt:
    """An attempt by this scheme. Integrating drivers out always pays, so it needs no trial."""
    may_smooth = call.method in ("auto", "qmc") and scheme in ("nv", FOLLOWING, HOLDING)
    options = options_of(problem) if may_smooth else PLAIN
    hidden = strip.hidden if (strip := strip_of(problem)) else ()
    free = (x for x in problem.variables if x not in hidden and not problem.demands.bump(x))
    wrt = () if problem.function or problem.ranked is not None else tuple(free)
    return Attempt(schemes_for(call.method, scheme), wrt, options, **limits)


def start(call: Call, problem: Problem, attempt: Attempt, tol: float) -> Run | Abandoned:
    """Compile an attempt, and give its run or the reason that there is none."""
    try:
        compiled = CompiledProblem(problem, attempt)
    except (ModelError, DomainError) as error:  # such as a step that is too large to compile
        return Failure(error)
    if attempt.needs_adjoint and len(compiled.pathwise_tables) < len(problem.tables):
        return NoAdjoint()
    call.overshoots[:] = overshoots(compiled.model, compiled.params)
    if "gs" in attempt.schemes:
        check_giles_szpruch(compiled)
    return Run.of(call, compiled, tol)


def is_futile(run: Run, proposal: Proposal) -> bool:
    """Whether a spare attempt should end, since it cannot converge within the budget."""
    is_hopeless = bool(run.plan.mesh_warning) or run.cost + proposal.cost > run.budget
    return run.compiled.attempt.is_spare and is_hopeless


def best_of(endings: Sequence[tuple[Attempt, Ending]]) -> Estimate:
    """The last estimate, unless it failed and the stiff scheme's has a known bias.

    Without any, it raises the last error; but the stiff scheme's paths say more than NV's.
    """
    if found := [ending for _, ending in endings if isinstance(ending, Estimate)]:
        return (
            found[-1] if found[-1].converged or not np.isfinite(found[0].bias).all() else found[0]
        )
    errors = [(each.schemes[0], end.error) for each, end in endings if isinstance(end, Failure)]
    stiff = dict(errors).get("stiff")
    raise stiff if isinstance(stiff, DomainError) else errors[-1][1]
