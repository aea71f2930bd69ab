"""From errors that were measured on the same paths to a slope and its interval."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from .result import Z_95, Convergence

_RESOLVED = 4  # standard errors; nearer zero, the logarithm of an error is biased and not normal


@dataclass(frozen=True)
class Means:
    values: np.ndarray
    covariance: np.ndarray  # of the means, not of one sample


def means_of(batches: Iterable[np.ndarray]) -> Means:
    """The means of some quantities, and their covariance.

    Each batch has a row for each quantity and a column for each path.
    """
    count, origin, total, products = 0, np.empty(0), np.zeros(1), np.zeros(1)
    with np.errstate(over="ignore", invalid="ignore"):
        for batch in batches:
            origin = origin if count else batch[:, 0].copy()  # so that nothing large cancels
            moved = batch - origin[:, None]
            count += batch.shape[1]
            total, products = total + moved.sum(axis=1), products + moved @ moved.T
    if not np.isfinite(products).all():
        raise OverflowError(
            "the errors are too large to average: the scheme or the model explodes on some path. "
            "Use more steps on the coarsest grid, or a shorter T"
        )
    mean = total / count
    return Means(origin + mean, (products / count - np.outer(mean, mean)) / (count - 1))


def roots_of(squares: Means) -> Means:
    """The square roots of the means, with their covariance by the delta method."""
    roots = np.sqrt(np.maximum(squares.values, 0))
    slopes = np.divide(0.5, roots, out=np.zeros_like(roots), where=roots > 0)
    return Means(roots, squares.covariance * slopes * slopes[:, None])


def fit(title: str, steps: Sequence[int], measured: Means, rounding: float) -> Convergence:
    """Least squares on the logarithms.

    `measured` starts with the errors. With a reference grid, the errors against one half as fine
    follow. Halving doubles the bias that the reference gives the slope, or more, so the change in
    the slope estimates that bias from above, and widens the interval.
    """
    size = len(steps)
    errors, covariance = measured.values[:size], measured.covariance[:size, :size]
    stderrs = np.sqrt(np.maximum(covariance.diagonal(), 0))
    status = _judge(errors, stderrs, rounding)
    used = np.flatnonzero([word == "fitted" for word in status])
    if len(used) < 2:
        status = tuple("alone" if word == "fitted" else word for word in status)
        return Convergence(title, np.array(steps), errors, stderrs, status, None, None)
    x = -np.log(steps)[used]
    weights = (x - x.mean()) / np.sum((x - x.mean()) ** 2)
    slope = float(weights @ np.log(abs(errors[used])))
    gradient = weights / errors[used]
    margin = Z_95 * np.sqrt(max(gradient @ covariance[np.ix_(used, used)] @ gradient, 0))
    if len(measured.values) >= 2 * size:
        nearer = np.maximum(abs(measured.values[size + used]), max(rounding, 1e-300))
        margin += abs(weights @ np.log(nearer) - slope)
    interval = (float(slope - margin), float(slope + margin))
    return Convergence(title, np.array(steps), errors, stderrs, status, slope, interval)


def _judge(errors: np.ndarray, stderrs: np.ndarray, rounding: float) -> tuple[str, ...]:
    status: list[str] = []
    sign, crossed = 0.0, False
    for error, stderr in zip(errors[::-1], stderrs[::-1], strict=True):  # from the finest grid
        if max(abs(error), stderr) <= rounding:
            status.append("rounding")
        elif abs(error) <= max(_RESOLVED * stderr, rounding):
            status.append("noise")
        else:
            sign = sign or np.sign(error)
            crossed = crossed or np.sign(error) != sign
            status.append("sign" if crossed else "fitted")
    return tuple(reversed(status))
