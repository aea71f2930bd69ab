"""The maximum of a log-likelihood that may be noisy, and its curvature there.

Nelder and Mead's method finds the neighbourhood. Then quadratics are fitted through points about
the centre, which moves to their top. For an exact likelihood the points are close, and that is
Newton's method. For a noisy one they lie a standard error apart, where the noise counts little.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from .objective import EXACT, Objective
from .quadratics import (
    FLAT,
    TRUST,
    WIDEST_SCALE,
    Quadratic,
    along_a_ridge,
    quadratic_about,
    read_top,
)

_FIRST_MOVE = 0.3  # of a coordinate, in the first simplex: a third of the guess
_RESTARTS = 6  # of the simplex, which may go flat before it arrives
_TRIES = 12  # of a move, to find its size: each changes it by a factor of 2 to 10
_ROUGH_TOL = 0.4  # of a noisy log-likelihood, until the top is near
_FINE_SHARE = 0.7  # of the tolerance after that: the top is then off by 0.7 tol standard errors
_NEAR_END = 20  # of a coordinate: a value is then 2e-9 as far from an end as the guess was
_DECADES = 100  # that a search may have strayed towards an end: all that a coordinate allows
_FALLEN = 5  # of the log-likelihood: so far down, a scan has left any level stretch
_VAGUEST = 10  # standard error of a logarithm: no quadratic holds over such a range
_FAR_FROM_QUADRATIC = "the likelihood is far from quadratic there, as on a ridge or a plateau"


class Summit(NamedTuple):
    point: np.ndarray
    covariance: np.ndarray  # of the coordinates. It leaves out any that are held or flat
    at_boundary: np.ndarray  # for each coordinate
    confounded: np.ndarray
    fault: str  # why the search did not end on a maximum, if it did not


def maximum_of(objective: Objective) -> Summit:
    is_noisy, size = bool(objective.plan), len(objective.free)
    point, held = _by_simplex(objective, np.zeros(size)), np.zeros(size, bool)
    rough_tol = max(objective.wishes.tol, _ROUGH_TOL * is_noisy)
    objective.replan(point, rough_tol)
    frame, is_fine, fault = np.diag(_scales(objective, point)), not is_noisy, "it ran out of rounds"
    covariance, flat = np.full((size, size), math.nan), held.copy()
    for _ in range(objective.grain.rounds):
        if not objective.affords(point, 2 * size * (size + 1)):
            fault = "the budget ran out"
            break
        if (ended := _at_ends(objective, point, held)) is not None:
            held, point = held | (ended != point), ended
            point = _by_simplex(objective, point, ~held)
            frame = np.diag(_scales(objective, point))[:, ~held]
        if held.all():
            return Summit(point, covariance, held, flat & ~held, "")
        found = quadratic_about(objective, point, frame)
        if found is None:  # a point was impossible
            frame, fault = frame / TRUST, "it lies against values that the model does not allow"
            continue
        covariance, flat, step, change = read_top(found, frame, is_noisy)
        point = _climbed(objective, point, frame @ step)
        frame, fault = frame @ change, "it did not settle"
        if is_fine and _has_settled(objective, found, step, change):
            if is_noisy and not flat.any():
                flat = along_a_ridge(objective, point, frame)
            is_sound = flat.any() or _is_quadratic(objective, found, covariance)
            return Summit(point, covariance, held, flat, "" if is_sound else _FAR_FROM_QUADRATIC)
        is_close = bool(np.linalg.norm(step) < 2 * objective.grain.settled)
        if is_noisy and not (is_fine and is_close):
            is_fine = is_fine or is_close
            objective.replan(point, objective.wishes.tol * _FINE_SHARE if is_fine else rough_tol)
    return Summit(point, covariance, held, flat, fault)


def _has_settled(
    objective: Objective, found: Quadratic, step: np.ndarray, change: np.ndarray
) -> bool:
    """Whether the top is near, and the frame was of about the right size.

    Any slope that is left makes a level ridge seem bent. So an exact one must be down to rounding,
    which shows in the misfit.
    """
    is_framed = abs(np.log(np.linalg.svd(change)[1])).max() < 1 / 2
    steepest = math.inf if objective.plan else FLAT + TRUST * found.misfit / EXACT.radius
    is_near = np.linalg.norm(step) < objective.grain.settled
    return bool(is_framed and is_near and np.linalg.norm(found.gradient) < steepest)


def _is_quadratic(objective: Objective, found: Quadratic, covariance: np.ndarray) -> bool:
    """Whether the quadratic describes the likelihood well enough to give standard errors."""
    is_logarithm = [bool(each.bounded_sides) for each in objective.free]
    is_vague = (covariance.diagonal()[is_logarithm] > _VAGUEST**2).any()
    return not is_vague and found.misfit <= objective.grain.misfit + objective.noise


def _by_simplex(
    objective: Objective, point: np.ndarray, moving: np.ndarray | None = None
) -> np.ndarray:
    """A point near the maximum along these coordinates, or all."""
    best = objective(point)
    axes = np.eye(len(point))[:, slice(None) if moving is None else moving]
    size = axes.shape[1]
    for _ in range(_RESTARTS * bool(size)):
        if not objective.affords(point, objective.grain.simplex_work * size):
            break
        moves = np.maximum(_scales(objective, point) @ axes, _FIRST_MOVE)
        options = {
            "initial_simplex": np.vstack([np.zeros(size), np.diag(moves)]),
            "maxfev": objective.grain.simplex_work * size,
            "xatol": math.inf,
            "fatol": objective.grain.arrived / 2,
            "adaptive": size > 2,
        }
        found = minimize(
            lambda z, c=point: -objective(c + axes @ z),
            np.zeros(size),
            method="Nelder-Mead",
            options=options,
        )
        # Near an end the likelihood is level in the coordinate, even if it rises further in.
        tried = [(-found.fun, top := point + axes @ found.x)]
        for k in np.flatnonzero(axes.any(1)).tolist():
            for side in objective.free[k].bounded_sides:
                tried += _inwards(objective, top, k, side)
        height, point = max(tried, key=lambda each: each[0])
        gain, best = height - best, height
        if gain < objective.grain.arrived + 2 * objective.noise:
            break
    return point


def _scales(objective: Objective, point: np.ndarray) -> np.ndarray:
    """About each coordinate's standard error, were the others known."""
    centre, drop, scales = objective(point), 1 / 2 + 2 * objective.noise, []
    for axis in np.eye(len(point)):
        move = _FIRST_MOVE / TRUST
        for _ in range(_TRIES):
            change = (
                sum(abs(objective(point + side * move * axis) - centre) for side in (1, -1)) / 2
            )
            factor = float(np.clip(math.sqrt(drop / (change or 1e-300)), 1 / 10, 10))
            move = min(move * factor, WIDEST_SCALE)
            if 1 / 2 < factor < 2 or move == WIDEST_SCALE:
                break
        scales.append(move / math.sqrt(2 * drop))
    return np.array(scales)


