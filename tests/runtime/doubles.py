"""Doubles at the edges of their range, and the distance between two."""

import numpy as np
from numpy.testing import assert_array_equal

TINY, HUGE = np.finfo(float).tiny, np.finfo(float).max
SPECIAL = np.array([0, 5e-324, TINY, 0.5, 1, 2, 3, 2.0**53 - 1, 2.0**53, HUGE, np.inf, np.nan])
SPECIAL = np.concatenate([SPECIAL, -SPECIAL])


def with_neighbours(x):
    return np.concatenate([x, np.nextafter(x, np.inf), np.nextafter(x, -np.inf)])


def every_exponent(rng, size):
    x = rng.integers(0, 2**64, size, np.uint64).view(float)
    return x[~np.isnan(x)]


def ulps(found, expected):
    """The distance in doubles. NaNs and signs, those of zeros too, must agree exactly."""
    known = ~np.isnan(expected)
    assert_array_equal(~np.isnan(found), known)
    assert_array_equal(np.signbit(found[known]), np.signbit(expected[known]))
    return np.where(known, abs(abs(found).view(np.int64) - abs(expected).view(np.int64)), 0)
