"""The maximum of a log-likelihood that may be noisy, and its curvature there.

Nelder and Mead's method finds the neighbourhood. Then quadratics are fitted through points about
the centre, which moves to their top. For an exact likelihood the points are close, and that is
Newton's method. For a noisy one they lie a standard error apart, where the noise counts little.
"""

import math
from collections.abc import Iterator
from itertools import combinations, permutations
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from .objective import IMPOSSIBLE, Objective

_FIRST_MOVE = 0.3  # of a coordinate, in the first simplex: a third of the guess
_SIMPLEX_WORK = 400, 40  # evaluations for each parameter: if exact, and if noisy
_RESTARTS = 6  # of the simplex, which may go flat before it arrives
_ARRIVED = 0.01, 1.0  # gain in the log-likelihood that is not worth another: likewise
_RADII = 0.005, 0.9  # of a quadratic's points, in standard errors: likewise
_SETTLED = 1e-3, 0.5  # standard errors, within which the top must lie: likewise
_ROUNDS = 40, 12  # of quadratics: likewise
_TRUST = 3  # standard errors that the centre may move in a round, and times the frame may grow
# The least curvature, in units of those along the coordinates, below which a direction is flat.
_FLAT = 1e-5
_ROUGH_TOL = 0.4  # of a noisy log-likelihood, until the top is near
_FINE_SHARE = 0.7  # of the tolerance after that: the top is then off by 0.7 tol standard errors
_WIDEST_SCALE = 1e3  # of a coordinate: a likelihood that is flat so far says nothing of it
_NEAR_END = 20  # of a coordinate: a value is then 2e-9 as far from an end as the guess was
_DECADES = 100  # that a search may have strayed towards an end: all that a coordinate allows
_FALLEN = 5  # of the log-likelihood: so far down, a scan has left any level stretch
_SAME_HEIGHT = 1e-6, 0.25  # of the log-likelihood, if exact and if noisy
_MISFIT = 1e-7, 0.25  # from a quadratic, beyond which its curvature is off by a per cent or more
_VAGUEST = 10  # standard error of a logarithm: no quadratic holds over such a range
_CORRELATED = 3  # times that unknown others widen an error, from which a ridge is looked for
_LEVEL_RIDGE = 1  # the fall over 3 standard errors, where a quadratic falls by 4.5
_FAR_FROM_QUADRATIC = "the likelihood is far from quadratic there, as on a ridge or a plateau"


class Summit(NamedTuple):
    point: np.ndarray
    covariance: np.ndarray  # of the coordinates. It leaves out any that are held or flat
    at_boundary: np.ndarray  # for each coordinate
    confounded: np.ndarray
    fault: str  # why the search did not end on a maximum, if it did not


class _Quadratic(NamedTuple):
    gradient: np.ndarray
    curvature: np.ndarray  # minus the Hessian
    misfit: float  # the root mean square of what it leaves


