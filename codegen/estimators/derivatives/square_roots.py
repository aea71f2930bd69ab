"""The variables whose pathwise derivative has no variance, since a square-root factor reaches 0.

For dv = (a − κv) dt + ξ√v dW, the tangent of v is multiplied by noise of size ξ/(2√v). Let
δ = 4a/ξ². Weighted by the tangent's square, v has the dimension δ + 4, and the weight grows as
exp ∫ξ²/(4v) dt. By Hardy's inequality that has a mean only if (δ + 2)² ≥ 8. Below that, a finer
grid only brings a heavier tail.
"""

import math

import numpy as np
import sympy as sp

from ...model.request import Variable
from ...symbolic.trees import symbols_in
from ..problem.compiled import CompiledProblem

_LEAST_DIMENSION = 2 * math.sqrt(2) - 2  # of 4κθ/ξ², below which the tangent has no variance
_OUT_OF_REACH = 7  # of 2v₀ over ξ²·∫exp(κt) dt: about one path in a thousand then gets to 0


def rough_variables(compiled: CompiledProblem) -> list[Variable]:
    """The symbols in `wrt` that move such a factor. Time is read at the start."""
    sde, T = compiled.sde, compiled.problem.T
    if not (compiled.problem.wrt and any(e.has(sp.Pow) for e in sde.diffusion.values())):
        return []
    from ...structure.ends import square_root_factors  # other models need no analysis

    moving: set[sp.Basic] = set()
    for factor in square_root_factors(sde):
        own = sp.Tuple(factor.coordinate, factor.level, factor.rate, factor.variance(sde))
        with np.errstate(all="ignore"):
            start, level, rate, variance = (np.float64(compiled.start(e)) for e in own)
            reach = variance * (np.expm1(rate * T) / rate if rate else T)
        if 4 * level < _LEAST_DIMENSION * variance and 2 * start < _OUT_OF_REACH * reach:
            moving |= symbols_in(own)
    return [x for x in compiled.problem.variables if x in moving]
