"""Regions that a step enters and leaves again, so that neither of its ends breaks the condition.

All grids whose nodes miss such a region agree that no path stops. So the way between a pilot's
nodes is searched, by bisection with interval arithmetic, which no region is too small for.
"""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import sympy as sp

from ...evaluation.formulas import Formulas
from ...model.functionals import Functional
from ...model.sde import SDE, flowing
from ...payoffs.barriers import monitored_barriers
from ...structure.degrees import degree_in_state
from ...structure.ends import noise_rows
from ...symbolic.ranges import Range, Ranges
from ...symbolic.singularities import under_ridge
from ...symbolic.trees import symbols_in
from ..pilot.paths import LATER, Pilot
from .scales import HALVINGS_TO_ROUNDING, Feature

_MOST_PARTS = 2**15  # that are searched at once, the earliest first
_FEW_MISSED = 0.05  # of the paths that stop: the differences between grids see so few
_TRACE = 1e-3  # of one path: a bridge that lets less through has seen the region
_KEPT = 0.5  # chance of surviving a step, above which its bridge has not seen the region
_NOISE = 5  # deviations of a step, beyond which a move is not the work of its noise
_DEPTH = 1e-9  # of the gaps at a step's ends: a path that is less far inside only touches

_Curves = Mapping[sp.Basic, np.ndarray]  # Bézier's four control points, as (point, curve)


def skipped_regions(pilot: Pilot) -> Iterator[Feature]:
    """The regions that pilot paths skip. Under noise, other paths come to them later too."""
    compiled, times, steps = pilot.compiled, pilot.times[pilot.nodes], pilot.steps
    sde = compiled.sde
    moving = frozenset({*sde.state, *compiled.functionals})
    for node in compiled.barriers:
        for barrier in monitored_barriers(node.argument, moving, sde.time):
            if not _may_be_skipped(sde, barrier.height):
                continue
            gap = barrier.level - barrier.height
            missed = _missed(pilot, gap, pilot.survival(node), len(symbols_in(gap) & moving) == 1)
            is_spread = np.ptp(np.nan_to_num(pilot.at(slice(1, None))(gap)), axis=-1).any()
            for row in np.flatnonzero(missed > _TRACE):
                step = steps[pilot.nodes[row] : pilot.nodes[row + 1]].max()
                later = min(LATER * times[row + 1], times[-1]) if is_spread else times[row + 1]
                yield Feature(times[row], later, step / 2)  # at most; the next pilot tells more


def _missed(pilot: Pilot, gap: sp.Expr, alive: np.ndarray, is_on_a_line: bool) -> np.ndarray:
    """For each interval, the paths that live on although they first pass through the region in it.

    In a plane a bridge may go round what the straight way goes through, so a few do not count.
    """
    skips = _skips(pilot, gap, alive[1:] > (_TRACE if is_on_a_line else _KEPT * alive[:-1]))
    missed = (alive[1:] * (skips & (skips.cumsum(0) == 1))).sum(1)
    are_many = missed.sum() > _FEW_MISSED * (alive[0] - alive[-1]).sum()
    return np.asarray(missed * (is_on_a_line or are_many))


def _may_be_skipped(sde: SDE, height: sp.Expr) -> bool:
    """Whether a step can cross the barrier and return. Not if it is flat, or |u| of a flat u."""
    inner = under_ridge(height)
    is_flat = degree_in_state(height if inner is None else inner, sde) <= 1
    has_noise = any(row and height.has(x) for x, row in noise_rows(sde).items())
    is_carried = height.has(Functional, *flowing(sde))
    return is_carried and not (is_flat and has_noise and not height.has(Functional))


def _skips(pilot: Pilot, gap: sp.Expr, kept: np.ndarray) -> np.ndarray:
    """Of the `kept` (interval, path) pairs, those on which the gap turns negative."""
    curves, is_known = _curves(pilot, gap)
    which = np.flatnonzero(kept & is_known)
    curves = {x: points.reshape(4, -1)[:, which] for x, points in curves.items()}
    at = partial(Formulas, pilot.scenario.params)
    first, last = (at({x: p[k] for x, p in curves.items()})(gap) for k in (0, -1))
    found, depth = np.zeros(kept.size, bool), np.zeros(kept.size)
    depth[which] = -_DEPTH * np.fmin(abs(first), abs(last))
    for _ in range(HALVINGS_TO_ROUNDING):
        box = {x: Range(points.min(0), points.max(0)) for x, points in curves.items()}
        may_fail = Ranges(box, at, np.where)(gap).low < depth[which]
        if not (open_ones := np.flatnonzero(may_fail & ~found[which])[:_MOST_PARTS]).size:
            break
        which = which[open_ones].repeat(2)
        curves = {x: _halves(points[:, open_ones]) for x, points in curves.items()}
        middles = at({x: points[0] for x, points in curves.items()})(gap)
        found[which[middles < depth[which]]] = True
    return found.reshape(kept.shape)


def _halves(points: np.ndarray) -> np.ndarray:
    """Each curve's two halves, side by side, by de Casteljau's rule."""
    first, second = list[np.ndarray](), list[np.ndarray]()
    while len(points):
        first, second = [*first, points[0]], [points[-1], *second]
        points = (points[:-1] + points[1:]) / 2
    return np.stack([first, second], -1).reshape(4, -1)


def _curves(pilot: Pilot, gap: sp.Expr) -> tuple[_Curves, np.ndarray]:
    """The way of each symbol between the nodes, as (point, interval, path); and where it is known.

    It is a cubic with the drift's slopes, or straight under noise. It is not known across a jump,
    nor across several steps unless the gap has just one way to go.
    """
    sde, along, shape = pilot.sde, pilot.at(slice(None)), pilot.running.shape
    h, zeros = np.diff(pilot.times[pilot.nodes])[:, None], np.zeros(shape)
    read = [x for x in along.known if gap.has(x)]
    changed = {x for event in sde.events for x, _ in event.changes}
    curves, is_step = {}, np.diff(pilot.nodes)[:, None] == 1
    is_known = is_step | (len(read) == 1)
    for x in read:
        values, speeds = zeros + along(x), zeros + along(_speed(sde, x))
        first, last, loads = values[:-1], values[1:], noise_rows(sde).get(x, {}).values()
        leaves, arrives = (
            np.where(is_step & (not loads), h * v, np.nan) for v in (speeds[:-1], speeds[1:])
        )
        leaves, arrives = (np.where(np.isfinite(d), d, last - first) for d in (leaves, arrives))
        curves[x] = np.array([first, first + leaves / 3, last - arrives / 3, last])
        if x in changed:
            noise = np.sqrt(h * sum((along(load) ** 2 for load in loads), zeros)[:-1])
            drift = h * (speeds[:-1] + speeds[1:]) / 2
            is_known = is_known & (abs(last - first - drift) <= abs(drift) / 2 + _NOISE * noise)
    return curves, is_known


def _speed(sde: SDE, x: sp.Basic) -> sp.Expr:
    """The speed of a coordinate, of time, or of an integral."""
    if isinstance(x, Functional):
        return x.argument
    return sp.S.One if x == sde.time else sde.drift[sde.state.index(x)]
