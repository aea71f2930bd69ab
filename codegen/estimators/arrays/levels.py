"""Multilevel Monte Carlo on grids that double, as in Giles (2008), with its checks.

Level 0 is the coarsest grid that is stable. Each finer level samples its difference from the one
before. The last differences give the bias, and the sum starts at whichever level makes it cheapest.
"""

import logging
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import sympy as sp

from ...runtime.arrays.delay_taps import WHOLE_TICK
from ..planning.budget import WorkBudget
from .bias import STDERR_SHARE, SURE, LevelGap, grid_bias
from .delay_scales import resolving_step
from .rare_branches import RareBranches
from .rare_clocks import RareClocks
from .sampler import ArraySampler
from .terms import LevelTerm

_LOG = logging.getLogger("nvsde")
_COARSEST_STEPS = 4  # fewer say little of the finer grids, and save next to nothing
_FIRST_DIFFERENCES = 2  # the fewest that show a bias and its order
_FIRST_SAMPLE_WORK = 2e8  # operations of a term's first sample: some 20 ms
_PILOTS = (32, 1024)  # its fewest and most paths
_STDERR = 0.75  # of the tolerance. The bias may take half of it
_EXTRA_PATHS = 1.15  # on a number of paths, so that one more round is seldom needed
_BEST_ORDER = 1.5  # that a bias is taken to fall at: long steps fall short of weak order 2
_FLAT_RANGE = 1e-6  # of the tolerance: a payoff whose whole range is less has no tail that matters
_PER_KURTOSIS = 20  # paths, which give a variance to about 20%
_ROUND_GROWTH = 16  # of a sample at most, as its variance and a relative tolerance are estimates
_MOST_CONSTANT = 2**17  # paths on which a payoff with branches must vary, or its error is unknown
_RARE_HITS = 10  # paths that take a rare value, of those whose share of the mean is the tolerance
_WILD = 3  # times a payoff's spread. Two grids that have nothing in common differ by √2 times it
_LAST_SHARE = 0.1  # of the budget that is left: what is spent on a tolerance that it cannot meet
_HOPELESS = 1e-5  # of the cost: a last round that is smaller would leave 300 times the tolerance
_DEEP_STEPS, _DEEP_PATHS = 1000, 16  # of the audit, which looks only for a gross error
_DIGITAL_WORK = 2e7  # of more paths for a payoff that jumps, as few show an error: some 2 ms
_DEEP_WORK = 2e9  # operations that it may always take: a fifth of a second
_PULSE_STEPS, _PULSE_WORK = 10**5, 5 * 10**8  # the most it takes to find a brief pulse in time


class Standing(NamedTuple):
    """The estimate as it stands. Each array has all the columns."""

    terms: list[LevelTerm]
    value: np.ndarray
    stderr: np.ndarray
    bias: np.ndarray
    tol: np.ndarray  # of the payoffs
    failed: dict[str, str]  # the checks that failed, each with its warning


class Judgement(NamedTuple):
    standing: Standing
    counts: dict[LevelTerm, float]  # the paths that terms should have, where they have fewer
    is_biased: bool  # whether it needs a finer level


def _next_cost(differences: list[LevelTerm]) -> int:
    """The path-steps of a further level, if it takes as many paths as the finest."""
    return int(2 * differences[-1].cost * differences[-1].sums.count)


