"""The directions of the noise that the payoffs depend on, for the best Sobol dimensions.

They are the leading eigenvectors of the mean outer product of the payoffs' gradients.
"""

import math

import numpy as np

from ...evaluation.switches import margin, switches_in
from ...runtime.solver.grid import Grid
from ..pilot.paths import Stream, completing, generator, payoffs_given, read_given, trial_level
from ..planning.run import Run
from ..sampling.bridge import bridge_increments, step_sizes
from ..sampling.design import Design, Rotation
from ..sampling.task import BLOCK
from ..sampling.thresholds import SQUARABLE
from .linear_algebra import one_thread

_BUMP = 0.25  # in deviations: wide enough to see through noise that is hashed from the increments
_NORMALS, _MOST_TURNED = 64, 256  # that may turn: finer features of a path matter little
_FAINT = 1e-4  # of the largest eigenvalue, below which a direction is not worth a dimension
_PRODUCTS = 640  # reflections times normals: as costly as drawing a dozen more
_FEWEST = 4  # directions, however many normals there are
_BUMPED_SIZE = 2**22  # increments of the bumped paths, which keeps them to 32 MiB


def fit_rotation(run: Run, design: Design) -> Rotation | None:
    gradients = _gradients(run, design)
    if gradients is None:
        return None
    scales = np.sqrt((gradients * gradients).sum((1, 2), keepdims=True))
    rows = (
        (gradients / np.where(scales > 0, scales, 1)).swapaxes(1, 2).reshape(-1, gradients.shape[1])
    )
    with one_thread():
        sizes, directions = np.linalg.eigh(rows.T @ rows)
    if not sizes[-1] > 0:
        return None
    count = min((sizes > _FAINT * sizes[-1]).sum(), max(_PRODUCTS // len(sizes), _FEWEST))
    return Rotation(reflections(directions[:, ::-1][:, :count]))


def reflections(directions: np.ndarray) -> np.ndarray:
    """Householder reflections, in the order that takes the first axes to these columns."""
    # Rounding makes the result the same whatever LAPACK the machine has.
    signs = np.sign(np.take_along_axis(directions, abs(directions).argmax(0)[None], 0))
    rest, found = np.round(directions * signs * 2**12) / 2**12, []
    for k in range(min(rest.shape[1], len(rest) - 1)):
        vector = np.where(np.arange(len(rest)) >= k, rest[:, k], 0)
        vector[k] += math.copysign(math.sqrt((vector * vector).sum()), vector[k])
        vector *= math.sqrt(2 / (vector * vector).sum())
        rest = rest - vector[:, None] * (vector[:, None] * rest).sum(0)
        found.append(vector)
    return np.array(found[::-1])


def _gradients(run: Run, design: Design) -> np.ndarray | None:
    """Gradients, as (quantity, leading normal, point). A payoff that jumps adds its margins."""
    level, draws = trial_level(run), run.compiled.model.noise.draws
    grid = run.mesh.grid(2**level)
    size = min(grid.steps * draws, max(_NORMALS, 2 * draws), _MOST_TURNED)
    size = min(size, _BUMPED_SIZE // (grid.steps * draws * BLOCK) - 1)
    if size < 2:
        return None
    segments, normals = tuple(grid.segments), np.arange(size)
    noise = generator(run, Stream.ROTATION, Stream.ROTATION)
    base = (
        noise.standard_normal((grid.steps, draws, 1, BLOCK))
        * np.sqrt(step_sizes(segments))[:, None, None, None]
    )
    paths = np.repeat(base, size + 1, axis=2)
    moves = bridge_increments(segments, -(-size // draws))[:, normals // draws]
    paths[:, normals % draws, normals + 1] += _BUMP * moves[..., None]
    values = _quantities(run, design, grid, paths.reshape(grid.steps, draws, -1))
    values = values.reshape(-1, size + 1, BLOCK)
    with np.errstate(all="ignore"):
        changes = values[:, 1:] - values[:, :1]
    return np.where(abs(changes) < SQUARABLE, changes, 0)


def _quantities(run: Run, design: Design, grid: Grid, increments: np.ndarray) -> np.ndarray:
    count = increments.shape[-1]
    if run.compiled.module_for(design).CONTINUOUS:
        return payoffs_given(run, design, grid, increments)
    rest = np.zeros((completing(run), count))
    pilot = read_given(run, trial_level(run), increments, rest, along=False)
    jumps = [s for s in switches_in(run.compiled.traced) if s.inside is None and not s.is_kink]
    with np.errstate(all="ignore"):
        margins = [np.zeros(count) + margin(s.condition, pilot.end) for s in jumps]
    return np.array(
        margins
        if margins and run.compiled.payoff_count == 1 and len(jumps) == 1
        else [*pilot.payoffs, *margins]
    )
