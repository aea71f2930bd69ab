"""Each quantile function inverts SciPy's distribution function, for tiny and huge parameters."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from nvsde.runtime.math import quantiles
from scipy import special, stats

TAILS = np.array([1e-15, 1e-9, 1e-4])
CHANCES = np.concatenate([TAILS, np.random.default_rng(1).random(58), 1 - TAILS[1:]])
SHAPES = [1e-5, 1e-3, 0.1, 0.5, 1, 2.5, 30, 9e3, 1e4, 1e5, 1e9]
COUNTS = {
    "poisson": (stats.poisson, [[0, 1e-9, 0.3, 7, 199, 201, 5e3, 1e4, 1e6]]),
    "binomial": (stats.binom, [[0, 1, 12, 500, 3e4, 1e7], [0, 1e-6, 0.03, 0.5, 0.9, 1]]),
    "negative_binomial": (stats.nbinom, [[1e-3, 0.5, 3, 400, 1e6], [1e-6, 0.04, 0.06, 0.7, 1]]),
}


def every(*parameters):
    return np.array(list(product(CHANCES, *parameters)), float).T


def assert_inverts(law, u, x):
    """The chance lies between those of x's near neighbours, to 7 digits of the smaller tail."""
    room = 1e-11 * abs(x) + 1e-300
    slack = np.minimum(u, 1 - u) * 1e-6
    lower = (law.cdf(x - room) <= u + slack) & (u - slack <= law.cdf(x + room))
    upper = (law.sf(x + room) <= 1 - u + slack) & (1 - u - slack <= law.sf(x - room))
    assert_array_equal(
        np.array([u, *law.args])[:, ~(lower | upper)].T, np.empty((0, 1 + len(law.args)))
    )


def test_the_gamma_quantile(lanewise):
    u, shape = every(SHAPES[:-1])  # SciPy's own tails lose digits beyond
    assert_inverts(stats.gamma(shape), u, lanewise(quantiles.gamma_quantile, u, shape))


def test_the_beta_quantile(lanewise):
    u, a, b = every(SHAPES, SHAPES)
    assert_inverts(stats.beta(a, b), u, lanewise(quantiles.beta_quantile, u, a, b))


def test_students_quantile(lanewise):
    u, degrees = every([0.2, 1, 2, 4.5, 100, 1e5, 1e9])
    assert_inverts(stats.t(degrees), u, lanewise(quantiles.student_quantile, u, degrees))


@pytest.mark.parametrize("name", COUNTS)
def test_a_count_is_the_least_that_reaches_the_chance(lanewise, name):
    law, (u, *parameters) = COUNTS[name][0], every(*COUNTS[name][1])
    k = lanewise(getattr(quantiles, f"{name}_quantile"), u, *parameters)
    slack = np.minimum(u, 1 - u) * 1e-6 + 1e-13
    is_right = (law.cdf(k - 1, *parameters) < u + slack) & (u - slack <= law.cdf(k, *parameters))
    assert not np.array([u, *parameters, k]).T[~is_right | (k % 1 != 0)].tolist()


def test_the_normal_tail_is_inverted_far_beyond_underflow(lanewise):
    z = np.append(np.linspace(-7.5, 9, 100), np.geomspace(9, 1e6, 28))
    found = lanewise(quantiles.normal_tail_quantile, special.log_ndtr(-z))
    assert_allclose(found, z, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("name", ["gamma", "poisson"])
def test_a_draw_ends_and_is_the_same_whatever_the_other_lanes_hold(lanewise, name):
    u, parameter = every([*SHAPES, 300, -1, 0, np.nan, np.inf, 1e300])
    function = getattr(quantiles, f"{name}_quantile")
    assert_array_equal(lanewise(function, u, parameter), lanewise(function, u, parameter, width=1))
