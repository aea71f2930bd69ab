"""The multilevel methods: they pick the base level, the last level and Giles's sample sizes."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..planning.findings import Proposal
from ..planning.run import Family, Run
from ..sampling.statistics import Measured, Sample
from ..sampling.task import BLOCK
from .bias import gradients_lag, halvings_needed, remaining_bias, weak_orders
from .levels import base_level, gs_level, gs_nv_level, nv_level
from .outcome import LONGEST_LEAP, MOST_BIAS, SPARE, NextRound, Outcome, first_paths, more_paths
from .tolerances import allowed_errors

SCHEMES = {"mlmc-gs": ("gs",), "mlmc-nv": ("nv",), "mlmc-gs-nv": ("nv", "gs")}

_PILOT = 2048  # samples that give a level's variance to about 5%
_PILOT_SHARE, _PILOT_COST = 1 / 16, 2e6  # of the budget, and in path-steps: the most for one level
_FINE_PILOT, _AMPLE_BUDGET = 256, 1e7  # even a costly level gets so many, if the budget is ample
_LEVELS_MARGIN = 1.2  # on the standard error: wider than on one grid, as few paths judge the bias
_BIAS_SHARE, _BIAS_ERROR_SHARE = 0.5, 0.3  # of the tolerance: the bias, and its standard error
_FINEST_BASE = 6  # beyond it, levels cannot save what the pilots of the dropped ones cost
_EARLY, _FINAL = -4, 0.5  # standard errors added to the bias: only a clear one adds a level early
_FASTEST_FALL = 8  # of the variance from level to level: twice the theory's


def multilevel(run: Run, method: str) -> Outcome | Proposal:
    """The estimate on the plan's levels, with the round that would bring it nearer to `tol`."""
    grids, is_exact = run.plan.grids, method == "mlmc-nv" and run.compiled.is_exact
    if not is_exact and (proposal := _better_base(run, method)):
        return proposal
    top = grids.base if is_exact else max(grids.top, grids.base + 2, run.mesh.first_level)
    terms = _terms(run, method, top)
    differences = [] if is_exact else [_difference(run, method, k) for k in (top, top - 1)]
    if pilot := first_paths(run, [*terms, *differences], partial(_pilot_count, run)):
        return pilot
    errors = np.sqrt(sum(t.variance() / t.count for t in terms))
    estimate = Measured(np.sum([t.mean() for t in terms], axis=0), errors)
    bias = Measured(0 * errors, 0 * errors)
    if differences:
        last, before = (each.measure((1,))[0] for each in differences)
        bias = remaining_bias(last, before, weak_orders(run))
    outcome = Outcome(method, estimate, bias.value, terms, differences=differences)
    return replace(outcome, ahead=_next_round(run, outcome, bias))


def _terms(run: Run, method: str, top: int) -> list[Sample]:
    """The samples whose means add up to the estimate."""
    base, gs = run.plan.grids.base, int(method == "mlmc-gs-nv")
    terms = [run.sample(base_level(gs), base, Family.BASE)]
    for level in range(base + 1, top + 1):
        if not gs:
            terms.append(_difference(run, method, level))
        elif level < top:
            terms.append(run.sample(gs_level(1), level, Family.GS))
        else:
            design = gs_nv_level(run.compiled.model.noise.signs)
            terms.append(run.sample(design, level, Family.GS_NV))
    return terms


def _difference(run: Run, method: str, level: int) -> Sample:
    """A level difference of the last level's scheme. The GS-NV term is O(h), so it cannot serve."""
    design = gs_level(0) if method == "mlmc-gs" else nv_level(run.compiled.model.noise.signs)
    return run.sample(design, level, Family.DIFFERENCE)


def _pilot_count(run: Run, sample: Sample) -> float:
    least = _FINE_PILOT if run.allowance >= _AMPLE_BUDGET else BLOCK
    cost = min(_PILOT_SHARE * run.allowance, _PILOT_COST)
    return max(least, min(_PILOT, cost / sample.cost_of_next))


