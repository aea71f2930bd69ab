"""Whether the sample supports the error bars of the derivatives. `converged` is not about them."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..landscape import is_affine
from ..outcome import Outcome
from ..sampler import NoTangent, Sampler
from .objection import may_search
from .spread import CARRIERS, RAREST
from .tails import tail_of

_HEAVY = 0.7  # the tail index from which a pathwise derivative's mean is not to be had
_FAIR_TRIAL = 2**15  # samples before that is believed: in fewer, a light tail can look heavy
ROUNDING = 1e-9  # a standard error below this share of its derivative is no noise


def better_slopes(sampler: Sampler, outcome: Outcome, budget: float) -> Callable[[], None] | None:
    """What would make them sounder at a modest cost, if anything.

    Paths that linger on a ridge or part chaotically give pathwise derivatives of any size, and a
    sample then misses nearly all of the mean. Differences are bounded, so they take over.
    """
    outputs = sampler.columns.slopes
    pathwise = np.isin(outputs, sampler.columns.tangents)
    pathwise &= not is_affine(sampler.problem.sde)  # there, differences are just as heavy
    value, stderr = outcome.estimate.value[outputs], outcome.estimate.stderr[outputs]
    for tally in outcome.tallies if len(outputs) else ():
        power, unseen = (each[outputs] for each in tail_of(tally))
        noisy = stderr > ROUNDING * abs(value)
        heavy = (noisy & pathwise & (power > _HEAVY) & (unseen > stderr)).any()
        chief = noisy & (tally.stderr()[outputs] > stderr / 2)
        few = (chief & (tally.samples < CARRIERS * tally.kurtosis[outputs])).any()
        affordable = sampler.cost + sampler.cost_to(tally, 4 * tally.count) < budget / 2
        affordable &= may_search(sampler, tally) and tally.samples < RAREST
        if heavy and (tally.samples >= _FAIR_TRIAL or not affordable):
            raise NoTangent
        if (heavy or few) and affordable:
            return partial(sampler.grow, tally, 4 * tally.count)
    return None
