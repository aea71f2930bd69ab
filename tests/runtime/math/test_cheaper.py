import itertools

import mpmath as mp
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from nvsde.runtime.math import elementary
from nvsde.runtime.math.cheaper import (
    exp_and_exprel,
    exp_near_zero,
    inverse_root,
    related_power,
    root_power,
)

from tests.runtime.doubles import HUGE, SPECIAL, TINY, every_exponent, ulps, with_neighbours

MULTIPLES = [(1, 0), (-1, 0), (2, -1), (-1, 1), (1, -2), (-2, 1), (3, 0)]


@pytest.fixture(scope="module")
def small_and_large():
    """In order of size, so that whole vectors take each way; and shuffled, so that they mix."""
    rng = np.random.default_rng(1)
    sizes = [10 ** rng.uniform(-20, 2.8, 3000), rng.uniform(0, 0.5, 3000)]
    x = np.sort(np.concatenate([*sizes, with_neighbours(np.array([0.34]))]))
    x = np.concatenate([x, -x, SPECIAL])
    return np.concatenate([x, rng.permutation(x)])


@pytest.mark.parametrize("width", [1, 32])
def test_exp_near_zero_has_the_bits_of_exp(lanewise, small_and_large, width):
    expected = lanewise(elementary.exp, small_and_large)
    assert_array_equal(lanewise(exp_near_zero, small_and_large, width=width), expected)
    paired = lanewise(exp_and_exprel, small_and_large, outputs=2, width=width)
    assert_array_equal(paired[0], expected)


def test_exprel_is_within_4_ulp_and_the_same_at_any_width(lanewise, small_and_large):
    x = small_and_large
    narrow, wide = (lanewise(exp_and_exprel, x, outputs=2, width=w)[1] for w in (1, 32))
    assert_array_equal(narrow, wide)
    with np.errstate(all="ignore"):
        assert ulps(wide, np.where(x == 0, 1, np.expm1(x) / x)).max() <= 4


def test_an_inverse_root_is_within_4_ulp_from_the_least_normal_to_infinity(lanewise):
    rng = np.random.default_rng(2)
    x = np.concatenate([abs(every_exponent(rng, 10**5)), np.linspace(1, 4, 10**5)])
    x = np.concatenate([x[x >= TINY], [TINY, HUGE, np.inf, np.nan, -np.nan]])
    narrow, wide = (lanewise(inverse_root, x, width=w) for w in (1, 32))
    assert_array_equal(narrow, wide)
    assert ulps(wide, 1 / np.sqrt(x)).max() <= 4


def family(x, b):
    root = root_power(x, b, 3.0)
    return [related_power(x, b * m + n, root, (m, n)) for m, n in MULTIPLES]


def test_related_powers_are_within_their_bound_and_the_same_at_any_width(lanewise):
    rng, size = np.random.default_rng(3), 20_000
    bases = [rng.uniform(-3, 10, size), 10 ** rng.uniform(-120, 120, size)]
    x = np.concatenate([*bases, every_exponent(rng, size)])
    choices = [
        [0.5] * 800,
        rng.integers(-8, 8, 800) / 2,
        rng.integers(-(2**42), 2**42, 800) / 2**40,
    ]
    b = rng.choice(np.concatenate([*choices, [40.25, -300.5, 5000]]), len(x))  # mb + n is exact
    b[: size // 4] = 0.5  # whole vectors of square roots
    narrow, wide = (lanewise(family, x, b, outputs=len(MULTIPLES), width=w) for w in (1, 32))
    for (m, n), one, found in zip(MULTIPLES, narrow, wide, strict=True):
        assert not ulps(one, found).any()
        with np.errstate(all="ignore"):
            distance = ulps(found, np.power(x, m * b + n))
        assert (distance <= (abs(m) + abs(n)) * (4 + abs(b) / 16)).all()


def test_related_powers_have_the_special_values_of_power(lanewise):
    x, b = np.array(list(itertools.product(SPECIAL, repeat=2))).T
    for (m, n), found in zip(MULTIPLES, lanewise(family, x, b, outputs=7), strict=True):
        with np.errstate(all="ignore"):
            y = m * b + n
            expected = np.power(x, y)
        ulps(found, expected)  # NaNs and signs
        limits = np.isinf(expected) | (expected == 0) | (abs(x) == 1) | (y == 0)
        assert_array_equal(found[limits], expected[limits])


def test_a_related_power_takes_its_exponent_before_rounding(lanewise):
    x, b = 1e-80, 0.1
    with mp.workdps(40):
        exact = float(mp.mpf(x) ** (2 * mp.mpf(b) - 1))
    assert ulps(lanewise(family, [x], [b], outputs=7)[2], np.array([exact])) <= 12
