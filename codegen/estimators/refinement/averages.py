"""The spurious variance of whatever averages a fast variable, on steps that skip its motion.

It falls as 1/steps, and so does the bias of a smooth payoff. But a threshold inside that spread is
passed about as often on every affordable grid, so those grids agree on a wrong value.
"""

import numpy as np
import sympy as sp

from ...evaluation.formulas import Formulas
from ...model.functionals import Fixing, Functional, TimeIntegral
from ...symbolic.trees import symbols_in
from ..pilot.paths import USUAL_PATHS, finer_paths
from ..planning.run import Run
from ..sampling.thresholds import NOISELESS

_FINER = 4  # times the steps, on the grid that is compared
_FALLEN = 0.5  # of a variance: four standard errors below no fall at all
_UNSURE = 0.3  # of the finer grid's variance, by which its limit may be less than it seems
_STALLED = 0.4  # of the coarser grid's bias. A smooth payoff keeps a quarter
_SWITCHES = (sp.Piecewise, sp.Heaviside, sp.sign, sp.floor, sp.ceiling, sp.Mod)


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
    bent, watched = _read_on_the_way(run, spurious)
    if run.compiled.problem.function or watched or (bent and not run.compiled.module.CONTINUOUS):
        return True

    limit = ((_FINER * after - before) / (_FINER - 1) - _UNSURE * after).clip(0)

    def at(variance: np.ndarray) -> Formulas:
        scale = np.where(is_spurious, np.sqrt(variance / after), 1)
        values = centre + scale * (fine - centre)
        return pilots[1].at(0).given(dict(zip(names, values, strict=True)))

    def payoffs(variance: np.ndarray) -> np.ndarray:
        return np.array([np.mean(at(variance)(payoff)) for payoff in run.compiled.traced])

    # A formula that is smooth across the spread moves in proportion to it. A steep one does not.
    wide, narrow, still = at(_FINER * after), at(after), at(0 * after)
    for e in bent:
        far, near = (np.mean((each(e) - still(e)) ** 2) for each in (wide, narrow))
        if not near <= _STALLED * far:
            return True
    first, second = (abs(payoffs(variance) - payoffs(limit)) for variance in (before, after))
    return bool((~(second <= np.maximum(run.tol, _STALLED * first))).any())


def _variance(values: np.ndarray) -> np.ndarray:
    """A multiple of the variance, by absolute deviations, which are steadier under long tails."""
    return np.asarray(abs(values - values.mean(1, keepdims=True)).mean(1, keepdims=True) ** 2)


def _read_on_the_way(run: Run, spurious: set[sp.Basic]) -> tuple[list[sp.Basic], bool]:
    """The coefficients and summands that read these other than linearly, before the horizon.

    And whether anything switches with them, or watches them.
    """
    sde = run.sde
    sums: list[sp.Basic] = list(sde.drift)
    others = [e for event in sde.events for e in event.formulas]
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

    found = [e for e in sums if bent(e) & spurious]
    found += [e for e in sde.diffusion.values() if read(e) & spurious]
    switches = any(e.has(*_SWITCHES) for e in found)
    return found, switches or any(read(e) & spurious for e in others)
