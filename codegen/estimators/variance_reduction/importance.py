"""Importance sampling: the paths are aimed at the rare branches of the payoffs or model.

A share of them stays as it was, so that no weight is large and common branches keep their paths.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from sympy.core.relational import Relational

from ..checks.branches import rare_sides
from ..pilot.paths import generator, pilot_level, usual_ends
from ..planning.run import Sampler
from ..problem.switches import Switch, switches_in
from ..sampling.design import Tilt
from ..sampling.statistics import Tally
from .mixture import Mixture, cover
from .rare_events import RareEvent, as_increments, dimension, events_of, joint
from .subset_simulation import PATHS_PER_LEVEL, populate

_MOST_EVENTS, _MOST_NORMALS = 12, 512  # the search grows with the square of the normals
_RAREST = 1e-40
_NEGLIGIBLE = 0.003  # of the tolerance: a rough chance may be ten times too small
_WORST = 1e3  # a relative variance beyond which the population is too small to show it
_PATHS_PER_VARIANCE = 50  # with so many, a branch is as good as sampled
_SELDOM = 0.05  # of a population, whose paths are copies of about 100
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
    if sampler.model.has_random_jumps:  # the normals alone do not decide whether a branch is taken
        return False
    devices.aimed, most = {}, sampler.cost + _BUDGET_SHARE * (budget - sampler.cost)
    usual = np.nan_to_num(usual_ends(sampler).payoffs)
    low, centres, high = np.quantile(usual, [0.02, 0.5, 0.98], axis=1, method="nearest")
    spread = float(usual.clip(low[:, None], high[:, None]).std(1).max())  # of the common branches
    is_flat = not plain.variance()[: sampler.payoffs].all()
    negligible = 0 if is_flat else _NEGLIGIBLE * tol  # a flat payoff needs its event anyway
    search = _Search(sampler, centres, negligible, most, generator(sampler, _STREAM, _STREAM))
    sought = 0
    for side, stake in rare_sides(sampler).items():
        events = events_of(sampler, *side)
        if (sought := sought + len(events)) > _MOST_EVENTS:
            break
        with np.errstate(all="ignore"):
            settled = [search.settles((event,), side, stake) for event in events]
        if all(settled):
            devices.aimed[side] = 0
    targets = search.targets
    if not targets:
        return bool(devices.aimed)
    devices.tilt, shares = _tilt(sampler, targets, centres, spread)
    for target, share in zip(targets, shares, strict=True):
        if target.side in devices.aimed:
            needed = _PATHS_PER_VARIANCE * target.mixture.variance / share
            devices.aimed[target.side] = max(devices.aimed[target.side], needed)
    devices.smoothed, devices.known, devices.rotation, devices.controls = False, None, None, {}
    return True


@dataclass
class _Search:
    sampler: Sampler
    centres: np.ndarray  # the usual value of each payoff
    negligible: float
    most: float  # the sampler's cost at which the search ends
    noise: np.random.Generator
    targets: list[_Target] = field(default_factory=list)
    joints: int = 0  # joint events sought so far

    def settles(
        self, parts: tuple[RareEvent, ...], side: tuple[Switch, bool], stake: float
    ) -> bool:
        """Whether paths with all these events are now aimed at, or are known not to matter."""
        sampler, floor = self.sampler, max(_RAREST, self.negligible / stake if stake else 0)
        level = PATHS_PER_LEVEL * (sampler.mesh.cells << pilot_level(sampler))
        event = joint(parts, self.noise)
        self.joints += len(parts) > 1
        found = populate(
            event,
            dimension(sampler),
            self.noise,
            lambda chance: chance > floor and sampler.cost + level < self.most,
        )
        if not found.reached:  # then the check of branches judges a single event
            return len(parts) > 1 and found.chance <= floor
        changes = abs(found.payoffs - self.centres[:, None])
        partners = self._partners(parts, found.normals, changes)
        settled = [
            self.joints < _MOST_EVENTS and self.settles((*parts, partner), side, stake)
            for partner in partners
        ]
        size = found.chance * float(changes.mean(1).max())
        is_left_to_partners = partners and not _is_shared(changes.sum(0))
        if is_left_to_partners or not size > self.negligible:
            return all(settled) and not math.isnan(size)
        mixture = cover(event, found, self.noise)
        if is_covered := mixture.variance < min(_WORST, 0.25 / found.chance):
            self.targets.append(_Target(side, mixture, size))
        return is_covered and all(settled)

    def _partners(
        self, parts: tuple[RareEvent, ...], normals: np.ndarray, changes: np.ndarray
    ) -> list[RareEvent]:
        """An event may pay only together with another branch, as a knock-in does with a call.

        The sign is that few of its paths change the payoff, and few take that branch.
        """
        sampler, own, others = self.sampler, {part.switch for part in parts}, []
        for payoff, change in zip(sampler.traced, changes, strict=True):
            if own <= set(switches := switches_in((payoff,))) and not _is_shared(change):
                others += [s for s in switches if not any(_are_nested(s, o) for o in own)]
        sides = itertools.product(dict.fromkeys(others), (True, False))
        events = [event for side in sides for event in events_of(sampler, *side)]
        return [event for event in events if (event(normals)[0] > 0).mean() < _SELDOM]


def _is_shared(change: np.ndarray) -> bool:
    """Whether many paths carry its mean."""
    return bool(change.mean() ** 2 > _SELDOM * np.square(change).mean())


def _are_nested(one: Switch, other: Switch) -> bool:
    """Levels of one quantity, like the strikes of a spread, have no joint event of their own."""
    tests = one.condition, other.condition
    if one.within != other.within or not all(isinstance(test, Relational) for test in tests):
        return one == other
    first, second = (test.lhs - test.rhs for test in tests)
    return bool((first - second).is_number or (first + second).is_number)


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
