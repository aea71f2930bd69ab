"""The multilevel driver: it picks the base level, the last level and Giles's sample sizes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..planning.run import Family, Sampler
from ..sampling.statistics import Measured, Tally
from ..sampling.task import BLOCK
from .bias import gradients_lag, halvings_needed, remaining_bias, weak_orders
from .levels import base_level, gs_level, gs_nv_level, nv_level
from .outcome import LONGEST_LEAP, MOST_BIAS, SPARE, Outcome, gives_up, refining

SCHEMES = {"mlmc-gs": ("gs",), "mlmc-nv": ("nv",), "mlmc-gs-nv": ("nv", "gs")}

_PILOT = 2048  # samples that give a level's variance to about 5%
_PILOT_SHARE, _PILOT_COST = 1 / 16, 2e6  # of the budget, and in path-steps: the most for one level
_FINE_PILOT, _AMPLE_BUDGET = 256, 1e7  # even a costly level gets so many, if the budget is ample
_MARGIN = 1.2  # on the standard error: wider than for one level, as coarse levels judge the bias
_BIAS_SHARE, _BLUR_SHARE = 0.5, 0.3  # of the tolerance: the bias, and its standard error
_FINEST_BASE = 6  # beyond it, levels cannot save what the pilots of the dropped ones cost
_EARLY_BLURS, _FINAL_BLURS = -4, 0.5  # added to the bias: only a clear one adds a level early
_FASTEST_FALL = 8  # of the variance from level to level: twice the theory's


@dataclass(frozen=True)
class _Ladder:
    sampler: Sampler
    method: str
    base: int

    def terms(self, top: int) -> list[Tally]:
        """The tallies whose means add up to the estimate."""
        sampler, gs = self.sampler, int(self.method == "mlmc-gs-nv")
        terms = [sampler.tally(base_level(gs), self.base, Family.BASE)]
        for level in range(self.base + 1, top + 1):
            if not gs:
                terms.append(self.gauge(level))
            elif level < top:
                terms.append(sampler.tally(gs_level(1), level, Family.GS))
            else:
                terms.append(sampler.tally(gs_nv_level(self._signs), level, Family.GS_NV))
        return terms

    def gauge(self, level: int) -> Tally:
        """A difference of the last level's scheme. The GS-NV term is O(h), so it cannot serve."""
        design = gs_level(0) if self.method == "mlmc-gs" else nv_level(self._signs)
        return self.sampler.tally(design, level, Family.GAUGE)

    @property
    def _signs(self) -> bool:
        return bool(self.sampler.model.noise.signs)


def multilevel(sampler: Sampler, method: str, tol: float, budget: float) -> Outcome:
    last = sampler.finest_level - 2  # a base needs two levels above it
    return refining(sampler, 0, last, lambda k: _run(_Ladder(sampler, method, k), tol, budget))


def _pilot(sampler: Sampler, tallies: Sequence[Tally], budget: float) -> None:
    least = _FINE_PILOT if budget >= _AMPLE_BUDGET else BLOCK
    for tally in tallies:
        sampler.measure_cost(tally)
        cost = min(_PILOT_SHARE * budget, _PILOT_COST)
        sampler.grow(tally, max(least, min(_PILOT, cost / sampler.cost_of_next(tally))))


def _useful_base(ladder: _Ladder, budget: float) -> _Ladder:
    """Drop the base while it and the level above cost more than sampling that level directly."""
    while ladder.base < ladder.sampler.finest_level - 3:
        base, above, _ = ladder.terms(ladder.base + 2)
        _pilot(ladder.sampler, [base, above], budget)
        k = ladder.sampler.payoffs
        both = sum(math.sqrt(t.variance()[:k].sum() * t.price) for t in (base, above))
        alone = math.sqrt(above.variance(0, 1)[:k].sum() * above.grid.steps)
        if both <= SPARE * alone or ladder.base >= _FINEST_BASE:
            break
        ladder = replace(ladder, base=ladder.base + 1)
    return ladder


