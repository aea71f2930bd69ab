"""Linear algebra for the fits, on one thread."""

import numpy as np

from .blas import one_thread

_BITS = 20  # that fitted weights keep


def regression(regressors: np.ndarray, payoffs: np.ndarray, ridge: float) -> np.ndarray:
    """(payoff, regressor), rounded so that it is the same whatever LAPACK the machine has."""
    with one_thread():
        gram = regressors @ regressors.T
        gram += ridge * gram.diagonal().mean() * np.eye(len(gram))
        weights = np.linalg.solve(gram, regressors @ (payoffs.T - payoffs.mean(1))).T
    unit = 2.0 ** (np.frexp(abs(weights).max(1, keepdims=True))[1] - _BITS)
    return np.asarray(np.round(weights / unit) * unit)
