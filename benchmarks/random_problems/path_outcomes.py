"""Judging paths by the mean and the variance of each variable at each time, and the report."""

import time
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import count
from typing import Self

import numpy as np

from .mesh import Array
from .outcomes import cause, redraw_lines, table_row, timing, title_row
from .path_families import PATH_FAMILIES, STEPPINGS
from .path_problems import PATHS, PathProblem

WRONG, WRONG_ERRORS = 0.05, 5  # a miss beyond both this share and so many standard errors
RIGHT, RIGHT_ERRORS = 0.01, 3  # a bias within this share, unless so many errors show it beyond
RESOLVED = 0.003  # the standard error at which a rerun's miss is taken for the bias
MOST_FALSE_ALARMS = 0.02
PATIENCE = 2.0  # seconds of reruns for one warning

_FAR = 1e30  # deviations: stands for what is not finite, and keeps fourth powers finite
_STATISTICS = ("mean", "variance")


@dataclass(frozen=True)
class Sample:
    """Paths, reduced to sums of the powers 1 to 4 of (x − true mean) / true deviation."""

    truth: Array  # the mean, variance and kurtosis, each by time and variable
    paths: int
    sums: Array
    limit: float = WRONG

    @classmethod
    def of(cls, problem: PathProblem, x: Array) -> Self:
        truth = np.moveaxis(np.array(problem.truth), -1, 0)
        standard = np.nan_to_num((x - truth[0]) / np.sqrt(truth[1]), nan=_FAR).clip(-_FAR, _FAR)
        sums = np.cumprod([standard] * 4, axis=0).sum(axis=1)
        return cls(truth, len(x), sums, max(WRONG, problem.least_wrong))

    def __add__(self, other: Self) -> "Sample":
        return Sample(self.truth, self.paths + other.paths, self.sums + other.sums, self.limit)

    @property
    def _sizes(self) -> Array:
        """What a share is of: a mean's size or its deviation, and a variance itself."""
        mean, variance, _ = self.truth
        return np.stack([np.maximum(abs(mean) / np.sqrt(variance), 1), np.ones_like(mean)])

    @property
    def misses(self) -> Array:
        """Of the means and of the variances, as shares."""
        first, second = self.sums[:2] / self.paths
        variance = (second - first**2) * self.paths / (self.paths - 1)
        return np.stack([first, variance - 1]) / self._sizes

    @property
    def errors(self) -> Array:
        """Their standard errors, by the true law. The sample's own may double them, to allow for a
        rare path, but no more: paths that blow up must not hide behind their own spread."""
        _, second, _, fourth = self.sums / self.paths
        kurtosis = self.truth[2]
        # The second term is all that is left for a fair coin, whose kurtosis is 1.
        true = np.stack([np.ones_like(kurtosis), np.maximum(kurtosis - 1, 0) + 8 / self.paths])
        own = np.stack([second, fourth - second**2])
        return np.sqrt(own.clip(true, 4 * true) / self.paths) / self._sizes

    @property
    def wrong(self) -> bool:
        return bool(np.any(abs(self.misses) > np.maximum(self.limit, WRONG_ERRORS * self.errors)))

    @property
    def biased(self) -> bool:
        """Whether it shows a bias beyond 1%."""
        margin = 0 if self.resolved else RIGHT_ERRORS * self.errors
        return bool(np.any(abs(self.misses) > RIGHT + margin))

    @property
    def resolved(self) -> bool:
        return bool(np.all(self.errors <= RESOLVED))

    def worst(self, problem: PathProblem) -> str:
        badness = abs(self.misses) / np.maximum(self.limit, WRONG_ERRORS * self.errors)
        place = statistic, when, variable = np.unravel_index(badness.argmax(), badness.shape)
        return (
            f"{_STATISTICS[statistic]} of {problem.names[variable]} at "
            f"{problem.options['save_at'][when]:.4g} is {100 * self.misses[place]:+.3g}% "
            f"+- {100 * self.errors[place]:.2g}% from {self.truth[place]:.5g}, {self.paths} paths"
        )


