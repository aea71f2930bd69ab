"""Whether a run's steps were stable, from a few steps without noise at its end.

An unstable mode has grown by then. It makes one step err by more than the solution moves, and the
step magnifies a small change in the direction of that error, where shorter steps do not.
"""

from __future__ import annotations

import math

import numpy as np

from ..kernels.paths import NoiseSource
from ..solver.grid import time_grid
from ..solver.monitor import DomainError
from .increments import NO_NOISE
from .launcher import ArrayLauncher, ArrayRun

_PROBE_PARTS = 4  # of a step: enough to be stable where the whole step just is not
_AT_REST = 1e-9  # of a family's largest entry: an error below it may be rounding
_NUDGE = 1e-4  # of the error: small enough to be linear, and far above rounding
_WORSE = 1.5  # times the growth under the shorter steps, so that a model's own growth passes


def check_stability(launcher: ArrayLauncher, run: ArrayRun, ends: np.ndarray) -> None:
    """Raise `DomainError` if the longest step is unstable for the path that has gone farthest."""
    chosen = int(abs(ends).max(1).argmax())
    data, start, runs = run.data.for_paths(np.array([chosen])), ends[chosen], run.grid.runs
    h, end = runs.step.max(), runs.start[-1] + runs.step[-1] * runs.steps[-1]

    def stepped(x: np.ndarray, parts: int) -> np.ndarray:
        grid, source = time_grid(end, parts, end - h, None), NoiseSource(NO_NOISE)
        probe = ArrayRun(1, data.with_start(x[None]), grid, source, run.threads, fires=False)
        return np.asarray(launcher.walk(probe)[0, 0])

    whole, in_parts = stepped(start, 1), stepped(start, _PROBE_PARTS)
    last = 0
    for form in launcher.model.state:
        own = slice(last, last := last + form.parts * math.prod(data.inputs.shapes[form.name]))
        error, move = abs(whole - in_parts)[own].max(), abs(in_parts - start)[own].max()
        if error <= max(move, _AT_REST * abs(start[own]).max()):
            continue
        nudge = _NUDGE * (whole - in_parts)
        growths = (
            stepped(start + nudge, 1) - whole,
            stepped(start + nudge, _PROBE_PARTS) - in_parts,
        )
        growth, true = (np.linalg.norm(x[own]) / np.linalg.norm(nudge[own]) for x in growths)
        if growth > max(1, _WORSE * true):
            raise DomainError(
                f"Steps of {h:.3g} are unstable for {form.name}: each magnifies an error "
                f"{growth:.3g} times. Use more steps. On a lattice, their number grows as the "
                "square of its resolution"
            )
