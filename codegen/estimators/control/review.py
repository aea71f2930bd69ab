"""The review of an outcome: its checks, and whether a remedy for one that fails is affordable."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..checks.audit import audit
from ..checks.catalogue import check_sample
from ..checks.failed_check import FailedCheck
from ..checks.far_values import far_values
from ..derivatives.error_bars import sounder_derivatives
from ..derivatives.tolerances import missed_tolerance
from ..methods.outcome import Outcome
from ..planning.findings import NoTangent, Proposal
from ..planning.plan import MethodChoice
from ..planning.run import Run
from ..sampling.statistics import Measured
from ..variance_reduction.backward import without_backward
from ..variance_reduction.importance import importance_sampling


def review(run: Run, outcome: Outcome) -> Outcome | Proposal | NoTangent:
    """The outcome with its verdicts, or else what to do about the first check that fails."""
    if warning := run.plan.mesh_warning:
        failed = FailedCheck(warning, biased=True)
        return _judged(replace(outcome, ahead=None), False, {"time scales": failed})
    found = _checked(run, outcome)
    if isinstance(found, Proposal):  # a method that has come so far is no longer on trial
        return replace(found, changes=[MethodChoice(outcome.method), *found.changes])
    return found


def _checked(run: Run, outcome: Outcome) -> Outcome | Proposal | NoTangent:
    verdicts, is_met = check_sample(run, outcome), not outcome.ahead
    if is_met and not any(verdicts.values()):
        if advice := far_values(run, outcome) or sounder_derivatives(run, outcome):
            return advice
        outcome, last_verdicts = _audited(run, outcome)
        verdicts |= last_verdicts
    failed = next(filter(None, verdicts.values()), None)
    if failed and (other := _other_sampling(run, outcome, verdicts, failed)):
        return other
    if is_met and failed and not failed.remedy and "audit" not in verdicts:
        # What no sample showed may be out of this grid's reach, and not rare at all.
        failed = verdicts["audit"] = audit(run, outcome)[1]
    if is_met and failed and failed.remedy and _may_remedy(run, failed):
        return failed.remedy
    return _judged(outcome, is_met, {"time scales": None, **verdicts})


def _audited(run: Run, outcome: Outcome) -> tuple[Outcome, dict[str, FailedCheck | None]]:
    """The audit's outcome, with its verdict and that on the derivatives' tolerances.

    The audit is dear, so it waits until those are met. It may then raise a derivative's bias.
    """
    has_tolerances = bool(run.compiled.problem.demands.tolerances)
    if has_tolerances and (failed := missed_tolerance(run, outcome)) and _may_remedy(run, failed):
        return outcome, {"derivatives": failed}
    outcome, failed = audit(run, outcome)
    if failed or not has_tolerances:
        return outcome, {"audit": failed}
    return outcome, {"audit": None, "derivatives": missed_tolerance(run, outcome)}


def _may_remedy(run: Run, failed: FailedCheck) -> bool:
    return bool(failed.remedy) and run.cost + failed.cost <= run.budget


def _other_sampling(
    run: Run, outcome: Outcome, verdicts: Mapping[str, Any], failed: FailedCheck
) -> Proposal | None:
    """A change of variance reduction that may settle a failed check more cheaply than its remedy.

    Polynomial controls can bring a heavy tail of their own, which may cost more than they save.
    """
    if outcome.method != "qmc":
        return None
    now = run.plan.reduction
    is_dear = not failed.remedy or failed.cost > min(now.cost_without_known, run.budget)
    is_rough = verdicts.get("tails") or verdicts.get("spread")
    if is_rough and now.known and now.known.tamer:
        tamer = replace(now, known=now.known.tamer, martingales={})
        return Proposal("Taking a looser fit of the known means, for a lighter tail", [tamer])
    if is_rough and is_dear and (plain := without_backward(run, "which may bring a heavy tail")):
        return plain
    if now.known and is_rough and is_dear:
        tried = now.tried - {"rotation"}
        plainer = replace(now, known=None, rotation=None, martingales={}, tried=tried)
        return Proposal("Dropping the known means, which bring a heavy tail", [plainer])
    return importance_sampling(run, outcome.terms[0], run.budget) if failed.rare else None


def _judged(outcome: Outcome, is_met: bool, verdicts: Mapping[str, FailedCheck | None]) -> Outcome:
    """The outcome with its verdicts. A failed check makes the error that it speaks of unknown."""
    stderr, bias = outcome.estimate.stderr.copy(), outcome.bias
    failures = list(filter(None, verdicts.values()))
    for failed in failures:
        if failed.biased:
            bias = np.full_like(bias, math.inf)
        else:
            stderr[list(failed.outputs)] = math.inf
    return replace(
        outcome,
        estimate=Measured(outcome.estimate.value, stderr),
        bias=bias,
        checks={"tolerance": is_met} | {name: not failed for name, failed in verdicts.items()},
        warnings=[failed.warning for failed in failures],
    )
