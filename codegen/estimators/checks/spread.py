"""The check that a payoff's variance rests on enough paths.

Samples over kurtosis is about the number of paths that carry the variance.
"""

from contextlib import suppress

import numpy as np
import sympy as sp

from ...evaluation.switches import switches_in
from ...symbolic.building import substituted
from ..methods.outcome import Outcome
from ..pilot.paths import usual_ends
from ..planning.run import Run
from ..sampling.statistics import Sample
from ..sampling.thresholds import UNSEEN
from .failed_check import FailedCheck, may_search, too_few

CARRIERS = 25  # with so many, the standard error is known to a tenth
ENOUGH = 30  # times that something must have happened, for this check and `tails` to see it
RAREST = 2**21  # samples in which to look for an event that nothing else points to
_SOME_CARRIERS = 8  # with fewer, the standard error is often too small by a factor of 2


def spread(run: Run, outcome: Outcome) -> FailedCheck | None:
    base, *levels = outcome.terms
    sought = not (base.design.known or run.compiled.problem.spans)
    failed = [_flat(run, outcome), _uncertain(run, base, sought)]
    failed += [_uncertain(run, level, sought=False) for level in levels]
    failed += [_blind(run, base, level) for level in levels]
    return next(filter(None, failed), None)


def _blind(run: Run, base: Sample, level: Sample) -> FailedCheck | None:
    """Fails a difference between grids that met too few of the rare paths that carry a payoff."""
    kurtosis = base.kurtosis[run.judged]
    few = np.isfinite(kurtosis) & (level.size < _SOME_CARRIERS * kurtosis)
    worth = run.in_tolerances(np.sqrt(base.variance())) / np.sqrt(kurtosis)  # of those paths
    if not (few & (worth > 1)).any():
        return None
    warning = (
        f"Rare paths carry the payoff, and the {level.size:,} that compare {level.grid.steps} "
        "steps with fewer hold too few of them, so the bias is unknown."
    )
    return too_few(warning, level, biased=True)


def _may_seek(run: Run, sample: Sample) -> bool:
    return sample.size < RAREST and may_search(run, sample)


def _flat(run: Run, outcome: Outcome) -> FailedCheck | None:
    """Fails a payoff that was the same on every path, unless that is proved."""
    k, sample = run.compiled.payoff_count, outcome.terms[0]
    flat = (sample.variance()[:k] == 0) & (outcome.estimate.stderr[:k] == 0)
    if flat.any() and run.compiled.problem.spans:
        flat &= ~_is_bounded(run, sample)
    if flat.any() and (run.compiled.integrates_drivers or sample.design.smoothed):
        # It may be flat only because its noise is integrated out.
        end = usual_ends(run).end
        with np.errstate(all="ignore"):
            flat &= [not np.ptp(end(payoff)) > 0 for payoff in run.compiled.traced]
    if not flat.any() or not (flat := flat & run.compiled.random_payoffs).any():
        return None
    if not (left := _unproved(run, flat)):
        return None
    which = f" (value.flat at {run.compiled.problem.place_of(left[0])})" * (k > 1)
    warning = (
        f"All {sample.size:,} paths gave the same payoff{which}, so its error is unknown: "
        "whatever would change it is too rare to be sampled."
    )
    return too_few(warning, sample, 4, _may_seek(run, sample), outputs=np.array(left), rare=True)


def _is_bounded(run: Run, sample: Sample) -> np.ndarray:
    """For payoffs that are conditions: whether the side that no path took is too rare to matter.

    Either the paths were so many, or the search for rare branches has settled that side.
    """
    importance, spans = sample.design.importance, np.array(run.compiled.problem.spans)
    plain = sample.size * (importance.shares[0] if importance else 1)
    found = plain * run.tol >= UNSEEN * spans
    settled = run.plan.reduction.rare_branches or {}
    for k, payoff in enumerate(run.compiled.traced if settled else ()):
        own = [x for x in switches_in((payoff,)) if not x.is_along][:1]
        found[k] |= any(settled.get((x, not sample.mean()[k])) == 0 for x in own)
    return np.asarray(found)


def _unproved(run: Run, flat: np.ndarray) -> list[int]:
    """Those of these payoffs that are not proved to be the same on every path."""
    problem, chosen = run.compiled.problem, np.flatnonzero(flat).tolist()
    with np.errstate(all="ignore"):
        ranges = run.compiled.ranges
        if problem.function:
            return chosen if any(ranges.is_random(x) for x in problem.sde.state) else []
        left = (k for k in chosen if ranges.is_random(problem.payoffs[k]))
        return [k for k in left if not _cancels(run, problem.payoffs[k])]


def _cancels(run: Run, payoff: sp.Expr) -> bool:
    """Whether it drops the state at these values of its own parameters, as (K − 1) x does at 1."""
    problem, sde = run.compiled.problem, run.sde
    # Without their signs, or SymPy would rule out a path that touches 0.
    state = {x: sp.Dummy(real=True) for x in sde.state}
    own = payoff.free_symbols.intersection(problem.parameters) - {*sde.parameters}
    values = {p: sp.Rational(float(run.compiled.params[p.name])) for p in own}
    with suppress(TypeError, ValueError):  # SymPy refuses to compare what is not real
        return not substituted(payoff, state | values).has(sp.nan, sp.zoo, *state.values())
    return False


def _uncertain(run: Run, sample: Sample, sought: bool) -> FailedCheck | None:
    """Fails a variance that few paths carry, unless it could be far larger and still meet `tol`.

    Even so, some carriers are `sought` where that is cheap, for an error bar of the right size.
    """
    kurtosis = sample.kurtosis[run.judged]
    carriers = np.where(np.isfinite(kurtosis), sample.size / kurtosis, CARRIERS)
    if not (carriers < CARRIERS).any():
        return None
    harmful = run.in_tolerances(sample.stderr()) * np.sqrt(CARRIERS / carriers) >= 1
    if sought and _may_seek(run, sample):
        harmful |= carriers < _SOME_CARRIERS
    is_random = run.compiled.random_payoffs[run.judged % run.compiled.payoff_count]
    if not (harmful := harmful & (carriers < CARRIERS) & is_random).any():
        return None
    warning = (
        f"The samples on {sample.grid.steps} steps have kurtosis {kurtosis[harmful].max():.0f}, "
        f"for which {sample.size:,} are too few: the standard error is itself uncertain."
    )
    return too_few(warning, sample, 2)
