"""One linear network that many tests share, so that its kernels are compiled once."""

import numpy as np
from nvsde import SDE, dt
from scipy.linalg import expm

from tests.loops.forms import A, dW, i, j, numbers, omega, over, s, u

EQUATIONS = {u[i]: (omega[i] + over(A[i, j] * u[j])) * dt + s * dW[i]}
NETWORK = SDE.from_equations(EQUATIONS, name="network")


def given(size, **changes):
    """A start and parameters of this size. The matrix is dense."""
    params = {"A": numbers(size, size) / size - np.eye(size), "omega": numbers(size), "s": 0.3}
    return {"x0": {"u": numbers(size, seed=1)}, "params": params | changes}


def mean_at(T, x0, params):
    """The exact mean, which is the path if s is 0."""
    rest = -np.linalg.solve(params["A"], params["omega"])
    return rest + expm(params["A"] * T) @ (x0["u"] - rest)
