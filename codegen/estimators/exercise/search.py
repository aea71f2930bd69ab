"""Rounds of growing effort, each aimed at the largest part of the error, until `tol` is met."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

from ...runtime.solver.monitor import DomainError
from ..control.calls import part_of
from ..control.controller import solve
from ..planning.drawing import PayoffError
from ..planning.run import LOG
from ..problem.wrt import Wanted
from ..result import Estimate
from ..sampling.task import BLOCK
from .errors import CONFIDENCE, Errors, Valuation
from .right import Right
from .rounds import Effort, PolicyRound, all_weights

_TRIAL_PATHS, _TRIAL_CHECKED = 512, 128  # they tell which part of the error is the largest
_FEWEST_OUTER = 1024  # of an estimate: the gap comes from a few paths in each hundred
_MOST_OUTER = 2**22  # each keeps a dozen numbers, for each scenario
# Of a tolerance, for the errors that more paths do not remove: the most that leaves room for the
# sampling, and what a new round aims at.
_ROOM, _ROUND_AIM = 0.85, 0.6
_MINOR = 0.1  # of a tolerance: a smaller part of the error is left as it is
_SHARES = Errors(1, 1, 3, 1, 1)  # of that aim. The dates' error is the dearest to lower
_AIMED_AT = 0.93  # of a tolerance, so that one growth of the sample is nearly always enough
_MOST_GROWTH = 8  # the most that one round multiplies a size by, as a rough round misjudges
_NOISY = 3  # times the variance from a quarter of the inner samples: then more beat more paths
_MOST_RECORDED = 2**26  # numbers that a fit keeps of its paths: 512 MB
_LIMITS = Effort(ridges=96, inner=2**16, dates=2**14, parts=2**10, shrinking=64, rarity=2**20)
_MOST_FAILURES = 4  # times that paths may fail, each on steps half as long
_EUROPEAN_SHARE = 300  # of the reward's deviation: no check needs the European value more closely
_REFUTING = 4  # errors, by which the European value must pass the upper bound to refute it
_EUROPEAN_SLACK = (
    0.25  # of the tolerance, that it must pass it by as well, and to which it is sought
)


class Goal(NamedTuple):
    """A value or a derivative, with its tolerance."""

    wanted: Wanted | None
    found: Valuation
    tol: float
    weights: Mapping[int, float]

    @property
    def excess(self) -> float:
        return self.found.error / self.tol


@dataclass
class EffortSearch:
    """The search for one right's value. It may use a `share` of the budget that is left."""

    right: Right
    tol: float
    share: float
    european: Estimate | None = None
    spent: int = field(init=False)  # before it began

    def __post_init__(self) -> None:
        self.spent = self.right.run.cost

    def run(self) -> PolicyRound:
        """The first round that meets every tolerance, or else the best that the budget allows."""
        effort, last, best, failures = Effort(), None, None, 0
        for number in itertools.count():
            try:
                last, following = self._settled(self._fitted(effort, number, last))
            except DomainError as error:
                failures += 1
                if isinstance(error, PayoffError) or failures > _MOST_FAILURES:
                    raise
                effort = effort._replace(parts=2 * effort.parts)
                continue
            best = min(last, best or last, key=self._rank)
            if following is None:
                break
            LOG.info("Exercise: %s leaves %s, so trying %s", effort, last.value.errors, following)
            effort = following
        assert best
        if self.right.problem.wrt and not best.differences:
            best = best.with_derivatives()
        return self._sampled(best)

    def _rank(self, found: PolicyRound) -> tuple[bool, bool, bool, float]:
        """What makes one round worse than another."""
        worst = max(target.excess for target in self.targets(found))
        return self.is_refuted(found), not found.differences, not self._is_met(found), worst

    def _is_met(self, found: PolicyRound) -> bool:
        return found.paths >= _FEWEST_OUTER and all(x.excess <= 1 for x in self.targets(found))

    def _fitted(self, effort: Effort, number: int, last: PolicyRound | None) -> PolicyRound:
        """A round with its first paths. It keeps a policy that only needs more inner samples."""
        if last and effort == last.effort._replace(inner=effort.inner) and not last.differences:
            fresh = replace(last, effort=effort, number=number, measured=())
        else:
            fresh = PolicyRound.fitted(self.right, effort, number)
        return fresh.grown(_TRIAL_PATHS, _TRIAL_CHECKED)

    def targets(self, found: PolicyRound) -> Iterator[Goal]:
        """The value, and each derivative that has a tolerance and has been measured."""
        yield Goal(None, found.value, self.tol, {0: 1})
        demands = self.right.problem.demands
        for wanted, each in found.differences.weights.items() if found.differences else ():
            if demands.tolerance(wanted):
                tol = float(demands.allowed(wanted, 1)[0])
                for valuation, difference in zip(found.derivative(wanted), each, strict=True):
                    yield Goal(wanted, valuation, tol, all_weights(difference.fine))

    def _settled(self, found: PolicyRound) -> tuple[PolicyRound, Effort | None]:
        """The round with as many paths as help, and the effort of the next if it needs one."""
        while True:
            found = self._checked(found)
            worst = max(self.targets(found), key=lambda x: sum(x.found.errors) / x.tol)
            better = self._allowed(found, _efforts_against(found.effort, worst))
            if sum(worst.found.errors) > _ROOM * worst.tol:
                return found, next(better, None)
            paths, least = self._paths_needed(found), self._least_paths(found)
            if paths > _MOST_GROWTH * max(least, found.effort.fit_size(found.samplers[0]).paths):
                is_biased = sum(worst.found.errors) > _ROUND_AIM * worst.tol
                cheaper = (
                    better if is_biased else self._allowed(found, _efforts_for_variance(found))
                )
                if effort := next(cheaper, None):
                    return found, effort
            if (affordable := self._affordable(found, paths)) > found.paths:
                found = found.grown(affordable, found.checked_paths)
            elif self.is_refuted(found):
                rarer = found.effort._replace(rarity=_MOST_GROWTH * found.paths)
                return found, next(self._allowed(found, [rarer]), None)
            elif self.right.problem.wrt and not found.differences:
                found = found.with_derivatives()
            else:
                return found, None

    def _sampled(self, found: PolicyRound) -> PolicyRound:
        """The round with the paths that an estimate needs, or that make its other errors clear."""
        paths = float(_FEWEST_OUTER)
        for target in self.targets(found):
            allowed = max(target.tol, sum(target.found.errors)) / (2 * CONFIDENCE)
            paths = max(paths, found.paths * (target.found.stderr / allowed) ** 2)
        if self._is_met(found):
            return found
        return found.grown(max(self._affordable(found, paths), _FEWEST_OUTER), found.checked_paths)

    def _checked(self, found: PolicyRound) -> PolicyRound:
        """The round with enough paths in its check of the steps to tell their bias from noise."""
        while True:
            factor = 1.0
            for target in self.targets(found):
                change, left, noise = found.judge.step_bias(found.measured, target.weights)
                rest = math.sqrt(max(target.found.stderr**2 - change.stderr**2, 0))
                allowed = (
                    max(rest, (1 - _ROOM) / (2 * CONFIDENCE) * target.tol),
                    max(_MINOR * target.tol / 2, left / 3),
                )
                factor = max(factor, (change.stderr / allowed[0]) ** 2, (noise / allowed[1]) ** 2)
            checked = 2 ** math.ceil(math.log2(min(factor, _MOST_GROWTH))) * found.checked_paths
            steps = found.steps_for(0, checked)
            if factor == 1 or checked > _MOST_OUTER or not self._has_room(found, 2 * steps):
                return found
            found = found.grown(found.paths, checked)

    def _least_paths(self, found: PolicyRound) -> float:
        """The paths that an estimate needs whatever its variance.

        An outcome that none of them meets may be worth a deviation of the reward over their number.
        That is kept within twice `tol`.
        """
        spread = float(found.measured[0].paths.reward.std())
        return max(_FEWEST_OUTER, min(spread / (2 * self.tol), _MOST_OUTER), found.effort.rarity)

    def _paths_needed(self, found: PolicyRound) -> float:
        paths = self._least_paths(found)
        for target in self.targets(found):
            if target.excess > 1:
                shrinking = target.found.stderr / target.found.stderr_for(_AIMED_AT * target.tol)
                paths = max(paths, found.paths * shrinking**2)
        return paths

    def _allowed(self, last: PolicyRound, efforts: Iterable[Effort]) -> Iterator[Effort]:
        return (
            effort for effort in efforts if effort != last.effort and self._allows(last, effort)
        )

    def _affordable(self, found: PolicyRound, paths: float) -> int:
        """The most paths up to so many that the budget allows, in whole blocks."""
        paths = min(paths, _MOST_GROWTH**2 * found.paths, _MOST_OUTER)
        while paths > found.paths and not self._has_room(
            found, found.steps_for(int(paths) - found.paths, 0)
        ):
            paths = found.paths + (paths - found.paths) // 2 if paths > 1.2 * found.paths else 0
        return max(BLOCK * math.ceil(paths / BLOCK), found.paths)

    def _allows(self, last: PolicyRound, effort: Effort) -> bool:
        """Whether a round of this effort is within the limits, the memory and the budget."""
        if any(size > most for size, most in zip(effort, _LIMITS, strict=True)):
            return False
        sampler = self.right.sampler(effort.dates, effort.parts)
        fit, schedule = effort.fit_size(sampler), sampler.schedule
        if fit.paths * len(schedule.marks) * sampler.rows > _MOST_RECORDED:
            return False
        branches = fit.paths * fit.inner + max(_FEWEST_OUTER, effort.rarity) * effort.inner
        steps = branches * schedule.steps * len(last.samplers)
        work = sampler.work(fit.ridges) + fit.regression_work(sampler) * fit.paths / branches
        return self._has_room(last, steps, work / schedule.steps)

    def _has_room(self, found: PolicyRound, steps: float, work: float | None = None) -> bool:
        """Whether the budget allows so many further path-steps, each of so much work."""
        sampler, budget = found.samplers[0], self.right.run.call.budget
        work = work or sampler.work(found.effort.ridges) / sampler.schedule.steps
        budget.expect(budget.steps + steps)
        return budget.steps - self.spent + steps <= self.share * (
            budget.limit(int(work)) - self.spent
        )

    def is_refuted(self, found: PolicyRound) -> bool:
        """Whether the upper bound is below the value of never stopping early.

        The usual estimator finds that value. Its checks seek the rare outcomes that a sample lacks.
        """
        if self.european is None:
            spread = float(found.measured[0].paths.reward.std())
            tol = max(_EUROPEAN_SLACK * self.tol, spread / _EUROPEAN_SHARE)
            self.european = solve(part_of(self.right.run.call), self.right.european, tol)
        error, value = math.hypot(self.european.stderr, self.european.bias), found.value
        return bool(
            float(self.european) - _REFUTING * error
            > value.value + value.bias + _EUROPEAN_SLACK * self.tol
        )


