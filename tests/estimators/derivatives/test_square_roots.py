"""Derivatives in a square-root factor that reaches 0, against Heston's characteristic function."""

import numpy as np
import pytest
import sympy as sp
from nvsde import expectation
from nvsde.models import heston

from benchmarks.greeks import ROUGH, put_slopes
from tests.assertions import assert_in_error_bar

pytestmark = pytest.mark.slow

S, K = heston.state[0], sp.Symbol("K", real=True)
NAMES = ["v", "kappa", "theta", "xi", "rho"]


def puts(T, wrt, **changed):
    strikes, values = 100 * np.exp(0.2 * T**0.5 * np.array([-1, 0, 1])), ROUGH | changed
    params = {name: values[name] for name in NAMES[1:]} | {K: strikes}
    found = expectation(heston, sp.Max(K - S, 0), T, tol=0.01, params=params, wrt=wrt, seed=1)
    return found, {name: put_slopes(name, strikes, T, values) for name in wrt or ()}


@pytest.mark.parametrize("T", [1 / 12, 2])
def test_a_jacobian_is_good_to_a_few_percent(T):
    """In a month, κ's bump is so large that it crosses ξ² = 4κθ, which switches controls off."""
    found, truths = puts(T, NAMES)
    assert found.converged and found.cost < 2e7
    for name, truth in truths.items():
        slope = found.gradient[name]
        assert slope.method == ("pathwise" if name == "rho" else "differences")
        assert_in_error_bar(slope, truth, biases=2)
        assert np.all(slope.stderr < 0.04 * abs(truth).max())


def test_a_tolerance_is_met_where_the_tangent_has_no_variance():
    found, truths = puts(1, {"xi": 0.02, "v": 0.2})
    for name, truth in truths.items():
        slope = found.gradient[name]
        assert found.converged and np.all(abs(slope.value - truth) < 4 * slope.tol)


@pytest.mark.parametrize(("T", "xi"), [(1, 0.3), (0.005, 0.9)])
def test_derivatives_stay_pathwise_while_zero_is_out_of_reach(T, xi):
    found, truths = puts(T, NAMES, xi=xi)
    for name, truth in truths.items():
        assert found.gradient[name].method == "pathwise"
        assert_in_error_bar(found.gradient[name], truth, biases=2, slack=1e-5)
