"""The check of `simulate`: whether its steps visibly change the law of the paths.

A few Brownian paths are walked on the run's grid and on a finer one. A further round follows only
if the last left a doubt.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..runtime.host.simulator import Walked
from .check_sizes import Round, Sizes, stretch_starts
from .paired_paths import Pairing, Stretch, also_saving
from .step_bias import Comparison, Samples
from .step_fault import StepFault

_GROWTH = 4  # of the work from round to round, which halves the standard errors
_CHEAP = 6e7  # operations, or a few milliseconds: such a round needs no stronger reason
_THOROUGH = 2e8  # operations, or some 15 ms: the least with which a thorough check starts
_DEEP_SHARE, _DEEP_ROUNDS = 0.3, 3  # of the first work; the last round has 512 paths
_SEED = 0x0B5E55ED  # any will do


def walk_and_check(pairing: Pairing) -> tuple[Walked, StepFault | None]:
    """Take the run's paths, and check their steps."""
    run = pairing.run
    firsts = stretch_starts(run.paths, run.grid.steps)
    walked = pairing.walk(run._replace(grid=also_saving(run.grid, firsts)))
    asked = walked.states.shape[1] - len(firsts)
    starts = {0: run.start} | {k: walked.states[:, asked + j] for j, k in enumerate(firsts)}
    fault = check(Sizes(pairing, walked.cost, walked.searched), starts)
    return walked._replace(states=walked.states[:, :asked]), fault


def check(sizes: Sizes, starts: Mapping[int, np.ndarray] | None = None) -> StepFault | None:
    """Say why the steps fail, or return None.

    `starts` has the run's states at some nodes, so that stretches from there can stand for it.
    Without them the check is thorough: it goes on until every bias is shown to be small.
    """
    pairing = sizes.pairing
    if pairing.is_exact or not pairing.saved_nodes.size:
        return None
    laws = [None, *pairing.extreme_paths()]
    work = sizes.first_work if starts else max(sizes.first_work, _THOROUGH)
    try:
        for path in laws:
            own = replace(sizes, pairing=replace(pairing, like=path))
            if fault := _in_breadth(own, work / len(laws), starts):
                return fault
        return _in_depth(sizes, min(_DEEP_SHARE * work, _CHEAP))
    except pairing.module.DomainError as error:
        return StepFault(error=error)


def _in_breadth(
    sizes: Sizes, work: float, starts: Mapping[int, np.ndarray] | None
) -> StepFault | None:
    """Compare many paths on a grid that is a little finer, which shows a small bias."""
    while starts and (each := sizes.stretch(work, len(starts))):
        if not any(_is_in_doubt(sizes, each, *start) for start in starts.items()):
            return None
        work *= _GROWTH
    pairing, seed = sizes.pairing, _SEED
    while True:
        each = sizes.whole(work)
        found = _compared(sizes, each, 0, pairing.run.start, seed)
        work, seed = min(_GROWTH * each.work, sizes.last_work), seed + 1
        is_last = work < 2 * each.work or not pairing.model.is_random
        if bias := found.failure(is_last):
            return StepFault(bias, parts=each.parts, path=pairing.like)
        is_unsure = (not starts or work < _CHEAP) and not found.is_decided
        if is_last or not (found.is_suspect or found.is_blind or is_unsure):
            return None


def _in_depth(sizes: Sizes, work: float) -> StepFault | None:
    """Compare a few paths on a far finer grid, which shows what coarse grids all step over."""
    if (start := sizes.deep_start(work)) and not _gross_fault(sizes, start):
        return None
    return _gross_fault(sizes, sizes.deep(work))


def _gross_fault(sizes: Sizes, each: Round) -> StepFault | None:
    """Repeat a round with more paths while the two laws seem far apart."""
    is_random = sizes.pairing.model.is_random
    for seed in range(_SEED - _DEEP_ROUNDS, _SEED):
        found = _compared(sizes, each, 0, sizes.pairing.run.start, seed)
        if bias := found.failure(is_last=not is_random):
            return StepFault(bias, parts=each.parts)
        if not (is_random and found.is_far_off):
            break
        each = each._replace(paths=_GROWTH * each.paths)
    return None


def _is_in_doubt(sizes: Sizes, each: Round, first: int, start: np.ndarray) -> bool:
    """Compare the grids over one stretch. That can clear the steps, but not fail them."""
    times = sizes.pairing.run.grid.steps / each.nodes[-1]
    found = _compared(sizes, each, first, start, _SEED + first, times)
    return found.is_suspect or found.is_blind or found.may_add_up(times)


def _compared(
    sizes: Sizes, each: Round, first: int, start: np.ndarray, seed: int, times: float = 1
) -> Comparison:
    """Walk a round. A run that is `times` as long has so many more samples of what adds up."""
    pairing, stretch = sizes.pairing, Stretch(first, start, first + each.nodes)
    if pairing.run.tolerance and not each.is_deep:
        pair = pairing.on_two_tolerances(stretch, each.paths, each.parts, seed, sizes.halvings)
    else:
        pair = pairing.on_two_grids(stretch, each.paths, each.parts, seed)
    samples = Samples(times * pairing.run.paths, pairing.run.paths)
    return Comparison(pair, each.nodes, each.judged, samples)
