"""What a method gives back, and the rules that the methods share."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..planning.findings import Proposal
from ..planning.run import Run
from ..sampling.statistics import Measured, Sample
from ..sampling.task import BLOCK

MOST_BIAS = 0.7  # of the tolerance: past it, more steps cost less than more samples
SPARE = 1.05  # on a forecast, so that its noise seldom costs another round
LONGEST_LEAP = 16  # in the samples, since a variance from few of them may be far too large

_LITTLE = 1 / 200  # of the budget: what a hopeless run may spend, for a rough value and forecast
_MOMENT = 5e9  # operations that any answer is worth: about a sixth of a second


class NextRound(NamedTuple):
    """What a method would do next towards the tolerance. Costs are in path-steps."""

    proposal: Proposal | None  # None if it has no finer grid or no more points
    cost: float
    forecast: float  # of the whole run
    least: float  # that the whole run might make do with
    likely: Mapping[Sample, float] = {}  # the count that each term will need in the end
    halvings: int = 0  # of the step, that it will need too


@dataclass(frozen=True)
class Outcome:
    """An estimate and its errors for every output: the payoffs, then their derivatives."""

    method: str
    estimate: Measured
    bias: np.ndarray
    terms: Sequence[Sample]  # whose means add up to it
    extrapolations: int = 0  # the most that any payoff took
    differences: Sequence[Sample] = ()  # the last two between levels, of a multilevel method
    ahead: NextRound | None = None  # unless the tolerance is met
    checks: Mapping[str, bool] = field(default_factory=dict)
    warnings: Sequence[str] = ()

    @property
    def correction(self) -> np.ndarray:
        """What extrapolation added to the mean on the finest grid."""
        return np.asarray(self.estimate.value - sum(term.mean() for term in self.terms))


def next_round(run: Run, ahead: NextRound) -> Proposal | None:
    """The round, unless it breaks the allowance; or the whole run will, and a little is spent."""
    allowance = run.allowance
    little = max(_LITTLE * allowance, min(allowance, _MOMENT / run.compiled.operations))
    is_too_dear = run.cost + ahead.cost > (little if ahead.least > allowance else allowance)
    return None if is_too_dear else ahead.proposal


def more_paths(counts: Mapping[Sample, float], forecast: float = 0) -> Proposal:
    sizes = (
        f"{math.ceil(count / BLOCK) * BLOCK * sample.design.replicates:,} x {sample.grid.steps:,}"
        for sample, count in counts.items()
        if count > sample.count
    )
    return Proposal(
        f"Sampling paths x steps = {' + '.join(sizes)}", counts=counts, forecast=forecast
    )


def first_paths(
    run: Run, samples: Sequence[Sample], count_for: Callable[[Sample], float]
) -> Proposal | None:
    """A pilot for the first sample that lacks one. Under jumps, one block prices it first."""
    for sample in samples:
        is_unpriced = run.compiled.model.has_random_jumps and not sample.count
        if (count := BLOCK if is_unpriced else count_for(sample)) > sample.count:
            return replace(more_paths({sample: count}), is_routine=True)
    return None
