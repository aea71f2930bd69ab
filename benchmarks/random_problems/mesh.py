"""Graded meshes in space and time, for the backward equation."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

_GRADING = 4  # cells for each e-fold of the distance from a knot
_MARGIN = 0.5  # a wide domain adds this share of the span at each end that was cut short


def graded(knots: Array, foci: Sequence[tuple[float, float]], cells: int) -> Array:
    """Nodes that hold the sorted `knots`: `cells` even ones, and more near each (focus, width)."""
    first, last = knots[0], knots[-1]
    trial = [np.linspace(first, last, cells), knots]
    for focus, width in foci:
        reach = np.arcsinh((last - first) / width)
        trial.append(focus + width * np.sinh(np.arange(-reach, reach, 0.25)))
    places = np.unique(np.concatenate(trial).clip(first, last))
    density = np.full(len(places) - 1, cells / (last - first))
    for focus, width in foci:
        near = _GRADING * np.diff(np.arcsinh((places - focus) / width)) / np.diff(places)
        density = np.maximum(density, near)
    count = np.concatenate([[0], np.cumsum(density * np.diff(places))])
    marks = np.interp(knots, places, count)
    inner = [
        np.interp(np.linspace(a, b, int(b - a) + 2)[1:-1], count, places)
        for a, b in zip(marks[:-1], marks[1:], strict=True)
    ]
    return np.unique(np.concatenate([knots, *inner]))


def margin(nodes: Array) -> Array:
    """The distances beyond an end of the nodes that a wide domain adds."""
    return _MARGIN * (nodes[-1] - nodes[0]) * np.linspace(0, 1, 41)[1:] ** 1.5


def halved(nodes: Array, times: int) -> Array:
    """Each cell cut into 2**times equal ones, so that errors expand in powers of the cell."""
    parts = np.arange(2**times) / 2**times
    return np.append((nodes[:-1, None] + np.diff(nodes)[:, None] * parts).ravel(), nodes[-1])


def time_steps(even: int, first: float) -> Array:
    """Shares of an interval: they grow from `first`, to resolve a fresh kink, up to 1 / even."""
    growth = 1 + 12 / even
    rising = first * growth ** np.arange(max(0, -np.log(first * even) / np.log(growth)))
    steps = np.concatenate([rising, np.full(even, 1 / even)])
    return steps / steps.sum()
