"""Whether the sample supports the error bars of the derivatives. `converged` is not about them."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..checks.failed_check import may_grow
from ..checks.spread import CARRIERS, RAREST
from ..checks.tails import tail_of
from ..methods.bias import relative_accuracy
from ..methods.outcome import Outcome
from ..pilot.drift import is_affine
from ..planning.run import NoTangent, Sampler
from .buckets import buckets_of

_HEAVY = 0.7  # the tail index from which a pathwise derivative's mean is not to be had
_FAIR_TRIAL = 2**15  # samples before that is believed: in fewer, a light tail can look heavy
ROUNDING = 1e-9  # a standard error below this share of its derivative is no noise


def better_slopes(
    sampler: Sampler, outcome: Outcome, tol: float, budget: float
) -> Callable[[], None] | None:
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
        heavy = outputs[noisy & pathwise & (power > _HEAVY) & (unseen > stderr)]
        chief = noisy & (tally.stderr()[outputs] > stderr / 2)
        few = chief & (tally.samples < CARRIERS * tally.kurtosis[outputs])
        affordable = may_grow(sampler, tally, budget) and tally.samples < RAREST
        if sampler.near_edge:  # each visit to a square-root end multiplies a tangent at random
            heavy = np.union1d(heavy, outputs[few & pathwise])
        if heavy.size and (tally.samples >= _FAIR_TRIAL or not affordable):
            raise NoTangent(sampler.columns.pathwise_among(heavy))
        if (heavy.size or few.any()) and affordable:
            return partial(sampler.grow, tally, 4 * tally.count)
    return _finer_for_tables(sampler, outcome, tol, budget)


def _finer_for_tables(
    sampler: Sampler, outcome: Outcome, tol: float, budget: float
) -> Callable[[], None] | None:
    """One value of a table is a far narrower feature than anything that the price reads."""
    steps, cost = 2 * outcome.tallies[-1].grid.steps, sum(tally.cost for tally in outcome.tallies)
    if steps > sampler.most_steps or sampler.cost + 2 * cost > budget / 2:
        return None
    accuracy = relative_accuracy(outcome.estimate.value[: sampler.payoffs], tol)
    tables = (table for table in sampler.problem.tables if table in sampler.pathwise)
    if any(buckets_of(sampler, outcome, table).lag(accuracy) for table in tables):
        return partial(sampler.remesh, sampler.mesh.with_steps(steps))
    return None
