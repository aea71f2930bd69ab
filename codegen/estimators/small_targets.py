"""A barrier round a target that is small beside a step's noise, as a disc in the plane may be.

A bridge takes a barrier to be flat. On steps that are far wider than the target, the chance of a
hit changes only with their logarithm, or passes through an extreme, so grids agree and are wrong.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import sympy as sp
from sympy.core.relational import Relational

from ..model.sde import SDE
from ..structure.ends import noise_rows
from .barrier_hits import hits_on
from .drift import NUDGE, degree_in_state
from .formulas import Formulas
from .mesh import Demand
from .pilot import LATER, Pilot, generator
from .switches import margin

_STREAM = 5
_DIRECTIONS = 128  # of a step from a point of the barrier, each also taken backwards
_INSIDE = 1 / 8  # of those must end in the target: half do if it is flat, a quarter at a corner
_STEP_SHARE = 0.5  # of that step, so that three grids all lie past the extreme of the bias
_HALVINGS = 32  # of the step: a shorter one would be lost to rounding
_NEWTON_STEPS = 24  # onto the barrier: on a squared distance, each only halves the way
_SLACK = 2  # so that the next pilot does not ask for more again

_Margins = Callable[[np.ndarray], np.ndarray]  # after moves of the drivers, (..., driver)


def by_small_targets(pilot: Pilot, tol: float) -> Iterator[Demand]:
    """Long steps count too many hits, so a target whose hits cannot matter on them is left."""
    sde, steps = pilot.sampler.problem.sde, np.diff(pilot.times)
    for node in pilot.sampler.barriers:
        for test in sp.ordered(node.argument.atoms(Relational)):
            if not (moved := _curved_in(sde, test)):
                continue
            step = _STEP_SHARE * _fitting_step(pilot, test, moved, steps.max())
            if (too_long := steps > _SLACK * step).any():
                hits = hits_on(pilot, node, test)
                matters, until = hits.share * pilot.worth(node) > tol, LATER * hits.until
                if matters and too_long[pilot.times[:-1] < until].any():
                    yield Demand(0, until, step)


def _curved_in(sde: SDE, test: Relational) -> list[sp.Symbol]:
    """The noisy variables that it reads, if it may bend among them. A bridge follows |u| as u."""
    moved = [x for x, row in noise_rows(sde).items() if row and test.has(x)]
    sides = (side.args[0] if isinstance(side, sp.Abs) else side for side in test.args)
    is_curved = len(moved) > 1 and any(degree_in_state(side, sde) > 1 for side in sides)
    return moved if is_curved else []


def _fitting_step(
    pilot: Pilot, test: Relational, moved: Sequence[sp.Symbol], longest: float
) -> float:
    """Where a path came nearest. It is infinite if no point of the barrier is found."""
    gaps = np.nan_to_num(abs(margin(test, pilot.at(slice(None)))), nan=np.inf)
    row, path = np.unravel_index(gaps.argmin(), gaps.shape)
    there = pilot.at(row)
    here = there.given({x: values.take(path, mode="clip") for x, values in there.known.items()})
    root = _noise_root(pilot.sampler.problem.sde, here, moved)

    def margins(moves: np.ndarray) -> np.ndarray:
        shifts = zip(moved, np.moveaxis(moves @ root.T, -1, 0), strict=True)
        return np.asarray(margin(test, here.given({x: here(x) + dx for x, dx in shifts})))

    on_barrier = _zero_of(margins, len(moved), NUDGE * math.sqrt(longest))
    normals = generator(pilot.sampler, _STREAM).standard_normal((_DIRECTIONS, len(moved)))
    steps = longest / 2.0 ** np.arange(_HALVINGS)
    ends = margins(on_barrier + np.sqrt(steps)[:, None, None] * np.vstack([normals, -normals]))
    fits = (ends < 0).mean(1) >= _INSIDE
    return float(steps[fits][0]) if fits.any() else math.inf


def _noise_root(sde: SDE, here: Formulas, moved: Sequence[sp.Symbol]) -> np.ndarray:
    """(variable, driver): as many independent drivers as variables, with their covariance."""
    correlation = np.zeros(sde.correlation.shape)
    for place, entry in sde.correlation.todok().items():
        correlation[place] = here(entry)
    loads = np.zeros((len(moved), len(correlation)))
    for i, x in enumerate(moved):
        for m, loading in noise_rows(sde)[x].items():
            loads[i, m] = here(loading)
    variances, axes = np.linalg.eigh(np.nan_to_num(loads @ correlation @ loads.T, posinf=0))
    return np.asarray(axes * np.sqrt(variances.clip(0)))


def _zero_of(margins: _Margins, drivers: int, nudge: float) -> np.ndarray:
    """By Newton's method from no move, along the gradient."""
    move, nudges = np.zeros(drivers), nudge * np.eye(drivers)
    for _ in range(_NEWTON_STEPS):
        slopes = (margins(move + nudges) - margins(move - nudges)) / (2 * nudge)
        move = move - margins(move) * slopes / (slopes @ slopes)
    return move
