"""The check of `simulate`: whether its steps visibly change the law of the paths.

A few Brownian paths are walked on the run's grid and on a finer one. One rule says when to go on:
a larger round follows unless the last has `ruled_out` every concern that is asked of its kind.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..runtime.host.simulator import Walked
from .check_sizes import Round, Sizes, stretch_starts
from .paired_paths import Pairing, Stretch, also_saving
from .step_bias import Comparison, Concern, RunSize
from .step_fault import StepFault

_GROWTH = 4  # of the work from round to round, which halves the standard errors
_CHEAP = 6e7  # operations, or a few milliseconds: such a round needs no stronger reason
_DEEP_SHARE, _DEEP_ROUNDS = 0.3, 3  # of the first work; the last round has 512 paths
_SEED = 0x0B5E55ED  # any will do

# What each kind of round must rule out.
_WHOLE = Concern.LOOKS_VISIBLE | Concern.MAY_BE_GROSS
_THOROUGH = _WHOLE | Concern.NOT_SHOWN_SMALL
_STRETCH = _WHOLE | Concern.ADDS_UP
_DEEP = Concern.LAWS_DIFFER


def walk_and_check(pairing: Pairing) -> tuple[Walked, StepFault | None]:
    """Take the run's paths, and check their steps."""
    run = pairing.run
    firsts = stretch_starts(run.paths, run.grid.steps)
    walked = pairing.walk(run._replace(grid=also_saving(run.grid, firsts)))
    asked = walked.states.shape[1] - len(firsts)
    starts = {0: run.start} | {k: walked.states[:, asked + j] for j, k in enumerate(firsts)}
    fault = check(Sizes(pairing, walked.cost, walked.searched), starts)
    return walked._replace(states=walked.states[:, :asked]), fault


def check(sizes: Sizes, starts: Mapping[int, np.ndarray]) -> StepFault | None:
    """Say why the steps fail, or return None.

    `starts` has the run's states at some nodes, so that stretches from there can stand for it.
    """
    pairing = sizes.pairing
    if pairing.is_exact or not pairing.saved_nodes.size:
        return None
    laws, work = [None, *pairing.extreme_paths()], sizes.first_work
    try:
        for path in laws:
            own = replace(sizes, pairing=replace(pairing, like=path))
            if fault := _in_breadth(own, work / len(laws), starts):
                return fault
        return _in_depth(sizes, min(_DEEP_SHARE * work, _CHEAP))
    except pairing.module.DomainError as error:
        return StepFault(error=error)


def _in_breadth(sizes: Sizes, work: float, starts: Mapping[int, np.ndarray]) -> StepFault | None:
    """Compare many paths on a grid that is a little finer, which shows a small bias."""
    while starts and (each := sizes.stretch(work, len(starts))):
        # A stretch can clear the steps, but not fail them.
        if all(_over_stretch(sizes, each, *start).ruled_out(_STRETCH) for start in starts.items()):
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
        if is_last or found.ruled_out(_THOROUGH if sizes.is_thorough or work < _CHEAP else _WHOLE):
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
        if not is_random or found.ruled_out(_DEEP):
            break
        each = each._replace(paths=_GROWTH * each.paths)
    return None


def _over_stretch(sizes: Sizes, each: Round, first: int, start: np.ndarray) -> Comparison:
    """Compare the grids over the stretch that starts at node `first`."""
    times = sizes.pairing.run.grid.steps / each.nodes[-1]
    return _compared(sizes, each, first, start, _SEED + first, times)


def _compared(
    sizes: Sizes, each: Round, first: int, start: np.ndarray, seed: int, times: float = 1
) -> Comparison:
    """Walk a round on both grids, and compare them for a run that is `times` as long."""
    pairing, stretch = sizes.pairing, Stretch(first, start, first + each.nodes)
    if pairing.run.tolerance and not each.is_deep:
        pair = pairing.on_two_tolerances(stretch, each.paths, each.parts, seed, sizes.halvings)
    else:
        pair = pairing.on_two_grids(stretch, each.paths, each.parts, seed)
    return Comparison(pair, each.nodes, each.judged, RunSize(pairing.run.paths, times))
