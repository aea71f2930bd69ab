"""Differences on paths of their own, drawn after the values are known.

Each path of a difference is walked in every scenario. So where the differences need fewer paths
than the values, the values are estimated first and alone.
"""

import math
from dataclasses import replace

from ...model.request import Variable
from ..methods.outcome import Outcome, more_paths
from ..planning.findings import Proposal
from ..planning.plan import Change
from ..planning.run import Run
from ..problem.compiled import CompiledProblem
from .square_roots import rough_variables

_UNJUDGED = 2.0**300  # times the tolerance: no value's error comes near it
_TIMES_THE_VALUES = 2  # the most that controlled differences cost, beyond a first sample
_LAST_SAMPLE = 0.7  # of what the values cost: about that of the sample which gave them


def _may_part(compiled: CompiledProblem) -> bool:
    """Whether each difference has a tolerance or is in a rough variable.

    Other differences take all the values' paths, since nothing else says how many they need. Those
    in a rough variable can mostly be controlled, and then make do with far fewer.
    """
    free = {x for x in compiled.bumped if not compiled.problem.demands.tolerance(x)}
    return not free or free <= {*rough_variables(compiled)}


def needless_tangents(compiled: CompiledProblem) -> list[Variable]:
    """The rough variables that are pathwise, if differences apart would be better and cheaper.

    On all the values' paths they are dear, so there the tangents stay until a sample fails them.
    """
    rough = [x for x in rough_variables(compiled) if x in compiled.pathwise]
    return rough if rough and _may_part(compiled) else []


def values_first(run: Run) -> Run:
    """The run without its differences, if they may be taken apart."""
    return replace(run, left_out=tuple(run.compiled.bumped)) if _may_part(run.compiled) else run


def differences_after(run: Run) -> tuple[Run, list[Change]] | None:
    """The run of any differences that were left out, and the changes that start it afresh."""
    if not run.left_out or run.plan.differences.bumps:
        return None
    problem, now = run.compiled.problem, run.plan
    reduction = replace(now.reduction, martingales={}, tried=now.reduction.tried | {"known means"})
    done = tuple(x for x in problem.wrt if x not in run.left_out)
    later = replace(run, slack=_UNJUDGED, left_out=done)
    afresh: list[Change] = [now.differences, reduction]
    if any(map(problem.demands.tolerance, run.left_out)):
        return later, afresh
    return replace(later, effort=run.cost), [*afresh, now.grids]


def paths_for_effort(run: Run, outcome: Outcome) -> Proposal | None:
    """As many more paths as the run's effort allows, by powers of 2.

    If no control follows the payoffs closely, the differences take about the values' paths.
    """
    differences = (one for each in run.plan.differences.weights.values() for one in each)
    is_controlled = any(one.known and one.coarse == one.fine for one in differences)
    times = _TIMES_THE_VALUES if is_controlled else _LAST_SAMPLE * run.repeats / run.compiled.passes
    spent = sum(term.cost for term in outcome.terms)
    allowed = min(times * run.effort, run.budget - run.cost + spent)
    factor = 2 ** math.floor(math.log2(max(allowed / spent, 1)))
    return more_paths({term: factor * term.count for term in outcome.terms}) if factor > 1 else None
