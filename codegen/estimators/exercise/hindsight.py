"""Whether the dates that stand for all times see what the reward does between them.

Thinning the dates tells their error only once they resolve the reward. A spike, a thin band or a
short first moment may fall between all of them. So a few paths are read on far more dates, and
their largest rewards compared. As the dates double, a diffusion's largest value gains 1/√2 times as
much each time. Something that has yet to be resolved gains more.
"""

import math
from dataclasses import replace

import numpy as np

from ...runtime.kernels.continuation import Continuation
from .errors import CONFIDENCE, SEEN, SampleMean
from .sampler import BranchSampler

_HINDSIGHT_PATHS = 256  # so it finds what happens to more than about one path in twenty
_FINEST_DATES = 2**13  # at least: a day in twenty years
_FEWEST_DOUBLINGS = 3  # which show a trend
_RESOLVED_RATIO = 0.8  # of one gain to the last. A Brownian motion's is 0.75 on 32 dates


def unresolved_gain(sampler: BranchSampler, stream: int) -> float:
    """What hindsight gains between the dates, if they do not resolve the reward; and else 0."""
    schedule = sampler.schedule
    doublings = max(math.ceil(math.log2(_FINEST_DATES / len(schedule.marks))), _FEWEST_DOUBLINGS)
    rewards = _rewards(replace(sampler, schedule=schedule.with_more_dates(2**doublings)), stream)
    largest = [rewards[:: 2**k].max(0) for k in range(doublings, -1, -1)]
    thinned = rewards[:: 2**doublings][np.append(True, schedule.sparsity > 0)].max(0)
    first, *gains = np.diff([thinned, *largest], axis=0)
    excesses = [gain - _RESOLVED_RATIO**k * first for k, gain in enumerate(gains, 1)]
    if not (
        any(_is_positive(x, SEEN) for x in excesses)
        or _is_positive(np.sum(excesses, 0), CONFIDENCE)
    ):
        return 0.0
    earlier, later = np.sum([first, *gains][-4:-2], 0), gains[-2] + gains[-1]
    if _is_positive(later - _RESOLVED_RATIO**2 * earlier, 1):
        return math.inf  # the finest dates may not resolve it either
    return SampleMean.of(sum(gains) + gains[-1] / (1 / _RESOLVED_RATIO - 1)).reach


def _is_positive(sample: np.ndarray, errors: float) -> bool:
    found = SampleMean.of(sample)
    return found.value > errors * found.stderr


def _rewards(sampler: BranchSampler, stream: int) -> np.ndarray:
    """The reward at 0 and on each date, as (date, path)."""
    module = sampler.run.compiled.module
    weights = np.zeros(len(sampler.schedule.marks) * sampler.weight_count(0))
    task = sampler.task(Continuation(0, weights, -math.inf), stream, range(_HINDSIGHT_PATHS), 0)
    task = replace(task, recorded=range(module.CARRIED, module.CARRIED + 1))
    done = sampler.checked(task.run(module), sampler.work(0))
    return np.vstack([done.paths.first_reward, done.records[:, 0]])
