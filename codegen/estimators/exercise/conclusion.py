"""The `Estimate` of one right, from the round that its search ended on."""

import math
from typing import Any

import numpy as np

from ...model.tables import Table
from ..problem.wrt import Wanted, title_of
from ..result import Estimate, Gradient, Level, Sensitivity
from .errors import CONFIDENCE, Errors
from .policy import SHOWN_PATHS
from .rounds import PolicyRound
from .search import EffortSearch, Goal

_CENSUS_PATHS = 2**13, 2**16  # the least and the most: chances to 0.5%, and to 0.2%
_SHOWN_DATES = 32, 4  # in the plot of an exercise region in one variable, and in two

_CAUSES = {  # of the parts of `Errors`
    "noise": "the gap between the bounds, which the noise of the inner samples keeps open",
    "fit": "the gap between the bounds, which a closer fit of the value would narrow",
    "dates": "what exercise between the dates would add",
    "steps": "the bias of the steps",
    "bump": "the error of the bump",
}


def estimate_of(search: EffortSearch, found: PolicyRound) -> Estimate:
    right, value, paths = search.right, found.value, found.measured[0].paths
    run, schedule, is_refuted = right.run, found.samplers[0].schedule, search.is_refuted(found)
    assert search.european
    least = right.judge.at_once(paths)
    lower, upper = max(value.value - value.bias, least), max(value.value + value.bias, least)
    if math.isinf(value.errors.dates):  # which lie on the upper side alone
        lower = max(value.value - value._replace(errors=value.errors._replace(dates=0)).bias, least)
    warnings = [_not_met(x, run.call.rtol) for x in search.targets(found) if x.excess > 1][:1]
    if warnings:  # the dates may be too far apart to show the order by which they are extended
        upper += 2 * value.errors.dates
    checks = {"tolerance": not warnings, "time scales": not run.plan.mesh_warning}
    checks["European value"] = not is_refuted and math.isfinite(search.european.stderr)
    if run.plan.mesh_warning:
        lower, upper = least, math.inf
        warnings.append(run.plan.mesh_warning)
    elif not checks["European value"]:
        upper = math.inf
        warnings.append(_missed(search.european, is_refuted))
    is_bounded = math.isfinite(upper - lower)
    middle = (lower + upper) / 2 if is_bounded else max(value.value, lower)
    sample = (paths.lower + paths.upper) / 2
    variance = float(sample.var())
    kurtosis = float(((sample - sample.mean()) ** 4).mean() / variance**2) if variance else math.nan
    cost = int(found.steps_for(found.paths, 0))
    dates, chances = _chances(found)
    return Estimate(
        value=middle,
        stderr=value.stderr,
        bias=max(upper - middle, middle - lower),
        converged=all(checks.values()),
        method="primal-dual",
        cost=run.cost,
        levels=(Level(0, schedule.steps, found.paths, middle, variance, kurtosis, cost),),
        gradient=Gradient({x: _sensitivity(found, x) for x in right.problem.wrt}),
        tol=search.tol,
        seed=run.call.seed % 2**64,
        extrapolated=False,
        warnings=tuple(warnings),
        checks=checks,
        devices=("martingale control",),
        scheme=run.compiled.attempt.schemes[0].partition(",")[0],
        bounds=(lower, upper),
        dates=dates,
        exercised=chances,
        region=_region(found),
    )


def _not_met(target: Goal, rtol: float) -> str:
    found = target.found
    asked = f"rtol = {rtol:g}" if rtol else f"tol = {target.tol:g}"
    if target.wanted is not None:
        asked = f"The tolerance of the derivative in {title_of(target.wanted)}"
    size, part = max(zip(found.errors, Errors._fields, strict=True))
    cause = _CAUSES[part] if size > CONFIDENCE * found.stderr else "the noise of the paths"
    error = f"up to {target.excess:.3g} times as large" if math.isfinite(size) else "unknown"
    return (
        f"{asked} was not met: the error is {error}, and most of it is {cause}. The bounds still "
        "hold. Raise the budget or the tolerance."
    )


def _missed(european: Estimate, is_refuted: bool) -> str:
    if is_refuted:
        return (
            f"The reward on the last date alone is worth {european:.3g}, more than the paths of "
            "early exercise found. They miss a rare outcome, so there is no upper bound. Raise the "
            "budget or tol."
        )
    cause = " ".join(european.warnings)
    return f"There is no upper bound, as the reward on the last date fails a check. {cause}"


def _sensitivity(found: PolicyRound, wanted: Wanted) -> Sensitivity:
    each = [(x.value, x.stderr, x.bias) for x in found.derivative(wanted)]
    numbers: Any = each[0]
    if isinstance(wanted, Table):
        numbers = np.transpose(each).reshape(
            3, *found.right.run.compiled.params[wanted.name][-1].shape
        )
    value, stderr, bias = numbers
    return Sensitivity(
        value, stderr, bias, "differences", found.right.problem.demands.tolerance(wanted)
    )


def _chances(found: PolicyRound) -> tuple[np.ndarray, np.ndarray]:
    """The dates of exercise, and the chance that the policy stops on each."""
    judge, paths, dates = (
        found.right.judge,
        found.measured[0].paths,
        found.samplers[0].schedule.dates,
    )
    if judge.may_stop_at_once and judge.first_chance(paths):
        return np.append(0, dates), np.append(1.0, np.zeros(len(dates)))
    count = int(np.clip(found.paths * found.effort.inner // 4, *_CENSUS_PATHS))
    chances = np.bincount(found.census(count).stop.astype(int), minlength=len(dates)) / count
    return (
        (np.append(0, dates), np.append(0, chances)) if judge.may_stop_at_once else (dates, chances)
    )


def _region(found: PolicyRound) -> dict[str, np.ndarray]:
    """Points of the fit with the policy's choice at each, if they have one variable or two."""
    variables = [*found.right.reward.functionals, *found.right.problem.sde.state]
    if len(variables) > 2:
        return {}
    choices, dates = found.policies[0].choices, found.samplers[0].schedule.dates
    count = _SHOWN_DATES[len(variables) - 1]
    shown = np.unique(np.ceil(np.linspace(0, len(dates), count + 1)[1:]).astype(int) - 1)
    points = choices[shown, :, : SHOWN_PATHS * min(_SHOWN_DATES) // len(shown)]
    region = {"date": np.repeat(dates[shown], points.shape[2]), "stops": points[:, 0].ravel()}
    return region | {str(x): points[:, k].ravel() for k, x in enumerate(variables, -len(variables))}
