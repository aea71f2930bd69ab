"""Which methods suit a model, and the choice that "auto" makes."""

import numpy as np
import sympy as sp

from ..planning.run import Sampler
from .multilevel import SCHEMES, multilevel
from .outcome import Outcome
from .single_level import single_level

METHODS = ("auto", "mc", "qmc", *SCHEMES)

_TRIAL = 1e10  # operations: about a third of a second, which settles most problems


def schemes_for(method: str, scheme: str) -> tuple[str, ...]:
    if method not in SCHEMES:
        return (scheme,)
    if scheme != "nv":
        raise ValueError(
            f'{method} fixes its own schemes. Use scheme={scheme!r} with "mc" or "qmc"'
        )
    return SCHEMES[method]


def check_giles_szpruch(sampler: Sampler) -> None:
    """Its step for a square-root factor is a square plus (level − ξ²/4 − rate·v)·h."""
    from ...structure.ends import square_root_factors

    sde, problem = sampler.problem.sde, sampler.problem
    values = {p: float(sampler.params[p.name]) for p in sde.parameters}
    for factor in square_root_factors(sde):
        excess = (factor.variance(sde) - 4 * factor.level).xreplace(values)
        times = np.linspace(0, problem.T, 33) if sde.time in excess.free_symbols else [0.0]
        found = [sp.N(excess.xreplace({sde.time: t})) for t in times]
        if any(value.is_Number and value > 0 for value in found):
            raise ValueError(
                f"{factor.coordinate} is a square-root factor with {factor.variance(sde)} > "
                f"{4 * factor.level} at these parameters, so the Giles-Szpruch scheme takes it "
                'below zero on every grid. Use method="qmc" or "mlmc-nv"'
            )


def run(sampler: Sampler, method: str, scheme: str, tol: float, budget: float) -> Outcome:
    if method in SCHEMES:
        return multilevel(sampler, method, tol, budget)
    if method != "auto":
        return single_level(sampler, method, tol, budget)
    # A trial's samples are kept, so going on with the same method wastes nothing.
    trial = _TRIAL / sampler.operations
    quasi = single_level(sampler, "qmc", tol, min(budget, sampler.cost + trial))
    if not quasi.needed or budget <= trial:
        return quasi
    layered = sampler.devices.bases or sampler.devices.tilt  # which levels would not beat
    if scheme == "nv" and not (sampler.exact or layered) and quasi.needed > 4 * trial:
        levels = multilevel(sampler, "mlmc-nv", tol, min(budget, sampler.cost + trial))
        if levels.needed < quasi.needed / 2:
            return multilevel(sampler, "mlmc-nv", tol, budget)
    return single_level(sampler, "qmc", tol, budget)
