"""Mesh refinement: before any estimate, the steps are fitted to what pilot paths meet."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import TypeAlias

import numpy as np

from ...structure.degrees import is_nonlinear
from ..pilot.drift import has_ridge
from ..pilot.paths import FEW_PATHS, Pilot, few_paths, finer_paths, read_paths
from ..planning.findings import Finding, NoTangent, Proposal, TooStiff
from ..planning.mesh import Mesh, StepLimit
from ..planning.plan import Resolution
from ..planning.run import Run
from ..sampling.task import BLOCK, Forcing
from .barrier_rates import barrier_rates
from .drift_features import drift_features
from .end_barriers import end_barriers
from .end_features import end_features
from .fast_factors import fast_factors
from .fast_modes import fast_modes
from .jump_rates import jump_rates
from .rates import drift_rates, exit_rates, has_one_time_scale, runaway_rates
from .scales import Feature, LowOrder, Scale, is_unresolved
from .skipped_regions import skipped_regions
from .small_targets import small_targets
from .time_features import time_features

_FIRST_ROOM = 1024  # steps that are granted before it is asked whether paths live so long
# Explicit steps from which the stiff scheme is tried, at 20 to 100 times the cost.
STIFF_STEPS = 2048
_AFFORDABLE = 4 * BLOCK  # paths that the budget must allow on a mesh
_MORE_STEPS = 8  # times the last pilot's: steps after paths have stopped cost little, and pilots do

Detector: TypeAlias = Callable[[Pilot], Iterable[Scale | LowOrder]]

# Each with what it finds, in the words of the log and the warnings.
DETECTORS: dict[Detector, str] = {
    time_features: "the dependence on time",
    exit_rates: "the time that paths take to stop",
    drift_rates: "the drift's rates",
    runaway_rates: "a variable that blows up",
    fast_modes: "a fast variable that the stiff scheme must follow",
    fast_factors: "a linear factor that the split scheme must follow",
    jump_rates: "the rates of the jumps",
    drift_features: "a narrow feature of the drift or the noise",
    barrier_rates: "the drift's rate at a barrier",
    small_targets: "a barrier round a small target",
    skipped_regions: "a region that a step enters and leaves",
    end_features: "a feature of the payoff near the end of a domain",
    end_barriers: "a barrier on or near the end of a domain",
}

_refined = lru_cache(maxsize=4)(Mesh.refined)  # a linear drift sets the same limits for every seed


@np.errstate(all="ignore")
def refine_mesh(run: Run) -> Finding | None:
    """A finer mesh, or else what is known of this one. None once that is in the plan."""
    compiled, events = run.compiled, run.compiled.model.events
    if run.plan.resolution:
        return None
    if compiled.is_exact and not (events and events.is_timed):
        return Proposal("The step is exact", [Resolution()], is_routine=True)
    pilot = few_paths(run)
    if events and events.clocks and np.isnan(pilot.payoffs).all():
        # Jumps that excite more can explode while a long step holds back the drift.
        never = Forcing(np.full(len(events.names), math.inf))
        pilot = read_paths(run, range(FEW_PATHS), forcing=never)
    if compiled.pathwise and has_ridge(pilot):
        return NoTangent(compiled.pathwise, "a few paths on a ridge would carry all of it")
    # Under an exact step, only the quadrature of the jumps' rates can miss anything.
    found = {d: list(d(pilot)) for d in DETECTORS if d is time_features or not compiled.is_exact}
    unresolved = {detector: _unresolved(each, pilot) for detector, each in found.items()}
    if stiff := _stiffness(pilot, unresolved.get(drift_rates, [])):
        return stiff
    orders = [each for some in found.values() for each in some if isinstance(each, LowOrder)]
    return _proposal(run, {DETECTORS[d]: some for d, some in unresolved.items() if some}, orders)


def _unresolved(found: Iterable[Scale | LowOrder], pilot: Pilot) -> list[Scale]:
    """The scales that need shorter steps.

    Paths that can stop may live too long on long explicit steps, so rates may only add a few
    times as many, and must leave room for more.
    """
    may_outlive = pilot.alive.size and not pilot.compiled.model.is_implicit
    steps, most = len(pilot.times), pilot.compiled.most_steps
    granted = max(_FIRST_ROOM, steps, min(_MORE_STEPS * steps, most // _MORE_STEPS))
    room, kept = granted if may_outlive else math.inf, list[Scale]()
    for scale in found:
        if isinstance(scale, LowOrder) or not is_unresolved(scale, pilot):
            continue
        if isinstance(scale, Feature):
            kept.append(scale)
        elif room > 0:
            kept.append(scale._replace(end=min(scale.end, scale.start + room * scale.step)))
            room -= _steps_for([scale])
    return kept


def _steps_for(scales: Iterable[Scale]) -> float:
    return sum((scale.end - scale.start) / scale.step for scale in scales)


def _stiffness(pilot: Pilot, rates: Sequence[Scale]) -> TooStiff | None:
    """Whether the drift's rates call for the stiff scheme.

    Coarse steps may throw paths far off, or keep them alive too long, so it may look again.
    """
    if not pilot.compiled.attempt.may_switch:
        return None
    may_mislead = is_nonlinear(pilot.sde) or pilot.alive.size
    if may_mislead and _steps_for(rates) > STIFF_STEPS and len(pilot.times) < STIFF_STEPS // 2:
        pilot = finer_paths(pilot.run, range(FEW_PATHS), STIFF_STEPS // (len(pilot.times) - 1))
        rates = [rate for rate in drift_rates(pilot) if is_unresolved(rate, pilot)]
    if _steps_for(rates) > STIFF_STEPS and not has_one_time_scale(pilot):
        return TooStiff(pilot.compiled.problem.T / min(rate.step for rate in rates))
    return None


def _proposal(
    run: Run, unresolved: Mapping[str, Sequence[Scale]], orders: Sequence[LowOrder]
) -> Proposal:
    """The mesh that these causes need, if it can be had; and else a warning, if one is left."""
    scales = [(cause, scale) for cause, some in unresolved.items() for scale in some]
    limits = tuple(StepLimit(float(x.start), float(x.end), float(x.step)) for _, x in scales)
    # Paths that live on into long cells need there the steps that they had before.
    finer = _refined(run.mesh, limits, may_extend=run.compiled.has_exit_times)
    steps = finer.cells * 2**finer.first_level
    if finer is run.mesh:  # whatever has so fast a rate is over before any step can end
        causes = [c for c, x in scales if isinstance(x, Feature) and not finer.can_meet(x.step)]
        advice = "would be lost to rounding. Raise tol, or make the payoff smooth there."
    elif steps > run.compiled.most_steps or run.cost + _AFFORDABLE * steps > run.budget:
        causes = list(unresolved)
        advice = "need more than the budget or the memory allows. Raise the budget or shorten T."
    else:
        reason = f"Refining the mesh to {steps:,} steps, for {'; '.join(unresolved)}"
        return Proposal(reason, [finer])
    assured = min((each.assured for each in orders), default=math.inf)
    found = Resolution("", assured, min((each.best for each in orders), default=math.inf))
    if not causes:
        return Proposal("The mesh resolves every time scale", [found], is_routine=True)
    warning = (
        f"tol = {run.tol:g} was not met: the steps are too long for {causes[0]}, so the error is "
        f"unknown. Shorter ones {advice}"
    )
    reason = f"Taking only a rough value, as the mesh cannot resolve {causes[0]}"
    return Proposal(reason, [replace(found, warning=warning)])
