"""Judging estimates against the truth, and the report."""

import math
import time
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from statistics import median
from typing import Any

import numpy as np
import nvsde

from .families import FAMILIES
from .problems import Problem

VALUE_LIMIT = 4  # tolerances: an honest root mean square error passes it once in 16,000 runs
DERIVATIVE_LIMIT = 5  # of a derivative's own errors, stderr + bias
LEAST_CONVERGED = 0.95  # giving up is honest, but is not a way to pass


@dataclass(frozen=True)
class Outcome:
    problem: Problem
    found: nvsde.Estimate | Exception
    seconds: float  # of processor time, with any compilation

    @property
    def raised(self) -> bool:
        return isinstance(self.found, Exception)

    @property
    def converged(self) -> bool:
        return not self.raised and self.found.converged

    @property
    def worst(self) -> tuple[float, float]:
        """The estimate and the truth, for the entry at which they differ most."""
        found, truth = np.ravel(self.found.value), np.ravel(self.problem.truth.value)
        place = abs(found - truth).argmax()
        return float(found[place]), float(truth[place])

    @property
    def miss(self) -> float:
        """The error, in tolerances."""
        found, truth = self.worst
        return (found - truth) / self.problem.tol

    def derivative_miss(self, name: str) -> float:
        """A derivative's error beyond the truth's own, in units of the error that it states."""
        found, truth = self.problem.derivative_in(self.found, name), self.problem.derivatives[name]
        excess, stated = abs(found.value - truth.value) - truth.error, found.error
        return 0 if excess <= 0 else excess / stated if stated else math.inf

    @property
    def wrong(self) -> bool:
        return self.converged and not abs(self.miss) <= VALUE_LIMIT

    @property
    def wrong_derivative(self) -> bool:
        misses = (self.derivative_miss(name) for name in self.problem.derivatives)
        return self.converged and not all(miss <= DERIVATIVE_LIMIT for miss in misses)

    @property
    def verdict(self) -> str:
        if not self.converged:
            return "RAISED" if self.raised else "GAVE UP"
        return "WRONG" if self.wrong else "WRONG DERIVATIVE" if self.wrong_derivative else "ok"

    @property
    def notable(self) -> bool:
        return self.verdict != "ok"

    def __str__(self) -> str:
        problem, found = self.problem, self.found
        head = f"{self.verdict} {problem.number} {problem.family} {problem.question}:"
        if self.raised:
            return f"{head} {cause(found)}; {self.seconds:.2f} s | {problem}"
        parts = ["{:.7g} for {:.7g} ({:+.1f} tol)".format(*self.worst, self.miss)]
        for name, truth in problem.derivatives.items():
            derivative, miss = problem.derivative_in(found, name), self.derivative_miss(name)
            parts.append(
                f"d/d{name} {derivative.value:.5g} +- {derivative.error:.2g} "
                f"for {truth.value:.5g} ({miss:.1f} errors)"
            )
        steps = max((level.steps for level in found.levels), default=0)
        parts.append(f"{self.seconds:.2f} s, {found.method}, {steps} steps, cost {found.cost:.2g}")
        parts += [] if found.converged else found.warnings[:1]
        return f"{head} {'; '.join(parts)} | {problem}"


def cause(error: Exception) -> str:
    """On one line."""
    return f"{type(error).__name__}: {' '.join(str(error).split())}"


def attempt(problem: Problem, **options: Any) -> Outcome:
    began = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # the estimate keeps their text
        try:
            found = problem.estimate(**options)
        except Exception as error:  # whatever it is, it is this problem's result
            found = error
    return Outcome(problem, found, time.process_time() - began)


def targets_met(outcomes: Sequence[Outcome]) -> bool:
    enough = sum(o.converged for o in outcomes) >= LEAST_CONVERGED * len(outcomes)
    return enough and not any(o.wrong or o.wrong_derivative for o in outcomes)


def title_row(titles: Sequence[str]) -> str:
    return table_row("", [*titles, "median s", "total s"], "")


def table_row(label: str, cells: Sequence[int | str], figures: str) -> str:
    return f"{label:32}{''.join(f'{cell:>9}' for cell in cells)}{figures}"


def timing(seconds: Sequence[float]) -> str:
    return f"{median(seconds):9.2f}{sum(seconds):9.0f}"


def redraw_lines(redraws: Iterable[Sequence[str]]) -> list[str]:
    reasons = Counter(reason for some in redraws for reason in some)
    return [f"{count} redrawn because {reason}" for reason, count in reasons.most_common()]


def _row(label: str, outcomes: Sequence[Outcome]) -> str:
    misses = [o.miss for o in outcomes if o.converged and not o.wrong]
    counts = [
        len(outcomes),
        sum(o.wrong for o in outcomes),
        sum(o.wrong_derivative for o in outcomes),
        sum(not (o.converged or o.raised) for o in outcomes),
        sum(o.raised for o in outcomes),
        sum(len(o.problem.redraws) for o in outcomes),
    ]
    rms = math.sqrt(sum(m**2 for m in misses) / len(misses)) if misses else math.nan
    return table_row(label, counts, f"{rms:9.2f}{timing([o.seconds for o in outcomes])}")


def summary(outcomes: Sequence[Outcome], families: Mapping[str, Any] = FAMILIES) -> str:
    """A row for each family. "rms/tol" is over the answers that converged and are not wrong."""
    groups = defaultdict(list)
    for outcome in outcomes:
        groups[outcome.problem.family].append(outcome)
    titles = ["problems", "wrong", "derivs", "gave up", "raised", "redraws", "rms/tol"]
    lines = [title_row(titles)]
    lines += [_row(f"{f.kind}: {n}", groups[n]) for n, f in families.items() if n in groups]
    lines.append(_row("all", outcomes))
    lines += redraw_lines(o.problem.redraws for o in outcomes)
    share = sum(o.converged for o in outcomes) / len(outcomes)
    lines.append(f"{share:.1%} converged; targets {'met' if targets_met(outcomes) else 'MISSED'}")
    return "\n".join(lines)
