"""Monte Carlo and randomised quasi-Monte Carlo on one grid, chosen from the measured bias.

The differences between grids give the bias and the observed order, and Richardson extrapolation
where that order supports it. With Sobol points, variance reduction is tried before a long run.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from ..pilot.paths import pilot_level
from ..planning.findings import Proposal
from ..planning.run import Run
from ..sampling.sobol import MOST_POINTS
from ..sampling.statistics import Measured, Sample
from ..sampling.task import BLOCK
from ..sampling.thresholds import CLEAR
from .bias import Assessment, from_grids, gradients_lag, halvings_needed
from .outcome import LONGEST_LEAP, MOST_BIAS, SPARE, NextRound, Outcome, first_paths, more_paths
from .terms import USUAL_RATE, pilot_count, terms_at
from .tolerances import allowed_errors

_ERROR_MARGIN = 1.1  # on the standard error, which is itself estimated, and read more than once
_SIGN_STEPS = 16  # near a square-root end, the bias still changes sign on fewer
_NOISE_SHARE = 0.8  # of the tolerance: what a finer grid is expected to leave for the noise
_TWICE = 1.4  # √2: the bias's standard error counts as itself, and again in the bias
_MOST_HALVINGS = 2  # in one round, since coarse grids overstate what is needed
_BEST_RATE = 1.25  # believed in the fall of a Sobol error, as a power of the samples
_RATE_GAIN = 0.2  # by which that rate may yet rise; a run is hopeless only if even that fails
_TOGETHER = 1.5  # terms within this factor of the worst grow in the same round
_COARSE_TOL = 1e-5  # of a payoff's deviation: 300 times what single-precision normals move its mean
_POOR_RATE = 0.7  # below it, most of the error is that of plain Monte Carlo


def level_of(run: Run) -> int:
    return max(run.plan.grids.level, pilot_level(run))


def single_level(run: Run, method: str) -> Outcome | Proposal:
    """The estimate on the plan's level, with the round that would bring it nearer to `tol`."""
    quasi, k = method == "qmc" and run.compiled.model.is_random, run.compiled.payoff_count
    quasi &= not (run.plan.reduction.backward and run.plan.reduction.backward.needs_few)
    terms, grids = terms_at(run, quasi, level_of(run)), run.plan.grids
    if pilot := first_paths(run, terms, partial(pilot_count, run)):
        return pilot
    single = bool(quasi and run.in_tolerances(terms[0].variance() ** 0.5).max() * _COARSE_TOL < 1)
    if single != grids.single_precision:
        reason = f"Drawing normals in {'single' if single else 'double'} precision"
        return Proposal(reason, [replace(grids, single_precision=single)], is_routine=True)
    found, errors = _assess(run, terms)
    ahead = None
    if need := _need(run, terms[-1], found):
        ahead = _next_round(run, _targets(run, terms, errors, found.bias, need), need.halvings)
    extrapolations = int(found.extrapolations[:k].max())
    return Outcome(method, found.estimate, found.bias.value, terms, extrapolations, ahead=ahead)


def _next_round(run: Run, targets: Sequence["_Target"], halvings: int) -> NextRound:
    """A finer grid if the bias needs one, and else more paths."""
    terms, finest = [target.sample for target in targets], targets[-1].sample
    prices = [term.cost_of_next * 2**halvings for term in terms]
    reused = 0 if halvings else sum(term.cost for term in terms)
    forecast = run.cost - reused + sum(p * t.likely for p, t in zip(prices, targets, strict=True))
    least = sum(p * t.least for p, t in zip(prices, targets, strict=True))
    if halvings:
        level, cost = finest.level + min(halvings, _MOST_HALVINGS), sum(prices) * BLOCK
        reason = f"Going to {run.mesh.cells << level:,} steps, to lower the bias"
        proposal = Proposal(reason, [replace(run.plan.grids, level=level)])
        is_possible = level <= run.finest_level
    else:
        counts = {target.sample: target.next for target in targets}
        cost = (proposal := more_paths(counts, forecast)).cost
        is_possible = not finest.design.quasi or max(counts.values()) <= MOST_POINTS
    likely = {target.sample: target.likely for target in targets}
    forecast = max(forecast, run.cost + cost)
    return NextRound(proposal if is_possible else None, cost, forecast, least, likely, halvings)


def _assess(run: Run, terms: Sequence[Sample]) -> tuple[Assessment, list[np.ndarray]]:
    """The assessment of the sum of the terms, and each term's standard error."""
    parts = [sample.measure((1,))[0] for sample in terms[:-1]]
    if run.compiled.is_exact:
        [finest] = terms[-1].measure((1,))
        zeros = np.zeros(len(finest.value))
        found = Assessment(finest, Measured(zeros, zeros), zeros, zeros)
    else:
        found = from_grids(run, terms)
    errors = [part.stderr for part in (*parts, found.estimate)]
    value = sum((part.value for part in parts), found.estimate.value)
    return found._replace(estimate=Measured(value, reduce(np.hypot, errors))), errors


@dataclass(frozen=True)
class _Need:
    halvings: int  # of the step
    shortfall: float  # the factor by which the standard error must fall
    growth: float = 1.25  # of the samples, at least
    may_refine: bool = False  # the grid, so that coarser terms may go to waste


