"""The check that no branch of the payoff that could matter went untaken.

Pilot paths tell how often each branch is taken, how near the others come, and what it would pay.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from ...model.functionals import ExitTime, Fixing, Functional, Survival
from ..drift import is_affine
from ..outcome import Outcome
from ..pilot import Pilot, pilots
from ..sampler import Sampler
from ..switches import Switch, margin, switches_in
from .objection import Objection, may_search, more_samples

_FIRST_PATHS, _GROWTH, _MOST_PATHS = 128, 16, 2**19
_RARE, _RARITY_PATHS = 0.01, 1024  # the chance below which paths may be aimed at a branch
_MANY = 2**16  # samples, beyond which aiming at a branch is cheaper than waiting for it
_REACHED_PATHS = 2**11  # a branch that a few of these take shows in the differences between grids
TAKEN = 4  # pilot paths from which a branch's chance is roughly known
_ENOUGH = 10  # paths of the estimate on a branch; from there on, `spread` and `tails` see it
_MISSED = 6  # n paths miss a branch of chance 3/n once in 20 times, and half of tol may be lost
_NEAREST = 16  # pilot paths that show what a branch pays and how fast the approach to it thins
_SHAPE = 0.25  # of the Pareto tail assumed for that approach: heavier than most prices have
_OVERSHOOT = _SHAPE / (1 - _SHAPE)  # how far that tail passes a kink, over the distance to it
_NEGLIGIBLE = 0.1  # of the tolerance


class _Side(NamedTuple):
    """One branch of a switch, on some pilot paths."""

    margins: np.ndarray  # (path,): positive if it took the branch
    stakes: np.ndarray  # (payoff, path): what the switch changes


class _Risk(NamedTuple):
    samples: float  # that the estimate needs
    stakes: np.ndarray  # for each payoff


def branches(sampler: Sampler, outcome: Outcome, tol: float, budget: float) -> Objection | None:
    tally, paths = outcome.tallies[0], _FIRST_PATHS
    aimed, tilt = sampler.devices.aimed or {}, tally.design.tilt
    doubted = [key for key in _every_side(sampler) if aimed.get(key, math.inf) > tally.samples]
    plain = tally.samples * (tilt.shares[0] if tilt else 1)
    leaps = sampler.model.has_random_jumps
    while doubted and sampler.random_payoffs.any():
        sides = _explored(sampler, doubted, paths)
        risks = {
            (switch, on): _risk(side, tol, leaps and not switch.must_endure(on))
            for (switch, on), side in zip(doubted, sides, strict=True)
        }
        doubted = [key for key, risk in risks.items() if risk.samples > plain]
        paths *= _GROWTH
        if doubted and paths > min(plain, _MOST_PATHS):
            (switch, on), risk = doubted[0], risks[doubted[0]]
            doubt = (
                f"Too few of the {tally.samples:,} paths, or none, had {switch.condition} "
                f"{'true' if on else 'false'}. That changes the payoff by about "
                f"{risk.stakes.max():.2g}, so the error is unknown. Raise the budget or tol."
            )
            objection = more_samples(doubt, sampler, tally, 4)
            needed = min(risk.samples, aimed.get((switch, on), math.inf))
            objection = replace(objection, rare=needed > _MANY)
            hopeless = sampler.cost_to(tally, needed / tally.design.replicates) > budget
            remedy = None if hopeless and not may_search(sampler, tally) else objection.remedy
            return replace(objection, remedy=remedy, outputs=np.flatnonzero(risk.stakes > tol))
    return None


def _every_side(sampler: Sampler) -> list[tuple[Switch, bool]]:
    return [(switch, on) for switch in switches_in(sampler.traced) for on in (True, False)]


def rare_sides(sampler: Sampler) -> dict[tuple[Switch, bool], float]:
    """The branches that few paths take, with what each may change: 0 if the pilot cannot tell."""
    keys = _every_side(sampler)
    sides = zip(keys, _explored(sampler, keys, _RARITY_PATHS), strict=True)
    found = {
        key: side.stakes.max(initial=0) for key, side in sides if (side.margins > 0).mean() < _RARE
    }
    return {key: float(found[key]) for key in sorted(found, key=lambda key: -found[key])}


def unreached_stake(sampler: Sampler, tol: float) -> float:
    """The most that is paid on a branch which may be beyond the reach of the mesh's steps.

    A long step has a floor beside a pole or a root, and a ceiling under a strong drift. A branch
    past those looks rare on every coarse grid. A normal or lognormal variable has neither.
    """
    if is_affine(sde := sampler.problem.sde) or not sampler.random_payoffs.any():
        return 0.0
    values = (*sde.state, *sampler.functionals)
    normal = [values[which] for which, _ in sampler.module.READINGS.gaussian]
    untaken = {key: 0.0 for key in _every_side(sampler) if not key[0].condition.has(*normal)}
    for paths in (_FIRST_PATHS, _REACHED_PATHS):
        sides = zip(untaken, _explored(sampler, list(untaken), paths), strict=True)
        untaken = {
            key: stake
            for key, side in sides
            if (stake := side.stakes.max(initial=0)) > tol and (side.margins > 0).sum() < TAKEN
        }
    return float(max(untaken.values(), default=0))


def _explored(
    sampler: Sampler, doubted: Sequence[tuple[Switch, bool]], paths: int
) -> Iterator[_Side]:
    """Each side, with margins for all paths on which its switch matters, and the nearest stakes."""
    if not doubted:
        return
    along = any(switch.inside is not None for switch, _ in doubted)
    margins: list[list[np.ndarray]] = [[] for _ in doubted]
    nearest = [_Side(np.empty(0), np.empty((sampler.payoffs, 0)))] * len(doubted)
    for pilot in pilots(sampler, paths, along):
        with np.errstate(all="ignore"):
            found = {s: _sides(sampler, s, pilot) for s in dict(doubted)}
        for k, (switch, on) in enumerate(doubted):
            side = found[switch][on]
            matters = (side.stakes > 0).any(0) & np.isfinite(side.margins)
            margins[k].append(np.where(matters, side.margins, -np.inf))
            near = np.concatenate([nearest[k].margins, side.margins[matters]])
            stakes = np.concatenate([nearest[k].stakes, side.stakes[:, matters]], axis=1)
            kept = np.argsort(-near)[:_NEAREST]
            nearest[k] = _Side(near[kept], stakes[:, kept])
    for each, near_side in zip(margins, nearest, strict=True):
        yield _Side(np.concatenate(each), near_side.stakes)


def _sides(sampler: Sampler, switch: Switch, pilot: Pilot) -> dict[bool, _Side]:
    node, end, shape = switch.inside, pilot.at(-1), pilot.payoffs.shape[-1:]

    def stakes(part: sp.Basic, one: Any, other: Any) -> np.ndarray:
        a, b = end.given({part: one}), end.given({part: other})
        gaps = np.array([np.zeros(shape) + abs(a(e) - b(e)) for e in sampler.traced])
        return np.where(np.isfinite(gaps), gaps, 0) * (_OVERSHOOT if switch.is_kink else 1)

    if node is None:
        held = np.zeros(shape) + margin(switch.condition, end)
        gaps = stakes(switch.node, end(switch.on), end(switch.off))
        return {True: _Side(held, gaps), False: _Side(-held, gaps)}
    path = pilot.at(rows := pilot.rows_for(switch.within))
    held = np.zeros((1, *shape)) + margin(switch.condition, path)
    if isinstance(node, Survival | ExitTime):
        alive, times = pilot.survival(node)[rows], pilot.times[pilot.nodes[rows]]
        lived, most = np.diff(times) @ alive[:-1], pilot.extent(node)
        kept, lost = (_outermost(switch.within, pilot, *ends) for ends in ((0, most), (most, 0)))
        return {
            True: _Side(_drawn(alive[-1], times[-1] - lived), stakes(*kept)),
            False: _Side(_drawn(1 - alive[-1], abs(held.min(0))), stakes(*lost)),
        }
    on, off = (path.given({switch.node: path(e)})(node.argument) for e in (switch.on, switch.off))
    change = held * 0 + (on - off) * pilot.extent(node)
    sides, now = {}, path(node)[-1] if len(switch.within) > 1 else end(node)
    for taken, sign in ((True, 1), (False, -1)):
        best = (sign * held).argmax(0), np.arange(*shape)
        moved = _outermost(switch.within, pilot, now, now + sign * change[best])
        sides[taken] = _Side(sign * held[best], stakes(*moved))
    return sides


def _outermost(
    within: Sequence[Functional], pilot: Pilot, before: Any, after: Any
) -> tuple[Functional, Any, Any]:
    """The last of these nested functions, and its values as the first goes from before to after."""
    for depth, (inner, outer) in enumerate(pairwise(within), 1):
        if isinstance(outer, Survival | ExitTime):
            before, after = pilot.extent(outer), 0
            continue
        path, zeros = pilot.at(pilot.rows_for(within[depth:])), np.zeros_like(pilot.payoffs[:1])
        a, b = (zeros + path.given({inner: value})(outer.argument) for value in (before, after))
        largest = np.take_along_axis(b - a, abs(b - a).argmax(0)[None], 0)[0]
        before = a[0] if type(outer) is Fixing else pilot.at(-1)(outer)
        after = before + largest * pilot.extent(outer)
    return within[-1], before, after


def _drawn(chances: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Margins for an event that each path has a chance of: positive as often as it happens."""
    happens = np.diff(np.floor(np.cumsum(chances)), prepend=0) > 0
    return np.where(happens, np.finfo(float).tiny, -distances)


def _risk(side: _Side, tol: float, leaps: bool) -> _Risk:
    """Where a path `leaps`, those that came near a branch say nothing of its chance."""
    stakes, paths = side.stakes.max(1, initial=0), len(side.margins)
    taken, regardless = int((side.margins > 0).sum()), _MISSED * stakes.max() / tol
    if taken >= TAKEN:
        return _Risk(min(_ENOUGH * paths / taken, regardless), stakes)
    chance = 1.0 if leaps else max(chance_of_reaching(side.margins), taken / paths)
    return _Risk(regardless if chance * stakes.max() > _NEGLIGIBLE * tol else 0, stakes)


def chance_of_reaching(margins: np.ndarray) -> float:
    """A generous chance of a positive margin, from how those nearest to it thin out."""
    nearest = np.sort(margins[np.isfinite(margins)])[-_NEAREST - 1 :]
    if len(nearest) <= _NEAREST:
        return TAKEN / len(margins)
    scale = (nearest[1:] - nearest[0]).mean()
    if scale <= 0:
        return 0.0
    distance = max(-nearest[0], 0) / scale
    return float(_NEAREST / len(margins) * (1 + _SHAPE * distance) ** (-1 / _SHAPE))