def _better_base(run: Run, method: str) -> Proposal | None:
    """Drop the base if it and the level above cost more than sampling that level directly."""
    grids = run.plan.grids
    if grids.base >= min(_FINEST_BASE, run.finest_level - 3):
        return None
    base, above, _ = _terms(run, method, grids.base + 2)
    if pilot := first_paths(run, [base, above], partial(_pilot_count, run)):
        return pilot

    def deviation(variance: np.ndarray) -> float:
        return float(np.linalg.norm(run.in_tolerances(np.sqrt(variance))))

    both = sum(deviation(t.variance()) * math.sqrt(t.price) for t in (base, above))
    if both <= SPARE * deviation(above.variance(0, 1)) * math.sqrt(above.grid.steps):
        return None
    reason = f"Dropping the level of {base.grid.steps:,} steps, which saves nothing"
    return Proposal(reason, [replace(grids, base=grids.base + 1)])


def _next_round(run: Run, outcome: Outcome, bias: Measured) -> NextRound | None:
    """One more level if the bias needs it, and else more paths, if any are needed."""
    tol, finest = allowed_errors(run, outcome.estimate, bias.value), outcome.terms[-1]
    counts = _counts(run, outcome, bias, tol)
    size, error = bias.value[run.judged] / tol, bias.stderr[run.judged] / tol
    is_biased = (size + (_EARLY if counts else _FINAL) * error > _BIAS_SHARE).any()
    if outcome.differences and not counts:
        is_biased |= gradients_lag(run, outcome.estimate, bias)
    if not (counts or is_biased):
        return None
    missing = halvings_needed(run, bias, _BIAS_SHARE * tol)
    forecast = run.cost + sum(t.cost_to(count) for t, count in counts.items())
    forecast += _FINE_PILOT * finest.price * 2**missing
    counts = {t: min(count, LONGEST_LEAP * t.count) for t, count in counts.items()}
    cost = (proposal := more_paths(counts, forecast)).cost
    if is_biased:
        reason = f"Adding a level of {2 * finest.grid.steps:,} steps, to lower the bias"
        proposal = Proposal(reason, [replace(run.plan.grids, top=finest.level + 1)])
        cost = 2 * BLOCK * finest.price
    is_possible = not is_biased or finest.level < run.finest_level
    needed = max(forecast, run.cost + cost)
    return NextRound(proposal if is_possible else None, cost, needed, least=forecast)


def _counts(run: Run, outcome: Outcome, bias: Measured, tol: np.ndarray) -> dict[Sample, float]:
    """The sizes for those samples that are too small, for the variance or to see the bias."""
    judged, (assured, best) = run.judged, weak_orders(run)
    share = np.minimum(np.hypot(bias.value, bias.stderr)[judged] / tol, MOST_BIAS)
    allowed = tol * np.sqrt(1 - share**2) / _LEVELS_MARGIN
    counts = dict(zip(outcome.terms, _sample_sizes(outcome.terms, allowed, judged), strict=True))
    for each, weight in zip(outcome.differences, (1, 2**-best), strict=False):
        excess = weight * (each.stderr()[judged] / tol).max() / (2**assured - 1) / _BIAS_ERROR_SHARE
        counts[each] = max(counts.get(each, 0), each.count * excess**2)
    return {t: SPARE * count for t, count in counts.items() if count > t.count}


def _sample_sizes(terms: Sequence[Sample], allowed: np.ndarray, judged: np.ndarray) -> list[float]:
    """N_l = √(V_l/C_l) Σ √(V_j C_j) / allowed², for the most demanding output.

    A fine level with few samples may miss the rare paths that carry its variance, so V_l is not
    believed to fall much faster than the theory says.
    """
    variances = np.array([t.variance()[judged] for t in terms])
    for level in range(2, len(terms)):
        variances[level] = np.maximum(variances[level], variances[level - 1] / _FASTEST_FALL)
    prices = np.array([[t.price] for t in terms])
    sizes = np.sqrt(variances / prices) * np.sqrt(variances * prices).sum(0) / allowed**2
    return list(sizes.max(axis=1))