@dataclass(frozen=True)
class PathOutcome:
    problem: PathProblem
    found: Sample | Exception  # after a warning, it includes the reruns
    steps: int | None
    warning: str | None
    seconds: float  # of processor time, with any compilation and without the reruns

    @property
    def verdict(self) -> str:
        if isinstance(self.found, Exception):
            return "RAISED" if self.problem.stepping == "auto" else "raised"
        if self.warning is None:
            return "SILENT" if self.found.wrong else "ok"
        if self.found.biased:
            return "warned"
        return "FALSE ALARM" if self.found.resolved else "unresolved"

    @property
    def right(self) -> bool:
        """Whether it counts as within 1%. Without a warning, its own sample decides."""
        return self.verdict == "FALSE ALARM" or (self.verdict == "ok" and not self.found.biased)

    @property
    def notable(self) -> bool:
        return self.verdict not in ("ok", "warned")

    def __str__(self) -> str:
        problem, found = self.problem, self.found
        if isinstance(found, Exception):
            parts = [cause(found)]
        else:
            parts = [found.worst(problem), f"{self.steps} steps"]
        parts += [f"{self.seconds:.2f} s", *([self.warning] if self.warning else [])]
        head = f"{self.verdict} {problem.number} {problem.family} {problem.stepping}:"
        return f"{head} {'; '.join(parts)} | {problem}"


def _with_reruns(problem: PathProblem, steps: int, sample: Sample, patience: float) -> Sample:
    """Adds unchecked paths on other seeds, until the bias is known to be within 1% or beyond it."""
    deadline = time.process_time() + patience
    for seed in count((problem.number + 1) << 20):
        if sample.biased or sample.resolved or time.process_time() > deadline:
            break
        sample += Sample.of(problem, problem.rerun(steps, min(sample.paths, 5 * PATHS[1]), seed))
    return sample


def attempt(problem: PathProblem, patience: float = PATIENCE) -> PathOutcome:
    began, steps, warning, seconds = time.process_time(), None, None, None
    with warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
        warnings.simplefilter("always", UserWarning)
        try:
            data = problem.simulate()
            seconds, steps = time.process_time() - began, int(data.attrs["steps"])
            found = Sample.of(problem, problem.states(data))
            if told := [w.message for w in caught if issubclass(w.category, UserWarning)]:
                warning = cause(told[0])
                found = _with_reruns(problem, steps, found, patience)
        except Exception as error:  # whatever it is, it is this problem's result
            found = error
    return PathOutcome(problem, found, steps, warning, seconds or time.process_time() - began)


def targets_met(outcomes: Sequence[PathOutcome]) -> bool:
    verdicts = Counter(outcome.verdict for outcome in outcomes)
    allowed = MOST_FALSE_ALARMS * sum(outcome.right for outcome in outcomes)
    return not (verdicts["SILENT"] or verdicts["RAISED"]) and verdicts["FALSE ALARM"] <= allowed


def _row(label: str, outcomes: Sequence[PathOutcome]) -> str:
    verdicts = Counter(outcome.verdict.lower() for outcome in outcomes)
    counts = [
        verdicts[name] for name in ("silent", "warned", "false alarm", "unresolved", "raised")
    ]
    counts.append(sum(outcome.right for outcome in outcomes))
    return table_row(label, [len(outcomes), *counts], timing([o.seconds for o in outcomes]))


def summary(outcomes: Sequence[PathOutcome], families: Iterable[str] = PATH_FAMILIES) -> str:
    """A row for each family and for each kind of steps. "warned" counts the justified warnings."""
    groups = {name: [o for o in outcomes if o.problem.family == name] for name in families}
    steppings = dict.fromkeys([*STEPPINGS, *(o.problem.stepping for o in outcomes)])
    groups |= {f"steps: {s}": [o for o in outcomes if o.problem.stepping == s] for s in steppings}
    titles = ["problems", "silent", "warned", "false", "unsure", "raised", "in 1%"]
    lines = [title_row(titles), *(_row(label, some) for label, some in groups.items() if some)]
    lines += [_row("all", outcomes), *redraw_lines(o.problem.redraws for o in outcomes)]
    verdicts, right = Counter(o.verdict for o in outcomes), sum(o.right for o in outcomes)
    false, unresolved = verdicts["FALSE ALARM"], verdicts["unresolved"]
    lines.append(
        f"{verdicts['SILENT']} silent; {verdicts['RAISED']} raised under auto; "
        f"{false / max(right, 1):.1%} of those within 1% warned about "
        f"({(false + unresolved) / max(right + unresolved, 1):.1%} if the unresolved are too); "
        f"targets {'met' if targets_met(outcomes) else 'MISSED'}"
    )
    return "\n".join(lines)
