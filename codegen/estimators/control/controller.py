"""One run from start to end: fit the mesh, meet the tolerance, pass the checks."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ...runtime.solver.monitor import DomainError
from ..checks.audit import audit
from ..checks.branches import branches
from ..checks.failed_check import Objection
from ..checks.far_values import better_reach
from ..checks.rare_events import rare_events
from ..checks.spread import spread
from ..checks.tails import tails
from ..checks.telescope import telescope
from ..derivatives.error_bars import better_slopes
from ..methods.choice import run
from ..methods.multilevel import SCHEMES
from ..methods.outcome import Outcome
from ..planning.run import Sampler, TooCoarse
from ..refinement.refine import TOO_NEAR, survey
from ..sampling.statistics import Measured
from ..variance_reduction.importance import aim

_GLANCE = 2e8  # operations for a rough value, once it is known that the steps are too long

SAMPLE_CHECKS = {
    "events": rare_events,
    "tails": tails,
    "spread": spread,
    "branches": branches,
    "levels": telescope,
}


def settle(sampler: Sampler, method: str, scheme: str, tol: float, budget: float) -> Outcome:
    """A failed check asks for more samples or steps. It stands if the budget has no room."""
    surveyed, chosen = None, method
    while True:
        if surveyed is not sampler.mesh:
            if too_fast := survey(sampler, tol, budget):
                return _unresolved(sampler, method, scheme, tol, budget, too_fast)
            surveyed, chosen = sampler.mesh, method
        outcome = run(sampler, chosen, scheme, tol, budget)
        chosen = outcome.method
        objections = _objections(sampler, outcome, tol, budget)
        if not outcome.needed and not any(objections.values()):
            improve = better_reach(sampler, outcome, tol, budget)
            if improve := improve or better_slopes(sampler, outcome, tol, budget):
                _attempt(sampler, outcome, improve)
                continue
            outcome, objections["audit"] = audit(sampler, outcome, tol, budget)
        first = next(filter(None, objections.values()), None)
        if (
            first
            and outcome.method == "qmc"
            and _changed_devices(sampler, outcome, first, objections, tol, budget)
        ):
            continue
        if first and not first.remedy and not outcome.needed and "audit" not in objections:
            # What no sample showed may be out of this grid's reach, and not rare at all.
            first = objections["audit"] = audit(sampler, outcome, tol, budget)[1]
        if outcome.needed or not first or not first.remedy or sampler.cost + first.cost > budget:
            return _judged(outcome, {"time scales": None, **objections})
        _attempt(sampler, outcome, first.remedy)


def _changed_devices(
    sampler: Sampler,
    outcome: Outcome,
    first: Objection,
    objections: Mapping[str, Any],
    tol: float,
    budget: float,
) -> bool:
    """Polynomial controls can bring a heavy tail of their own. If the samples that it calls for
    would cost more than the controls save, the run does without them.
    """
    devices = sampler.devices
    is_heavy = objections.get("tails") or objections.get("spread")
    is_dear = not first.remedy or first.cost > min(devices.cost_without_known, budget)
    if devices.known and is_heavy and is_dear:
        devices.known, devices.rotation, devices.controls = None, None, {}
        devices.tried.discard("rotation")
        return True
    return first.rare and aim(sampler, outcome.tallies[0], tol, budget)


def _attempt(sampler: Sampler, outcome: Outcome, remedy: Callable[[], None]) -> None:
    """Further samples may hold the first path that the steps are too long for."""
    try:
        remedy()
    except TooCoarse as error:
        if 2 * (steps := outcome.tallies[-1].grid.steps) > sampler.most_steps:
            raise DomainError(f"Even on {steps} steps and more, {error}") from None
        sampler.remesh(sampler.mesh.with_steps(2 * outcome.tallies[0].grid.steps))


def _objections(
    sampler: Sampler, outcome: Outcome, tol: float, budget: float
) -> dict[str, Objection | None]:
    """Up to the first that fails, since its remedy changes what the others would read."""
    objections: dict[str, Objection | None] = {}
    for name, check in SAMPLE_CHECKS.items():
        if check is telescope and (len(outcome.tallies) == 1 or outcome.method not in SCHEMES):
            continue
        if check is rare_events and not sampler.model.events:
            continue
        objections[name] = check(sampler, outcome, tol, budget)
        if objections[name]:
            break
    return objections


def _unresolved(
    sampler: Sampler, method: str, scheme: str, tol: float, budget: float, too_fast: str
) -> Outcome:
    glance = min(budget, sampler.cost + _GLANCE / sampler.operations)
    outcome = run(sampler, method, scheme, tol, glance)
    advice = "need more than the budget or the memory allows. Raise the budget or shorten T."
    if too_fast == TOO_NEAR:
        advice = "would be lost to rounding. Raise tol, or make the payoff smooth there."
    doubt = (
        f"tol = {tol:g} was not met: the steps are too long for {too_fast}, so the error is "
        f"unknown. Shorter ones {advice}"
    )
    judged = _judged(replace(outcome, needed=0), {"time scales": Objection(doubt, biased=True)})
    return replace(judged, checks={**judged.checks, "tolerance": False})


def _judged(outcome: Outcome, objections: dict[str, Objection | None]) -> Outcome:
    """A failed check makes the error that it speaks of unknown."""
    estimate, bias = outcome.estimate, outcome.bias
    failed = [objection for objection in objections.values() if objection]
    for objection in failed:
        if objection.biased:
            bias = np.full_like(bias, math.inf)
        else:
            stderr = estimate.stderr.copy()
            stderr[list(objection.outputs)] = math.inf
            estimate = Measured(estimate.value, stderr)
    return replace(
        outcome,
        estimate=estimate,
        bias=bias,
        checks={"tolerance": not outcome.needed} | {k: not v for k, v in objections.items()},
        doubts=[objection.doubt for objection in failed],
    )
