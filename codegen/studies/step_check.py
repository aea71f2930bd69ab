"""The check of `simulate`: whether its steps visibly change the law of the paths.

A few Brownian paths are walked on the run's grid and on a finer one. A further round follows only
if the last left a doubt.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..runtime.paths import THREE_POINT
from ..runtime.simulator import Walked
from .check_sizes import Round, Sizes, stretch_starts
from .paired_paths import Pairing, Stretch, also_saving
from .step_bias import Comparison
from .step_fault import StepFault

_GROWTH = 4  # of the work from round to round, which halves the standard errors
_CHEAP = 6e7  # operations, or a few milliseconds: such a round needs no stronger reason
_SEED = 0x0B5E55ED  # any will do


def walk_and_check(pairing: Pairing) -> tuple[Walked, StepFault | None]:
    """Take the run's paths, and check their steps."""
    run = pairing.run
    firsts = stretch_starts(run.paths, run.grid.steps)
    walked = pairing.walk(run._replace(grid=also_saving(run.grid, firsts)))
    asked = walked.states.shape[1] - len(firsts)
    starts = {0: run.start} | {k: walked.states[:, asked + j] for j, k in enumerate(firsts)}
    fault = check(Sizes(pairing, walked.cost / run.paths), starts)
    return walked._replace(states=walked.states[:, :asked]), fault


def check(sizes: Sizes, starts: Mapping[int, np.ndarray] | None = None) -> StepFault | None:
    """Say why the steps fail, or return None.

    `starts` has the run's states at some nodes, so that stretches from there can stand for it.
    Without them the check is thorough: it goes on until every bias is shown to be small.
    """
    pairing = sizes.pairing
    is_exact = pairing.module.STRONG_ORDER == math.inf and pairing.run.source.kind != THREE_POINT
    if is_exact or not pairing.saved_nodes.size:
        return None
    laws = [None, *pairing.extreme_paths()]
    for path in laws:
        own, work = (
            Sizes(replace(pairing, like=path), sizes.path_cost),
            sizes.first_work / len(laws),
        )
        try:
            while starts and (each := own.stretch(work, len(starts))):
                if not any(_is_in_doubt(own, each, *start) for start in starts.items()):
                    break
                work *= _GROWTH
            else:
                if fault := _over_whole_run(own, work, is_thorough=not starts):
                    return fault
        except pairing.module.DomainError as error:
            return StepFault(error=error)
    return None


def _compared(sizes: Sizes, each: Round, first: int, start: np.ndarray, seed: int) -> Comparison:
    pairing, stretch = sizes.pairing, Stretch(first, start, first + each.nodes)
    pair = pairing.pair(stretch, each.paths, each.parts, seed, sizes.halvings)
    return Comparison(pair, each.nodes, each.judged, pairing.run.paths)


def _is_in_doubt(sizes: Sizes, each: Round, first: int, start: np.ndarray) -> bool:
    """Compare the grids over one stretch. That can clear the steps, but not fail them."""
    found = _compared(sizes, each, first, start, _SEED + first)
    times = sizes.pairing.run.grid.steps / each.nodes[-1]
    return found.is_suspect or found.is_blind or found.may_add_up(times)


def _over_whole_run(sizes: Sizes, work: float, is_thorough: bool) -> StepFault | None:
    pairing, seed = sizes.pairing, _SEED
    while True:
        each = sizes.whole(work)
        found = _compared(sizes, each, 0, pairing.run.start, seed)
        work, seed = min(_GROWTH * each.work, sizes.last_work), seed + 1
        is_last = work < 2 * each.work or not pairing.model.is_random
        if bias := found.failure(is_last):
            return StepFault(bias, parts=each.parts, path=pairing.like)
        is_unsure = (is_thorough or work < _CHEAP) and not found.is_decided
        is_open = found.is_suspect or found.is_blind or is_unsure
        if is_last or not is_open:
            return None
