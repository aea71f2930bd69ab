"""Increments that lead a particle towards its next readings, and the weights that undo that.

With the drift and the noise frozen, the increments given the readings are normal: the modified
bridge of Durham and Gallant. An exact reading fixes the last increment, and gives its density.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

from ..ir.control import Variable, when
from ..ir.lanes import Lanes, Real, fma, lift, select, shape_of
from ..math.elementary import exp, finite, log, sqrt

_DISTINCT_NOISE = 1e-16  # of a reading's variance: with less of its own, earlier readings fix it
# The share of a noisy reading's density that may come by way of a wall, for a particle to be
# guided. The guide makes such paths rare, and this bounds what their weights can hide.
_NEAR_WALL = 1e-4
_DITHER = 1e-10  # of a draw, left in a pinned increment: steps hash their uniforms from its digits


class Guide(NamedTuple):
    """What is read, as an Itô process at the start of a step."""

    value: Lanes
    drift: Lanes
    noise: Lanes  # the variance of the reading's own error
    walls: Sequence[Lanes]  # its values where a boundary acts, or ±inf
    loadings: Sequence[Lanes]  # on the independent drivers


def guides_in(numbers: Sequence[Real], count: int) -> list[Guide]:
    """Return so many guides, from what a module's function of that name gives."""
    size, lifted = len(numbers) // count, list(map(lift, numbers))
    rows = (lifted[k * size : (k + 1) * size] for k in range(count))
    return [Guide(row[0], row[1], row[2], row[3:5], row[5:]) for row in rows]


def inner_product(a: Sequence[Lanes], b: Sequence[Lanes]) -> Lanes:
    """Return the sum of the products."""
    return reduce(
        lambda total, pair: fma(pair[0], pair[1], total), zip(a, b, strict=True), lift(0.0)
    )


def _images(guide: Guide, target: Lanes, variance: Lanes) -> Lanes:
    """Return the density of a move onto the target, with reflections, over that without them."""
    total = Variable(lift(1.0), shape_of([guide.value, variance]))
    for wall in guide.walls:
        with when(finite(wall), likely=False):
            touches = exp((guide.value - wall) * (target - wall) * -2.0 / variance)
            total.set(total.get() + touches)
    return total.get()


def guided(
    dW: Sequence[Lanes],
    guides: Sequence[Guide],
    targets: Sequence[Lanes],
    pinned: Sequence[Lanes],
    h: Lanes,
    left: Lanes,
) -> tuple[list[Lanes], Lanes]:
    """Return the guided increments of a step, and the log of their weight.

    The targets are due after the time `left`, and NaN is none. A `pinned` one is met by this step.
    Each guide moves the increments along the part of its noise that earlier ones do not share.
    """
    increments, weight = list(dW), lift(0.0)
    earlier: list[tuple[list[Lanes], Lanes]] = []  # each direction, and the way left along it
    for guide, target, is_pinned in zip(guides, targets, pinned, strict=True):
        own, gap = list(guide.loadings), target - fma(guide.drift, left, guide.value)
        for direction, way in earlier:
            shared = inner_product(own, direction)
            own = [fma(-shared, u, g) for g, u in zip(own, direction, strict=True)]
            gap = fma(-shared, way, gap)
        square, whole = inner_product(own, own), inner_product(guide.loadings, guide.loadings)
        variance = fma(square, left, guide.noise)
        images = _images(guide, target, variance)
        is_on = finite(gap) & finite(variance) & (square > whole * _DISTINCT_NOISE)
        is_on = is_on & ~((guide.noise > 0.0) & (images > 1 + _NEAR_WALL))
        size, kept = sqrt(square), fma(square, left - h, guide.noise) / variance
        # Noise that varies will change on the way, and so narrow a law would have wild weights.
        if square.shape.is_varying:
            kept = select(guide.noise > 0.0, sqrt(kept), kept)
        direction = [select(is_on, g / size, 0.0) for g in own]
        speed, drawn = (
            select(is_on, size * gap / variance, 0.0),
            inner_product(direction, increments),
        )
        moved = select(is_on, fma(sqrt(kept) + _DITHER, drawn, speed * h), 0.0)
        increments = [fma(moved - drawn, u, x) for x, u in zip(increments, direction, strict=True)]
        squares = select(is_pinned, 0.0, drawn * drawn) - moved * moved
        spread = select(is_pinned, images * images / (variance * (2 * math.pi)), kept)
        lost = select(is_pinned & target.equals(target), -math.inf, 0.0)
        weight = weight + select(is_on, (squares / h + log(spread)) * 0.5, lost)
        earlier.append((direction, speed * left))
    return increments, weight
