"""The spurious variance of whatever averages a fast variable, on steps that skip its motion.

It falls as 1/steps, and so does the bias of a smooth payoff. But a threshold inside that spread is
passed about as often on every affordable grid, so those grids agree on a wrong value.
"""

import numpy as np
import sympy as sp

from ...model.functionals import Fixing, Functional, TimeIntegral
from ...symbolic.trees import symbols_in
from ..pilot.paths import USUAL_PATHS, Pilot, finer_paths
from ..planning.run import Run
from ..sampling.thresholds import NOISELESS

_FINER = 4  # times the steps, on the grid that is compared
_FALLEN = 0.5  # of a variance: four standard errors below no fall at all
_UNSURE = 0.3  # of the finer grid's variance, by which its limit may be less than it seems
_STALLED = 0.4  # of the coarser grid's bias. A smooth payoff keeps a quarter


def hides_averages(run: Run) -> bool:
    """Whether a spurious variance may bias the payoffs in a way that grids do not show."""
    pilots = [finer_paths(run, range(USUAL_PATHS), times, along=False) for times in (1, _FINER)]
    coarse, fine = (pilot.values[0][:, np.isfinite(pilot.values[0]).all(0)] for pilot in pilots)
    if not (coarse.size and fine.size):
        return False  # paths fail, and that refines the grid
    centre, before, after = fine.mean(1, keepdims=True), _variance(coarse), _variance(fine)
    is_spurious = (after < _FALLEN * before) & (after > (NOISELESS * centre) ** 2)
    names = (*run.sde.state, *run.compiled.functionals)
    spurious = {name for name, is_so in zip(names, is_spurious[:, 0], strict=True) if is_so}
    if not spurious:
        return False
    if run.compiled.problem.function or spurious & _read_on_the_way(run):
        return True

    limit = ((_FINER * after - before) / (_FINER - 1) - _UNSURE * after).clip(0)

    def payoffs(variance: np.ndarray) -> np.ndarray:
        scale = np.where(is_spurious, np.sqrt(variance / after), 1)
        return _mean_payoffs(
            pilots[1], dict(zip(names, centre + scale * (fine - centre), strict=True))
        )

    first, second = (abs(payoffs(variance) - payoffs(limit)) for variance in (before, after))
    return bool((~(second <= np.maximum(run.tol, _STALLED * first))).any())


def _variance(values: np.ndarray) -> np.ndarray:
    """A multiple of the variance, by absolute deviations, which are steadier under long tails."""
    return np.asarray(abs(values - values.mean(1, keepdims=True)).mean(1, keepdims=True) ** 2)


def _mean_payoffs(pilot: Pilot, values: dict[sp.Basic, np.ndarray]) -> np.ndarray:
    formulas = pilot.at(0).given(values)
    return np.array([np.mean(formulas(payoff)) for payoff in pilot.compiled.traced])


def _read_on_the_way(run: Run) -> set[sp.Basic]:
    """What the model or a function of the path reads other than linearly, before the horizon."""
    sde = run.sde
    sums: list[sp.Basic] = list(sde.drift)
    others = [*sde.diffusion.values(), *(e for event in sde.events for e in event.formulas)]
    for functional in run.compiled.functionals:
        is_sum = isinstance(functional, TimeIntegral | Fixing)
        (sums if is_sum else others).extend(functional.operands)
    moving = {*sde.state, *run.compiled.functionals}

    def read(e: sp.Basic) -> set[sp.Basic]:
        return moving & {*symbols_in(e), *e.atoms(Functional)}

    def bent(e: sp.Basic) -> set[sp.Basic]:
        parts = [part for part in e.args if read(part)]
        if e in moving or not parts:
            return set()
        if e.is_Add or (e.is_Mul and len(parts) == 1):
            return set().union(*map(bent, parts))
        return read(e)

    return set().union(*map(bent, sums), *map(read, others))
