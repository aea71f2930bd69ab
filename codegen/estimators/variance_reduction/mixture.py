"""Shifts of the normals that, as a mixture, cover a population of paths from a rare event."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .linear_algebra import one_thread
from .rare_events import Joint
from .subset_simulation import Population

_BATCH, _ROUNDS = 8, 5  # starts in a round; a barrier needs a shift for each time of crossing
_NEWTON_STEPS = 3  # a margin is nearly linear in the normals, and a shift need not be exact
_NORMAL_NUDGE = 1e-2  # of a normal, for the margin's gradient
_GOOD = 20  # a relative variance at which further shifts cost more than they save
_TWINS = 0.5  # shifts closer than this are one
_LEAST_SHARE = 1e-3  # a rarer component would cost every path and move almost none


class Mixture(NamedTuple):
    shifts: np.ndarray  # (component, normal)
    shares: np.ndarray
    variance: float  # of one weighted sample of the event, over its chance squared


def cover(event: Joint, found: Population, noise: np.random.Generator) -> Mixture:
    """A mixture that covers the population, in rounds that start from the paths covered worst.

    The first also starts from mirror images and from afar, for ways that the population has lost.
    """
    paths = found.normals
    shifts, nearest = paths.mean(1)[None], np.array([False])
    best, logs = _shared(shifts, nearest, found)
    afar = noise.standard_normal((len(paths), _BATCH // 2))
    others = np.column_stack([afar, -afar, -paths[:, :: paths.shape[1] // 2]])
    for _ in range(_ROUNDS):
        worst = np.argsort(-logs)[: _BATCH * _BATCH : _BATCH]
        for point in _nearest_points(event, np.column_stack([paths[:, worst], others])):
            if (np.square(shifts[nearest] - point).sum(1) > _TWINS**2).all():
                shifts, nearest = np.vstack([shifts, point]), np.append(nearest, True)
        before, (best, logs), others = best, _shared(shifts, nearest, found), others[:, :0]
        if best.variance < _GOOD or best.variance > before.variance * 0.9:
            break
    kept = best.shares > _LEAST_SHARE
    return Mixture(best.shifts[kept], best.shares[kept] / best.shares[kept].sum(), best.variance)


def _nearest_points(event: Joint, starts: np.ndarray) -> Iterator[np.ndarray]:
    """The event's most likely points, by repeated tangent planes (Hasofer and Lind 1974)."""
    nudges = np.column_stack([np.zeros(len(starts)), _NORMAL_NUDGE * np.eye(len(starts))])
    points = starts
    for _ in range(_NEWTON_STEPS):
        nudged = (points[:, :, None] + nudges[:, None]).reshape(len(points), -1)
        before, points = points, np.zeros_like(points)
        axes: list[np.ndarray] = []
        for part in event.parts:
            margins = part(nudged)[0].reshape(before.shape[1], -1).T
            gradient = across = (margins[1:] - margins[0]) / _NORMAL_NUDGE
            for axis in axes:  # so as to stay on the planes before this one
                across = across - axis * (axis * across).sum(0)
            gap = (gradient * (before - points)).sum(0) - margins[0]
            points = points + across * gap / (gradient * across).sum(0)
            axes.append(across / np.linalg.norm(across, axis=0))
        sound = np.isfinite(points).all(0)
        if not sound.any():
            return
        points, before = points[:, sound], before[:, sound]
    # One that still moves inwards or outwards has not found the edge of the event.
    settled = abs(np.linalg.norm(points, axis=0) - np.linalg.norm(before, axis=0)) < _TWINS
    yield from points.T[settled]


def _shared(
    shifts: np.ndarray, nearest: np.ndarray, found: Population
) -> tuple[Mixture, np.ndarray]:
    """The mixture of these shifts, and the logarithm of each path's weight under it.

    Half goes by the population, and half by the density at the `nearest` points.
    """
    halves = (shifts * shifts).sum(1) / 2
    with one_thread():
        logs = shifts @ found.normals - halves[:, None]
    top = logs.max(0)
    densities, shares = np.exp(logs - top), np.full(len(shifts), 1 / len(shifts))
    for _ in range(10):  # expectation–maximisation
        parts = shares[:, None] * densities
        shares = (parts / parts.sum(0)).mean(1)
    if nearest.any():
        heights = np.where(nearest, np.exp(halves[nearest].min() - halves), 0)
        shares = (shares + heights / heights.sum()) / 2
    weights = -top - np.log((shares[:, None] * densities).sum(0))
    return Mixture(shifts, shares, float(np.exp(weights - math.log(found.chance)).mean())), weights
