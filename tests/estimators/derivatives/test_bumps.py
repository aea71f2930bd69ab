"""Derivatives whose scale is not the obvious one."""

import math

import pytest
import sympy as sp
from nvsde import SDE, expectation, maximum
from scipy.stats import norm

from benchmarks.random_problems.outcomes import attempt
from benchmarks.random_problems.problems import problem
from tests.assertions import assert_slope

x, a, t = sp.symbols("x a t", real=True)
S = sp.Symbol("S", positive=True)


@pytest.mark.usefixtures("sampled")
def test_a_bump_is_narrower_than_the_paths_spread():
    payoff = S + sp.Piecewise((1, (S > 100) & (S < 100.6)), (0, True))
    found = expectation(SDE(S, 0, 0.05 * S, x0=100), payoff, 1 / 252, tol=1e-3, wrt=[S], seed=1)
    assert_slope(found.gradient[S], 2.0586, 0.03)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.usefixtures("sampled")
def test_a_bump_at_zero_takes_the_units_of_the_noise(unit):
    found = expectation(SDE(x, 0, a, x0=0), x > 0, 1, tol=1e-3, params={a: unit}, wrt=[x], seed=1)
    assert_slope(found.gradient[x], norm.pdf(0) / unit, 0.03)


@pytest.mark.usefixtures("sampled")
def test_a_bump_of_a_frequency_spans_no_cycle():
    def chance(w):
        mean = (math.sin(10 * w) - w * math.cos(10 * w) + w * math.exp(-10)) / (1 + w * w)
        return norm.cdf(mean * 2**0.5)

    forced = SDE(x, -x + sp.sin(a * t), 1, x0=0, time=t, params={a: 30})
    found = expectation(forced, x > 0, 10, tol=3e-3, wrt=[a], seed=1)
    assert_slope(found.gradient[a], (chance(30 + 1e-6) - chance(30 - 1e-6)) / 2e-6, 0.3)


def test_a_bump_keeps_the_start_inside_a_barrier_on_the_maximum():
    payoff = maximum(x) < 0.01
    found = expectation(SDE(x, 0, 1, x0=0), payoff, 1, tol=3e-4, wrt=[x], seed=1)
    assert_slope(found.gradient[x], -2 * norm.pdf(0.01), 0.25)


def test_a_bump_keeps_the_sign_of_a_rate_that_feeds_an_end():
    """The mean is θ + (S₀ − θ)e^(−κT)."""
    cir = SDE(S, 0.1 * (a - S), 0.15 * sp.sqrt(S), x0=0.02, params={a: 0.02})
    found = expectation(cir, S, 1, tol=1e-4, wrt=[a], seed=1)
    assert_slope(found.gradient[a], -math.expm1(-0.1), 0.1)


@pytest.mark.usefixtures("either_way")
def test_a_wave_of_no_amplitude_has_its_linear_response():
    pumped = SDE(x, -0.1 * x * (1 + a * sp.cos(2 * sp.pi * t)), 1, x0=0, time=t, params={a: 0})
    found = expectation(pumped, x**2, 64, tol=0.02, wrt=[a], seed=1)
    assert_slope(found.gradient[a], -0.2 / (0.04 + 4 * math.pi**2), 0.5)


def test_a_start_near_a_ridge_is_differenced():
    """With little noise the side is chosen near 0, where x e^(−at) settles to N(x₀, σ²/2a)."""
    well, spread = SDE(x, 40 * x * (1 - x**2), 0.1, x0=0), 0.1 / math.sqrt(80)
    found = expectation(well, x, 1, tol=4e-3, wrt=[x], seed=1).gradient[x]
    assert found.method == "differences"
    assert_slope(found, 2 * norm.pdf(0) / spread, 0.1)


@pytest.mark.slow
def test_a_bump_that_no_sampled_path_remembers_keeps_an_error_bar_beside_a_ridge():
    """Paths in one well forget their start, but a rare pair ends in different wells."""
    assert attempt(problem(300099), budget=1e9, threads=1).verdict == "ok"
