"""The terms whose means add up to an estimate on one grid.

The finest walks its Brownian path with N, N/2 and N/4 steps, and perhaps N/8. With coarse grids as
a control, a term is the difference between N and N/4 steps, and the next term estimates the latter.
Such a difference is far steadier when each walk is averaged with its mirror image, which takes the
increments within each coarse step in reverse order and so negates their areas.
"""

import math
from collections import Counter
from collections.abc import Sequence
from functools import cache

import sympy as sp

from ...model.functionals import Fixing, Functional, TimeIntegral
from ...runtime.kernels.walks import Walk
from ..planning.run import Family, Run
from ..sampling.design import ONE_WALK, REPLICATES, USUAL_GRIDS, Design, Martingale
from ..sampling.statistics import Sample
from ..sampling.task import BLOCK
from .bias import weak_orders

USUAL_RATE = 0.65  # at which a Sobol error falls, as a power of the samples
RUNG = 2  # levels between terms
_STRIDE = 2**RUNG  # the steps of one term in each of the next coarser
PILOT_SIZE = 4096  # samples: about a millisecond of a small model
# Paths that run until an exit, or that carry a solved control, may be far dearer. Their pilot has
# this many operations, about 5 ms; but at least the paths whose tail can be fitted.
_PILOT_WORK, FEWEST_PATHS = 1e8, 128
_MANY_PIECES = 8  # between cuts: so many steps are the first grid of a problem that has none

Mean = Sequence[Walk]  # a payoff, averaged over these walks


def terms_at(run: Run, quasi: bool, level: int) -> list[Sample]:
    """The terms of an estimate on this level, from the coarsest."""
    reduction, signs = run.plan.reduction, _mirrors_steps(run)
    if run.compiled.is_exact:
        return [_term(run, ONE_WALK, level, quasi)]
    base = reduction.bases.get(level, level - RUNG * _starts_coarse(run, level)) if quasi else level
    while base < level and base <= run.failed_level:
        base += RUNG
    if base == level:
        design = compared(_grid_count(run, level) if quasi else USUAL_GRIDS)
        control = reduction.martingales.get(level) if quasi else None
        return [_term(run, design, level, quasi, control)]
    above = (difference_at(run, k, k == level) for k in range(base + RUNG, level + 1, RUNG))
    return [_term(run, _base(signs), base, quasi, reduction.martingales.get(base)), *above]


def _starts_coarse(run: Run, level: int) -> bool:
    """Whether most paths should take one step in each cell from the start, with no trial.

    Where many knots or dates set the mesh, the finer grids may serve only to measure the bias.
    Without noise between the grids' paths, which needs strong order 1 and a payoff that follows
    the path continuously, a few of them measure it and correct it too.
    """
    compiled, pieces = run.compiled, len(run.compiled.cuts) - 1
    if pieces < _MANY_PIECES or level > run.mesh.first_level or run.plan.reduction.importance:
        return False
    model, followed = compiled.model, sp.Tuple(*compiled.problem.payoffs).atoms(Functional)
    return (
        compiled.attempt.schemes == ("nv",)
        and not (model.noise.signs or model.events or run.store.near_edge)
        and compiled.module.CONTINUOUS
        and all(isinstance(each, Fixing | TimeIntegral) for each in followed)
    )


def difference_at(run: Run, level: int, is_finest: bool) -> Sample:
    """The term that corrects the one with a quarter of its steps."""
    signs = _mirrors_steps(run)
    design = _finest(_grid_count(run, level), signs) if is_finest else _between(signs)
    return _term(run, design, level, quasi=True)


def _mirrors_steps(run: Run) -> bool:
    """Whether walks are averaged over η. Given survival, that was found to gain nothing."""
    attempt = run.compiled.attempt
    is_smoothed = attempt.is_smoothed or run.plan.reduction.smoothed
    return run.compiled.model.noise.signs and not (is_smoothed and attempt.options.given_survival)


def _grid_count(run: Run, level: int) -> int:
    """The grids that the finest term compares. A fourth allows a second extrapolation."""
    has_room = level > run.mesh.first_level and level - USUAL_GRIDS > run.failed_level
    return USUAL_GRIDS + (has_room and weak_orders(run)[0] == 2)


def _term(
    run: Run, design: Design, level: int, quasi: bool, control: Martingale | None = None
) -> Sample:
    if quasi or run.plan.reduction.backward:
        replicates = REPLICATES if quasi else 1
        design = run.plan.reduction.applied(design, replicates=replicates, control=control)
    is_plain = not design.is_fitted and len(design.walks) == design.grids
    is_plain &= design.grids > 1 or run.compiled.is_exact
    family = Family.RANDOM if not quasi else Family.SOBOL if is_plain else Family.FITTED
    return run.sample(design, level, family)


def pilot_count(run: Run, term: Sample) -> int:
    """The first paths of each replicate, for at most a quarter of what is left to spend."""
    if term.count > BLOCK or not run.compiled.model.is_random:
        return BLOCK
    affordable = (run.allowance - run.cost) / 4 / term.cost_of_next
    size = float(PILOT_SIZE)
    if len(term.design.walks) > term.design.grids > 1 and _starts_coarse(run, term.level):
        size /= _STRIDE  # a difference, whose paths are the dearer by more than that
    if term.design.backward or run.compiled.has_exit_times:
        size = min(max(_PILOT_WORK / run.work(term), FEWEST_PATHS), size)
    return int(2 ** int(math.log2(max(BLOCK, min(size / term.design.replicates, affordable)))))


def _design(features: Sequence[tuple[Mean, Mean]], grids: int = 1) -> Design:
    """The design whose every feature is one mean less another, which may be empty."""
    walks = sorted({walk for pair in features for mean in pair for walk in mean})
    rows = [
        tuple(Counter(a)[w] / len(a) - Counter(b)[w] / max(len(b), 1) for w in walks)
        for a, b in features
    ]
    return Design(tuple(walks), tuple(rows), alternate=True, grids=grids)


def _differences(means: Sequence[Mean]) -> list[tuple[Mean, Mean]]:
    return list(zip(means, means[1:], strict=False))


@cache
def compared(grids: int) -> Design:
    """The payoff, and each difference between neighbouring grids."""
    means = [[Walk(stride=2**k)] for k in range(grids)]
    return _design([(means[0], []), *_differences(means)], grids)


def _either_way(signs: bool, stride: int = 1, swap: int = 0) -> list[Walk]:
    """A walk with both signs of η, if it has one. That mirrors each whole step."""
    return [Walk(0, stride, swap, flip) for flip in range(1 + signs)]


@cache
def _finest(grids: int, signs: bool) -> Design:
    """The term, and each difference between neighbouring grids.

    Negating η changes the bias, so only the term has such a walk. The next term makes up for it.
    """
    means = [[Walk(stride=2**k)] for k in range(grids)]
    for k in range(RUNG):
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
