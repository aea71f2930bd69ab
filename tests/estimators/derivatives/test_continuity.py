"""Differences on shared noise have the error bars of shared noise, unless the payoff can jump."""

import math

import numpy as np
import pytest
import sympy as sp
from nvsde import SDE, expectation, integral, table
from scipy.stats import norm

from tests.assertions import assert_slope

x, a, t = sp.symbols("x a t", real=True)
DECAY = SDE(x, -a * x, 1, x0=1, params={a: 1})


def test_a_smooth_payoff_beside_a_digital_has_no_error_of_a_jump():
    """Each path's slope in its start is exp(−1)."""
    found = expectation(DECAY, [x, x > 0.5], 1, tol=0.01, wrt=[x], method="mc", seed=1).gradient[x]
    assert found.method == "differences" and found.stderr[0] < 1e-10 < found.stderr[1]
    assert found.value[0] == pytest.approx(math.exp(-1), rel=1e-9)


def test_a_second_derivative_without_kinks_has_none():
    found = expectation(DECAY, x**2, 1, tol=0.01, wrt=[(x, x)], method="mc", seed=1).gradient[x, x]
    assert found.value == pytest.approx(2 * math.exp(-2)) and found.stderr < 1e-10


@pytest.mark.parametrize("prize", [0, 1])
def test_a_numpy_payoff_is_searched_for_a_jump(prize):
    """The jump is too far out for a bump to take a path across it."""
    mean, spread = math.exp(-1), math.sqrt(-math.expm1(-2) / 2)

    def payoff(s):
        return s[:, 0] + prize * (s[:, 0] > mean + 4.5 * spread)

    found = expectation(DECAY, payoff, 1, tol=0.01, wrt=[x], seed=1).gradient[x]
    assert bool(found.stderr < 1e-10) is (prize == 0)
    assert_slope(found, mean * (1 + prize * norm.pdf(4.5) / spread), 0.05)


@pytest.mark.slow
def test_a_table_under_the_stiff_scheme_has_the_weights_of_the_trapezoid_rule():
    u = table("u", interpolation="linear")
    follower = SDE(x, 1e4 * (u(t) - x), 1, time=t, x0=0, params={u: ([0, 1, 2], [0, 1, 0])})
    found = expectation(follower, integral(x), 2, tol=1e-3, wrt=[u], seed=1).gradient[u]
    assert np.all(abs(found.value - [0.5, 1, 0.5]) + found.stderr < 1e-3)
