"""The tallies whose means add up to an estimate on one grid.

Each walks its Brownian path with N, N/2 and N/4 steps, and perhaps N/8. With coarse grids as a
control, a term is the difference between N and N/4 steps, and the next term estimates the latter.
"""

import math
from dataclasses import replace
from functools import cache

import numpy as np

from ..runtime.walks import Walk
from .bias import weak_orders
from .design import ONE_WALK, REPLICATES, Design
from .sampler import Family, Sampler
from .tally import Tally
from .task import BLOCK

RUNG = 2  # levels between terms
_PILOT = 4096  # samples: about a millisecond of a small model
_CLOSE = 0.45  # a difference's error over its payoff's, below which the coarser term saves a third


def terms_at(sampler: Sampler, quasi: bool, level: int, budget: float) -> list[Tally]:
    """From the coarsest, each with at least a pilot's samples."""
    devices = sampler.devices

    def started(design: Design, level: int) -> Tally:
        if quasi:
            design = replace(devices.applied(design), replicates=REPLICATES)
        fitted = design.is_fitted or devices.coarse_grids
        family = Family.FITTED if fitted else Family.SOBOL if quasi else Family.RANDOM
        tally = sampler.tally(design, level, family)
        sampler.grow(tally, tally.count or _pilot(sampler, tally, budget))
        return tally

    if sampler.exact:
        return [started(ONE_WALK, level)]
    smooth = weak_orders(sampler)[0] == 2 and level > sampler.mesh.first_level and quasi
    if not (quasi and devices.coarse_grids):
        design = _grids(4 if smooth else 3, as_difference=False)
        return [started(replace(design, control=devices.controls.get(level)), level)]
    terms, base = [started(_grids(4 if smooth else 3, as_difference=True), level)], level - RUNG
    while base >= sampler.mesh.first_level and base > devices.bases.get(level, -1):
        lower = started(_grids(3, as_difference=True), base)
        if level not in devices.bases and not is_close(sampler, lower):
            break
        terms.insert(0, lower)
        base -= RUNG
    devices.bases[level] = base
    return [started(replace(ONE_WALK, control=devices.controls.get(base)), base), *terms]


@cache
def _grids(count: int, as_difference: bool) -> Design:
    """Its features: the term, each difference between neighbouring grids, and the finest payoff."""
    alone = np.eye(count)
    term = alone[0] - alone[RUNG] if as_difference else alone[0]
    features = [term, *(alone[:-1] - alone[1:]), *alone[:as_difference]]
    walks = tuple(Walk(stride=2**k) for k in range(count))
    return Design(walks, tuple(tuple(row.tolist()) for row in features), alternate=True)


def is_close(sampler: Sampler, tally: Tally) -> bool:
    """Whether the walk on a quarter of the steps is a good control for the finest."""
    features = len(tally.design.features)
    finest = (1,) if features == len(tally.design.walks) else (*[0] * (features - 1), 1)
    payoff, difference = (x.stderr[: sampler.payoffs] for x in tally.measure(finest, (0, 1, 1)))
    return bool(difference.max() < _CLOSE * payoff.max())


def _pilot(sampler: Sampler, tally: Tally, budget: float) -> int:
    affordable = (budget - sampler.cost) / 4 / sampler.cost_to(tally, tally.count + 1)
    wanted = min(_PILOT / tally.design.replicates, affordable) if sampler.model.noise.draws else 0
    return int(2 ** int(math.log2(max(BLOCK, wanted))))
