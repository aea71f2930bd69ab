"""The model as a step sees it."""

from functools import lru_cache

import sympy as sp

from ..model.sde import SDE, replace
from .boundaries import square_root_factors
from .calculus import state_jumps
from .pieces import by_pieces


@lru_cache(maxsize=16)
def prepared(sde: SDE) -> tuple[SDE, tuple[sp.Expr, ...]]:
    """One piece in time, square-root factors non-negative; and the breakpoints between pieces.

    A guard such as √Max(v, 0) goes: on the factor's domain it does nothing but hide the flow.
    """
    sde, breakpoints = by_pieces(sde)
    factors = [] if state_jumps(sde) else [f.coordinate for f in square_root_factors(sde)]
    if not factors:
        return sde, breakpoints
    there = {v: sp.Dummy(positive=True) for v in factors}
    back = {dummy: v for v, dummy in there.items()}
    drift, diffusion = (m.xreplace(there).xreplace(back) for m in (sde.drift, sde.diffusion))
    domain = {**sde.domain, **dict.fromkeys(factors, (sp.S.Zero, sp.oo))}
    if (drift, diffusion, domain) != (sde.drift, sde.diffusion, sde.domain):
        sde = replace(sde, drift=drift, diffusion=diffusion, domain=domain)
    return sde, breakpoints
