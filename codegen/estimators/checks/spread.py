"""The check that a payoff's variance rests on enough paths.

Samples over kurtosis is about the number of paths that carry the variance.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import sympy as sp

from ..methods.outcome import Outcome
from ..pilot.paths import usual_ends
from ..planning.run import Sampler
from ..problem.path_ranges import ranges_of
from ..sampling.statistics import Tally
from .failed_check import Objection, may_search, more_samples

CARRIERS = 25  # with so many, the standard error is known to a tenth
ENOUGH = 30  # times that something must have happened, for this check and `tails` to see it
RAREST = 2**21  # samples in which to look for an event that nothing else points to
_SOME_CARRIERS = 8  # with fewer, the standard error is often too small by a factor of 2


def spread(sampler: Sampler, outcome: Outcome, tol: float, budget: float) -> Objection | None:
    base, *levels = outcome.tallies
    objections = [
        _flat(sampler, outcome),
        _uncertain(sampler, base, tol, sought=not base.design.known),
    ]
    objections += [_uncertain(sampler, level, tol, sought=False) for level in levels]
    objections += [_blind(sampler, base, level, tol) for level in levels]
    return next(filter(None, objections), None)


def _blind(sampler: Sampler, base: Tally, level: Tally, tol: float) -> Objection | None:
    """If rare paths carry the payoff, a difference between grids that met none looks small."""
    kurtosis = base.kurtosis[: sampler.payoffs]
    few = np.isfinite(kurtosis) & (level.samples < _SOME_CARRIERS * kurtosis)
    worth = np.sqrt(base.variance()[: sampler.payoffs] / kurtosis)  # of those paths, in the mean
    if not (few & (worth > tol)).any():
        return None
    doubt = (
        f"Rare paths carry the payoff, and the {level.samples:,} that compare {level.grid.steps} "
        "steps with fewer hold too few of them, so the bias is unknown."
    )
    return replace(more_samples(doubt, sampler, level, 4), biased=True)


def _may_seek(sampler: Sampler, tally: Tally) -> bool:
    return tally.samples < RAREST and may_search(sampler, tally)


def _flat(sampler: Sampler, outcome: Outcome) -> Objection | None:
    k, tally = sampler.payoffs, outcome.tallies[0]
    flat = (tally.variance()[:k] == 0) & (outcome.estimate.stderr[:k] == 0)
    if flat.any() and (sampler.reduced or tally.design.smoothed):  # its noise may be integrated out
        end = usual_ends(sampler).at(-1)
        with np.errstate(all="ignore"):
            flat &= [not np.ptp(end(payoff)) > 0 for payoff in sampler.traced]
    if not flat.any() or not (flat := flat & sampler.random_payoffs).any():
        return None
    if not (left := _unproved(sampler, flat)):
        return None
    which = f" (value.flat at {sampler.problem.place_of(left[0])})" * (k > 1)
    doubt = (
        f"All {tally.samples:,} paths gave the same payoff{which}, so its error is unknown: "
        "whatever would change it is too rare to be sampled."
    )
    objection = replace(more_samples(doubt, sampler, tally, 4), outputs=np.array(left), rare=True)
    return objection if _may_seek(sampler, tally) else replace(objection, remedy=None)


def _unproved(sampler: Sampler, flat: np.ndarray) -> list[int]:
    """Those of these payoffs that are not proved to be the same on every path."""
    problem, chosen = sampler.problem, np.flatnonzero(flat).tolist()
    with np.errstate(all="ignore"):
        ranges = ranges_of(sampler)
        if problem.function:
            return chosen if any(ranges.is_random(x) for x in problem.sde.state) else []
        left = (k for k in chosen if ranges.is_random(problem.payoffs[k]))
        return [k for k in left if not _cancels(sampler, problem.payoffs[k])]


def _cancels(sampler: Sampler, payoff: sp.Expr) -> bool:
    """Whether it drops the state at these values of its own parameters, as (K − 1) x does at 1."""
    problem, sde = sampler.problem, sampler.problem.sde
    # Without their signs, or SymPy would rule out a path that touches 0.
    state = {x: sp.Dummy(real=True) for x in sde.state}
    own = problem.parameters[len(sde.parameters) :]
    values = {p: sp.Rational(float(sampler.params[p.name])) for p in own}
    with suppress(TypeError, ValueError):  # SymPy refuses to compare what is not real
        return not payoff.xreplace(state | values).has(sp.nan, sp.zoo, *state.values())
    return False


def _uncertain(sampler: Sampler, tally: Tally, tol: float, sought: bool) -> Objection | None:
    """An uncertain variance does no harm if it could be far larger and still meet `tol`.

    Even so, some carriers are `sought` where that is cheap, for an error bar of the right size.
    """
    kurtosis = tally.kurtosis[: sampler.payoffs]
    carriers = np.where(np.isfinite(kurtosis), tally.samples / kurtosis, CARRIERS)
    if not (carriers < CARRIERS).any():
        return None
    harmful = tally.stderr()[: sampler.payoffs] * np.sqrt(CARRIERS / carriers) >= tol
    if sought and _may_seek(sampler, tally):
        harmful |= carriers < _SOME_CARRIERS
    if not (harmful := harmful & (carriers < CARRIERS) & sampler.random_payoffs).any():
        return None
    doubt = (
        f"The samples on {tally.grid.steps} steps have kurtosis {kurtosis[harmful].max():.0f}, for "
        f"which {tally.samples:,} are too few: the standard error is itself uncertain."
    )
    return more_samples(doubt, sampler, tally, 2)
