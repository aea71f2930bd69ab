"""A run's outcome as the `Estimate` that users get, with its warnings."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ...model.functionals import ExitTime, Survival, functionals_in
from ...runtime.host.simulator import DATED_AT_ZERO
from ..derivatives.sensitivities import gradient_of
from ..methods.multilevel import SCHEMES
from ..methods.outcome import Outcome
from ..planning.run import Run
from ..problem.arguments import TOLERANCES
from ..problem.compiled import CompiledProblem
from ..result import Estimate, Level
from ..sampling.statistics import Sample
from ..sampling.task import WHOLE_PATH


def estimate_of(run: Run, outcome: Outcome) -> Estimate:
    compiled = run.compiled

    def shaped(values: np.ndarray) -> Any:
        return float(values[0]) if compiled.single else values[: compiled.payoff_count].copy()

    gradient, of_gradient = gradient_of(run, outcome)
    warnings = [*outcome.warnings, *of_gradient]
    if any(date == 0 for date, _ in compiled.setup.dated):
        warnings.append(f"{DATED_AT_ZERO.capitalize()}.")
    if outcome.ahead:
        warnings.append(_not_met(run, outcome, outcome.ahead.forecast))
    levels = tuple(
        Level(
            level=term.level,
            steps=term.grid.steps,
            samples=term.size,
            mean=shaped(term.mean()),
            variance=shaped(term.variance()),
            kurtosis=shaped(term.kurtosis),
            cost=term.cost,
        )
        for term in outcome.terms
    )
    if outcome.method == "qmc" and len(levels) > 1:  # the coarser grids served as a control
        whole = {name: sum(getattr(level, name) for level in levels) for name in ("mean", "cost")}
        levels = (replace(levels[0], level=levels[-1].level, steps=levels[-1].steps, **whole),)
    run.call.budget.bar.update(run.cost, run.cost)
    return Estimate(
        value=shaped(outcome.estimate.value),
        stderr=shaped(outcome.estimate.stderr),
        bias=shaped(outcome.bias),
        converged=all(outcome.checks.values()),
        method=outcome.method,
        cost=run.cost,
        levels=levels,
        gradient=gradient,
        tol=run.value_tol,
        seed=run.call.seed % 2**64,
        extrapolated=outcome.extrapolations > 0,
        warnings=tuple(warnings),
        checks=dict(outcome.checks),
        devices=() if outcome.method in SCHEMES else _techniques(compiled, outcome),
        scheme=compiled.attempt.schemes[0].partition(",")[0],  # without the name of its form
        capped=shaped(_capped(compiled, outcome.terms[-1])) if compiled.has_exit_times else None,
    )


def _capped(compiled: CompiledProblem, sample: Sample) -> np.ndarray:
    """For each payoff, the largest share of the sample's paths that outlasted an exit time."""
    shares = np.minimum(sample.survivors / (WHOLE_PATH * sample.size), 1)  # (pass, barrier)
    if strip := compiled.strip:
        forms = [f for f in functionals_in(strip.summed) if isinstance(f, Survival | ExitTime)]
        passes = {entry: k for k, entries in enumerate(strip.passes) for entry in entries}
        origins = (strip.functionals[node] for node in compiled.barriers)
        shares = np.array([[shares[passes[entry], forms.index(form)] for form, entry in origins]])
    by_node = dict(zip(compiled.barriers, shares[0], strict=True))
    own = ([by_node[node] for node in payoff.atoms(ExitTime)] for payoff in compiled.traced)
    return np.array([max(each, default=math.nan) for each in own])


def _not_met(run: Run, outcome: Outcome, needed: float) -> str:
    """The warning for a tolerance that would take this cost."""
    tol, rtol = run.value_tol, run.call.rtol
    errors = np.hypot(outcome.estimate.stderr, outcome.bias)
    bounded = errors.clip(max=TOLERANCES[1])  # of unknown errors, the strictest tolerance's counts
    reached = errors[worst := run.judged[run.in_tolerances(bounded).argmax()]]
    cause = (
        f"It needs a cost of about {needed:.2g} path-steps; the budget is "
        f"{run.budget:.2g}. Raise it or tol."
        if needed > run.budget
        else "It needs more steps or Sobol points than this method can take. Raise tol or try "
        "another method."
    )
    asked, size = f"tol = {tol:g}", f"{reached:.2g}"
    if (wanted := run.columns.variable_at(worst)) is not None:
        given, tol = run.compiled.problem.demands.tolerance(wanted), run.tolerances[worst]
        asked = f"The tolerance {given:g} of the {run.subject(worst)}"
        size = f"{reached / tol:.2g} times that"
    elif rtol:
        asked, size = f"rtol = {rtol:g}", f"{reached / tol:.2g} times what it allows"
    error = f"about {size}" if np.isfinite(reached) else "unknown"
    if reached < tol:
        error = "probably within it, but that is not sure"
    return f"{asked} was not met: the error is {error}. {cause}"


def _techniques(compiled: CompiledProblem, outcome: Outcome) -> tuple[str, ...]:
    """The names of the variance reduction that an estimate on one grid used."""
    design, by_drivers = outcome.terms[0].design, compiled.integrates_drivers
    by_direction = design.smoothed or (compiled.attempt.is_smoothed and not by_drivers)
    used = {
        "closed form": by_drivers and not compiled.model.is_random,
        "drivers integrated out": by_drivers and compiled.model.is_random,
        compiled.attempt.options.direction_name: by_direction,
        "known means": design.known,
        "Dynkin control": design.dynkin,
        "backward equation": design.backward,
        "rotation": design.rotation,
        "importance sampling": design.importance,
        "coarse grids": len(outcome.terms) > 1,
        "martingale control": design.control,
        "double extrapolation": outcome.extrapolations > 1,
    }
    return tuple(name for name, is_used in used.items() if is_used)
