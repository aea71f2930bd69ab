"""What a check says of an estimate that fails it."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

from ..methods.outcome import more_paths
from ..planning.findings import Proposal
from ..planning.run import Run
from ..sampling.statistics import Sample

_SEARCH = 4e10  # operations, about a second, for a failed check that the budget may not settle
_OVERHEAD = 400  # operations for a sample's payoff and moments, which outweigh a few small steps


class FailedCheck(NamedTuple):
    warning: str  # for the user, should the fault stay
    remedy: Proposal | None = None
    cost: float = 0  # of the remedy, in path-steps, at least
    biased: bool = False  # the fault lies in the steps, and not in the sample
    outputs: Iterable[int] = ()  # those whose standard error it leaves unknown
    rare: bool = False  # importance sampling of a rare branch may settle it


def may_search(run: Run, sample: Sample) -> bool:
    """Whether four times the samples would still be a short search."""
    overhead = _OVERHEAD * sample.size * sample.scenarios
    return 4 * (sample.cost * run.compiled.operations + overhead) < _SEARCH


def may_grow(run: Run, sample: Sample) -> bool:
    """Whether that search would also leave half of the budget."""
    return may_search(run, sample) and run.cost + sample.cost_to(4 * sample.count) < run.budget / 2


def larger(sample: Sample, why: str, factor: int = 4) -> Proposal:
    """A proposal of so many times the paths."""
    proposal = more_paths({sample: factor * sample.count})
    return replace(proposal, reason=f"{proposal.reason}. {why}")


def too_few(
    warning: str, sample: Sample, factor: int = 4, may_help: bool = True, **details: Any
) -> FailedCheck:
    """A failed check whose remedy, if it `may_help`, is so many times the paths."""
    remedy = (
        larger(sample, warning.partition(", so ")[0].partition(". ")[0], factor)
        if may_help
        else None
    )
    return FailedCheck(warning, remedy, sample.cost_to(factor * sample.count), **details)


def may_reach(run: Run, sample: Sample, size: float) -> bool:
    """Whether the budget allows a sample of this size, or at least a short search goes on."""
    return not sample.cost_to(size / sample.design.replicates) > run.budget or may_search(
        run, sample
    )
