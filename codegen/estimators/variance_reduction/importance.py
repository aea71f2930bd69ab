"""Importance sampling: the paths are shifted towards the rare branches of the payoffs or model.

A share of them stays as it was, so that no weight is large and common branches keep their paths.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from sympy.core.relational import Relational

from ...evaluation.switches import Switch, switches_in
from ..checks.branches import rare_sides
from ..pilot.paths import Stream, generator, pilot_level, usual_ends
from ..planning.findings import Proposal
from ..planning.run import Run
from ..sampling.design import ImportanceSampling
from ..sampling.statistics import Sample
from ..sampling.thresholds import NOISELESS
from .mixture import Mixture, cover
from .rare_events import Joint, RareEvent, as_increments, dimension, events_of, joint
from .subset_simulation import PATHS_PER_LEVEL, Population, populate

_MOST_EVENTS, _MOST_NORMALS = 12, 512  # the search grows with the square of the normals
_LEAST_CHANCE = 1e-40  # the search ends there, after some 45 levels
_HARMLESS = 0.003  # of the tolerance: a rough chance may be ten times too small
_WORST = 1e3  # a relative variance beyond which the population is too small to show it
_PATHS_PER_VARIANCE = 50  # with so many, a branch is as good as sampled
_SELDOM = 0.05  # of a population, whose paths are copies of about 100
_ALIKE = 0.3  # of an event's paths: a part so large is served by the same mixture
_MOST_WAYS = 2  # of one branch, as of |x| > c, that are looked through for a wider event
_PLAIN_SHARES = (0.1, 0.8)  # of the paths, left unshifted: with the least, no weight passes 10
_SEARCH_SHARE = 0.25  # of the budget that is left: the rest is for the estimate


class _Target(NamedTuple):
    side: tuple[Switch, bool]
    mixture: Mixture
    size: float  # what it adds to a payoff, about
    within: dict[tuple[Switch, bool], float]  # the branches that it serves too, with their shares


class _Covered(NamedTuple):
    """An event that has a mixture."""

    population: Population
    margins: np.ndarray  # of those paths
    target: _Target


def importance_sampling(run: Run, plain: Sample, budget: float) -> Proposal | None:
    """Search once for the rare branches: for shifts that reach them, or to show they do not matter.

    It cannot serve random jumps, where the normals alone do not decide whether a branch is taken.
    """
    compiled, reduction = run.compiled, run.plan.reduction
    is_beyond = dimension(run) > _MOST_NORMALS or compiled.model.has_random_jumps
    if reduction.rare_branches is not None or is_beyond or compiled.problem.function:
        return None
    most = run.cost + _SEARCH_SHARE * (budget - run.cost)
    usual = np.nan_to_num(usual_ends(run).payoffs)
    low, centres, high = np.quantile(usual, [0.02, 0.5, 0.98], axis=1, method="nearest")
    spread = float(usual.clip(low[:, None], high[:, None]).std(1).max())  # of the common branches
    is_flat = not (compiled.problem.spans or plain.variance()[: compiled.payoff_count].all())
    negligible = 0 if is_flat else _HARMLESS * run.tol  # a flat payoff needs its event anyway
    search = _Search(
        run, centres, negligible, most, generator(run, Stream.RARE_BRANCHES, Stream.RARE_BRANCHES)
    )
    needed = dict[tuple[Switch, bool], float]()
    sides = rare_sides(run)
    if compiled.problem.spans:  # their thresholds rise, so each event may lie within the last
        order = {switch: k for k, switch in enumerate(switches_in(compiled.traced))}
        sides = dict(sorted(sides.items(), key=lambda item: order.get(item[0][0], len(order))))
    for side, stake in sides.items():
        events = events_of(run, *side)
        if search.searches + len(events) > _MOST_EVENTS:
            break
        with np.errstate(all="ignore"):
            settled = [search.settles((event,), side, stake) for event in events]
        if all(settled):
            needed[side] = 0
    if not (targets := search.targets):
        reason = "A search of the rare branches found none for importance sampling"
        return Proposal(reason, [replace(reduction, rare_branches=needed)])
    importance, shares = _mixture(run, targets, centres, spread)
    for target, share in zip(targets, shares, strict=True):
        for side, part in {target.side: 1.0, **target.within}.items():
            if side in needed:
                paths = _PATHS_PER_VARIANCE * target.mixture.variance / (share * part)
                needed[side] = max(needed[side], paths)
    conditions = ", ".join(dict.fromkeys(str(target.side[0].condition) for target in targets))
    plainer = replace(reduction, smoothed=False, known=None, rotation=None, martingales={})
    weighted = replace(plainer, importance=importance, rare_branches=needed)
    return Proposal(f"Using importance sampling, for a rare side of {conditions}", [weighted])


@dataclass
class _Search:
    run: Run
    centres: np.ndarray  # the usual value of each payoff
    negligible: float
    most: float  # the run's cost at which the search ends
    noise: np.random.Generator
    targets: list[_Target] = field(default_factory=list)
    covered: list[_Covered] = field(default_factory=list)  # which later events may lie within
    searches: int = 0  # for single events, that began with plain paths
    joints: int = 0  # joint events sought so far

    def settles(
        self, parts: tuple[RareEvent, ...], side: tuple[Switch, bool], stake: float
    ) -> bool:
        """Whether paths with all these events are now covered, or are known not to matter."""
        run, floor = self.run, max(_LEAST_CHANCE, self.negligible / stake if stake else 0)
        level = PATHS_PER_LEVEL * (run.mesh.cells << pilot_level(run))
        event = joint(parts, self.noise)
        self.joints += len(parts) > 1
        wider, share = self._holding(event)
        if wider and share > _ALIKE:
            wider.target.within[side] = min(share, wider.target.within.get(side, 1))
            return True
        self.searches += len(parts) == 1 and not wider
        found = populate(
            event,
            dimension(run),
            self.noise,
            lambda chance: chance > floor and run.cost + level < self.most,
            wider.population if wider else None,
        )
        if not found.reached:  # then the check of branches judges a single event of unknown size
            is_bounded = len(parts) > 1 or bool(run.compiled.problem.spans)
            return is_bounded and found.chance <= floor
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
            self.targets.append(_Target(side, mixture, size, {}))
            if run.compiled.problem.spans and len(parts) == 1:
                self.covered.append(_Covered(found, event(found.normals)[0], self.targets[-1]))
        return is_covered and all(settled)

    def _holding(self, event: Joint) -> tuple[_Covered | None, float]:
        """The latest covered event of which this is a higher level, and the share that it keeps."""
        for each in self.covered[::-1][:_MOST_WAYS] if len(event.parts) == 1 else ():
            margins = event(each.population.normals)[0]
            gaps = each.margins - margins
            if gaps.min() >= 0 and np.ptp(gaps) <= NOISELESS * (gaps.max() + np.ptp(margins)):
                return each, float((margins > 0).mean())
        return None, 0.0

    def _partners(
        self, parts: tuple[RareEvent, ...], normals: np.ndarray, changes: np.ndarray
    ) -> list[RareEvent]:
        """The other branches that an event pays only together with, as a knock-in with a call.

        The sign is that few of its paths change the payoff, and few take that branch.
        """
        run, own, others = self.run, {part.switch for part in parts}, []
        for payoff, change in zip(run.compiled.traced, changes, strict=True):
            if own <= set(switches := switches_in((payoff,))) and not _is_shared(change):
                others += [s for s in switches if not any(_are_nested(s, o) for o in own)]
        sides = itertools.product(dict.fromkeys(others), (True, False))
        events = [event for side in sides for event in events_of(run, *side)]
        return [event for event in events if (event(normals)[0] > 0).mean() < _SELDOM]


def _is_shared(change: np.ndarray) -> bool:
    """Whether many paths carry its mean."""
    return bool(change.mean() ** 2 > _SELDOM * np.square(change).mean())


def _are_nested(one: Switch, other: Switch) -> bool:
    """Whether both are levels of one quantity, like a spread's strikes, with no joint event."""
    tests = one.condition, other.condition
    if one.within != other.within or not all(isinstance(test, Relational) for test in tests):
        return one == other
    first, second = (test.lhs - test.rhs for test in tests)
    return bool((first - second).is_number or (first + second).is_number)


def _mixture(
    run: Run, targets: Sequence[_Target], centres: np.ndarray, common: float
) -> tuple[ImportanceSampling, np.ndarray]:
    """The mixture, and each target's share of it, by the deviation that the target brings."""
    deviations = np.array([t.size * math.sqrt(t.mixture.variance) for t in targets])
    plain = float(np.clip(common / (common + deviations.sum()), *_PLAIN_SHARES))
    shares = (1 - plain) * (deviations / deviations.sum() + 1 / len(targets)) / 2
    parts = np.concatenate(
        [[plain], *(s * t.mixture.shares for s, t in zip(shares, targets, strict=True))]
    )
    shifts = np.vstack([np.zeros(dimension(run)), *(t.mixture.shifts for t in targets)])
    # Rounding makes the result the same whatever BLAS the machine has.
    parts, shifts = np.ceil(parts * 2**12), np.round(shifts * 2**10) / 2**10
    moves = as_increments(run, shifts.T)[0].transpose(2, 0, 1)
    drifts = np.cumsum(np.pad(moves, [(0, 0), (1, 0), (0, 0)]), axis=1)
    times = run.mesh.times(2 ** pilot_level(run))
    return ImportanceSampling(times, drifts, parts / parts.sum(), centres), shares
