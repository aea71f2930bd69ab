"""The multilevel driver: it picks the base level, the last level and Giles's sample sizes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .bias import gradients_lag, remaining_bias, weak_orders
from .levels import base_level, gs_level, gs_nv_level, nv_level
from .outcome import Outcome, gives_up, refining
from .sampler import Sampler
from .tally import Measured, Tally
from .task import BLOCK

SCHEMES = {"mlmc-gs": ("gs",), "mlmc-nv": ("nv",), "mlmc-gs-nv": ("nv", "gs")}

_PILOT = 2048
_MARGIN = 1.2  # on the standard error: wider than for one level, as coarse levels judge the bias
_BIAS_SHARE, _BLUR_SHARE = 0.5, 0.3  # of the tolerance: the bias, and its standard error


@dataclass(frozen=True)
class _Ladder:
    sampler: Sampler
    method: str
    base: int

    def terms(self, top: int) -> list[Tally]:
        """The tallies whose means add up to the estimate."""
        sampler, gs = self.sampler, int(self.method == "mlmc-gs-nv")
        terms = [sampler.tally(base_level(gs), self.base, family=2)]
        for level in range(self.base + 1, top + 1):
            if not gs:
                terms.append(self.gauge(level))
            elif level < top:
                terms.append(sampler.tally(gs_level(1), level, family=4))
            else:
                terms.append(sampler.tally(gs_nv_level(self._signs), level, family=5))
        return terms

    def gauge(self, level: int) -> Tally:
        """A difference of the last level's scheme. The GS-NV term is O(h), so it cannot serve."""
        design = gs_level(0) if self.method == "mlmc-gs" else nv_level(self._signs)
        return self.sampler.tally(design, level, family=3)

    @property
    def _signs(self) -> bool:
        return bool(self.sampler.model.second_noise == "signs")


def multilevel(sampler: Sampler, method: str, tol: float, budget: float) -> Outcome:
    return refining(sampler, 0, lambda base: _run(_Ladder(sampler, method, base), tol, budget))


def _pilot(sampler: Sampler, tallies: Sequence[Tally], budget: float) -> None:
    for tally in tallies:
        affordable = min(budget / 16, 2e6) / sampler.cost_to(tally, tally.count + 1)
        sampler.grow(tally, max(BLOCK if budget < 1e7 else 256, min(_PILOT, affordable)))


def _useful_base(ladder: _Ladder, budget: float) -> _Ladder:
    """Drop the base while it and the level above cost more than sampling that level directly."""
    while ladder.base < ladder.sampler.finest_level - 3:
        base, above, _ = ladder.terms(ladder.base + 2)
        _pilot(ladder.sampler, [base, above], budget)
        k = ladder.sampler.payoffs
        both = sum(math.sqrt(t.variance()[:k].sum() * t.price) for t in (base, above))
        if (
            both <= 1.05 * math.sqrt(above.variance(0, 1)[:k].sum() * above.grid.steps)
            or ladder.base >= 6
        ):
            break
        ladder = replace(ladder, base=ladder.base + 1)
    return ladder


