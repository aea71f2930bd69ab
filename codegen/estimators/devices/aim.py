"""Importance sampling: the paths are aimed at the rare branches of the payoffs.

A share of them stays as it was, so that no weight is large and common branches keep their paths.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..checks.branches import rare_sides
from ..design import Tilt
from ..pilot import generator, pilot_level, usual_ends
from ..sampler import Sampler
from ..switches import Switch
from ..tally import Tally
from .events import Event, as_increments, dimension, events_of
from .mixture import Mixture, cover
from .splitting import PATHS_PER_LEVEL, populate

_MOST_EVENTS, _MOST_NORMALS = 12, 512  # the search grows with the square of the normals
_RAREST = 1e-40
_NEGLIGIBLE = 0.003  # of the tolerance: a rough chance may be ten times too small
_WORST = 1e3  # a relative variance beyond which the population is too small to show it
_PATHS_PER_VARIANCE = 50  # with so many, a branch is as good as sampled
_PLAIN_SHARES = (0.1, 0.8)
_BUDGET_SHARE = 0.25
_STREAM = 3


class _Target(NamedTuple):
    side: tuple[Switch, bool]
    mixture: Mixture
    size: float  # what it adds to a payoff, about


def aim(sampler: Sampler, plain: Tally, tol: float, budget: float) -> bool:
    """Whether anything was learnt: a tilt, or that a rare branch does not matter. It tries once."""
    devices = sampler.devices
    if devices.aimed is not None or dimension(sampler) > _MOST_NORMALS or sampler.problem.function:
        return False
    devices.aimed, most = {}, sampler.cost + _BUDGET_SHARE * (budget - sampler.cost)
    usual = np.nan_to_num(usual_ends(sampler).payoffs)
    low, centres, high = np.quantile(usual, [0.02, 0.5, 0.98], axis=1, method="nearest")
    spread = float(usual.clip(low[:, None], high[:, None]).std(1).max())  # of the common branches
    is_flat = not plain.variance()[: sampler.payoffs].all()
    negligible = 0 if is_flat else _NEGLIGIBLE * tol  # a flat payoff needs its event anyway
    noise, targets, sought = generator(sampler, _STREAM, _STREAM), [], 0
    for side, stake in rare_sides(sampler).items():
        events = events_of(sampler, *side)
        if (sought := sought + len(events)) > _MOST_EVENTS:
            break
        with np.errstate(all="ignore"):
            found = [
                _sought(event, side, stake, centres, negligible, most, noise) for event in events
            ]
        targets += [target for target in found if isinstance(target, _Target)]
        if all(found):
            devices.aimed[side] = 0
    if not targets:
        return bool(devices.aimed)
    devices.tilt, shares = _tilt(sampler, targets, centres, spread)
    for target, share in zip(targets, shares, strict=True):
        if target.side in devices.aimed:
            needed = _PATHS_PER_VARIANCE * target.mixture.variance / share
            devices.aimed[target.side] = max(devices.aimed[target.side], needed)
    devices.smoothed, devices.known, devices.rotation, devices.controls = False, None, None, {}
    return True


def _sought(
    event: Event,
    side: tuple[Switch, bool],
    stake: float,
    centres: np.ndarray,
    negligible: float,
    most: float,
    noise: np.random.Generator,
) -> _Target | bool:
    """A target; or True if the event cannot matter, and False if it could not be covered."""
    sampler, floor = event.sampler, max(_RAREST, negligible / stake if stake else 0)
    level = PATHS_PER_LEVEL * (sampler.mesh.cells << pilot_level(sampler))
    found = populate(
        event, dimension(sampler), noise, lambda p: p > floor and sampler.cost + level < most
    )
    if not found.reached:
        return False  # the check of branches judges it as before
    size = found.chance * float(abs(found.payoffs - centres[:, None]).mean(1).max())
    if not size > negligible:
        return bool(size <= negligible)
    mixture = cover(event, found, noise)
    return mixture.variance < min(_WORST, 0.25 / found.chance) and _Target(side, mixture, size)


def _tilt(
    sampler: Sampler, targets: Sequence[_Target], centres: np.ndarray, common: float
) -> tuple[Tilt, np.ndarray]:
    """And each target's share. Shares go by the deviation that each part of the payoff brings."""
    deviations = np.array([t.size * math.sqrt(t.mixture.variance) for t in targets])
    plain = float(np.clip(common / (common + deviations.sum()), *_PLAIN_SHARES))
    shares = (1 - plain) * (deviations / deviations.sum() + 1 / len(targets)) / 2
    parts = np.concatenate(
        [[plain], *(s * t.mixture.shares for s, t in zip(shares, targets, strict=True))]
    )
    shifts = np.vstack([np.zeros(dimension(sampler)), *(t.mixture.shifts for t in targets)])
    # Rounding makes the result the same whatever BLAS the machine has.
    parts, shifts = np.ceil(parts * 2**12), np.round(shifts * 2**10) / 2**10
    moves = as_increments(sampler, shifts.T)[0].transpose(2, 0, 1)
    drifts = np.cumsum(np.pad(moves, [(0, 0), (1, 0), (0, 0)]), axis=1)
    times = sampler.mesh.times(2 ** pilot_level(sampler))
    return Tilt(times, drifts, parts / parts.sum(), centres), shares
