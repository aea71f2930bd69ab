"""The tallies whose means add up to an estimate on one grid.

The finest walks its Brownian path with N, N/2 and N/4 steps, and perhaps N/8. With coarse grids as
a control, a term is the difference between N and N/4 steps, and the next term estimates the latter.
Such a difference is far steadier when each walk is averaged with its mirror image, which takes the
increments within each coarse step in reverse order and so negates their areas.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import cache

from ..runtime.walks import Walk
from .bias import weak_orders
from .design import ONE_WALK, REPLICATES, Design
from .sampler import Family, Sampler
from .tally import Tally
from .task import BLOCK

USUAL_RATE = 0.65  # at which a Sobol error falls, as a power of the samples
_RUNG = 2  # levels between terms
_STRIDE = 2**_RUNG
_PILOT = 4096  # samples: about a millisecond of a small model
_CLOSE = 0.55  # a difference's error over its payoff's, below which the coarser term saves work
_CLOSER = 0.3  # the same for further terms, which do not sharpen the bias as the finest does

Mean = Sequence[Walk]  # a payoff, averaged over these walks


def terms_at(sampler: Sampler, quasi: bool, level: int, budget: float) -> list[Tally]:
    """From the coarsest, each with at least a pilot's samples."""
    devices, signs = sampler.devices, _has_signs(sampler)
    if sampler.exact:
        return [_started(sampler, ONE_WALK, level, quasi, budget)]
    base = devices.bases.get(level, level) if quasi else level
    if base == level:
        design = _compared(_grid_count(sampler, level) if quasi else 3)
        control = devices.controls.get(level) if quasi else None
        return [_started(sampler, replace(design, control=control), level, quasi, budget)]
    designs = {base: replace(_base(signs), control=devices.controls.get(base))}
    designs |= {k: _between(signs) for k in range(base + _RUNG, level, _RUNG)}
    designs[level] = _finest(_grid_count(sampler, level), signs)
    return [_started(sampler, design, k, quasi, budget) for k, design in designs.items()]


def try_coarse_grids(sampler: Sampler, level: int, budget: float) -> bool:
    """Whether they are a good control for this level. If so, they are taken down as far as pays."""
    signs, base, close = _has_signs(sampler), level, _CLOSE
    design = _finest(_grid_count(sampler, level), signs)
    while base >= sampler.mesh.first_level:
        tally = _started(sampler, design, base, True, budget)
        alone = (*[0] * (len(design.features) - 1), 1)
        difference, payoff = (x.stderr[: sampler.payoffs].max() for x in tally.measure((1,), alone))
        if not difference < close * payoff:
            break
        design, base, close = _between(signs), base - _RUNG, _CLOSER
    sampler.devices.bases[level] = base
    return base < level


def _has_signs(sampler: Sampler) -> bool:
    return bool(sampler.model.noise.signs)


def _grid_count(sampler: Sampler, level: int) -> int:
    return 4 if weak_orders(sampler)[0] == 2 and level > sampler.mesh.first_level else 3


def _started(sampler: Sampler, design: Design, level: int, quasi: bool, budget: float) -> Tally:
    if quasi:
        design = replace(sampler.devices.applied(design), replicates=REPLICATES)
    is_plain = not design.is_fitted and len(design.walks) == design.grids
    is_plain &= design.grids > 1 or sampler.exact
    family = Family.RANDOM if not quasi else Family.SOBOL if is_plain else Family.FITTED
    tally = sampler.tally(design, level, family)
    sampler.grow(tally, tally.count or _pilot(sampler, tally, budget))
    return tally


def _pilot(sampler: Sampler, tally: Tally, budget: float) -> int:
    affordable = (budget - sampler.cost) / 4 / sampler.cost_to(tally, tally.count + 1)
    wanted = min(_PILOT / tally.design.replicates, affordable) if sampler.model.noise.draws else 0
    return int(2 ** int(math.log2(max(BLOCK, wanted))))


def _design(features: Sequence[tuple[Mean, Mean]], grids: int = 1) -> Design:
    """Each feature is one mean less another, which may be empty."""
    walks = sorted({walk for pair in features for mean in pair for walk in mean})
    rows = [
        tuple(Counter(a)[w] / len(a) - Counter(b)[w] / max(len(b), 1) for w in walks)
        for a, b in features
    ]
    return Design(tuple(walks), tuple(rows), alternate=True, grids=grids)


def _differences(means: Sequence[Mean]) -> list[tuple[Mean, Mean]]:
    return list(zip(means, means[1:], strict=False))


@cache
def _compared(grids: int) -> Design:
    """The payoff, and each difference between neighbouring grids."""
    means = [[Walk(stride=2**k)] for k in range(grids)]
    return _design([(means[0], []), *_differences(means)], grids)


def _either_way(signs: bool, stride: int = 1, swap: int = 0) -> list[Walk]:
    """The mirror image of a whole step is the step with −η."""
    return [Walk(0, stride, swap, flip) for flip in range(1 + signs)]


@cache
def _finest(grids: int, signs: bool) -> Design:
    """The term, each difference between neighbouring grids, and the payoff of one walk.

    Negating η changes the bias, so only the term has such a walk, and the next term makes up for it.
    """
    means = [[Walk(stride=2**k)] for k in range(grids)]
    for k in range(_RUNG):
        means[k].append(Walk(stride=2**k, swap=_STRIDE // 2**k - 1))
    term = (means[0], _either_way(signs, _STRIDE))
    return _design([term, *_differences(means), ([Walk()], [])], grids)


@cache
def _between(signs: bool) -> Design:
    """The term, and the payoff that the base would have in its place."""
    fine = [*_either_way(signs), *_either_way(signs, swap=_STRIDE - 1)]
    return _design([(fine, _either_way(signs, _STRIDE)), (_either_way(signs), [])])


@cache
def _base(signs: bool) -> Design:
    return _design([(_either_way(signs), [])])