def _need(run: Run, sample: Sample, found: Assessment) -> _Need | None:
    """What stands between this estimate and the tolerance, if anything."""
    estimate, bias, judged = found.estimate, found.bias, run.judged
    tol = allowed_errors(run, estimate, bias.value)
    steps = sample.grid.steps / (len(run.compiled.cuts) - 1)
    error, size, bias_error = (
        x[judged] / tol for x in (_ERROR_MARGIN * estimate.stderr, bias.value, bias.stderr)
    )
    met = error**2 + size**2 + bias_error**2 <= 1
    needs_steps = run.store.near_edge and 1 < steps < _SIGN_STEPS
    if met.all() and not (needs_steps := needs_steps or gradients_lag(run, estimate, bias)):
        return None
    sharp = np.hypot(error, bias_error) < MOST_BIAS  # so more samples would hardly help
    by_chance = (CLEAR * bias_error).clip(1, CLEAR) * bias_error
    clear = np.where(sharp, size, np.minimum(size - by_chance, found.hope[judged] / tol))
    if needs_steps or (~met & (clear > MOST_BIAS)).any():
        halvings = math.floor(halvings_needed(run, bias, MOST_BIAS * tol))
        return _Need(max(1, halvings), float(error.max()) / _NOISE_SHARE, growth=1)
    room = np.sqrt(1 - (size - bias_error).clip(0, MOST_BIAS) ** 2)
    shortfall = np.hypot(error, _TWICE * bias_error) / room
    may_refine = bool(((size > MOST_BIAS) & (bias_error > MOST_BIAS / CLEAR)).any())
    return _Need(0, float(shortfall.max()), may_refine=may_refine)


class _Target(NamedTuple):
    """The counts that one term may need in each replicate."""

    sample: Sample
    likely: float  # to be needed in the end
    least: float  # that might do
    next: float


def _targets(
    run: Run, terms: Sequence[Sample], errors: Sequence[np.ndarray], bias: Measured, need: _Need
) -> list[_Target]:
    """The counts that each term needs, for the output that is furthest from its tolerance."""
    variances = np.array([(_ERROR_MARGIN * run.in_tolerances(error)) ** 2 for error in errors])
    variances[-1] += (_TWICE * run.in_tolerances(bias.stderr)) ** 2
    worst = variances.sum(0).argmax()
    block = run.columns.blocks(run.judged[worst] // run.columns.count)  # of that one's kind
    shortfalls, growing = _shortfalls(run, terms, variances[:, worst], need)
    targets = []
    for sample, error, shortfall, grows in zip(terms, errors, shortfalls, growing, strict=True):
        own = _Need(0, float(shortfall), need.growth if grows else 1)
        rate = _rate(sample, error, block) if sample.design.quasi else 0.5
        likely, least = _counts(sample, own, rate)
        following = _next_count(sample, likely, least, rate) if grows else sample.count
        targets.append(_Target(sample, likely, least, following))
    return targets


def _shortfalls(
    run: Run, terms: Sequence[Sample], variances: np.ndarray, need: _Need
) -> tuple[Iterable[float], Iterable[bool]]:
    """The factor by which each term's error must fall, and whether the term grows now.

    The terms share the variance by what it costs to lower, and the worst off grow.
    """
    if len(terms) == 1 and math.isfinite(float(variances[0]) * need.shortfall):
        return [need.shortfall], [True]
    variances = np.maximum(variances, 1e-300)
    spent = np.array([run.work(sample) * sample.count for sample in terms])
    shares = (variances * spent ** (2 * USUAL_RATE)) ** (1 / (1 + 2 * USUAL_RATE))
    shortfalls = need.shortfall * np.sqrt(variances / variances.sum() / (shares / shares.sum()))
    growing = (shortfalls == shortfalls.max()) | (shortfalls > max(1, shortfalls.max() / _TOGETHER))
    if need.may_refine and shortfalls[-1] > 1:
        growing = np.arange(len(terms)) == len(terms) - 1
    return shortfalls, growing


def _rate(sample: Sample, stderr: np.ndarray, outputs: np.ndarray) -> float:
    """The power of the count that took the error from one sample's deviation to where it is."""
    with np.errstate(all="ignore"):
        gain = np.sqrt(sample.variance()[outputs] / sample.design.replicates) / stderr[outputs]
    return max(math.log(max(np.fmin(gain, 1e9).min(), 1), sample.count), 0.5)


def _counts(sample: Sample, need: _Need, rate: float) -> tuple[float, float]:
    """The samples that will likely be needed, and the fewest that might do.

    The error falls as 1/√count, and with Sobol points at least as fast as it has so far.
    """
    rates = (min(rate, _BEST_RATE), rate + _RATE_GAIN * sample.design.quasi)
    likely, least = (sample.count * max(need.growth, need.shortfall ** (1 / r)) for r in rates)
    return likely, least


def _next_count(sample: Sample, likely: float, least: float, rate: float) -> float:
    """The next count: for Sobol points a power of 2, or halfway where balance gains little."""
    if not sample.design.quasi:
        return min(SPARE * likely, LONGEST_LEAP * sample.count)
    power = 2 ** int(math.log2(sample.count))
    is_near = sample.count == power and SPARE * likely < 1.5 * power
    if is_near and rate < _POOR_RATE:
        return 1.5 * power
    if sample.design.grids == 1 and least > LONGEST_LEAP * power:  # no grid can prove too coarse
        return LONGEST_LEAP * power
    return power * (4 if least > 3 * power else 2)