class LevelLadder:
    """The levels of one estimate. `tolerance` gives each payoff's from their values."""

    def __init__(
        self,
        sampler: ArraySampler,
        tolerance: Callable[[np.ndarray], np.ndarray],
        seed: int,
        budget: WorkBudget,
    ) -> None:
        self.sampler, self.tolerance, self.seed, self.budget = sampler, tolerance, seed, budget
        self.work, self.payoffs = int(sampler.data.plan().work), slice(sampler.width)
        self.is_exact = sampler.module.STRONG_ORDER == math.inf
        self.order = min(sampler.module.WEAK_ORDER, 1 if sampler.request.is_rough else _BEST_ORDER)
        self.is_random, self.planned = sampler.model.is_random, 0.0
        self._rare: dict[LevelTerm, RareBranches] = {}
        self._clocks: RareClocks | None = None

    def solve(self) -> Standing:
        """Meet the tolerance, from the coarsest grid on which no path fails."""
        bumps = (bump for x in self.sampler.derivatives for bump in x.bumps or ())
        bumped = [bump.inputs[0].delays for bump in bumps]
        longest = resolving_step(self.sampler.data.delays, bumped, self.sampler.T)
        longest *= 1 + WHOLE_TICK
        steps = 1 if self.is_exact else max(_COARSEST_STEPS, math.ceil(self.sampler.T / longest))
        if longest < math.inf and not self._can_afford(
            16 * steps * _PILOTS[0] * self.sampler.passes
        ):
            raise ValueError(
                f"A delay or a history shows only on steps of at most {longest:.3g}, and the "
                f"budget allows no paths of {steps:,}. Raise it, or put 0 for a delay that does "
                "not matter, and ask for no derivative in it"
            )
        while True:
            try:
                self.sampler.check_stable(steps, _PILOTS[0] // 4, self.seed)
                return self._from_grid(steps)
            except self.sampler.module.DomainError as error:
                self._spend(steps * _PILOTS[0] // 4)
                if self.is_exact or not self._can_afford(
                    16 * steps * _PILOTS[0] * self.sampler.passes, 0.25
                ):
                    raise
                _LOG.debug("arrays: %d steps are too few. %s", steps, error)
                steps *= 2

    def _spend(self, steps: int) -> None:
        self.budget.spend(steps, self.work)
        self.budget.bar.update(self.budget.steps, self.planned)

    def _can_afford(self, steps: float, share: float = 1) -> bool:
        return steps <= share * (self.budget.limit(self.work) - self.budget.steps)

    def _begun(self, steps: int, parts: int, merged: int) -> LevelTerm:
        """A new term, with its first sample."""
        term = LevelTerm(self.sampler, steps, parts, merged, self.seed)
        term.draw_to(np.clip(_FIRST_SAMPLE_WORK / (term.cost * self.work), *_PILOTS), self._spend)
        return term

    def _from_grid(self, steps: int) -> Standing:
        levels = range(0 if self.is_exact else _FIRST_DIFFERENCES)
        differences = [self._begun(steps, 2 << level, 2) for level in levels]
        bases = {0: self._begun(steps, 1, 1)}
        while True:
            first = self._cheapest_start(bases[0], differences)
            if first not in bases:
                bases[first] = self._begun(steps, 1 << first, 1)
            standing, counts, is_biased = self._judged(
                [bases[first], *differences[first:]], differences
            )
            if not (counts or is_biased) and (
                warning := self._audit(steps, differences, standing.tol)
            ):
                is_biased, standing.failed["audit"] = True, warning
            cost = sum((count - term.sums.count) * term.cost for term, count in counts.items())
            finer = _next_cost(differences) if is_biased else 0
            _LOG.debug(
                "arrays: levels %d to %d; %.3g path-steps to go",
                first,
                len(differences),
                cost + finer,
            )
            self.planned = self.budget.steps + cost + finer
            if not (counts or is_biased):
                return standing
            # A finer level may make the sum far cheaper, so a cheap one is tried in any case.
            if not self._can_afford(cost + finer):
                is_biased = is_biased or self._has_wild_grid(differences, standing.tol)
                if not (is_biased and self._can_afford(_next_cost(differences), _LAST_SHARE)):
                    return self._given_up(standing, counts, cost, differences)
            if is_biased:
                differences.append(self._begun(steps, 2 << len(differences), 2))
                continue
            for term, count in counts.items():
                term.draw_to(min(count, _ROUND_GROWTH * term.sums.count), self._spend)

    def _given_up(
        self,
        standing: Standing,
        counts: dict[LevelTerm, float],
        cost: float,
        differences: list[LevelTerm],
    ) -> Standing:
        """The estimate after a last, small round."""
        left = _LAST_SHARE * (self.budget.limit(self.work) - self.budget.steps)
        for term, count in counts.items() if left > _HOPELESS * cost else ():
            term.draw_to(count * min(left / cost, 1), self._spend)
        last = self._judged(standing.terms, differences).standing
        need = max(self.planned, self.budget.steps)
        warning = (
            f"The tolerance needs over {need:.2g} path-steps, which is beyond the budget. Raise "
            "tol, or the budget."
        )
        audit = {k: text for k, text in standing.failed.items() if k == "audit"}
        return last._replace(failed={"budget": warning, **last.failed, **audit})

    def _spread(self, term: LevelTerm, is_whole: bool, tol: np.ndarray) -> float:
        """The largest standard deviation of a payoff in a term, in tolerances."""
        variance = (term.fine if is_whole else term.sums).variance[self.payoffs]
        return float((np.sqrt(variance) / tol).max())

    def _has_wild_grid(self, differences: list[LevelTerm], tol: np.ndarray) -> bool:
        """Whether a difference that the bias rests on spreads far more than the payoff does."""
        spreads = [self._spread(term, False, tol) for term in differences[-2:]]
        return bool(spreads) and max(spreads) > _WILD * self._spread(differences[-1], True, tol)

    def _cheapest_start(self, base: LevelTerm, differences: list[LevelTerm]) -> int:
        """The level at which the sum should start. Coarser ones may say little of the finer."""
        tol = self.tolerance(([base, *differences][-1]).fine.mean)

        def effort(first: int) -> float:
            whole = [base, *differences][first]
            own = self._spread(whole, True, tol) * math.sqrt(base.cost * 2**first)
            return own + sum(
                self._spread(x, False, tol) * math.sqrt(x.cost) for x in differences[first:]
            )

        return min(range(len(differences) + 1), key=effort)

    def _errors(self, term: LevelTerm, jumps: np.ndarray) -> np.ndarray:
        """The standard errors of a term's means. A sample of n may miss a jump in n."""
        count = term.sums.count
        return np.asarray(
            np.sqrt(term.sums.variance / count + (jumps * (term.merged > 1) / count) ** 2)
        )

    def _paths_to_divide_errors(self, term: LevelTerm, jumps: np.ndarray, by: np.ndarray) -> float:
        """The n at which the squared `_errors` of the columns, v/n + (jump/n)², fall so far."""
        own = np.flatnonzero(by > 1)
        wanted, variance = (self._errors(term, jumps)[own] / by[own]) ** 2, term.sums.variance[own]
        root = np.sqrt(variance**2 + 4 * wanted * jumps[own] ** 2)
        return float(((variance + root) / (2 * wanted)).max())

    def _judged(self, terms: list[LevelTerm], differences: list[LevelTerm]) -> Judgement:
        """The estimate of these terms, and what it still needs."""
        jumps, own = np.max([*map(self._unseen_jumps, terms)], 0), self.payoffs
        value = np.sum([term.sums.mean for term in terms], 0)
        stderr = np.sqrt(np.sum([self._errors(term, jumps) ** 2 for term in terms], 0))
        tol, bias, is_biased = self.tolerance(value[own]), np.zeros_like(value), False
        allowed = np.append(tol, self.sampler.allowed)
        needs = (
            self._for_stderr(terms, jumps, allowed) if (stderr > _STDERR * allowed).any() else []
        )
        if last := differences[-2:]:
            before, finest = (LevelGap(abs(x.sums.mean), self._errors(x, jumps)) for x in last)
            order = min(self.order, 1) if self.sampler.loses_order(last[0].base) else self.order
            bias, stderrs, is_biased = grid_bias(before, finest, order, allowed)
            for term, error in zip(last, stderrs, strict=True):
                if (excess := error / (STDERR_SHARE * allowed)).max() > 1:
                    needs.append(
                        (term, _EXTRA_PATHS * self._paths_to_divide_errors(term, jumps, excess))
                    )
        checks = self._failed_checks(terms[0], tol) | self._check_of_derivatives(terms[0], allowed)
        needs += [(terms[0], count) for count, _ in checks.values()]
        needs += (rare := self._for_rare_branches(terms, [*terms, *differences][-1], tol))
        counts = dict(sorted(needs, key=lambda need: need[1])) if self.is_random else {}
        counts = {term: count for term, count in counts.items() if count > term.sums.count}
        failed = {name: warning for name, (_, warning) in checks.items()}
        if rare:
            failed["tails"] = (
                "A jump or a payoff's branch matters, but is too rare for the paths to have shown "
                "it, so its error is unknown. Raise the budget."
            )
        return Judgement(Standing(terms, value, stderr, bias, tol, failed), counts, is_biased)

    def _unseen_jumps(self, term: LevelTerm) -> np.ndarray:
        """How far each column may jump between two grids, on a path that no sample has shown."""
        jumps, values = np.zeros(self.sampler.columns), term.fine
        if self.sampler.request.is_rough and self.is_random:
            reach = 4 * np.sqrt(values.variance * values.kurtosis.clip(1, values.count))
            jumps[self.payoffs] = np.minimum(values.high - values.low, reach)
        return jumps

    def _for_stderr(
        self, terms: list[LevelTerm], jumps: np.ndarray, tol: np.ndarray
    ) -> list[tuple[LevelTerm, float]]:
        """The paths of each term that meet the standard error at least cost, by Giles's formula."""
        allowed = _STDERR * tol
        spreads = [np.sqrt(term.sums.variance) / allowed for term in terms]
        effort = sum(x * math.sqrt(term.cost) for x, term in zip(spreads, terms, strict=True))
        # So many paths leave all the unseen jumps a ninth of the variance, which the margin covers.
        unseen = 3 * math.sqrt(len(terms)) * (jumps / allowed).max()
        return [
            (
                term,
                max(
                    _EXTRA_PATHS * (x * effort).max() / math.sqrt(term.cost),
                    unseen * (term.merged > 1),
                ),
            )
            for term, x in zip(terms, spreads, strict=True)
        ]

    def _failed_checks(self, base: LevelTerm, tol: np.ndarray) -> dict[str, tuple[float, str]]:
        """The checks that the first term fails, each with the paths that may cure it and why."""
        values, failed = base.fine, dict[str, tuple[float, str]]()
        has_branches = self.is_random and self.sampler.request.has_branches
        needs = _PER_KURTOSIS * values.kurtosis.clip(max=values.count)
        needs *= values.high - values.low > _FLAT_RANGE * tol
        bounded = self._paths_that_bound(base, needs, tol) if has_branches else math.inf
        if (need := np.minimum(needs, bounded).max()) > values.count:
            warning = (
                f"A payoff's variance rests on a few of the {values.count:,} paths, so its error "
                "is unknown. It is rare or has a heavy tail: raise the budget."
            )
            failed["tails"] = need, warning
        if (
            has_branches
            and (need := np.where(values.variance > 0, 0, bounded).max()) > values.count
        ):
            warning = (
                f"A payoff took one value on all {values.count:,} paths. If another is possible, "
                "it is too rare to have been seen, and the error is unknown."
            )
            failed["variation"] = (_MOST_CONSTANT if need == math.inf else need), warning
        return failed

    def _check_of_derivatives(
        self, base: LevelTerm, allowed: np.ndarray
    ) -> dict[str, tuple[float, str]]:
        """Fails a derivative with a tolerance if few paths carry it, or a bump may hide a jump."""
        sums, jumps = base.sums, self._unseen_jumps(base)[self.payoffs]
        needs = _PER_KURTOSIS * sums.kurtosis.clip(max=sums.count)
        needs[self.payoffs] = 0
        needs *= sums.high - sums.low > _FLAT_RANGE * allowed
        for each in self.sampler.derivatives:
            if each.bumps:  # one path that a bump takes across a jump must not matter
                crossing = np.outer(jumps, [0.5 / bump.size for bump in each.bumps]).ravel()
                needs[each.columns] += crossing / allowed[each.columns]
        warning = (
            f"A derivative's variance rests on a few of the {sums.count:,} paths, so its tolerance "
            "may not be met. Raise the budget."
        )
        return {"derivatives": (needs.max(), warning)} if needs.max() > sums.count else {}

    def _paths_that_bound(self, base: LevelTerm, needs: np.ndarray, tol: np.ndarray) -> np.ndarray:
        """For each entry of a payoff, the paths after which its rare values cannot matter.

        They are taken to be no larger than those of the formula's entries that are well sampled,
        as a far strike pays no more than a near one. Without such entries it is infinite.
        """
        ranges, formulas = base.fine.high - base.fine.low, self.sampler.formula_of
        widest = np.zeros(formulas.max() + 1)
        np.maximum.at(widest, formulas, np.where(needs <= base.fine.count, ranges, 0))
        widest = widest[formulas]
        return np.where((widest > 0) & (ranges <= widest), _RARE_HITS * widest / tol, math.inf)

    def _for_rare_branches(
        self, terms: list[LevelTerm], finest: LevelTerm, tol: np.ndarray
    ) -> list[tuple[LevelTerm, float]]:
        """The terms that have too few paths to show a branch or a jump, and how many would."""
        if not (self.is_random and self.sampler.request.has_branches):
            return []
        if finest not in self._rare:
            self._rare[finest] = RareBranches(finest)
            self._spend(self._rare[finest].cost)
        if self._clocks is None and self.sampler.request.clocks:
            self._clocks = RareClocks(finest)
            self._spend(self._clocks.cost)
        least = self._clocks.paths_needed(tol) if self._clocks else 0
        needs = ((x, max(self._rare[finest].paths_needed(x.fine, tol), least)) for x in terms)
        return [(term, count) for term, count in needs if count > term.sums.count]

    def _audit(self, steps: int, differences: list[LevelTerm], tol: np.ndarray) -> str | None:
        """Compare a few paths with a far finer grid, which shows what all the levels step over.

        Its parts are a prime number, so that a period that fools doubled grids does not fool it.
        """
        if self.is_exact:
            return None
        finest, is_timed = differences[-1], self.sampler.model.is_timed
        affordable = _PULSE_WORK // (_DEEP_PATHS * self.work * self.sampler.passes)
        deep = max(_DEEP_STEPS, min(affordable, _PULSE_STEPS) * is_timed)
        parts = int(sp.nextprime(max(deep // finest.steps, 2)))
        term = LevelTerm(self.sampler, steps, finest.parts * parts, parts, self.seed)
        cost = _DEEP_PATHS * term.cost
        is_cheap = cost * self.work < _DEEP_WORK or cost < self.budget.steps / 4
        if not (is_cheap or is_timed):
            return None
        more = self.sampler.request.is_digital * _DIGITAL_WORK / (term.cost * self.work)
        term.draw_to(np.clip(more, _DEEP_PATHS, _PILOTS[1]), self._spend)
        # If the levels converge, this difference spreads little more than the last of them.
        variance = np.minimum(term.sums.variance, finest.sums.variance)
        gap = abs(term.sums.mean) - 2 * SURE * np.sqrt(variance / term.sums.count)
        if (gap <= np.append(tol, self.sampler.allowed)).all():
            return None
        return (
            f"{term.steps:,} steps give other values than {finest.steps:,}, which the levels do "
            "not show. The model has a feature that is shorter than a step."
        )
