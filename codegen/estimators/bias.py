"""The bias that remains, from the last two differences between levels."""

import numpy as np

from .sampler import Sampler
from .tally import Measured

_SLOWEST = 1.4  # the ratio of weak order ½, below which no geometric tail is believed


def weak_orders(sampler: Sampler) -> tuple[float, float]:
    """The order that can be relied on, and the best that may be observed."""
    assured, best = sampler.module.ORDERS[0]
    return min(assured, 1 if sampler.near_edge else 2), min(best, 2)


def remaining_bias(last: Measured, before: Measured, orders: tuple[float, float]) -> Measured:
    """The tail of a geometric series, whose ratio is the theory's unless the data say otherwise.

    The difference before the last counts too, in case the last is small by a change of sign.
    """
    least, most = (2.0**order for order in orders)
    small, large = abs(last.value), abs(before.value)
    with np.errstate(all="ignore"):
        low = np.fmax((large - before.stderr) / (small + last.stderr), least)
        high = (large + 2 * before.stderr) / np.maximum(small - 2.5 * last.stderr, 0)
        ratio = np.where(high < least, np.fmax(large / small, _SLOWEST), np.minimum(low, most))
    turned = (
        (last.value * before.value < 0) & (small > 2 * last.stderr) & (large > 2 * before.stderr)
    )
    ratio = np.where(turned, np.minimum(ratio, 2), ratio)
    from_last, from_before = 1 / (ratio - 1), 1 / (most * (np.minimum(ratio, least) - 1))
    by_last = from_last * small >= from_before * large
    return Measured(
        np.where(by_last, from_last * small, from_before * large),
        np.where(by_last, from_last * last.stderr, from_before * before.stderr),
    )


def supports_order(last: Measured, before: Measured, order: float) -> np.ndarray:
    """Whether the differences stand clear of their noise and fall as that order says."""
    with np.errstate(all="ignore"):
        ratio = before.value / last.value / 2**order
    return (abs(last.value) > 2 * last.stderr) & (ratio > 0.85**order) & (ratio < 1.4)


def gradients_lag(sampler: Sampler, value: Measured, bias: Measured, tol: float) -> bool:
    """Whether a derivative's bias clearly passes its standard error and the payoff's accuracy."""
    if not sampler.problem.wrt:
        return False
    k = sampler.payoffs
    relative = tol / np.maximum(abs(value.value[:k]), tol)
    allowed = np.maximum(value.stderr, abs(value.value) * np.resize(relative, len(value.value)))
    clear = (bias.value - 2 * bias.stderr > allowed + 1e-12 * abs(value.value).max()).reshape(-1, k)
    plain = 1 + len(sampler.pathwise)
    return bool(clear[1:plain].any() or clear[plain::2].any())
