"""A search for the rare branches of a model with events, such as a regime that few paths reach.

What such a branch does to the payoff is not known until a path takes it. So this asks for more
samples while they are cheap, and cannot fail an estimate.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache, partial

import numpy as np
import sympy as sp

from ...model.marks import Mark
from ...model.sde import SDE
from ..outcome import Outcome
from ..pilot import Pilot, pilots
from ..sampler import Sampler
from ..switches import margin, switches_in
from .branches import TAKEN
from .objection import may_grow
from .spread import ENOUGH, RAREST

_FIRST_PATHS, _GROWTH = 256, 8


_Branch = tuple[sp.Basic, tuple[sp.Expr, ...] | None]  # a condition, and any dates to read it on


def better_branches(sampler: Sampler, outcome: Outcome, budget: float) -> Callable[[], None] | None:
    tally = outcome.tallies[0]
    affordable = may_grow(sampler, tally, budget) and tally.samples < RAREST
    if not (affordable and sampler.model.events and sampler.random_payoffs.any()):
        return None
    doubted, paths = _branches(sampler.problem.sde), _FIRST_PATHS
    while doubted and paths * ENOUGH <= tally.samples * TAKEN:
        with np.errstate(all="ignore"):
            taken = sum(_taken(doubted, pilot) for pilot in pilots(sampler, paths, True))
        counts = np.min(taken, axis=1)
        doubted = [each for each, count in zip(doubted, counts, strict=True) if count < TAKEN]
        paths *= _GROWTH
    return partial(sampler.grow, tally, 4 * tally.count) if doubted else None


@lru_cache(maxsize=64)
def _branches(sde: SDE) -> list[_Branch]:
    """The switches in the state at which a formula may jump."""

    def conditions(*formulas: sp.Basic) -> Iterator[sp.Basic]:
        found = (switch.condition for switch in switches_in(formulas) if not switch.is_kink)
        return (each for each in found if each.has(*sde.state) and not each.has(Mark))

    found: list[_Branch] = [(c, None) for c in conditions(*sde.drift, *sde.diffusion.values())]
    for event in sde.events:
        found += [(c, event.at) for c in conditions(sp.S(event.rate or 0), *event.new_values)]
    return list(dict.fromkeys(found))


def _taken(branches: list[_Branch], pilot: Pilot) -> np.ndarray:
    """(branch, side): the paths on which it was ever true, and ever false."""
    counts, times = [], pilot.times[pilot.nodes]
    for condition, dates in branches:
        holds = np.zeros(pilot.running.shape) + margin(condition, pilot.at(slice(None))) > 0
        if dates is not None:  # the nodes hold the state after an event, so take those before
            holds = holds[(np.searchsorted(times, list(map(pilot.at(0), dates))) - 1).clip(0)]
        counts.append([holds.any(0).sum(), (~holds).any(0).sum()])
    return np.array(counts)