def _efforts_against(effort: Effort, target: Goal) -> Iterator[Effort]:
    """Efforts that lower the large parts of an error: the boldest first, and then cheaper ones."""
    errors, minor = target.found.errors, _MINOR * target.tol
    room = _ROUND_AIM * target.tol - sum(part for part in errors if part <= minor)
    pairs = list(zip(errors, _SHARES, strict=True))
    unit = room / max(sum(share for part, share in pairs if part > minor), 1)
    excesses = Errors(*(max(part / max(unit * share, minor), 1) for part, share in pairs))
    grown = partial(_grown, effort, has_gap=errors.noise + errors.fit > _MINOR * minor)
    yield grown(excesses, _MOST_GROWTH)
    yield grown(excesses, 2)
    yield grown(Errors(*(2 if part == max(errors) else 1 for part in errors)), 2)


def _grown(effort: Effort, excesses: Errors, most: int, has_gap: bool) -> Effort:
    """The effort that should divide each error by its excess, with no size `most` times larger.

    The powers follow how fast each error was seen to fall with its size. A fit is as noisy as its
    inner samples, so they grow with its ridges.
    """

    def doubled(factor: float) -> int:
        return int(2 ** math.ceil(math.log2(min(factor, most))))

    # A poor fit inflates the dates' error, and each further date adds to any gap.
    more_dates = 1 if excesses.fit > excesses.dates else min(excesses.dates**1.1, most)
    more_ridges = max(min(excesses.fit**0.75, 2), more_dates ** (has_gap / 3))
    return effort._replace(
        ridges=min(math.ceil(effort.ridges * more_ridges), _LIMITS.ridges),
        inner=effort.inner * doubled(max(excesses.noise**0.6, min(excesses.fit, 2))),
        dates=4 * math.ceil(effort.dates / 4 * more_dates),
        parts=effort.parts * doubled(excesses.steps**0.5),
        shrinking=effort.shrinking * doubled(excesses.bump**0.5),
    )


def _efforts_for_variance(found: PolicyRound) -> Iterator[Effort]:
    """An effort with less variance: more inner samples if it is theirs, and else a closer fit."""
    own, effort = found.measured[0].paths, found.effort
    if own.noisier_lower.var() > _NOISY * own.lower.var():
        yield effort._replace(inner=4 * effort.inner)
    else:
        yield effort._replace(ridges=2 * effort.ridges, inner=2 * effort.inner)
