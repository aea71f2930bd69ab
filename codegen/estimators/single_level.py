"""Monte Carlo and randomised quasi-Monte Carlo on one grid, chosen from the measured bias.

Each sample walks its Brownian path with N, N/2 and N/4 steps. The differences give the bias and
the observed order, and Richardson extrapolation where that order supports it.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..runtime.sampling import Walk
from .bias import gradients_lag, remaining_bias, supports_order, weak_orders
from .outcome import Outcome, gives_up, refining
from .sampler import Sampler
from .sobol import MOST_POINTS
from .tally import Measured, Tally
from .task import BLOCK, Design

REPLICATES = 16
_PILOT = 4096
_MARGIN = 1.1  # on the standard error, which is itself estimated and is looked at more than once
_EXACT = Design((Walk(),), ((1,),), alternate=True)
_THREE_GRIDS = Design(
    (Walk(), Walk(stride=2), Walk(stride=4)), ((1, 0, 0), (1, -1, 0), (0, 1, -1)), alternate=True
)


def single_level(sampler: Sampler, method: str, tol: float, budget: float) -> Outcome:
    design = _EXACT if sampler.exact else _THREE_GRIDS
    if method == "qmc" and sampler.model.draws:
        design = replace(design, replicates=REPLICATES, averaged=sampler.averaged)
    level = 0 if sampler.exact else sampler.mesh.first_level
    return refining(sampler, level, lambda k: _run(sampler, method, design, k, tol, budget))


def _run(
    sampler: Sampler, method: str, design: Design, level: int, tol: float, budget: float
) -> Outcome:
    count, outlook = 0.0, 0.0
    while True:
        tally = sampler.tally(design, level, family=int(design.quasi))
        sampler.grow(tally, count or _pilot(sampler, tally, budget), outlook)
        estimate, bias, extrapolated = _assess(sampler, tally, tol)
        outcome = Outcome(method, estimate, bias.value, [tally], extrapolated=extrapolated)
        need = _need(sampler, tally, estimate, bias, tol)
        if need is None:
            return outcome
        likely, least = _counts(tally, need, estimate.stderr[: sampler.payoffs])
        unit = sampler.cost_to(tally, tally.count + 1) * 2**need.halvings
        outlook = sampler.cost + unit * (likely - (0 if need.halvings else tally.count))
        if need.halvings:
            level, count, step = level + min(need.halvings, 2), 0, unit * BLOCK
        else:
            doubled = tally.count * (4 if least > 3 * tally.count else 2)
            count = doubled if design.quasi else min(1.05 * likely, 16 * tally.count)
            step = sampler.cost_to(tally, count)
        beyond = level > sampler.finest_level or (design.quasi and count > MOST_POINTS)
        if beyond or gives_up(sampler, step, unit * least, budget):
            return replace(outcome, needed=max(outlook, sampler.cost + step))


def _pilot(sampler: Sampler, tally: Tally, budget: float) -> int:
    affordable = (budget - sampler.cost) / 4 / sampler.cost_to(tally, tally.count + 1)
    wanted = min(_PILOT / tally.design.replicates, affordable)
    return int(2 ** int(math.log2(max(BLOCK, wanted))))


@dataclass(frozen=True)
class _Need:
    halvings: int  # of the step
    shortfall: float  # the factor by which the standard error must fall
    growth: float = 1.25  # of the samples, at least


def _need(
    sampler: Sampler, tally: Tally, estimate: Measured, bias: Measured, tol: float
) -> _Need | None:
    """What stands between this estimate and the tolerance, if anything."""
    k, steps = sampler.payoffs, tally.grid.steps / (len(sampler.cuts) - 1)
    error, size, blur = (x[:k] / tol for x in (_MARGIN * estimate.stderr, bias.value, bias.stderr))
    met = error**2 + size**2 + blur**2 <= 1
    # Past about 0.7 of the tolerance, more steps cost less than more samples.
    coarse = ~met & ((size - 5 * blur > 0.7) | ((np.hypot(error, blur) < 0.7) & (size > 0.7)))
    coarse |= sampler.near_edge and 1 < steps < 16  # where the bias still changes sign
    if coarse.any() or (met.all() and gradients_lag(sampler, estimate, bias, tol)):
        excess = max(float((size - 3 * blur).max()) / 0.7, 1)
        halvings = math.floor(math.log2(excess) / weak_orders(sampler)[1])
        return _Need(max(1, halvings), float(error.max()) / 0.8, growth=1)
    room = np.sqrt(1 - np.clip(size - blur, 0, 0.7) ** 2)
    return None if met.all() else _Need(0, float((np.hypot(error, 1.4 * blur) / room).max()))


def _counts(tally: Tally, need: _Need, stderr: np.ndarray) -> tuple[float, float]:
    """The samples that will likely be needed, and the fewest that might do.

    The error falls as 1/√count. With Sobol points it falls faster: so far, at the rate that took
    it from the deviation of one sample to where it is.
    """
    rates = (0.5, 0.5)
    if tally.design.quasi:
        with np.errstate(all="ignore"):
            gain = np.sqrt(tally.variance()[: len(stderr)] / tally.design.replicates) / stderr
        rate = math.log(max(np.fmin(gain, 1e9).min(), 1), tally.count)
        rates = (min(max(rate, 0.5), 1.25), max(rate, 0.5) + 0.2)
    likely, least = (tally.count * max(need.growth, need.shortfall ** (1 / r)) for r in rates)
    return likely, least


def _assess(sampler: Sampler, tally: Tally, tol: float) -> tuple[Measured, Measured, bool]:
    """The estimate, its bias, and whether any output was extrapolated."""
    if len(tally.design.walks) == 1:
        [estimate] = tally.measure((1,))
        return estimate, Measured(0 * estimate.stderr, 0 * estimate.stderr), False
    orders = weak_orders(sampler)
    gain = 1 / (2 ** orders[1] - 1)
    estimate, last, before, sharper, change = tally.measure(
        (1,), (0, 1), (0, 0, 1), (1, gain), (0, 1 + gain, -gain)
    )
    bias = remaining_bias(last, before, orders)
    # The change between the extrapolations from (N, N/2) and (N/2, N/4) bounds what is left,
    # unless two coarse grids agree by chance. So a share of the correction counts as well.
    share = gain * (4 / orders[0] / 2**tally.level) ** (orders[0] / 2)
    left = Measured(np.maximum(abs(change.value) / 2, share * abs(last.value)), change.stderr / 2)
    better = supports_order(last, before, orders[1]) & (
        bias.value > 0.1 * np.minimum(tol, estimate.stderr)
    )
    better &= left.value + left.stderr < bias.value + bias.stderr
    # Far from the limit the ratio passes through every value on its way to the true one.
    better &= abs(before.value) < 0.1 * np.hypot(estimate.value, np.sqrt(tally.variance()))
    better &= tally.grid.steps >= 64 * (len(sampler.cuts) - 1) or not sampler.near_edge
    estimate, bias = _choose(better, sharper, estimate), _choose(better, left, bias)
    return estimate, bias, bool(better[: sampler.payoffs].any())


def _choose(condition: np.ndarray, a: Measured, b: Measured) -> Measured:
    return Measured(np.where(condition, a.value, b.value), np.where(condition, a.stderr, b.stderr))