def maximum_of(objective: Objective) -> Summit:
    is_noisy, size = bool(objective.plan), len(objective.free)
    point, held = _by_simplex(objective, np.zeros(size)), np.zeros(size, bool)
    rough_tol = max(objective.wishes.tol, _ROUGH_TOL * is_noisy)
    objective.replan(point, rough_tol)
    frame, is_fine, fault = np.diag(_scales(objective, point)), not is_noisy, "it ran out of rounds"
    covariance, flat = np.full((size, size), math.nan), held.copy()
    for _ in range(_ROUNDS[is_noisy]):
        if not objective.affords(point, 2 * size * (size + 1)):
            fault = "the budget ran out"
            break
        if (ended := _at_ends(objective, point, held)) is not None:
            held, point = held | (ended != point), ended
            point = _by_simplex(objective, point, ~held)
            frame = np.diag(_scales(objective, point))[:, ~held]
        if held.all():
            return Summit(point, covariance, held, flat & ~held, "")
        found = _quadratic(objective, point, frame)
        if found is None:  # a point was impossible
            frame, fault = (
                frame / _TRUST,
                "it lies against parameters that the model does not allow",
            )
            continue
        covariance, flat, step, change = _read(found, frame, is_noisy)
        is_framed = abs(np.log(np.linalg.svd(change)[1])).max() < 1 / 2
        # Any slope that is left makes a level ridge seem bent. Rounding shows in the misfit.
        is_level = (
            is_noisy or np.linalg.norm(found.gradient) < _FLAT + _TRUST * found.misfit / _RADII[0]
        )
        is_near = is_framed and is_level and np.linalg.norm(step) < _SETTLED[is_noisy]
        point = _climbed(objective, point, frame @ step)
        frame, fault = frame @ change, "it did not settle"
        if is_near and is_fine:
            if is_noisy and not flat.any():
                flat = _along_a_ridge(objective, point, frame)
            is_logarithm = [bool(each.bounded_sides) for each in objective.free]
            is_vague = (covariance.diagonal()[is_logarithm] > _VAGUEST**2).any()
            is_misfit = found.misfit > _MISFIT[is_noisy] + objective.noise or is_vague
            fault = _FAR_FROM_QUADRATIC if is_misfit and not flat.any() else ""
            return Summit(point, covariance, held, flat, fault)
        is_close = bool(np.linalg.norm(step) < 2 * _SETTLED[is_noisy])
        if is_noisy and not (is_fine and is_close):
            is_fine = is_fine or is_close
            objective.replan(point, objective.wishes.tol * _FINE_SHARE if is_fine else rough_tol)
    return Summit(point, covariance, held, flat, fault)