def _run(ladder: _Ladder, tol: float, budget: float) -> Outcome:
    sampler, k = ladder.sampler, ladder.sampler.payoffs
    exact = ladder.method == "mlmc-nv" and sampler.exact
    ladder = ladder if exact else _useful_base(ladder, budget)
    # Differences between grids of fewer than 8 steps say little about the bias that remains.
    top = ladder.base if exact else max(ladder.base + 2, sampler.mesh.first_level)
    while True:
        terms = ladder.terms(top)
        gauges = [] if exact else [ladder.gauge(top), ladder.gauge(top - 1)]
        _pilot(sampler, [*terms, *gauges], budget)
        errors = np.sqrt(sum(t.variance() / t.count for t in terms))
        estimate = Measured(np.sum([t.mean() for t in terms], axis=0), errors)
        bias, orders = Measured(0 * errors, 0 * errors), weak_orders(sampler)
        if gauges:
            last, before = (t.measure((1,))[0] for t in gauges)
            bias = remaining_bias(last, before, orders)
        outcome = Outcome(
            ladder.method, estimate, bias.value, terms, doubts=_doubts(sampler, terms, tol)
        )
        size, blur = bias.value[:k] / tol, bias.stderr[:k] / tol
        allowed = tol * np.sqrt(1 - np.minimum(np.hypot(size, blur), 0.7) ** 2) / _MARGIN
        plan = dict(zip(terms, _sample_sizes(terms, allowed, k), strict=True))
        for gauge, weight in zip(gauges, (1, 2 ** -orders[1]), strict=False):
            haze = weight * gauge.stderr()[:k].max() / (2 ** orders[0] - 1) / (_BLUR_SHARE * tol)
            plan[gauge] = max(plan.get(gauge, 0), gauge.count * haze**2)
        plan = {t: 1.05 * count for t, count in plan.items() if count > t.count}
        too_biased = (size + (-4 if plan else 0.5) * blur > _BIAS_SHARE).any()
        too_biased |= not plan and bool(gauges) and gradients_lag(sampler, estimate, bias, tol)
        if not plan and not too_biased:
            return outcome
        excess = max((size - 3 * blur).max() / _BIAS_SHARE, 1)
        missing = math.log2(excess) / orders[1]
        ahead = sum(sampler.cost_to(t, count) for t, count in plan.items())
        outlook = sampler.cost + ahead + 256 * terms[-1].price * 2**missing
        plan = {t: min(count, 16 * t.count) for t, count in plan.items()}
        step = (
            2 * BLOCK * terms[-1].price
            if too_biased
            else sum(sampler.cost_to(*p) for p in plan.items())
        )
        if gives_up(sampler, step, outlook, budget) or (too_biased and top >= sampler.finest_level):
            return replace(outcome, needed=max(outlook, sampler.cost + step))
        if too_biased:
            top += 1
        else:
            for tally, count in plan.items():
                sampler.grow(tally, count, outlook)


def _sample_sizes(terms: Sequence[Tally], allowed: np.ndarray, k: int) -> list[float]:
    """N_l = √(V_l/C_l) Σ √(V_j C_j) / allowed², for the most demanding payoff.

    A fine level with few samples may miss the rare paths that carry its variance, so V_l is not
    believed to fall faster than twice the theory's rate.
    """
    variances = np.array([t.variance()[:k] for t in terms])
    for level in range(2, len(terms)):
        variances[level] = np.maximum(variances[level], variances[level - 1] / 8)
    prices = np.array([[t.price] for t in terms])
    sizes = np.sqrt(variances / prices) * np.sqrt(variances * prices).sum(0) / allowed**2
    return list(sizes.max(axis=1))


def _doubts(sampler: Sampler, terms: Sequence[Tally], tol: float) -> list[str]:
    k, doubts = sampler.payoffs, []
    for lower, upper in zip(terms, terms[1:], strict=False):
        steps, own = upper.grid.steps, (0, 1) if len(lower.design.features) > 1 else (1,)
        matters = upper.stderr()[:k] > 1e-3 * tol
        if (peak := np.where(matters, upper.kurtosis[:k], 0).max()) > 100:
            doubts.append(
                f"The level with {steps} steps has kurtosis {peak:.0f}: rare paths carry its "
                "variance, so the standard error is itself uncertain."
            )
        # The coarse side of a level and the fine side of the one below have one law.
        gap = abs(upper.mean(-1, 1) - lower.mean(*own))
        noise = np.hypot(upper.stderr(-1, 1), lower.stderr(*own))
        if (gap > 5 * noise + 1e-3 * tol + 1e-12 * abs(lower.mean(*own)))[:k].any():
            doubts.append(
                f"The telescoping check failed at {steps} steps: two samples of one level "
                "disagree by over 5 standard errors. The payoff may have very heavy tails."
            )
    return doubts
