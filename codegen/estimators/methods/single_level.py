"""Monte Carlo and randomised quasi-Monte Carlo on one grid, chosen from the measured bias.

The differences between grids give the bias and the observed order, and Richardson extrapolation
where that order supports it. With Sobol points, devices are tried before a long run.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from ..pilot.paths import pilot_level
from ..planning.run import Sampler, TooCoarse
from ..sampling.sobol import MOST_POINTS
from ..sampling.statistics import Measured, Tally
from ..sampling.task import BLOCK
from ..variance_reduction.trials import improve, names_of
from .bias import Assessment, from_grids, gradients_lag, halvings_needed
from .outcome import LONGEST_LEAP, MOST_BIAS, SPARE, Outcome, gives_up, refining
from .terms import USUAL_RATE, terms_at

_MARGIN = 1.1  # on the standard error, which is itself estimated and is looked at more than once
_CLEAR = 3  # standard errors by which a bias must be too large; fewer, as they fall below `tol`
_EDGE_STEPS = 16  # near a square-root end, the bias still changes sign on fewer
_NOISE_SHARE = 0.8  # of the tolerance: what a finer grid is expected to leave for the noise
_BLUR_WEIGHT = 1.4  # the bias's standard error counts as itself, and again in the bias it shows
_MOST_HALVINGS = 2  # in one round, since coarse grids overstate what is needed
_BEST_RATE = 1.25  # believed in the fall of a Sobol error, as a power of the samples
_RATE_GAIN = 0.2  # by which that rate may yet rise; a run is hopeless only if even that fails
_TOGETHER = 1.5  # terms within this factor of the worst grow in the same round
_SHORT = 1e-5  # of a payoff's deviation: 300 times what single-precision normals move its mean by
_POOR_RATE = 0.7  # below it, most of the error is that of plain Monte Carlo


def single_level(sampler: Sampler, method: str, tol: float, budget: float) -> Outcome:
    level, last = pilot_level(sampler), sampler.finest_level

    def attempt(level: int) -> Outcome:
        """If only a grid that a device added has failed, the run goes on without that one."""
        while True:
            failed = sampler.devices.too_coarse
            try:
                return _run(sampler, method, level, tol, budget)
            except TooCoarse as error:
                if not error.is_optional or sampler.devices.too_coarse == failed:
                    raise

    return refining(sampler, level, last, attempt)


def _run(sampler: Sampler, method: str, level: int, tol: float, budget: float) -> Outcome:
    quasi = method == "qmc" and sampler.model.is_random
    level = max(level, sampler.devices.level) if quasi else level
    while True:
        terms = terms_at(sampler, quasi, level, budget)
        sampler.is_short = bool(terms[0].variance()[: sampler.payoffs].max() * _SHORT**2 < tol**2)
        found, errors = _assess(sampler, terms, tol)
        bias, extrapolations = found.bias, int(found.extrapolations[: sampler.payoffs].max())
        devices = names_of(sampler, terms, extrapolations)
        outcome = Outcome(method, found.estimate, bias.value, terms, 0, extrapolations, devices)
        need = _need(sampler, terms[-1], found, tol)
        if need is None:
            return outcome
        plans = _plans(sampler, terms, errors, bias, need)
        ahead = {plan.tally: plan.likely for plan in plans}
        if quasi and improve(sampler, ahead, need.halvings, tol, budget):
            sampler.devices.level = level
            continue
        units = [sampler.cost_of_next(t) * 2**need.halvings for t in terms]
        spent = 0 if need.halvings else sum(tally.cost for tally in terms)
        outlook = (
            sampler.cost - spent + sum(u * p.likely for u, p in zip(units, plans, strict=True))
        )
        least = sum(u * p.least for u, p in zip(units, plans, strict=True))
        if need.halvings:
            level, step = level + min(need.halvings, _MOST_HALVINGS), sum(units) * BLOCK
            if level <= max(t.level for t in sampler.tallies.values() if t.design.grids > 1):
                continue  # a run that is resumed has been there
        else:
            step = sum(sampler.cost_to(plan.tally, plan.next) for plan in plans)
        crowded = quasi and not need.halvings and max(plan.next for plan in plans) > MOST_POINTS
        if level > sampler.finest_level or crowded or gives_up(sampler, step, least, budget):
            return replace(outcome, needed=max(outlook, sampler.cost + step))
        for plan in () if need.halvings else plans:
            sampler.grow(plan.tally, plan.next, outlook)


def _assess(
    sampler: Sampler, terms: Sequence[Tally], tol: float
) -> tuple[Assessment, list[np.ndarray]]:
    """Of the sum of the terms, and each one's standard error."""
    parts = [tally.measure((1,))[0] for tally in terms[:-1]]
    if sampler.exact:
        [finest] = terms[-1].measure((1,))
        zeros = np.zeros(len(finest.value))
        found = Assessment(finest, Measured(zeros, zeros), zeros, zeros)
    else:
        found = from_grids(sampler, terms, tol)
    errors = [part.stderr for part in (*parts, found.estimate)]
    value = sum((part.value for part in parts), found.estimate.value)
    return found._replace(estimate=Measured(value, reduce(np.hypot, errors))), errors