def _run(ladder: _Ladder, tol: float, budget: float) -> Outcome:
    sampler, k = ladder.sampler, ladder.sampler.payoffs
    exact = ladder.method == "mlmc-nv" and sampler.exact
    ladder = ladder if exact else _useful_base(ladder, budget)
    top = ladder.base if exact else max(ladder.base + 2, sampler.mesh.first_level)
    while True:
        terms = ladder.terms(top)
        gauges = [] if exact else [ladder.gauge(top), ladder.gauge(top - 1)]
        _pilot(sampler, [*terms, *gauges], budget)
        estimate, bias = _assess(sampler, terms, gauges)
        outcome = Outcome(ladder.method, estimate, bias.value, terms, gauges=gauges)
        plan = _plan(sampler, terms, gauges, bias, tol)
        size, blur = bias.value[:k] / tol, bias.stderr[:k] / tol
        too_biased = (size + (_EARLY_BLURS if plan else _FINAL_BLURS) * blur > _BIAS_SHARE).any()
        too_biased |= not plan and bool(gauges) and gradients_lag(sampler, estimate, bias, tol)
        if not plan and not too_biased:
            return outcome
        if too_biased and top < sampler.finest_level and ladder.gauge(top + 1).count:
            top += 1  # a run that is resumed has been there
            continue
        missing = halvings_needed(sampler, bias, _BIAS_SHARE * tol)
        ahead = sum(sampler.cost_to(t, count) for t, count in plan.items())
        outlook = sampler.cost + ahead + _FINE_PILOT * terms[-1].price * 2**missing
        plan = {t: min(count, LONGEST_LEAP * t.count) for t, count in plan.items()}
        next_level = 2 * BLOCK * terms[-1].price
        step = next_level if too_biased else sum(sampler.cost_to(*p) for p in plan.items())
        if gives_up(sampler, step, outlook, budget) or (too_biased and top >= sampler.finest_level):
            return replace(outcome, needed=max(outlook, sampler.cost + step))
        if too_biased:
            top += 1
        else:
            for tally, count in plan.items():
                sampler.grow(tally, count, outlook)


def _assess(
    sampler: Sampler, terms: Sequence[Tally], gauges: Sequence[Tally]
) -> tuple[Measured, Measured]:
    """The estimate and its bias."""
    errors = np.sqrt(sum(t.variance() / t.count for t in terms))
    estimate = Measured(np.sum([t.mean() for t in terms], axis=0), errors)
    if not gauges:
        return estimate, Measured(0 * errors, 0 * errors)
    last, before = (t.measure((1,))[0] for t in gauges)
    return estimate, remaining_bias(last, before, weak_orders(sampler))


def _plan(
    sampler: Sampler, terms: Sequence[Tally], gauges: Sequence[Tally], bias: Measured, tol: float
) -> dict[Tally, float]:
    """The samples that the tallies with too few need, for the variance and to see the bias."""
    k, (assured, best) = sampler.payoffs, weak_orders(sampler)
    share = np.minimum(np.hypot(bias.value, bias.stderr)[:k] / tol, MOST_BIAS)
    allowed = tol * np.sqrt(1 - share**2) / _MARGIN
    plan = dict(zip(terms, _sample_sizes(terms, allowed, k), strict=True))
    for gauge, weight in zip(gauges, (1, 2**-best), strict=False):
        haze = weight * gauge.stderr()[:k].max() / (2**assured - 1) / (_BLUR_SHARE * tol)
        plan[gauge] = max(plan.get(gauge, 0), gauge.count * haze**2)
    return {t: SPARE * count for t, count in plan.items() if count > t.count}


def _sample_sizes(terms: Sequence[Tally], allowed: np.ndarray, k: int) -> list[float]:
    """N_l = √(V_l/C_l) Σ √(V_j C_j) / allowed², for the most demanding payoff.

    A fine level with few samples may miss the rare paths that carry its variance, so V_l is not
    believed to fall much faster than the theory says.
    """
    variances = np.array([t.variance()[:k] for t in terms])
    for level in range(2, len(terms)):
        variances[level] = np.maximum(variances[level], variances[level - 1] / _FASTEST_FALL)
    prices = np.array([[t.price] for t in terms])
    sizes = np.sqrt(variances / prices) * np.sqrt(variances * prices).sum(0) / allowed**2
    return list(sizes.max(axis=1))
