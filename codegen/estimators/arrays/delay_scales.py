"""The longest step that sees what a model's delays do, whatever two grids say of each other."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.integrate import cumulative_trapezoid

from ...runtime.arrays.delay_taps import WHOLE_TICK
from ...runtime.arrays.delays import PathDelays

_MOST_TIMES, _MOST_READ = 2**14, 2**22  # at which a history is read, and numbers in all: 32 MB
_MISSED = 0.1  # of a history's whole deviation: what a grid may lose of its running integral


def resolving_step(
    delays: PathDelays | None, bumped: Sequence[PathDelays | None] = (), T: float = math.inf
) -> float:
    """That step, or inf if any will do. `bumped` has the delays of each derivative's bumps.

    On longer steps a value and its delayed one differ too little. A smooth coefficient then errs
    gently, which the grids show, but a branch on their difference is never taken. The gentle
    error goes as the delay, so a derivative in the delay has the same error on all longer steps.
    A payoff at T may also read so near the start that longer steps blur it with the history.
    """
    if not delays:
        return math.inf
    pairs = zip(delays.forms, delays.links, strict=True)
    sharp = [links.delays[links.delays > 0] for form, links in pairs if form.is_sharp]
    for other in filter(None, bumped):
        for links, moved in zip(delays.links, other.links, strict=True):
            if links.delays.shape == moved.delays.shape:  # a bump may add a link of weight 0
                sharp.append(links.delays[(links.delays != moved.delays) & (links.delays > 0)])
    sharp += [gaps[gaps > WHOLE_TICK * T] for gaps in (abs(T - each) for each in sharp)]
    typical = [float(np.median(each)) for each in sharp if each.size]
    return min([*typical, *_history_steps(delays)], default=math.inf)


def _history_steps(delays: PathDelays) -> Iterator[float]:
    """For each history that changes, the longest step that keeps its running integral."""
    for name in (name for name in delays.histories if delays.reaches[name]):
        reach, entries = delays.reaches[name], math.prod(delays.inputs.shapes[name])
        count = 2 ** int(math.log2(min(max(_MOST_READ // entries, 2), _MOST_TIMES)))
        times = delays.inputs.t0 - reach * np.linspace(1, 0, count + 1)
        values = delays.history(name, times).reshape(count + 1, -1)
        values = values - np.median(values, 0)
        whole, allowed = cumulative_trapezoid(values, axis=0), _MISSED * abs(values).sum(0).max()
        for stride in 2 ** np.arange(1, int(math.log2(count)) + 1):
            coarse = cumulative_trapezoid(values[::stride], dx=stride, axis=0)
            if abs(coarse - whole[stride - 1 :: stride]).max() > allowed:
                yield reach * stride / (2 * count)
                break
