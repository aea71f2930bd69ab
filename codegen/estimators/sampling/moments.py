"""Central moments that merge stably, so that no sample has to be kept."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from .spaces import HOST, HostSpace, SpaceArray

EXTREMES = 129  # kept on each side: Hill's estimator on 128 of them is good to a tenth
_GROUP = 16  # a large sample is first cut to the extremes of such groups, for speed
_GROUPS_PER_EXTREME = 4  # at least, so that few extremes share a group

_Sums = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]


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
        return self._pooled(sum(a * b * self.products[i, j] for i, a in terms for j, b in terms))

    def _pooled(self, squares: SpaceArray) -> np.ndarray:
        """The variance, from each replicate's sum of squared deviations."""
        return np.asarray(np.maximum(squares.sum(-1), 0) / ((self.count - 1) * squares.shape[-1]))

    @cached_property
    def variance(self) -> np.ndarray:
        return self._pooled(self.products[0, 0])

    @cached_property
    def ranked(self) -> np.ndarray:
        """The extremes, with the farthest first."""
        return -np.sort(-self.extremes)

    @cached_property
    def kurtosis(self) -> np.ndarray:
        """The kurtosis; inf where all samples are so nearly equal that fourth powers underflow."""
        replicates = self.fourth.shape[-1]
        second = self.products[0, 0].sum(-1) / replicates / self.count
        with np.errstate(all="ignore"):
            ratio = self.fourth.sum(-1) / replicates / self.count / second / second
        return np.where(np.isfinite(ratio) & (ratio > 0), ratio, math.inf)


def moments_of(
    features: list[SpaceArray], covariances: bool, space: HostSpace = HOST, chunks: int = 1
) -> Moments:
    """The moments of features of shape (output, replicate, sample).

    Without `covariances`, only the first gets its spread. The sample may be a power of 2 of
    `chunks`, which gives the bits of a `MomentTree` of each one's moments.
    """
    extremes = _extremes(features[0], space, chunks)
    if chunks == 1:
        return Moments(features[0].shape[-1], *_sums(features, covariances, space), extremes)
    features = [x.reshape(*x.shape[:-1], chunks, -1) for x in features]
    count, sums = features[0].shape[-1], _sums(features, covariances, space)
    while sums[0].shape[-1] > 1:
        halves = (Moments(count, *_every_other(sums, k), np.empty(0)) for k in (0, 1))
        both = merged(*halves)
        count, sums = both.count, (both.mean, both.products, both.third, both.fourth)
    mean, products, third, fourth = (x[..., 0] for x in sums)
    return Moments(count, mean, products, third, fourth, extremes)


def _every_other(sums: _Sums, first: int) -> _Sums:
    mean, products, third, fourth = (x[..., first::2] for x in sums)
    return mean, products, third, fourth


def _sums(features: list[SpaceArray], covariances: bool, space: HostSpace) -> _Sums:
    """The arrays of `Moments` but for the extremes, along the features' last axis."""
    count, total = features[0].shape[-1], space.sums
    # Taken about the first sample, the mean of a constant is exact, and so is its variance of 0.
    deviations = [x - x[..., :1] for x in features[: None if covariances else 1]]
    offsets = [total(x) / count for x in deviations]
    mean = [x[..., 0] + offset for x, offset in zip(features, offsets, strict=False)]
    mean += [total(x) / count for x in features[len(mean) :]]
    products = space.xp.zeros((len(features), len(features), *mean[0].shape))
    for i, (x, offset) in enumerate(zip(deviations, offsets, strict=True)):
        x -= offset[..., None]
        for j in range(i + 1 if i else 0):
            products[i, j] = products[j, i] = total(x * deviations[j])
    x = deviations[0]
    square = x * x
    products[0, 0] = total(square)
    x *= square
    square *= square
    fetch = space.on_host
    return fetch(space.xp.array(mean)), fetch(products), fetch(total(x)), fetch(total(square))


def _extremes(values: SpaceArray, space: HostSpace, chunks: int) -> np.ndarray:
    outputs, replicates, _ = values.shape
    high = low = values.reshape(outputs, replicates, chunks, -1).swapaxes(1, 2)
    count, rest = divmod(replicates * high.shape[-1], _GROUP)
    if not rest and count >= _GROUPS_PER_EXTREME * (EXTREMES - 1):
        groups = high.reshape(outputs, chunks, _GROUP, -1)
        high, low = groups.max(2), groups.min(2)
    return space.largest(space.xp.array([high, -low]).reshape(2, outputs, -1), EXTREMES)


def merged(a: Moments | None, b: Moments) -> Moments:
    """The moments of the two samples together, by expanding (x − mean)^k about each own mean."""
    if a is None:
        return b
    count = a.count + b.count
    gap = b.mean - a.mean
    products = a.products + b.products + gap * gap[:, None] * (a.count * b.count / count)
    third, fourth = a.third + b.third, a.fourth + b.fourth
    move = gap * (b.count / count)
    for part, shift in ((a, -move[0]), (b, gap[0] * (a.count / count))):
        second, square = part.products[0, 0], shift * shift
        squares = part.count * square
        third = third + shift * (3 * second + squares)
        fourth = fourth + 4 * shift * part.third + square * (6 * second + squares)
    extremes = HOST.largest(np.concatenate([a.extremes, b.extremes], -1), EXTREMES)
    return Moments(count, a.mean + move, products, third, fourth, extremes)


class MomentTree:
    """Merges successive samples in pairs, then pairs of those, and so on.

    So the bits do not depend on how many were merged beforehand, if that was a power of 2.
    """

    def __init__(self) -> None:
        self.branches: list[Moments] = []  # each of more samples than the next

    def add(self, moments: Moments) -> None:
        while self.branches and self.branches[-1].count == moments.count:
            moments = merged(self.branches.pop(), moments)
        self.branches.append(moments)

    def total(self) -> Moments:
        """The moments of all the samples, of which there must be one."""
        return reduce(lambda later, earlier: merged(earlier, later), reversed(self.branches))
