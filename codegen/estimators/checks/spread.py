"""The check that a payoff's variance rests on enough paths."""

from dataclasses import replace

import numpy as np

from ..outcome import Outcome
from ..sampler import Sampler
from .finding import Finding, may_search, more_samples

CARRIERS = 25  # samples over kurtosis, at which the standard error is known to a tenth
RAREST = 2**21  # samples in which to look for an event that nothing else points to
_SOME_CARRIERS = 8  # with fewer, it is often too small by a factor of 2


def spread(sampler: Sampler, outcome: Outcome, tol: float, budget: float) -> Finding | None:
    """Samples over kurtosis is about the number of paths that carry the variance."""
    k, tally = sampler.payoffs, outcome.tallies[0]
    kurtosis = tally.kurtosis[:k]
    few = tally.samples < CARRIERS * kurtosis
    if not few.any() or not (few := few & sampler.random_payoffs).any():
        return None
    flat = few & (tally.variance()[:k] == 0) & (outcome.estimate.stderr[:k] == 0)
    searching = tally.samples < RAREST and may_search(sampler, tally)
    if flat.any():
        doubt = (
            f"All {tally.samples:,} paths gave the same payoff, {tally.mean()[:k][flat][0]:g}, so "
            "its error is unknown: whatever would change it is too rare to be sampled."
        )
        finding = replace(more_samples(doubt, sampler, tally, 4), outputs=np.flatnonzero(flat))
        return finding if searching else replace(finding, remedy=None)
    # A variance that is uncertain does no harm if it could be far larger and still meet tol.
    doubtful = few & np.isfinite(kurtosis)
    harmless = outcome.estimate.stderr[:k] * np.sqrt(CARRIERS * kurtosis / tally.samples) < tol
    if searching:
        harmless &= tally.samples >= _SOME_CARRIERS * kurtosis
    if not (doubtful & ~harmless).any():
        return None
    doubt = (
        f"The payoff has kurtosis {kurtosis[doubtful].max():.0f}, for which {tally.samples:,} "
        "paths are too few: the standard error is itself uncertain."
    )
    return more_samples(doubt, sampler, tally, 2)
