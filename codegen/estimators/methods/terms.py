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

from ...runtime.kernels.walks import Walk
from ..planning.run import Family, Sampler
from ..sampling.design import ONE_WALK, REPLICATES, USUAL_GRIDS, Design
from ..sampling.statistics import Tally
from ..sampling.task import BLOCK
from .bias import weak_orders

USUAL_RATE = 0.65  # at which a Sobol error falls, as a power of the samples
_RUNG = 2  # levels between terms
_STRIDE = 2**_RUNG
_PILOT = 4096  # samples: about a millisecond of a small model
_PILOTS_AHEAD = 6  # that a coarser grid must be able to save, to be worth one of its own
_BASE_SHARE = 0.4  # of a term's work, left for the coarser one: a quarter, with less of the error
_ALLOWED = 0.55, 0.35  # of the tolerance: the error of the finest difference, and of another
_SOBOL_GAIN = 0.85  # in the error of a difference, which is nearly all fine detail

Mean = Sequence[Walk]  # a payoff, averaged over these walks


def terms_at(sampler: Sampler, quasi: bool, level: int, budget: float) -> list[Tally]:
    """From the coarsest, each with at least a pilot's samples."""
    devices, signs = sampler.devices, _has_signs(sampler)
    if sampler.exact:
        return [_started(sampler, ONE_WALK, level, quasi, budget)]
    base = devices.bases.get(level, level) if quasi else level
    while base < level and base <= devices.too_coarse:
        base += _RUNG
    if base == level:
        design = _compared(_grid_count(sampler, level) if quasi else USUAL_GRIDS)
        control = devices.controls.get(level) if quasi else None
        return [_started(sampler, replace(design, control=control), level, quasi, budget)]
    designs = {base: replace(_base(signs), control=devices.controls.get(base))}
    designs |= {k: _between(signs) for k in range(base + _RUNG, level, _RUNG)}
    designs[level] = _finest(_grid_count(sampler, level), signs)
    return [_started(sampler, design, k, quasi, budget) for k, design in designs.items()]


def try_coarser_grid(
    sampler: Sampler, terms: Sequence[Tally], likely: float, tol: float, budget: float
) -> bool:
    """Whether a coarser grid is a good control for the first term, which needs `likely` samples."""
    base, signs, is_finest = terms[0], _has_signs(sampler), len(terms) == 1
    each = sampler.work(base) * REPLICATES
    spare = each * (likely * (1 - _BASE_SHARE) - base.count)
    has_room = sampler.mesh.first_level <= base.level > sampler.devices.too_coarse + _RUNG
    if not has_room or spare < _PILOTS_AHEAD * _PILOT * sampler.work(base):
        return False
    design = _finest(_grid_count(sampler, base.level), signs) if is_finest else _between(signs)
    tally = _started(sampler, design, base.level, True, budget)
    error = _ALLOWED[not is_finest] * tol / _SOBOL_GAIN
    if gains := tally.variance()[: sampler.payoffs].max() / error**2 * sampler.work(tally) < spare:
        sampler.devices.bases[terms[-1].level] = base.level - _RUNG
    return bool(gains)


def _has_signs(sampler: Sampler) -> bool:
    return bool(sampler.model.noise.signs)


def _grid_count(sampler: Sampler, level: int) -> int:
    """One more allows a second extrapolation."""
    has_room = level > sampler.mesh.first_level and level - USUAL_GRIDS > sampler.devices.too_coarse
    return USUAL_GRIDS + (has_room and weak_orders(sampler)[0] == 2)


def _started(sampler: Sampler, design: Design, level: int, quasi: bool, budget: float) -> Tally:
    if quasi:
        design = replace(sampler.devices.applied(design), replicates=REPLICATES)
    is_plain = not design.is_fitted and len(design.walks) == design.grids
    is_plain &= design.grids > 1 or sampler.exact
    family = Family.RANDOM if not quasi else Family.SOBOL if is_plain else Family.FITTED
    tally = sampler.tally(design, level, family)
    if not tally.count:
        sampler.measure_cost(tally)
        sampler.grow(tally, _pilot(sampler, tally, budget))
    return tally


def _pilot(sampler: Sampler, tally: Tally, budget: float) -> int:
    affordable = (budget - sampler.cost) / 4 / sampler.cost_of_next(tally)
    wanted = min(_PILOT / tally.design.replicates, affordable) if sampler.model.is_random else 0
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
    """The term, and each difference between neighbouring grids.

    Negating η changes the bias, so only the term has such a walk. The next term makes up for it.
    """
    means = [[Walk(stride=2**k)] for k in range(grids)]
    for k in range(_RUNG):
        means[k].append(Walk(stride=2**k, swap=_STRIDE // 2**k - 1))
    term = (means[0], _either_way(signs, _STRIDE))
    return _design([term, *_differences(means)], grids)


@cache
def _between(signs: bool) -> Design:
    fine = [*_either_way(signs), *_either_way(signs, swap=_STRIDE - 1)]
    return _design([(fine, _either_way(signs, _STRIDE))])


@cache
def _base(signs: bool) -> Design:
    return _design([(_either_way(signs), [])])
