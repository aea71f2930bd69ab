"""Which methods suit a model, the choice that "auto" makes, and what follows failed paths."""

from dataclasses import replace

import numpy as np
import sympy as sp

from ...runtime.solver.monitor import DomainError
from ..planning.findings import Failure, Proposal, TooCoarse
from ..planning.plan import MethodChoice, Resolution
from ..planning.run import Run
from ..problem.compiled import CompiledProblem
from .multilevel import SCHEMES, multilevel
from .outcome import NextRound, Outcome
from .single_level import level_of, single_level

METHODS = ("auto", "mc", "qmc", *SCHEMES)

_TRIAL = 1e10  # operations: about a third of a second, which settles most problems
_GLANCE = 2e8  # operations for a rough value, once it is known that the steps are too long
_FINEST_RESCUE = 2**14  # steps beyond which failing paths are taken to be the model's own doing
_RESCUES = 4  # levels that are tried even beyond that, since a mesh may be fine for other reasons


def schemes_for(method: str, scheme: str) -> tuple[str, ...]:
    if method not in SCHEMES:
        return (scheme,)
    if scheme != "nv":
        raise ValueError(
            f'{method} fixes its own schemes. Use scheme={scheme!r} with "mc" or "qmc"'
        )
    return SCHEMES[method]


def check_giles_szpruch(compiled: CompiledProblem) -> None:
    """Refuse a factor that this step, a square plus (level − ξ²/4 − rate·v)·h, takes below 0."""
    from ...structure.ends import square_root_factors

    sde, problem = compiled.sde, compiled.problem
    values = {p: float(compiled.params[p.name]) for p in sde.parameters}
    for factor in square_root_factors(sde):
        excess = (factor.variance(sde) - 4 * factor.level).xreplace(values)
        times = np.linspace(0, problem.T, 33) if sde.time in excess.free_symbols else [0.0]
        found = [sp.N(excess.xreplace({sde.time: t})) for t in times]
        if any(value.is_Number and value > 0 for value in found):
            raise ValueError(
                f"{factor.coordinate} is a square-root factor with {factor.variance(sde)} > "
                f"{4 * factor.level} at these parameters, so the Giles-Szpruch scheme takes it "
                'below zero on every grid. Use method="qmc" or "mlmc-nv"'
            )


def first_method(run: Run) -> Proposal | None:
    """The method to begin with, if the plan has none. "auto" gives Sobol points a trial."""
    if run.plan.method:
        return None
    is_auto, operations = run.call.method == "auto", run.compiled.operations
    choice = MethodChoice("qmc" if is_auto else run.call.method)
    if run.plan.mesh_warning:
        choice = replace(choice, until=run.cost + _GLANCE / operations)
    elif is_auto and run.cost + _TRIAL / operations < run.budget:
        choice = replace(choice, until=run.cost + _TRIAL / operations, is_trial=True)
    return Proposal(f"Starting with {choice.name}", [choice], is_routine=True)


def next_method(run: Run, ahead: NextRound) -> Proposal | None:
    """The method to follow a trial that did not suffice. Samples are kept, so none is wasted."""
    choice, compiled, reduction = run.plan.method, run.compiled, run.plan.reduction
    if not (choice and choice.is_trial):
        return None
    trial, needed = _TRIAL / compiled.operations, ahead.forecast
    has_levels = compiled.attempt.schemes == ("nv",) and not compiled.is_exact
    has_room = run.cost < run.budget
    is_beatable = not (reduction.bases or reduction.importance)
    is_long = needed > max(4 * _TRIAL, compiled.work_of_compiling) / compiled.operations
    if choice.name == "qmc" and has_levels and is_beatable and is_long and has_room:
        after = MethodChoice("mlmc-nv", run.cost + trial, is_trial=True, rival=needed)
    else:
        after = MethodChoice(choice.name if needed < choice.rival / 2 else "qmc")
    verb = "Trying" if after.is_trial else "Choosing"
    reason = f"{verb} {after.name}, after a trial of {choice.name} forecast {needed:.2g} path-steps"
    if after.name == "qmc" != choice.name:
        reason += ", which would not halve the cost"
    return Proposal(reason, [after])


def estimate(run: Run) -> Outcome | Proposal:
    """The outcome of the plan's method on the samples so far, or what it must have first."""
    assert run.plan.method
    method = run.plan.method.name
    return multilevel(run, method) if method in SCHEMES else single_level(run, method)


def finer_grids(run: Run, fault: TooCoarse) -> Proposal | Failure:
    """What to do about failed paths: drop an optional grid, halve a few cells, or go up a level."""
    grids, cause = run.plan.grids, fault.cause.partition(". ")[0]
    if run.plan.method and run.plan.method.name in SCHEMES:
        level, last = grids.base, run.finest_level - 2  # a base needs two levels above it
        finer = replace(grids, base=level + 1)
    elif fault.is_optional:
        return Proposal(f"Doing without a coarse grid: {cause}")
    else:
        level, last = level_of(run), run.finest_level
        finer = replace(grids, level=level + 1)
    steps = run.mesh.cells << level
    if run.cost > max(run.budget, _TRIAL / run.compiled.operations):
        advice = f"The budget allows no more than {steps} steps, so raise it. On those"
        return Failure(DomainError(f"{advice}, {fault.cause}"))
    room = min(0.5, run.compiled.most_steps / steps - 1)  # as a share of the cells
    if fault.cells is not None and 0 < fault.cells.mean() < room:
        still_resolved = (run.mesh.halved(fault.cells), run.plan.resolution or Resolution())
        return Proposal(f"Halving some of the steps: {cause}", still_resolved)
    if level >= last or (2 * steps > _FINEST_RESCUE and level >= _RESCUES):
        return Failure(DomainError(f"Even on {steps} steps and more, {fault.cause}"))
    return Proposal(f"Raising the level from {steps:,} to {2 * steps:,} steps: {cause}", [finer])
