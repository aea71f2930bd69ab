"""Whether a run's steps were stable, from a few steps without noise at its end.

An unstable mode has grown by then, so one step errs by about as much as the solution moves. That
is confirmed if the step magnifies a small change along that error, and shorter steps disagree.
"""

from __future__ import annotations

import numpy as np

from ..kernels.paths import NoiseSource
from ..solver.grid import time_grid
from ..solver.monitor import DomainError
from .increments import NO_NOISE
from .launcher import ArrayLauncher, ArrayRun

_PROBE_PARTS = (4, 16)  # of a step. The first may be unstable too, and by chance to the same degree
_FAR_MOVE = 3  # times a family's largest entry: what only a step that runs away moves it by
_AT_REST = 1e-9  # of that entry: an error below it may be rounding
_NEAR_AN_END = 0.05  # likewise, in a domain: near its ends, steps without noise do not converge
_NUDGE = 1e-4  # of the error: small enough to be linear, and far above rounding
_DISAGREEMENT = 1.5  # between two rates of growth in a step, so that a model's own growth passes


def check_stability(launcher: ArrayLauncher, run: ArrayRun, ends: np.ndarray) -> None:
    """Raise `DomainError` if the longest step is unstable for the path that has gone farthest."""
    chosen = int(abs(ends).max(1).argmax())
    data, start, runs = run.data.for_paths(np.array([chosen])), ends[chosen], run.grid.runs
    h, end = runs.step.max(), runs.start[-1] + runs.step[-1] * runs.steps[-1]

    def stepped(x: np.ndarray, parts: int) -> np.ndarray:
        grid, source = time_grid(end, parts, end - h, None), NoiseSource(NO_NOISE)
        probe = ArrayRun(
            1, data.with_start(x[None]), grid, source, run.threads, fires=False, has_history=False
        )
        return np.asarray(launcher.walk(probe)[0, 0])

    whole, in_parts = stepped(start, 1), stepped(start, _PROBE_PARTS[0])
    for form in launcher.model.state:
        own = data.state_columns(form.name)
        error, move, size = (abs(x[own]).max() for x in (whole - in_parts, in_parts - start, start))
        harmless = _AT_REST * size
        if data.inputs.setup.domain:
            harmless = _NEAR_AN_END * max(size, abs(data.inputs.start[0, own]).max())
        if error <= harmless or (2 * error <= move <= _FAR_MOVE * size):
            continue
        nudge = (whole - in_parts) * (_NUDGE * min(size / error, 1) if size else _NUDGE)
        growth, *others = (
            abs(stepped(start + nudge, parts) - stepped(start, parts))[own].max()
            / abs(nudge[own]).max()
            for parts in (1, *_PROBE_PARTS)
        )
        if growth > 1 and not all(x / _DISAGREEMENT < growth < x * _DISAGREEMENT for x in others):
            raise DomainError(
                f"Steps of {h:.3g} are unstable for {form.name}: each magnifies an error "
                f"{growth:.3g} times. Use more steps. On a lattice, their number grows as the "
                "square of its resolution"
            )
