"""A look at what the payoff is worth farther out than any path went.

Pilot paths are stretched away from their centre, and each is given the chance that a normal law
would give it. That needs no formula, so it sees into NumPy payoffs and steep smooth terms. But it
is a guess, so it asks for more samples and cannot fail an estimate.
"""

from functools import lru_cache
from statistics import NormalDist

import numpy as np

from ..methods.outcome import Outcome
from ..pilot.paths import STRETCH, USUAL_PATHS, usual_ends
from ..planning.findings import Proposal
from ..planning.run import Run
from ..sampling.thresholds import SLIGHT, UNSEEN
from .failed_check import larger, may_grow

_SURPRISE = 2  # times the sample's farthest value: less is the ordinary tail, which `tails` judges


def far_values(run: Run, outcome: Outcome) -> Proposal | None:
    """More samples, if far values could matter and that is cheap."""
    sample, k = outcome.terms[0], run.compiled.payoff_count
    if sample.design.importance or not (may_grow(run, sample) and run.compiled.model.is_random):
        return None
    compiled = run.compiled
    if compiled.traced and not any(
        e in compiled.readers for e in (*run.sde.state, *compiled.summaries)
    ):
        return None  # they read nothing that could be stretched
    with np.errstate(all="ignore"):
        far = _stretched_payoffs(run) - sample.mean()[:k, None]
        far = np.where(np.isfinite(far), far, 0)
        ranked = -np.sort([-far, far])  # (side, payoff, rank)
        farthest = sample.extremes[:, :k, :1]
        if run.compiled.integrates_drivers or sample.design.is_fitted:
            # Take it as far as plain paths would have gone.
            rank = np.searchsorted(_chances(), 1 / sample.size)
            farthest = np.maximum(farthest, ranked[..., rank, None])
        unseen = ranked * (ranked > _SURPRISE * farthest)
        matters = ((unseen * _unseen_chances(sample.size)).sum(-1) > SLIGHT * run.tol).any()
    return larger(sample, "The payoff may be large where no path went") if matters else None


@lru_cache(maxsize=1)
def _chances() -> np.ndarray:
    """The chance of going as far as the stretched path of each rank."""
    law = NormalDist()
    ranks = range(1, USUAL_PATHS + 1)
    return np.array([law.cdf(STRETCH * law.inv_cdf(rank / (USUAL_PATHS + 1))) for rank in ranks])


@lru_cache(maxsize=16)
def _unseen_chances(size: int) -> np.ndarray:
    """The chance that each rank stands for, of what a sample of this size may have missed."""
    return np.diff(np.minimum(_chances(), UNSEEN / size), prepend=0)


def _stretched_payoffs(run: Run) -> np.ndarray:
    """The payoffs of the stretched pilot, as (payoff, path)."""
    problem, pilot = run.compiled.problem, usual_ends(run)
    end, state = pilot.end, problem.sde.state
    names = [*state, *run.compiled.summaries]
    far = dict(zip(names, _stretched(np.array([end(e) for e in names])), strict=True))
    for x, (low, high) in problem.sde.domain.items():
        far[x] = far[x].clip(end(low), end(high))
    return pilot.payoffs_with(far)


def _stretched(values: np.ndarray) -> np.ndarray:
    """Each row stretched as it is, as roots or as logarithms, whichever is the least skew."""
    forms = np.array([values, np.sqrt(values), np.log(values)])
    count = values.shape[-1]
    centres = forms.sum(-1, keepdims=True) / count
    gaps = forms - centres
    squares = gaps * gaps
    skews = abs((squares * gaps).sum(-1) / count) / (squares.sum(-1) / count) ** 1.5
    best = np.where(np.isnan(skews), np.inf, skews).argmin(0)
    plain, root, log = centres + STRETCH * gaps
    return np.asarray(np.array([plain, root.clip(0) ** 2, np.exp(log)])[best, np.arange(len(best))])
