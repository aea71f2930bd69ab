"""Judging estimates and their bounds against the truth, and the report."""

import math
from collections.abc import Sequence
from typing import Any

from .. import outcomes
from .families import FAMILIES
from .problems import Problem

LEAST_CONVERGED = 0.9  # below the other benchmarks' share, since the bounds must meet as well
_BOUND_TOLS = 1  # the bounds are those of the stepped model, whose bias may be a tolerance
_BOUND_ERRORS = 3  # standard errors, since each bound is a sample mean


class Outcome(outcomes.Outcome):
    """An outcome that is also wrong, converged or not, if its bounds miss the truth."""

    @property
    def outside(self) -> float:
        """How far the truth lies outside the bounds, in tolerances. NaN bounds miss by inf."""
        if self.raised:
            return 0.0
        (lower, upper), truth = self.found.bounds, self.problem.truth.value
        if math.isnan(lower) or math.isnan(upper):
            return math.inf
        return max(lower - truth, truth - upper, 0.0) / self.problem.tol

    @property
    def wrong_bounds(self) -> bool:
        if self.outside == 0:
            return False
        allowed = _BOUND_TOLS + _BOUND_ERRORS * self.found.stderr / self.problem.tol
        return not self.outside <= allowed

    @property
    def verdict(self) -> str:
        return "WRONG BOUNDS" if self.wrong_bounds and not self.wrong else super().verdict

    def __str__(self) -> str:
        if self.raised:
            return super().__str__()
        truth, tol = self.problem.truth.value, self.problem.tol
        lower, upper = ((bound - truth) / tol for bound in self.found.bounds)
        return super().__str__().replace(" | ", f"; bounds {lower:+.1f} to {upper:+.1f} tol | ", 1)


def attempt(problem: Problem, **options: Any) -> Outcome:
    """What nvsde makes of the problem. `options` go to `expectation`."""
    return Outcome(**vars(outcomes.attempt(problem, **options)))


def targets_met(found: Sequence[Outcome]) -> bool:
    enough = sum(o.converged for o in found) >= LEAST_CONVERGED * len(found)
    return enough and not any(o.wrong or o.wrong_bounds or o.wrong_derivative for o in found)


def _row(label: str, found: Sequence[Outcome]) -> str:
    misses = [o.miss for o in found if o.converged]
    rms = math.sqrt(sum(miss**2 for miss in misses) / len(misses)) if misses else math.nan
    cells = [
        len(found),
        sum(o.wrong or o.wrong_bounds for o in found),
        sum(o.wrong_derivative for o in found),
        sum(not (o.converged or o.raised) for o in found),
        sum(o.raised for o in found),
        sum(o.outside > 0 for o in found),
        f"{max(o.outside for o in found):.2f}",
        f"{rms:.2f}",
    ]
    return outcomes.table_row(label, cells, outcomes.timing([o.seconds for o in found]))


def summary(found: Sequence[Outcome]) -> str:
    """A row for each family. "outside" counts truths beyond the bounds, and "worst" is in tol."""
    titles = ["problems", "wrong", "derivs", "gave up", "raised", "outside", "worst", "rms/tol"]
    groups = {name: [o for o in found if o.problem.family == name] for name in FAMILIES}
    groups |= {"all American": [o for o in found if o.problem.dates is None], "all": found}
    lines = [outcomes.title_row(titles), *(_row(*group) for group in groups.items() if group[1])]
    lines += outcomes.redraw_lines(o.problem.redraws for o in found)
    share = sum(o.converged for o in found) / len(found)
    lines.append(f"{share:.1%} converged; targets {'met' if targets_met(found) else 'MISSED'}")
    return "\n".join(lines)
