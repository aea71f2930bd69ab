"""The bias of the finest grid, from the last two differences between levels."""

from typing import NamedTuple

import numpy as np

SURE = 2.5  # standard errors
STDERR_SHARE = 0.15  # of the tolerance: the most that the standard error of the bias may be
_SURE_BIAS_SHARE = 0.35  # the most that the bias may be, less that standard error
_WORST_ORDER = 0.5  # that a bias is taken to fall at, however slowly it seems to
_NEGLIGIBLE_GAP = 0.01  # of the tolerance: a difference below it may grow, as rounding does


class LevelGap(NamedTuple):
    """The size of the mean difference between two levels, and its standard error."""

    size: np.ndarray
    error: np.ndarray


class GridBias(NamedTuple):
    size: np.ndarray
    stderrs: list[np.ndarray]  # of the bias, from each of the two differences
    is_too_large: bool  # for some column, beyond those standard errors


def grid_bias(before: LevelGap, last: LevelGap, order: float, tol: np.ndarray) -> GridBias:
    """The bias of each column. Its tolerance is infinite if it has none.

    Differences that fall by a ratio r leave 1/(r − 1) of the last. The one before has a say too,
    as the last may be small by chance, where the error changes sign.
    """
    least, most = last.size - SURE * last.error, before.size + SURE * before.error
    observed = np.maximum(before.size / last.size.clip(1e-300), 2**_WORST_ORDER)
    ratio = np.where(least * 2**order > most, np.minimum(observed, 2**order), 2**order)
    shares = [1 / (ratio * (ratio - 1)), 1 / (ratio - 1)]
    sizes = np.array([gap.size * x for gap, x in zip((before, last), shares, strict=True)])
    stderrs = np.array([gap.error * x for gap, x in zip((before, last), shares, strict=True)])
    errors = np.where(stderrs.max(0) <= STDERR_SHARE * tol, 1, SURE)
    is_large = (sizes - errors * stderrs).max(0) > _SURE_BIAS_SHARE * tol
    is_growing = (least > most) & (last.size > _NEGLIGIBLE_GAP * tol)
    return GridBias(sizes.max(0), list(stderrs), bool((is_large | is_growing).any()))
