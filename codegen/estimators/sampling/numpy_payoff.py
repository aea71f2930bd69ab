"""Calling the user's NumPy payoff, and checking what it gives."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...runtime.data.layout import Layout


def applied(function: Callable[[np.ndarray], np.ndarray], states: np.ndarray) -> np.ndarray:
    """The function's values on the states of a batch, (walk, coordinate, replicate, path)."""
    walks, n, replicates, count = states.shape
    rows = np.ascontiguousarray(states.transpose(0, 2, 3, 1)).reshape(-1, n)
    if not np.isfinite(rows).all():  # the reports say why; the function need not see it
        rows = np.nan_to_num(rows, posinf=0, neginf=0)
    values = payoff_values(function, rows).reshape(walks, replicates, count, -1)
    return np.ascontiguousarray(values.transpose(0, 3, 1, 2))  # as the order of a sum depends on it


def payoff_values(function: Callable[[np.ndarray], np.ndarray], states: np.ndarray) -> np.ndarray:
    try:
        given = function(states)
    except (TypeError, ValueError) as error:
        if "truth value of an array" in str(error) or "arrays can be converted" in str(error):
            raise TypeError(
                "The payoff is called on many paths at once, as an array (paths, n). Use "
                "numpy.maximum, numpy.where and NumPy's functions in place of max, if and math."
            ) from error
        raise
    values = np.asarray(given)
    fits = values.ndim in (1, 2) and len(values) == len(states) and values.size
    if values.dtype.kind not in "fiub" or not fits:
        raise ValueError(
            f"Given states of shape {states.shape}, the payoff returned {values.dtype} of shape "
            f"{values.shape}. It must return real numbers of shape (paths,) or (paths, k)."
        )
    if np.ma.is_masked(given):  # what lies under a mask is not a value
        return np.where(np.ma.getmaskarray(given), math.nan, values)
    return values.astype(float)


@dataclass(frozen=True)
class OnComplexStates:
    """A NumPy payoff, which sees the state as `simulate` gives it."""

    function: Callable[[np.ndarray], np.ndarray]
    layout: Layout
    state: Sequence[str]

    def __call__(self, reals: np.ndarray) -> np.ndarray:
        return self.function(self.layout.joined(reals, self.state))
