import itertools
import math

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from nvsde.runtime.math import elementary

from tests.runtime.doubles import HUGE, SPECIAL, TINY, every_exponent, ulps, with_neighbours

NAMES = ["exp", "expm1", "log", "log1p", "sin", "cos", "tanh"]


@pytest.fixture(scope="module")
def arguments():
    rng, size = np.random.default_rng(1), 30_000
    thresholds = [math.log(HUGE), math.log(TINY), 1075 * math.log(2), 1e-17, 20, 50, 1e9]
    positive = [
        rng.integers(1, 2**52, size // 10).view(float),  # subnormals
        10 ** rng.uniform(-20, 10, size),
        *(rng.uniform(0, high, size) for high in (1, 4, 40, 760)),
        1 + rng.uniform(-1, 1, size) * 10 ** rng.uniform(-16, 0, size),
        with_neighbours(np.array(thresholds)),
        with_neighbours(np.arange(2200) * math.log(2) / 2),  # where exp changes interval
        with_neighbours(np.arange(2200) * math.pi / 4),
        with_neighbours(rng.integers(1, 10**9, size) * (math.pi / 2)),  # the worst cancellation
        with_neighbours(math.sqrt(2) * 2.0 ** np.arange(-1074, 1023)),
    ]
    signed = [sign * x for x in positive for sign in (1, -1)]
    return np.concatenate([SPECIAL, every_exponent(rng, size), *signed])


@pytest.fixture(scope="module")
def bases_and_exponents():
    rng, size = np.random.default_rng(2), 30_000
    anywhere = abs(every_exponent(rng, size))
    near_one = 1 + rng.choice([-0.5, 0.5], size) * 10 ** rng.uniform(-15, 0, size)
    pairs = [
        np.array(list(itertools.product(SPECIAL, repeat=2))).T,
        (rng.uniform(0, 10, size), rng.uniform(-4, 4, size)),
        (rng.uniform(-10, 10, size), rng.integers(-400, 400, size) / 2),
        *((x, rng.uniform(-760, 760, len(x)) / np.log(x)) for x in (anywhere, near_one)),
    ]
    return np.concatenate(pairs, axis=1)


@pytest.mark.parametrize("name", NAMES)
def test_a_function_is_within_4_ulp_of_numpy_over_its_whole_range(lanewise, arguments, name):
    with np.errstate(all="ignore"):
        expected = getattr(np, name)(arguments)
    found = lanewise(getattr(elementary, name), arguments)
    distance = ulps(found, expected)
    assert distance.max() <= 4, arguments[distance.argmax()]
    assert_array_equal(np.isinf(found), np.isinf(expected))


@pytest.mark.parametrize("name", NAMES)
def test_a_function_has_the_same_bits_at_any_width(lanewise, arguments, name):
    mixed = np.random.default_rng(3).permutation(arguments)  # rare lanes beside usual ones
    narrow, wide = (lanewise(getattr(elementary, name), mixed, width=w) for w in (1, 32))
    assert not ulps(narrow, wide).any()


def test_power_is_within_its_stated_bound(lanewise, bases_and_exponents):
    x, y = bases_and_exponents
    with np.errstate(all="ignore"):
        expected = np.power(x, y)
    found = lanewise(elementary.power, x, y)
    assert not (ulps(found, expected) > 4 + abs(y) / 16).any()
    # The bound says nothing for a huge or NaN exponent, where the special values lie.
    special = np.isin(x, SPECIAL) | np.isin(y, SPECIAL) | np.isnan(x) | np.isnan(y)
    limits = special & (np.isinf(expected) | np.isin(abs(expected), [0, 1]))
    assert_array_equal(found[limits], expected[limits])


def test_power_has_the_same_bits_at_any_width(lanewise, bases_and_exponents):
    narrow, wide = (lanewise(elementary.power, *bases_and_exponents, width=w) for w in (1, 32))
    assert not ulps(narrow, wide).any()


@pytest.mark.parametrize(("name", "truth"), [("larger", np.maximum), ("smaller", np.minimum)])
def test_an_extreme_keeps_a_nan_in_either_argument(lanewise, name, truth):
    a, b = np.array(list(itertools.product(SPECIAL, repeat=2))).T
    assert_array_equal(lanewise(getattr(elementary, name), a, b), truth(a, b))
