"""Whether a model is linear in its state."""

import math
from functools import lru_cache

import sympy as sp

from ..model.sde import SDE


@lru_cache(maxsize=64)
def is_nonlinear(sde: SDE) -> bool:
    """Whether the drift is not linear."""
    return any(degree_in_state(b, sde) > 1 for b in sde.drift)


@lru_cache(maxsize=64)
def is_affine(sde: SDE) -> bool:
    """Whether drift, noise and jumps are all linear, so that no moment can explode in time."""
    jumps = [(e.rate or 1) * (value - x) for e in sde.events for x, value in e.changes]
    return all(degree_in_state(e, sde) <= 1 for e in (*sde.drift, *sde.diffusion.values(), *jumps))


def degree_in_state(e: sp.Expr, sde: SDE) -> float:
    if e.free_symbols.isdisjoint(sde.state):
        return 0
    if e.is_Add or e.is_Mul:
        degrees = [degree_in_state(arg, sde) for arg in e.args]
        return max(degrees) if e.is_Add else sum(degrees)
    return 1 if e.is_Symbol else math.inf
