"""Central moments that merge stably, so that no sample has to be kept."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

EXTREMES = 129  # kept on each side: Hill's estimator on 128 of them is good to a tenth
_GROUP = 16  # a large sample is first cut to the extremes of such groups, for speed
_GROUPS_PER_EXTREME = 4  # at least, so that few extremes share a group


@dataclass(frozen=True)
class Moments:
    """The moments of a sample's features. The last two axes are the output and the replicate."""

    count: int  # in each replicate
    mean: np.ndarray  # (feature, ...)
    products: np.ndarray  # (feature, feature, ...): sums of products of deviations
    third: np.ndarray  # sums of powers of the first feature's deviations
    fourth: np.ndarray
    extremes: np.ndarray  # (side, output, rank): the largest of the first feature and its negative

    def variance_of(self, weights: Sequence[float]) -> np.ndarray:
        """The variance of a weighted sum of the features, pooled over the replicates."""
        terms = list(enumerate(weights))
        total = np.asarray(sum(a * b * self.products[i, j] for i, a in terms for j, b in terms))
        return np.maximum(total.sum(-1), 0) / ((self.count - 1) * total.shape[-1])

    @cached_property
    def variance(self) -> np.ndarray:
        return self.variance_of((1,))

    @cached_property
    def ranked(self) -> np.ndarray:
        """The extremes, with the farthest first."""
        return -np.sort(-self.extremes)

    @cached_property
    def kurtosis(self) -> np.ndarray:
        """The kurtosis; inf where all samples are so nearly equal that fourth powers underflow."""
        second = self.products[0, 0].mean(-1) / self.count
        with np.errstate(all="ignore"):
            ratio = self.fourth.mean(-1) / self.count / second / second
        return np.where(np.isfinite(ratio) & (ratio > 0), ratio, math.inf)


def moments_of(features: list[np.ndarray], covariances: bool) -> Moments:
    """The moments of features of shape (output, replicate, sample), by NumPy's pairwise sums.

    BLAS would round by the processor. Without `covariances`, only the first gets its spread.
    """
    count = features[0].shape[-1]
    # Taken about the first sample, the mean of a constant is exact, and so is its variance of 0.
    deviations = [x - x[..., :1] for x in features[: None if covariances else 1]]
    offsets = [x.sum(-1) / count for x in deviations]
    mean = [x[..., 0] + offset for x, offset in zip(features, offsets, strict=False)]
    mean += [x.sum(-1) / count for x in features[len(mean) :]]
    products = np.zeros((len(features), len(features), *mean[0].shape))
    for i, (x, offset) in enumerate(zip(deviations, offsets, strict=True)):
        x -= offset[..., None]
        for j in range(i + 1 if i else 0):
            products[i, j] = products[j, i] = (x * deviations[j]).sum(-1)
    x = deviations[0]
    square = x * x
    products[0, 0] = square.sum(-1)
    x *= square
    square *= square
    extremes = _extremes(features[0])
    return Moments(count, np.array(mean), products, x.sum(-1), square.sum(-1), extremes)


def _extremes(values: np.ndarray) -> np.ndarray:
    high = low = values.reshape(len(values), -1)
    count, rest = divmod(high.shape[1], _GROUP)
    if not rest and count >= _GROUPS_PER_EXTREME * (EXTREMES - 1):
        groups = values.reshape(len(values), _GROUP, -1)
        high, low = groups.max(1), groups.min(1)
    return _largest(np.array([high, -low]))


def _largest(values: np.ndarray) -> np.ndarray:
    """The largest values, in no order."""
    if values.shape[-1] <= EXTREMES:
        return values
    return np.partition(values, -EXTREMES)[..., -EXTREMES:].copy()


def merged(a: Moments | None, b: Moments) -> Moments:
    """The moments of the two samples together, by expanding (x − mean)^k about each own mean."""
    if a is None:
        return b
    count = a.count + b.count
    gap = b.mean - a.mean
    products = a.products + b.products + gap * gap[:, None] * (a.count * b.count / count)
    third, fourth = a.third + b.third, a.fourth + b.fourth
    for part, shift in ((a, -gap[0] * (b.count / count)), (b, gap[0] * (a.count / count))):
        second, square = part.products[0, 0], shift * shift
        third = third + shift * (3 * second + part.count * square)
        fourth = fourth + 4 * shift * part.third + square * (6 * second + part.count * square)
    extremes = _largest(np.append(a.extremes, b.extremes, axis=-1))
    return Moments(count, a.mean + gap * (b.count / count), products, third, fourth, extremes)
