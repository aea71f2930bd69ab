"""Quadratics through a log-likelihood about a point, and what they say of its top.

A *frame* has a column for each direction in which the point may move, about a standard error long.
"""

import math
from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np

from .objective import IMPOSSIBLE, Objective

TRUST = 3  # standard errors that the centre may move in a round, and times the frame may grow
WIDEST_SCALE = 1e3  # of a coordinate: a likelihood that is flat so far says nothing of it
FLAT = 1e-5  # curvature, in units of those along the coordinates, that rounding could make
_CORRELATED = 3  # times that unknown others widen an error, from which a ridge is looked for
_LEVEL_RIDGE = 1  # the fall over 3 standard errors, where a quadratic falls by 4.5


class Quadratic(NamedTuple):
    gradient: np.ndarray
    curvature: np.ndarray  # minus the Hessian
    misfit: float  # the root mean square of what it leaves


def quadratic_about(
    objective: Objective, centre: np.ndarray, frame: np.ndarray
) -> Quadratic | None:
    """The least-squares quadratic through points about the centre, in the frame's coordinates.

    The axes have points twice as far too, and a cubic term, or a skew would move the top.
    """
    size, radius = frame.shape[1], objective.grain.radius
    axes, pairs = np.eye(size), list(combinations(range(size), 2))
    slanted = [axes[i] + side * axes[j] for i, j in pairs for side in (1, -1)]
    points = np.array(
        [0 * axes[0], *(side * x for x in (*axes, *2 * axes, *slanted) for side in (1, -1))]
    )
    values = np.array([objective(centre + frame @ x * radius) for x in points])
    if values.min() <= IMPOSSIBLE:
        return None
    rows, columns = np.triu_indices(size)
    others = [
        np.ones(len(points)),
        points**3,
        *(points[:, i] * points[:, j] ** 2 for i, j in permutations(range(size), 2)),
    ]
    design = np.column_stack([points, points[:, rows] * points[:, columns], *others])
    weights = np.linalg.lstsq(design, values - values[0], rcond=None)[0]
    half = np.zeros((size, size))
    half[rows, columns] = weights[size:][: len(rows)] / radius**2
    misfit = math.sqrt(np.mean((design @ weights - (values - values[0])) ** 2))
    return Quadratic(weights[:size] / radius, -(half + half.T), misfit)


def read_top(
    found: Quadratic, frame: np.ndarray, is_noisy: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The covariance, which coordinates are confounded, the step to the top, and the next frame.

    A noisy frame follows the axes of the curvature. An exact one keeps to the coordinates: long
    steps along a bent ridge would leave it, and see a curvature that it lacks.
    """
    inverse = np.linalg.pinv(frame)
    alone = np.sqrt(abs((inverse.T @ found.curvature @ inverse).diagonal()))
    alone = np.maximum(alone, 1 / WIDEST_SCALE)
    rates, axes = np.linalg.eigh(found.curvature)
    directions = alone[:, None] * (frame @ axes)
    # A noisy search may settle on a slope, so it must not take an inflection for a level ridge.
    departures = np.maximum(abs(rates), is_noisy * abs(found.gradient @ axes))
    is_flat = departures < FLAT * np.linalg.norm(directions, axis=0) ** 2
    flat = _moved_by(directions[:, is_flat])
    kept = axes[:, ~is_flat]
    with np.errstate(divide="ignore"):
        covariance = frame @ (kept / rates[~is_flat]) @ kept.T @ frame.T
    floor = 1 / TRUST**2 if is_noisy else 0
    step = kept @ (found.gradient @ kept / np.maximum(abs(rates[~is_flat]), floor))
    distance = (
        math.sqrt(abs(step @ found.gradient)) if not is_noisy else float(np.linalg.norm(step))
    )
    step = step * min(1, TRUST / (distance or 1))
    if is_noisy:
        change = axes * np.where(is_flat, 1, rates.clip(floor, 1 / floor) ** -0.5)
    else:
        own = abs(found.curvature.diagonal())
        change = np.diag(np.where(own < FLAT, 1, own.clip(1e-2, 1e2) ** -0.5))
    if (rates[~is_flat] < 0).any():  # it is no top, so the search must go on
        step = step + axes[:, 0] * math.copysign(1, found.gradient @ axes[:, 0])
        covariance = covariance * math.nan
    return covariance, flat, step, change


def _moved_by(directions: np.ndarray) -> np.ndarray:
    """Which coordinates have a real part in any of these columns."""
    least = np.linalg.norm(directions, axis=0) / (TRUST * len(directions))
    return np.asarray((abs(directions) > least).any(1))


def along_a_ridge(objective: Objective, point: np.ndarray, frame: np.ndarray) -> np.ndarray:
    """Which coordinates move along a level ridge, given a frame of unit standard errors.

    A straight line leaves a bent ridge, and sees a curvature that it lacks. So go far out along the
    least certain direction, and climb back across it.
    """
    alone = np.linalg.norm(np.linalg.pinv(frame), axis=0)
    directions, lengths, turn = np.linalg.svd(alone[:, None] * frame, full_matrices=False)
    along, *across = turn @ frame.T

    def crest(start: np.ndarray) -> float:
        for axis in across * TRUST:
            below, here, above = (objective(start + x * axis) for x in (-2, 0, 2))
            start = start + axis * (above - below) / max(2 * here - above - below, 1)
        return objective(start)

    is_level = lengths[0] > _CORRELATED and all(
        crest(point + side * TRUST * along) > objective(point) - _LEVEL_RIDGE for side in (1, -1)
    )
    return _moved_by(directions[:, : int(is_level)])
