"""Monte Carlo and randomised quasi-Monte Carlo on one grid, chosen from the measured bias.

Each sample walks its Brownian path with N, N/2 and N/4 steps. The differences give the bias and
the observed order, and Richardson extrapolation where that order supports it.
"""

import math
from dataclasses import replace

import numpy as np

from ..runtime.sampling import Walk
from .bias import Measured, gradients_lag, remaining_bias, supports_order, weak_orders
from .outcome import MARGIN, Outcome, refining, unreliable
from .sampler import Sampler, Tally
from .sobol import MOST_POINTS
from .task import BLOCK, Design

REPLICATES = 16
_PILOT = 4096
_EXACT = Design((Walk(),), ((1,),), alternate=True)
_THREE_GRIDS = Design(
    (Walk(), Walk(stride=2), Walk(stride=4)), ((1, 0, 0), (1, -1, 0), (0, 1, -1)), alternate=True
)


def single_level(sampler: Sampler, method: str, tol: float, budget: float) -> Outcome:
    exact = sampler.module.ORDERS[0] == math.inf
    design = _EXACT if exact else _THREE_GRIDS
    if method == "qmc" and sampler.model.draws:
        design = replace(design, replicates=REPLICATES)
    # Alternating η needs an even number of steps, on the coarsest of the three grids too.
    level = 0 if exact else 3 if len(sampler.cuts) <= 4 else 2
    return refining(sampler, level, lambda k: _run(sampler, method, design, k, tol, budget))


def _run(
    sampler: Sampler, method: str, design: Design, level: int, tol: float, budget: float
) -> Outcome:
    k, count, outlook = sampler.payoffs, 0.0, 0.0
    while True:
        tally = sampler.tally(design, level, family=int(design.quasi))
        if not count:
            affordable = (
                (budget - sampler.cost) / 2 / max(sampler.cost_to(tally, tally.count + 1), 1)
            )
            count = max(
                BLOCK, 2 ** int(math.log2(max(1, min(_PILOT / design.replicates, affordable))))
            )
        sampler.grow(tally, count, outlook)
        estimate, bias, extrapolated = _assess(sampler, tally, tol)
        outcome = Outcome(method, estimate, bias.value, [tally], extrapolated=extrapolated)
        error, size, blur = MARGIN * estimate.stderr[:k], bias.value[:k], bias.stderr[:k]
        allowed = np.sqrt(tol**2 - np.minimum(size + blur, 0.75 * tol) ** 2)
        sampled = error <= allowed
        coarse = (size - 2 * blur > 0.65 * tol) | (
            sampled & (size + blur > 0.75 * tol) & (size > 0.55 * tol)
        )
        if unreliable(sampler, tally) and not coarse.any():
            finer, shortfall, growth = 0, 1.0, 4.0
        elif coarse.any() or (sampled.all() and gradients_lag(sampler, estimate, bias, tol)):
            order = weak_orders(sampler)[1] + extrapolated
            finer = max(1, math.ceil(math.log2(max(size.max() / (0.6 * tol), 1)) / order))
            shortfall, growth = float((error / (0.8 * tol)).max()), 1.0
        elif (np.hypot(error, size + blur) <= tol).all():
            return outcome
        else:
            finer, shortfall, growth = 0, float((error / allowed).max()), 1.3
        # The error falls as 1/√count, or with Sobol points up to 1/count and even faster.
        rate = _rate(tally, k) if design.quasi else 0.5
        likely, least = (
            tally.count * max(growth, shortfall ** (1 / r))
            for r in (rate, rate + 0.25 * design.quasi)
        )
        unit = sampler.cost_to(tally, tally.count + 1) * 2**finer
        outlook = sampler.cost + unit * (likely - (0 if finer else tally.count))
        if finer:
            level, count = level + min(finer, 2), 0
            step = unit * BLOCK
        else:
            count = min(1.05 * likely, 16 * tally.count)
            if design.quasi:
                count = tally.count * (4 if least > 3 * tally.count else 2)
            step = sampler.cost_to(tally, count)
        hopeless = unit * least > budget and sampler.cost + step > budget / 200
        beyond = level > sampler.finest_level or (design.quasi and count > MOST_POINTS)
        if hopeless or beyond or sampler.cost + step > budget:
            return replace(outcome, needed=max(outlook, sampler.cost + step))


def _rate(tally: Tally, k: int) -> float:
    """The exponent at which the error has fallen, from the variance of one sample to now."""
    with np.errstate(all="ignore"):
        gain = np.sqrt(tally.variance()[:k] / tally.design.replicates) / tally.stderr()[:k]
    return float(
        np.clip(
            np.log(np.nan_to_num(gain, nan=1e9).min() + 1e-9) / math.log(tally.count), 0.5, 1.25
        )
    )


def _assess(sampler: Sampler, tally: Tally, tol: float) -> tuple[Measured, Measured, bool]:
    """The estimate, its bias, and whether any output was extrapolated."""

    def measured(*weights: float) -> Measured:
        return Measured(tally.mean(*weights), tally.stderr(*weights))

    estimate = measured(1)
    if len(tally.design.walks) == 1:
        return estimate, Measured(0 * estimate.stderr, 0 * estimate.stderr), False
    last, before, orders = measured(0, 1), measured(0, 0, 1), weak_orders(sampler)
    bias, extrapolated = remaining_bias(last, before, orders), False
    for order in dict.fromkeys(orders):
        gain = 1 / (2**order - 1)
        sharper = measured(1, gain)
        # The change between the extrapolations from (N, N/2) and (N/2, N/4) bounds what is left.
        change = measured(0, 1 + gain, -gain)
        left = Measured(abs(change.value) / 2, change.stderr / 2)
        better = supports_order(last, before, order) & (
            left.value + left.stderr < bias.value + bias.stderr
        )
        better &= bias.value > 0.1 * np.minimum(tol, estimate.stderr)
        estimate, bias = _choose(better, sharper, estimate), _choose(better, left, bias)
        extrapolated |= bool(better[: sampler.payoffs].any())
    return estimate, bias, extrapolated


def _choose(condition: np.ndarray, a: Measured, b: Measured) -> Measured:
    return Measured(np.where(condition, a.value, b.value), np.where(condition, a.stderr, b.stderr))