def _at_ends(objective: Objective, point: np.ndarray, held: np.ndarray) -> np.ndarray | None:
    """The point with one more coordinate at an end of its range, if it is no lower there.

    One that changes nothing is flat, and has no end to speak of.
    """
    height, slack = objective(point), objective.grain.same_height
    for k in np.flatnonzero(~held).tolist():
        for side in objective.free[k].bounded_sides:
            end = point.copy()
            end[k] = side * max(_NEAR_END, side * point[k] + 1)
            if objective(end) >= height - slack and any(
                lower < height - slack for lower, _ in _inwards(objective, point, k, side)
            ):
                return end
    return None


def _inwards(
    objective: Objective, point: np.ndarray, k: int, side: int
) -> Iterator[tuple[float, np.ndarray]]:
    """The heights and the points, a decade apart, away from one end of a range until they fall."""
    lowest = objective(point) - _FALLEN
    for _ in range(_DECADES):
        point = point - side * math.log(10) * np.eye(len(point))[k]
        yield (height := objective(point)), point
        if height < lowest:
            return


def _climbed(objective: Objective, point: np.ndarray, step: np.ndarray) -> np.ndarray:
    """The point after the step, or after the largest half of it that does not go down."""
    lowest = objective(point) - 3 * objective.noise - EXACT.same_height
    for share in 0.5 ** np.arange(_TRIES):
        if objective(point + share * step) >= lowest:
            return np.asarray(point + share * step)
    return point
