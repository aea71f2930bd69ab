"""Laws of a Brownian bridge. `variance` is that of the whole step."""

from ..program.graph import Node, apply, exp, select, sqrt

_WIDE = 4  # variance over a band's squared width, at which one bridge in 10⁸ stays inside it
_IMAGES = 5  # on each side. Up to that variance, the next is below 4e-6


def crossing_chance(before: Node, after: Node, variance: Node) -> Node:
    """The chance that a Brownian bridge between these heights above a level touches it."""
    return select((before > 0) & (after > 0), exp(-2 * before * after / variance), 1)


def first_touch_chance(before: Node, after: Node, width: Node, variance: Node) -> Node:
    """The chance that the bridge touches a level before another that lies `width` above it.

    It needs `after` ≥ 0. It is the series of the method of images. On a much wider bridge the path
    leaves at once, on a side whose odds are a free path's, times the ratio of the densities of
    going on to `after`.
    """
    rise, images = after - before, []
    for k in range(_IMAGES):
        near, far = k * width, (k + 1) * width
        images.append(exp(-2 * (near + before) * (near + after) / variance))
        images.append(-exp(-2 * far * (far + rise) / variance))
    odds = before / (width - before) * exp(width * (after - 0.5 * width) / variance)
    return select(variance > _WIDE * width * width, 1 / (1 + odds), before.graph.total(images))


def highest_rise(rise: Node, variance: Node, uniform: Node) -> Node:
    """The maximum, above the start, that is passed with the chance `uniform`."""
    return 0.5 * (rise + sqrt(rise * rise - 2 * variance * apply("log", uniform)))
