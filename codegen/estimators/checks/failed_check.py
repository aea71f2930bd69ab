"""What a check says of an estimate that fails it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

from ..planning.run import Sampler
from ..sampling.statistics import Tally

_SEARCH = 4e10  # operations, about a second, for a doubt that the budget may not settle
_SAMPLE = 400  # operations for a sample's payoff and moments, which outweigh a few small steps


@dataclass(frozen=True)
class Objection:
    doubt: str  # the warning, should the fault stay
    remedy: Callable[[], None] | None = None  # after it, the driver runs again
    cost: float = 0  # of the remedy, in path-steps, at least
    biased: bool = False  # the fault lies in the steps, and not in the sample
    outputs: Iterable[int] = ()  # those whose standard error it leaves unknown
    rare: bool = False  # aiming the paths at a rare branch may settle it


def may_search(sampler: Sampler, tally: Tally) -> bool:
    """Whether four times the samples would still be a short search."""
    overhead = _SAMPLE * tally.samples * tally.scenarios
    return 4 * (tally.cost * sampler.operations + overhead) < _SEARCH


def may_grow(sampler: Sampler, tally: Tally, budget: float) -> bool:
    """Whether that search would also leave half of the budget."""
    cost = sampler.cost + sampler.cost_to(tally, 4 * tally.count)
    return may_search(sampler, tally) and cost < budget / 2


def more_samples(doubt: str, sampler: Sampler, tally: Tally, factor: int) -> Objection:
    count = factor * tally.count
    return Objection(doubt, partial(sampler.grow, tally, count), sampler.cost_to(tally, count))
