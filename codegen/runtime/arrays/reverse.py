"""The reverse pass of a model with arrays: its schedule of checkpoints, and its launch."""

from __future__ import annotations

import math

import numpy as np

from ..data.arguments import empty_output
from ..kernels.paths import Output
from .arena import gradient_slot
from .kernels import GO_BACK, GO_ON, TURN_ROUND, ReverseJob, reverse_arrays
from .launcher import ArrayLauncher, ArrayRun
from .workspace import ArrayJob

_KEPT_WHOLE = 2**21  # entries of all the states of a path: a quarter of a gigabyte for a vector


def sweep_schedule(steps: int, stretch: int) -> tuple[np.ndarray, int]:
    """Return rows of `SweepAction`, and the checkpoints that they use.

    The way out keeps the state before each stretch, and every state of the last. On the way back,
    each earlier stretch is walked again to keep its states.
    """
    firsts = range(0, steps, stretch)
    actions = [
        (
            k,
            -1,
            k - firsts[-1] if k >= firsts[-1] else -1 if k % stretch else stretch + k // stretch,
            GO_ON,
        )
        for k in range(steps)
    ]
    actions[-1] = (*actions[-1][:3], TURN_ROUND)
    for first in reversed(firsts):
        own = range(first, min(first + stretch, steps))
        if first != firsts[-1]:
            restored = stretch + first // stretch
            actions += [(k, restored if k == first else -1, k - first, GO_ON) for k in own]
        actions += [(k, k - first, -1, GO_BACK) for k in reversed(own)]
    return np.array(actions), stretch + len(firsts)


class ReversePass:
    """Gives each path's payoffs, and the derivatives of a weighted sum of them."""

    def __init__(self, launcher: ArrayLauncher) -> None:
        self.launcher = launcher

    def __call__(self, run: ArrayRun, weights: np.ndarray) -> np.ndarray:
        """Return a row for each path, as `reverse_arrays` writes it."""
        data, steps, model = run.data, run.grid.steps, self.launcher.model
        lanes = self.launcher.machine.target.path_lanes
        plan, runs = data.plan(lanes, is_reversed=True), run.grid.runs
        is_short = steps * plan.header.state <= _KEPT_WHOLE
        actions, checkpoints = sweep_schedule(steps, steps if is_short else math.isqrt(steps) + 1)
        counts = runs.steps.astype(int)
        lengths, within = np.repeat(runs.step, counts), np.concatenate(list(map(np.arange, counts)))
        times = np.column_stack([np.repeat(runs.start, counts) + within * lengths, lengths])
        wanted = (gradient_slot(x) for x in data.parts if x.form.name in model.differentiated)
        size = (
            data.row_length(pays=True)
            + data.row_length(pays=False)
            + sum(math.prod(x.extent.sizes) for x in wanted)
        )
        out = empty_output(run.paths, size)
        kernel = self.launcher.kernel(reverse_arrays, lanes, data.held)

        def reverse(job: ArrayJob) -> None:
            kernel(ReverseJob(job, actions.ravel(), len(actions), times.ravel(), weights))

        spare = plan.header.length + checkpoints * plan.header.state
        output = Output(run.grid.saves, 1, out.ravel())
        self.launcher.launch(reverse, run, plan, lanes, output, spare)
        return out