@dataclass(frozen=True)
class _Need:
    halvings: int  # of the step
    shortfall: float  # the factor by which the standard error must fall
    growth: float = 1.25  # of the samples, at least
    in_doubt: bool = False  # whether the grid will do, so that coarser terms may go to waste


def _need(sampler: Sampler, tally: Tally, found: Assessment, tol: float) -> _Need | None:
    """What stands between this estimate and the tolerance, if anything."""
    estimate, bias = found.estimate, found.bias
    k, steps = sampler.payoffs, tally.grid.steps / (len(sampler.cuts) - 1)
    error, size, blur = (x[:k] / tol for x in (_MARGIN * estimate.stderr, bias.value, bias.stderr))
    met = error**2 + size**2 + blur**2 <= 1
    sharp = np.hypot(error, blur) < MOST_BIAS  # so more samples would hardly help
    doubt = np.clip(_CLEAR * blur, 1, _CLEAR) * blur
    clear = np.where(sharp, size, np.minimum(size - doubt, found.hope[:k] / tol))
    coarse = ~met & (clear > MOST_BIAS)
    coarse |= sampler.near_edge and 1 < steps < _EDGE_STEPS
    if coarse.any() or (met.all() and gradients_lag(sampler, estimate, bias, tol)):
        halvings = math.floor(halvings_needed(sampler, bias, MOST_BIAS * tol))
        return _Need(max(1, halvings), float(error.max()) / _NOISE_SHARE, growth=1)
    room = np.sqrt(1 - np.clip(size - blur, 0, MOST_BIAS) ** 2)
    shortfall = np.hypot(error, _BLUR_WEIGHT * blur) / room
    in_doubt = (size > MOST_BIAS) & (blur > MOST_BIAS / _CLEAR)
    return None if met.all() else _Need(0, float(shortfall.max()), in_doubt=bool(in_doubt.any()))


class _Plan(NamedTuple):
    """Samples in each replicate of one term."""

    tally: Tally
    likely: float  # to be needed in the end
    least: float  # that might do
    next: float


def _plans(
    sampler: Sampler,
    terms: Sequence[Tally],
    errors: Sequence[np.ndarray],
    bias: Measured,
    need: _Need,
) -> list[_Plan]:
    """Each term's share of the variance is set by what it costs to lower. The worst off grow."""
    k = sampler.payoffs
    variances = np.array([(_MARGIN * error[:k]) ** 2 for error in errors])
    variances[-1] += (_BLUR_WEIGHT * bias.stderr[:k]) ** 2
    variances = np.maximum(variances[:, variances.sum(0).argmax()], 1e-300)
    spent = np.array([sampler.work(tally) * tally.count for tally in terms])
    shares = (variances * spent ** (2 * USUAL_RATE)) ** (1 / (1 + 2 * USUAL_RATE))
    shortfalls = need.shortfall * np.sqrt(variances / variances.sum() / (shares / shares.sum()))
    growing = (shortfalls == shortfalls.max()) | (shortfalls > max(1, shortfalls.max() / _TOGETHER))
    if need.in_doubt and shortfalls[-1] > 1:
        growing = np.arange(len(terms)) == len(terms) - 1
    plans = []
    for tally, error, shortfall, grows in zip(terms, errors, shortfalls, growing, strict=True):
        own = _Need(0, float(shortfall), need.growth if grows else 1)
        likely, least = _counts(tally, own, error[:k])
        following = _next_count(tally, likely, least, error[:k]) if grows else tally.count
        plans.append(_Plan(tally, likely, least, following))
    return plans


def _rate(tally: Tally, stderr: np.ndarray) -> float:
    """The power of the count that took the error from one sample's deviation to where it is."""
    with np.errstate(all="ignore"):
        gain = np.sqrt(tally.variance()[: len(stderr)] / tally.design.replicates) / stderr
    return max(math.log(max(np.fmin(gain, 1e9).min(), 1), tally.count), 0.5)


def _counts(tally: Tally, need: _Need, stderr: np.ndarray) -> tuple[float, float]:
    """The samples that will likely be needed, and the fewest that might do.

    The error falls as 1/√count, and with Sobol points at least as fast as it has so far.
    """
    rates = (0.5, 0.5)
    if tally.design.quasi:
        rate = _rate(tally, stderr)
        rates = (min(rate, _BEST_RATE), rate + _RATE_GAIN)
    likely, least = (tally.count * max(need.growth, need.shortfall ** (1 / r)) for r in rates)
    return likely, least


def _next_count(tally: Tally, likely: float, least: float, stderr: np.ndarray) -> float:
    """Sobol points are balanced at powers of 2. Where that gains little, halfway will do."""
    if not tally.design.quasi:
        return min(SPARE * likely, LONGEST_LEAP * tally.count)
    power = 2 ** int(math.log2(tally.count))
    if tally.count == power and SPARE * likely < 1.5 * power and _rate(tally, stderr) < _POOR_RATE:
        return 1.5 * power
    if tally.design.grids == 1 and least > LONGEST_LEAP * power:  # no grid can prove too coarse
        return LONGEST_LEAP * power
    return power * (4 if least > 3 * power else 2)
