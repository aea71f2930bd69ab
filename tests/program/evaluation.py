"""The values that compiled code gives to formulas."""

import numpy as np
import nvsde
import sympy as sp
from nvsde import SDE


def evaluated(exprs, symbols, points, **params):
    """Each formula is the speed of a coordinate, so one Euler step evaluates them."""
    state = sp.symbols(f"y:{len(exprs)}")
    sde = SDE([*symbols, *state], [0] * len(symbols) + list(exprs), [])
    starts = np.column_stack([points, np.zeros((len(points), len(exprs)))])
    found = nvsde.compile(sde, scheme="euler").simulate(1, 1, len(points), x0=starts, params=params)
    return found[:, len(symbols) :]
