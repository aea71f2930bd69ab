"""Delayed inputs as filters: on an even grid of *ticks*, each is a weighted sum of stored values.

A term of that sum is a *tap*, and its *lag* counts ticks. A delay of whole ticks is one tap.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..data.labels import UserData
from .packing import compressed_rows

NEAREST, LINEAR, VARIANCE_KEEPING = "nearest", "linear", "variance-keeping"
TICKS_AHEAD = 8  # whose sums a far tap serves at once: a vector of one path's stored values
TAP_GROUP = 4  # far taps that are added side by side, as each sum waits for the last
WHOLE_TICK = 1e-6  # of a tick: a delay that is nearer to whole ones differs by rounding
_MOST_PAIRS = 2**26  # of entries with a delay of their own: their taps take some 4 GB


class DelayLine(NamedTuple):
    """An array whose past is stored."""

    shape: tuple[int, ...]
    variables: Sequence[str]  # that it reads
    # Whether its start is stored as the mean of its two sides. The trapezoidal rule then integrates
    # across a jump from the history to second order.
    is_centred: bool


class DelayedInput(NamedTuple):
    """An array that a step reads. Its functions take its indices, and then any that is summed."""

    name: str  # of its delay
    line: int
    shape: tuple[int, ...]
    delay: Callable[..., Any]
    interpolation: str
    summed: tuple[int, ...] = ()  # the size of that axis
    source_axes: Sequence[int] = ()  # which of the indices are the line's
    weight: Callable[..., Any] | None = None
    links: tuple[str, int, int] | None = None  # a factor of the weight, and which indices it has
    lead: float = 0  # ticks after a step's start, at which the step wants it
    is_sharp: bool = False  # whether only steps that are shorter than its delay show its effect
    must_be_positive: bool = False


class DelayLinks(NamedTuple):
    """The terms of a delayed input, in the order of their targets. Entries count by rows."""

    targets: np.ndarray
    sources: np.ndarray
    delays: np.ndarray
    weights: np.ndarray


def _term_indices(form: DelayedInput, matrix: UserData) -> list[np.ndarray]:
    """Return each index of the terms. Those at the zeros of the matrix are left out."""
    sizes, (_, *pair) = (*form.shape, *form.summed), form.links or ("",)
    others, found = [k for k in range(len(sizes)) if k not in pair], {}
    if pair:
        starts, columns, _ = compressed_rows(matrix, 0)
        found = {pair[0]: np.repeat(np.arange(len(starts) - 1), np.diff(starts)), pair[1]: columns}
    links, each = len(found[pair[0]]) if pair else 1, math.prod(sizes[k] for k in others)
    if links * each > _MOST_PAIRS:
        raise ValueError(
            f"the delay {form.name} has {links * each:,} terms, and the limit is {_MOST_PAIRS:,}. "
            "Make the sum's term a sparse matrix times a function of the delayed entry"
        )
    grids = np.indices([sizes[k] for k in others]).reshape(len(others), each)
    found = {k: x.repeat(each) for k, x in found.items()}
    found |= {k: np.tile(x, links) for k, x in zip(others, grids, strict=True)}
    return [found[k] for k in range(len(sizes))]


def _entry_numbers(indices: Sequence[np.ndarray], shape: Sequence[int], count: int) -> np.ndarray:
    return np.ravel_multi_index(indices, shape) if shape else np.zeros(count, np.int64)


def delay_links(form: DelayedInput, line: DelayLine, matrix: UserData) -> DelayLinks:
    """Evaluate and check the terms of an input. `matrix` is the value of its `links`."""
    indices = _term_indices(form, matrix)
    count = len(indices[0]) if indices else 1
    weights = np.broadcast_to(form.weight(*indices) if form.weight else 1.0, count)
    indices, weights = [x[weights != 0] for x in indices], weights[weights != 0]
    delays = np.broadcast_to(form.delay(*indices), weights.shape).astype(float)
    for k in np.flatnonzero(~((delays >= 0) & (delays < math.inf)))[:1]:
        where = f" at the indices {[int(x[k]) for x in indices]}" * bool(indices)
        raise ValueError(
            f"the delay {form.name} is {delays[k]:g}{where}, but must be finite and at least 0. A "
            "negative one would read the future"
        )
    if form.must_be_positive and not delays.all():
        raise ValueError(
            f"the delay {form.name} is 0 in Stratonovich noise, which is not the limit of short "
            "delays. Write that term without a delay, or the model in Itô's form"
        )
    targets = _entry_numbers(indices[: len(form.shape)], form.shape, len(weights))
    sources = _entry_numbers([indices[k] for k in form.source_axes], line.shape, len(weights))
    order = targets.argsort(kind="stable")
    return DelayLinks(*(x[order] for x in (targets, sources, delays, weights)))


def interpolation_weights(ticks: np.ndarray, interpolation: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the first lag for delays of so many ticks, and the weights of it and the next two.

    A straight line between two ticks lacks the variance of a Brownian bridge, which would cost an
    order. So take x + a·(next increment) + b·(last increment) at the share θ of a tick. With
    a + b = θ it follows a straight line, and with a² + b² + 2b = θ it has a Brownian variance.
    Within the latest tick the covariance with the present matters more, so there b is 0.
    """
    is_whole = (abs(ticks - ticks.round()) < WHOLE_TICK) | (interpolation == NEAREST)
    ticks = np.where(is_whole, np.floor(ticks + 0.5), ticks)
    lags = np.floor(ticks)
    theta = 1 - (ticks - lags)
    b = (np.sqrt(1 - theta**2) - (1 - theta)) / 2 * (lags > 0) * (interpolation == VARIANCE_KEEPING)
    return lags.astype(np.int64), np.column_stack([theta - b, 1 - theta + 2 * b, -b])


class TapRows(NamedTuple):
    """Taps by their targets."""

    starts: np.ndarray  # the first of each target's, and the end of the last
    sources: np.ndarray
    lags: np.ndarray
    weights: np.ndarray


def delay_taps(form: DelayedInput, links: DelayLinks, tick: float) -> tuple[TapRows, TapRows]:
    """Return the near taps, and the far ones, whose values are known `TICKS_AHEAD` ticks early.

    Each target's far ones come in whole groups, filled with copies of weight 0.
    """
    ticks = (links.delays / tick - form.lead).clip(0)
    first, shares = interpolation_weights(ticks, form.interpolation)
    link, later = np.nonzero(shares)
    lags, weights = first[link] + later, links.weights[link] * shares[link, later]

    def rows(chosen: np.ndarray, group: int) -> TapRows:
        counts = np.bincount(links.targets[link[chosen]], minlength=math.prod(form.shape))
        padded = -(-counts // group) * group
        starts, own = np.append(0, padded.cumsum()), counts.repeat(padded)
        ranks = np.arange(starts[-1]) - starts[:-1].repeat(padded)
        taken = chosen[(counts.cumsum() - counts).repeat(padded) + np.minimum(ranks, own - 1)]
        return TapRows(
            starts, links.sources[link[taken]], lags[taken], weights[taken] * (ranks < own)
        )

    is_far = lags > TICKS_AHEAD
    return rows(np.flatnonzero(~is_far), 1), rows(np.flatnonzero(is_far), TAP_GROUP)
