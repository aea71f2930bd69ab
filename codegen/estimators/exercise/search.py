"""Rounds of growing effort, each aimed at the largest part of the error, until `tol` is met."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from ...runtime.solver.monitor import DomainError
from ..control.calls import part_of
from ..control.controller import solve
from ..planning.drawing import PayoffError
from ..planning.run import LOG
from ..problem.wrt import Wanted
from ..result import Estimate
from ..sampling.task import BLOCK
from .errors import CONFIDENCE, Errors, Mean, Valuation
from .right import Right
from .rounds import Effort, Round, all_weights

_FIRST_PATHS, _FIRST_CHECKED = 512, 128  # they tell which part of the error is the largest
_FEWEST_PATHS = 1024  # of an estimate: the gap comes from a few paths in each hundred
_MOST_PATHS = 2**22  # each keeps eleven numbers, for each scenario
_ROOM = 0.7  # of a tolerance, for what more paths do not remove. The rest is for the sampling
_MINOR = 0.1  # of a tolerance: a smaller part of the error is left as it is
_AIM = 0.93  # of a tolerance, so that one growth of the sample is nearly always enough
_LEAP = 8  # the most that one round multiplies a size by, as a rough round misjudges
_NOISY = 1.8  # times the variance from half of the inner samples: then more of them beat more paths
_MOST_RECORDED = 2**27  # numbers that a fit keeps of its paths: 1 GB
_LIMITS = Effort(ridges=96, inner=2**16, dates=2**14, parts=2**10, shrinking=64, rarity=2**20)
_FAILURES = 4  # times that paths may fail, each on steps half as long
_EUROPEAN_SHARE = 300  # of the reward's deviation: no check needs the European value more closely
_SURE = 4  # errors, by which the European value must pass the upper bound to refute it


class Target(NamedTuple):
    """A value or a derivative, with its tolerance."""

    wanted: Wanted | None
    found: Valuation
    tol: float
    weights: Mapping[int, float]

    @property
    def excess(self) -> float:
        return self.found.error / self.tol


@dataclass
class Search:
    """The search for one right's value. It may use a `share` of the budget that is left."""

    right: Right
    tol: float
    share: float
    european: Estimate | None = None
    spent: int = field(init=False)  # before it began

    def __post_init__(self) -> None:
        self.spent = self.right.run.cost

    def run(self) -> Round:
        """The first round that meets every tolerance, or else the best that the budget allows."""
        effort, last, rounds, failures = Effort(), None, list[Round](), 0
        for number in itertools.count():
            try:
                last, following = self._settled(self._fitted(effort, number, last))
            except DomainError as error:
                failures += 1
                if isinstance(error, PayoffError) or failures > _FAILURES:
                    raise
                effort = effort._replace(parts=2 * effort.parts)
                continue
            rounds = [min([last, *rounds], key=self._rank)]
            if following is None or not self._allows(last, following):
                break
            LOG.info("Exercise: %s leaves %s, so trying %s", effort, last.value.errors, following)
            effort = following
        [best] = rounds
        if self.right.problem.wrt and not best.differences:
            best = best.with_derivatives()
        return self._sampled(best)

    def _rank(self, found: Round) -> tuple[bool, bool, float]:
        """What makes one round worse than another."""
        worst = max(target.excess for target in self.targets(found))
        return self.is_refuted(found), not found.differences, worst

    def _fitted(self, effort: Effort, number: int, last: Round | None) -> Round:
        """A round with its first paths. It keeps a policy that only needs more inner samples."""
        if last and effort == last.effort._replace(inner=effort.inner) and not last.differences:
            fresh = replace(last, effort=effort, number=number, measured=())
        else:
            fresh = Round.fitted(self.right, effort, number)
        return fresh.grown(_FIRST_PATHS, _FIRST_CHECKED)

    def targets(self, found: Round) -> Iterator[Target]:
        """The value, and each derivative that has a tolerance and has been measured."""
        yield Target(None, found.value, self.tol, {0: 1})
        demands = self.right.problem.demands
        for wanted, each in found.differences.weights.items() if found.differences else ():
            if demands.tolerance(wanted):
                tol = float(demands.allowed(wanted, 1)[0])
                for valuation, difference in zip(found.derivative(wanted), each, strict=True):
                    yield Target(wanted, valuation, tol, all_weights(difference.fine))

    def _settled(self, found: Round) -> tuple[Round, Effort | None]:
        """The round with as many paths as help, and the effort of the next if it needs one."""
        while True:
            found = self._checked(found)
            targets = list(self.targets(found))
            if biased := [x for x in targets if sum(x.found.errors) > _ROOM * x.tol]:
                worst = max(biased, key=lambda x: sum(x.found.errors) / x.tol)
                return found, _against(found.effort, worst.found.errors, worst.tol)
            paths = self._paths_needed(found)
            if paths > found.paths and (cheaper := self._less_variance(found, paths)):
                return found, cheaper
            if (affordable := self._affordable(found, paths)) > found.paths:
                found = found.grown(affordable, found.checked_paths)
            elif self.is_refuted(found):
                return found, found.effort._replace(rarity=_LEAP * found.paths)
            elif self.right.problem.wrt and not found.differences:
                found = found.with_derivatives()
            else:
                return found, None

    def _sampled(self, found: Round) -> Round:
        """The round with the paths that an estimate needs, or that make its other errors clear."""
        paths = _FEWEST_PATHS
        for target in self.targets(found):
            allowed = max(target.tol, sum(target.found.errors)) / (2 * CONFIDENCE)
            paths = max(paths, found.paths * (target.found.stderr / allowed) ** 2)
        if found.paths >= _FEWEST_PATHS and all(x.excess <= 1 for x in self.targets(found)):
            return found
        return found.grown(max(self._affordable(found, paths), _FEWEST_PATHS), found.checked_paths)

    def _checked(self, found: Round) -> Round:
        """The round with enough paths in its check of the steps to tell their bias from noise."""
        while True:
            factor = 1.0
            for target in self.targets(found):
                changes = self.right.judge.step_changes(found.measured, target.weights)
                seen, noise = (sum(abs(x[k]) for x in changes) for k in (0, 1))
                allowed = max(2 * _MINOR * target.tol, seen / 2)
                factor = max(factor, (CONFIDENCE * noise / allowed) ** 2)
            checked = 2 ** math.ceil(math.log2(min(factor, _LEAP))) * found.checked_paths
            steps = found.steps_for(0, checked)
            if factor == 1 or checked > _MOST_PATHS or not self._has_room(found, 2 * steps):
                return found
            found = found.grown(found.paths, checked)

    def _paths_needed(self, found: Round) -> float:
        """The paths for every tolerance.

        An outcome that none of them meets may be worth a deviation of the reward over their number.
        """
        spread = float(found.measured[0].paths.reward.std())
        paths = max(_FEWEST_PATHS, min(spread / self.tol, _MOST_PATHS), found.effort.rarity)
        for target in self.targets(found):
            if target.excess > 1:
                shrinking = target.found.stderr / target.found.stderr_for(_AIM * target.tol)
                paths = max(paths, found.paths * shrinking**2)
        return paths

    def _less_variance(self, found: Round, paths: float) -> Effort | None:
        """An effort with less variance, if that is likely to cost less than so many paths."""
        own, effort = found.measured[0].paths, found.effort
        fit = effort.fit_size(found.samplers[0])
        spread = float(own.reward.std())
        if paths < _LEAP * max(fit.paths, spread / self.tol):
            return None
        if own.noisier_upper.var() > _NOISY * own.upper.var():
            following = effort._replace(inner=4 * effort.inner)
        else:
            following = effort._replace(ridges=2 * effort.ridges, inner=2 * effort.inner)
        return following if self._allows(found, following) else None

    def _affordable(self, found: Round, paths: float) -> int:
        """The most paths up to so many that the budget allows, in whole blocks."""
        paths = min(paths, _LEAP**2 * found.paths, _MOST_PATHS)
        while paths > found.paths and not self._has_room(
            found, found.steps_for(int(paths) - found.paths, 0)
        ):
            paths = found.paths + (paths - found.paths) // 2 if paths > 1.2 * found.paths else 0
        return max(BLOCK * math.ceil(paths / BLOCK), found.paths)

    def _allows(self, last: Round, effort: Effort) -> bool:
        """Whether a round of this effort is within the limits, the memory and the budget."""
        if any(size > most for size, most in zip(effort, _LIMITS, strict=True)):
            return False
        sampler = self.right.sampler(effort.dates, effort.parts)
        fit, schedule = effort.fit_size(sampler), sampler.schedule
        if fit.paths * len(schedule.marks) * sampler.rows > _MOST_RECORDED:
            return False
        branches = fit.paths * fit.inner + max(_FEWEST_PATHS, effort.rarity) * effort.inner
        steps = branches * schedule.steps * len(last.samplers)
        work = sampler.work(fit.ridges) + fit.regression_work(sampler) * fit.paths / branches
        return self._has_room(last, steps, work / schedule.steps)

    def _has_room(self, found: Round, steps: float, work: float | None = None) -> bool:
        """Whether the budget allows so many further path-steps, each of so much work."""
        sampler, budget = found.samplers[0], self.right.run.call.budget
        work = work or sampler.work(found.effort.ridges) / sampler.schedule.steps
        budget.expect(budget.steps + steps)
        return budget.steps - self.spent + steps <= self.share * (
            budget.limit(int(work)) - self.spent
        )

    def is_refuted(self, found: Round) -> bool:
        """Whether the upper bound is below the value of never stopping early.

        The usual estimator finds that value. Its checks seek the rare outcomes that a sample lacks.
        """
        if self.european is None:
            spread = float(found.measured[0].paths.reward.std())
            tol = max(self.tol / _SURE, spread / _EUROPEAN_SHARE)
            self.european = solve(part_of(self.right.run.call), self.right.european, tol)
        error, value = math.hypot(self.european.stderr, self.european.bias), found.value
        return bool(
            self.european.value - _SURE * error > value.value + value.bias + self.tol / _SURE
        )


def _against(effort: Effort, errors: Errors, tol: float) -> Effort:
    """The effort that should bring each large part of these errors within its share of `tol`."""
    allowed = _ROOM * tol / sum(part > _MINOR * tol for part in errors)
    noise, fit, dates, steps, bump = (max(part / allowed, 1) for part in errors)

    def factor(excess: float, order: float) -> int:
        return int(2 ** math.ceil(math.log2(min(excess ** (1 / order), _LEAP))))

    return effort._replace(
        ridges=effort.ridges * min(factor(fit, 2), 2),
        inner=effort.inner * max(factor(noise, 1), min(factor(fit, 2), 2)),
        dates=effort.dates * factor(dates, 1),
        parts=effort.parts * factor(steps, 2),
        shrinking=effort.shrinking * factor(bump, 2),
    )
