"""Judging filters against the truth, and the report."""

import math
import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import outcomes
from .families import FAMILIES
from .problems import Problem

LEAST_CONVERGED = 0.9  # outliers and sharp readings may rightly collapse a filter
_MOST_TOLS = 4  # an honest error of one tol passes this about once in 16,000 runs
_MOST_DEVIATIONS = 0.3  # of the true sd: 3 standard errors with 100 effective particles
_ROUNDING = 1e-6  # of a variable's largest mean: the slack where it is known exactly


@dataclass(frozen=True)
class Outcome:
    problem: Problem
    found: Any  # the result, or what was raised
    seconds: float
    state_miss: float = 0.0  # the worst error of a mean, in true standard deviations

    @property
    def raised(self) -> bool:
        return isinstance(self.found, Exception)

    @property
    def converged(self) -> bool:
        return not self.raised and bool(self.found.converged)

    @property
    def miss(self) -> float:
        """The error of the log-likelihood, in tolerances."""
        return (self.found.loglik - self.problem.truth.loglik) / self.problem.tol

    @property
    def verdict(self) -> str:
        if not self.converged:
            return "RAISED" if self.raised else "GAVE UP"
        if not abs(self.miss) <= _MOST_TOLS:
            return "WRONG"
        return "ok" if self.state_miss <= _MOST_DEVIATIONS else "WRONG STATES"

    @property
    def wrong(self) -> bool:
        return self.verdict.startswith("WRONG")

    def __str__(self) -> str:
        asked, found = self.problem, self.found
        head = f"{asked.number} {asked.family}: {self.verdict} in {self.seconds:.2f} s"
        if self.raised:
            return f"{head}, {found!r} | {asked}"
        parts = [
            f"{head} by {found.method}, {found.loglik:.3f} for {asked.truth.loglik:.3f}",
            f"{self.miss:+.1f} tol (stderr {found.stderr:.2g}, bias {found.bias:.2g})",
            *([f"{asked.states} means {self.state_miss:.2f} sd"] if asked.states else []),
            *map(str, found.warnings),
        ]
        return f"{'; '.join(parts)} | {asked}"


def _state_miss(problem: Problem, found: Any) -> float:
    """The worst error of a mean, in true standard deviations. It is NaN if a mean is."""
    truths, misses = getattr(problem.truth, problem.states or "", {}), [0.0]
    for name in {s.name for s in FAMILIES[problem.family].sde.state} & set(truths):
        mean, sd = truths[name]
        error = abs(np.asarray(found.states[name].sel(statistic="mean")) - mean)
        misses.append(np.max(error / (sd + _ROUNDING * (abs(mean).max() or 1))))
    return float(np.max(misses))


def attempt(problem: Problem, **options: Any) -> Outcome:
    """What nvsde makes of the problem. `options` go to `filter`."""
    began, miss = time.perf_counter(), 0.0
    try:
        with warnings.catch_warnings(action="ignore"):  # the result holds them too
            found = problem.estimate(**options)
            miss = _state_miss(problem, found) if found.converged else 0.0
    except Exception as error:
        found = error
    return Outcome(problem, found, time.perf_counter() - began, miss)


def targets_met(found: Sequence[Outcome]) -> bool:
    enough = sum(o.converged for o in found) >= LEAST_CONVERGED * len(found)
    return enough and not any(o.wrong for o in found)


def _row(label: str, found: Sequence[Outcome]) -> str:
    misses = [o.miss for o in found if o.converged]
    rms = math.sqrt(sum(miss**2 for miss in misses) / len(misses)) if misses else math.nan
    verdicts = [o.verdict for o in found]
    cells = [len(found), *map(verdicts.count, ("WRONG", "WRONG STATES", "GAVE UP", "RAISED"))]
    row = outcomes.table_row(
        label, [*cells, f"{rms:.2f}"], outcomes.timing([o.seconds for o in found])
    )
    return f"{row}  {', '.join(sorted({o.found.method for o in found if not o.raised}))}"


def summary(found: Sequence[Outcome]) -> str:
    """A row for each family, which ends with the methods that were used."""
    titles = ["problems", "wrong", "states", "gave up", "raised", "rms/tol"]
    groups = {name: [o for o in found if o.problem.family == name] for name in FAMILIES}
    rows = [_row(*group) for group in (groups | {"all": found}).items() if group[1]]
    lines = [outcomes.title_row(titles), *rows]
    lines += outcomes.redraw_lines(o.problem.redraws for o in found)
    share = sum(o.converged for o in found) / len(found)
    lines.append(f"{share:.1%} converged; targets {'met' if targets_met(found) else 'MISSED'}")
    return "\n".join(lines)
