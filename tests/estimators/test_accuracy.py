"""The error bar is honest. benchmarks/honesty.py does the same over 100 seeds."""

import math

import numpy as np
import nvsde
import pytest
import sympy as sp
from scipy.stats import chi2, norm

from examples.cases import CASES, METHODS, applies
from examples.heston import S, heston
from examples.literature import HESTON

pytestmark = pytest.mark.filterwarnings("ignore:.*kurtosis")
x = sp.Symbol("x", real=True)


def assert_within_tolerance(estimates, exact, tol):
    """The mean square could come from errors whose root mean square is tol, at the 0.1% level."""
    assert all(estimate.converged for estimate in estimates)
    squares = sum((estimate.value - exact) ** 2 for estimate in estimates)
    assert squares / tol**2 < chi2.ppf(0.999, len(estimates))


@pytest.mark.parametrize(
    ("name", "method"),
    [
        pytest.param(name, m, marks=[pytest.mark.slow] if m.startswith("mlmc") else [])
        for name in CASES
        for m in METHODS
        if applies(m, name)
    ],
)
def test_the_root_mean_square_error_is_the_tolerance_at_most(name, method):
    case = CASES[name]
    found = [case.estimate(method, 3 * case.tol, seed=seed, threads=1) for seed in range(16)]
    assert_within_tolerance(found, case.exact, 3 * case.tol)


def test_a_bias_that_changes_sign_on_coarse_grids_is_not_extrapolated():
    """Andersen's case I: the bias is -3.8, -0.6, +0.6 and +0.3 at 2, 4, 8 and 16 steps."""
    case, call = HESTON["Andersen I"], sp.Max(S - 100, 0)
    found = [
        nvsde.expectation(heston, call, case.T, tol=0.4, params=case.params, seed=seed)
        for seed in range(16)
    ]
    assert_within_tolerance(found, case.price, 0.4)


@pytest.mark.parametrize("method", ["qmc", "mlmc-nv"])
def test_a_rate_faster_than_every_pilot_grid_is_resolved(method):
    """Splitting gives this variance as 0 on all coarse grids alike, so their differences are 0."""
    found = nvsde.expectation(
        nvsde.SDE(x, -500 * x, 30, x0=0), x**2, 1, tol=0.03, method=method, seed=1
    )
    assert_within_tolerance([found], 0.9, 0.03)


@pytest.mark.usefixtures("sampled")
def test_richardson_extrapolation_is_used_where_the_order_shows():
    found = nvsde.expectation(nvsde.SDE(x, -x, 1, x0=0), x**2, 1, tol=2e-5, method="qmc", seed=1)
    assert found.extrapolated
    assert_within_tolerance([found], -math.expm1(-2) / 2, 2e-5)


def test_the_multilevel_cost_grows_as_the_inverse_square_of_the_tolerance():
    costs = [CASES["Clark–Cameron"].estimate("mlmc-nv", tol, seed=1).cost for tol in (2e-3, 2e-4)]
    assert 1.8 < np.log10(costs[1] / costs[0]) < 2.25


@pytest.mark.usefixtures("sampled")
def test_replicates_that_agree_by_chance_do_not_claim_an_error_of_zero():
    """The jump lies a hair inside one of 256 strata, so nearly every replicate counts alike."""
    chance = 100.01 / 256
    payoff = x < norm.ppf(chance)
    found = nvsde.expectation(nvsde.SDE(x, 0, 1, x0=0), payoff, 1, tol=1e-5, method="qmc", seed=1)
    assert found.stderr > 0
    assert_within_tolerance([found], chance, 1e-5)
