"""Whether a bump can take a path across a jump of what is differenced.

If it cannot, the paths on shared noise stay close, and the sample's own spread is the error.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import sympy as sp

from ...evaluation.switches import switches_in
from ...model.functionals import ExitTime, Functional, Maximum, Survival
from ...model.schedules import MaximumOverDates
from ...model.sde import SDE, event_formulas, flowing
from ...model.tables import TableValue
from ...structure.degrees import is_nonlinear
from ...symbolic.building import substituted
from ..pilot.drift import has_ridge
from ..pilot.paths import STRETCH, read_paths, usual_ends
from ..planning.run import Run
from ..problem.wrt import Wanted, variables_of
from ..sampling.design import Design
from ..sampling.task import BLOCK

_BISECTIONS = 30  # of a line: they leave a smooth payoff a billionth of its change
_STEEP = 1e-4  # of a payoff's range: more than a root changes by over what those halvings leave


def may_jump(run: Run, design: Design, x: Wanted) -> np.ndarray:
    """Whether each payoff may jump under the bump. For a second derivative, a kink is a jump."""
    problem, variables = run.compiled.problem, variables_of(x)
    is_second = len(variables) > 1
    if _model_may_jump(problem.sde, problem.parameters, variables) or _parts_paths(run):
        return np.ones(run.compiled.payoff_count, bool)
    if problem.function:
        return np.full(run.compiled.payoff_count, is_second or _shows_a_jump(run))
    if run.compiled.module_for(design).CONTINUOUS and not is_second:
        return np.zeros(run.compiled.payoff_count, bool)
    moving = (*problem.sde.state, *variables)
    return np.array([_payoff_may_jump(e, moving, is_second) for e in problem.payoffs])


def _parts_paths(run: Run) -> bool:
    """Whether a ridge of the drift may send two neighbours to different wells, as a jump would."""
    return is_nonlinear(run.sde) and has_ridge(read_paths(run, range(BLOCK)))


@lru_cache(maxsize=64)
def _model_may_jump(sde: SDE, parameters: Sequence[sp.Symbol], variables: Sequence[Wanted]) -> bool:
    from ...structure.jumps import moves_jumps

    is_second, symbols = len(variables) > 1, {*sde.state, *parameters}
    if sde.boundary and (is_second or "absorb" in sde.boundary.values()):
        return True
    # The horizon or a table may move any event.
    if sde.events and any(x not in symbols or moves_jumps(sde, x) for x in variables):
        return True
    formulas = (*sde.drift, *sde.diffusion.values(), *event_formulas(sde) * is_second)
    moving = (*(sde.state if is_second else flowing(sde)), *variables)
    return any(_is_rough(e, moving, is_second) for e in formulas)


@lru_cache(maxsize=256)
def _payoff_may_jump(e: sp.Expr, moving: Sequence[Wanted], is_second: bool) -> bool:
    if e.has(Survival, ExitTime) or (is_second and e.has(Maximum, MaximumOverDates)):
        return True
    names = {f: sp.Dummy(real=True) for f in e.atoms(Functional)}
    parts = (substituted(part, names) for part in (e, *(f.argument for f in names)))
    return any(_is_rough(part, (*moving, *names.values()), is_second) for part in parts)


def _is_rough(e: sp.Basic, moving: Sequence[Wanted], is_second: bool) -> bool:
    from ...symbolic.discontinuities import find_discontinuity

    kinks = (*e.atoms(TableValue), *(switch.condition for switch in switches_in((e,))))
    if is_second and any(not kink.free_symbols.isdisjoint(moving) for kink in kinks):
        return True
    return find_discontinuity(e, moving, {}) is not None


def _shows_a_jump(run: Run) -> bool:
    """Whether a NumPy payoff jumps, by bisecting lines out from the pilot's centre."""
    sde, pilot = run.sde, usual_ends(run)
    end = pilot.end
    states = np.array([end(x) for x in sde.state])
    centre = np.nanmedian(states, axis=1, keepdims=True)
    far = centre + STRETCH * (states - centre)
    far = np.array(
        [row.clip(*map(end, sde.domain[x])) for x, row in zip(sde.state, far, strict=True)]
    )
    near = np.broadcast_to(centre, far.shape)

    def changes(*points: np.ndarray) -> np.ndarray:
        """(payoff, stretch, line), from each point to the next."""
        values = pilot.payoffs_with(dict(zip(sde.state, np.stack(points, 1), strict=True)))
        return np.nan_to_num(abs(np.diff(values, axis=1)), posinf=0)

    with np.errstate(all="ignore"):
        ranges = changes(near, far).max((1, 2), keepdims=True)
        for _ in range(_BISECTIONS):
            middle = (near + far) / 2
            inner, outer = np.nan_to_num(changes(near, middle, far) / ranges).max(0)
            near, far = np.where(inner > outer, near, middle), np.where(inner > outer, middle, far)
        return bool((changes(near, far) >= _STEEP * ranges).any())