def _by_simplex(
    objective: Objective, point: np.ndarray, moving: np.ndarray | None = None
) -> np.ndarray:
    """A point near the maximum along these coordinates, or all."""
    is_noisy, best = bool(objective.plan), objective(point)
    axes = np.eye(len(point))[:, slice(None) if moving is None else moving]
    size = axes.shape[1]
    for _ in range(_RESTARTS * bool(size)):
        if not objective.affords(point, _SIMPLEX_WORK[is_noisy] * size):
            break
        moves = np.maximum(_scales(objective, point) @ axes, _FIRST_MOVE)
        options = {
            "initial_simplex": np.vstack([np.zeros(size), np.diag(moves)]),
            "maxfev": _SIMPLEX_WORK[is_noisy] * size,
            "xatol": math.inf,
            "fatol": _ARRIVED[is_noisy] / 2,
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
        if gain < _ARRIVED[is_noisy] + 2 * objective.noise:
            break
    return point


def _scales(objective: Objective, point: np.ndarray) -> np.ndarray:
    """About each coordinate's standard error, were the others known."""
    centre, drop, scales = objective(point), 1 / 2 + 2 * objective.noise, []
    for axis in np.eye(len(point)):
        move = _FIRST_MOVE / _TRUST
        for _ in range(_ROUNDS[True]):
            change = (
                sum(abs(objective(point + side * move * axis) - centre) for side in (1, -1)) / 2
            )
            factor = float(np.clip(math.sqrt(drop / (change or 1e-300)), 1 / 10, 10))
            move = min(move * factor, _WIDEST_SCALE)
            if 1 / 2 < factor < 2 or move == _WIDEST_SCALE:
                break
        scales.append(move / math.sqrt(2 * drop))
    return np.array(scales)


def _at_ends(objective: Objective, point: np.ndarray, held: np.ndarray) -> np.ndarray | None:
    """The point with one more coordinate at an end of its range, if it is no lower there.

    One that changes nothing is flat, and has no end to speak of.
    """
    height, slack = objective(point), _SAME_HEIGHT[bool(objective.plan)]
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


def _quadratic(objective: Objective, centre: np.ndarray, frame: np.ndarray) -> _Quadratic | None:
    """The least-squares quadratic through points about the centre, in the frame's coordinates.

    The axes have points twice as far too, and a cubic term, or a skew would move the top.
    """
    size, radius = frame.shape[1], _RADII[bool(objective.plan)]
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
    return _Quadratic(weights[:size] / radius, -(half + half.T), misfit)


def _read(
    found: _Quadratic, frame: np.ndarray, is_noisy: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The covariance, which coordinates are confounded, the step to the top, and the next frame.

    A noisy frame follows the axes of the curvature. An exact one keeps to the coordinates: long
    steps along a bent ridge would leave it, and see a curvature that it lacks.
    """
    inverse = np.linalg.pinv(frame)
    alone = np.sqrt(abs((inverse.T @ found.curvature @ inverse).diagonal()))
    alone = np.maximum(alone, 1 / _WIDEST_SCALE)
    rates, axes = np.linalg.eigh(found.curvature)
    directions = alone[:, None] * (frame @ axes)
    is_flat = abs(rates) < _FLAT * np.linalg.norm(directions, axis=0) ** 2
    flat = _moved_by(directions[:, is_flat])
    kept = axes[:, ~is_flat]
    with np.errstate(divide="ignore"):
        covariance = frame @ (kept / rates[~is_flat]) @ kept.T @ frame.T
    floor = 1 / _TRUST**2 if is_noisy else 0
    step = kept @ (found.gradient @ kept / np.maximum(abs(rates[~is_flat]), floor))
    distance = (
        math.sqrt(abs(step @ found.gradient)) if not is_noisy else float(np.linalg.norm(step))
    )
    step = step * min(1, _TRUST / (distance or 1))
    if is_noisy:
        change = axes * np.where(is_flat, 1, rates.clip(floor, 1 / floor) ** -0.5)
    else:
        own = abs(found.curvature.diagonal())
        change = np.diag(np.where(own < _FLAT, 1, own.clip(1e-2, 1e2) ** -0.5))
    if (rates[~is_flat] < 0).any():  # it is no top, so the search must go on
        step = step + axes[:, 0] * math.copysign(1, found.gradient @ axes[:, 0])
        covariance = covariance * math.nan
    return covariance, flat, step, change


def _moved_by(directions: np.ndarray) -> np.ndarray:
    """Which coordinates have a real part in any of these columns."""
    least = np.linalg.norm(directions, axis=0) / (_TRUST * len(directions))
    return np.asarray((abs(directions) > least).any(1))


def _along_a_ridge(objective: Objective, point: np.ndarray, frame: np.ndarray) -> np.ndarray:
    """Which coordinates move along a level ridge, given a frame of unit standard errors.

    A straight line leaves a bent ridge, and sees a curvature that it lacks. So go far out along the
    least certain direction, and climb back across it.
    """
    alone = np.linalg.norm(np.linalg.pinv(frame), axis=0)
    directions, lengths, turn = np.linalg.svd(alone[:, None] * frame, full_matrices=False)
    along, *across = turn @ frame.T

    def crest(start: np.ndarray) -> float:
        for axis in across * _TRUST:
            below, here, above = (objective(start + x * axis) for x in (-2, 0, 2))
            start = start + axis * (above - below) / max(2 * here - above - below, 1)
        return objective(start)

    is_level = lengths[0] > _CORRELATED and all(
        crest(point + side * _TRUST * along) > objective(point) - _LEVEL_RIDGE for side in (1, -1)
    )
    return _moved_by(directions[:, : int(is_level)])


def _climbed(objective: Objective, point: np.ndarray, step: np.ndarray) -> np.ndarray:
    """The point after the step, or after the largest half of it that does not go down."""
    lowest = objective(point) - 3 * objective.noise - _SAME_HEIGHT[False]
    for share in 0.5 ** np.arange(_ROUNDS[True]):
        if objective(point + share * step) >= lowest:
            return np.asarray(point + share * step)
    return point
