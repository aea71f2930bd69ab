"""Payoffs with a feature nearer to the end of a domain than any coarse step lands."""

import math
from functools import partial

import numpy as np
import pytest
import sympy as sp
from nvsde import SDE, at, expectation, fixings, integral
from scipy.integrate import quad
from scipy.special import digamma, gamma
from scipy.stats import beta, ncx2

from tests.assertions import assert_converged, assert_slope, assert_solves

x, total, xi, K = sp.symbols("x total xi K", real=True)
START, CENTRE, RATE, TOP = 0.03, 0.04, 0.5, 0.05
DRIFT, NOISE = RATE * (CENTRE - x), xi * sp.sqrt(x)
ROOT = SDE(x, DRIFT, NOISE, x0=START)
BAND = sp.Piecewise((1, (x > K) & (x < TOP)), (0, True))
NEAR = {xi: 0.27, K: 1e-5}  # on 8 steps no path falls below 2e-4, but 1 in 100 should be below K

assert_solved = partial(assert_solves, tols=4)


def law(t, xi):
    scale = -(xi**2) * math.expm1(-RATE * t) / (4 * RATE)
    return ncx2(4 * RATE * CENTRE / xi**2, START * math.exp(-RATE * t) / scale, scale=scale)


def in_band(t, params):
    return np.diff(law(t, params[xi]).cdf([params[K], TOP]))[0]


@pytest.mark.parametrize(
    ("params", "tol", "method"),
    [
        ({xi: 0.19, K: 1e-3}, 1e-3, "auto"),
        ({xi: 0.19, K: 1e-3}, 1e-3, "mlmc-nv"),
        (NEAR, 1e-3, "auto"),
        ({xi: 0.5, K: 1e-4}, 2e-3, "auto"),  # with the factor's own law
    ],
)
def test_a_threshold_near_zero_takes_short_steps_only_at_the_end(params, tol, method):
    found = assert_solved(in_band(2, params), ROOT, BAND, 2, tol, params=params, method=method)
    assert found.levels[-1].steps < 512


def test_a_numpy_payoff_has_its_threshold_found():
    def band(states):
        return (states[:, 0] > NEAR[K]) & (states[:, 0] < TOP)

    assert_solved(in_band(2, NEAR), ROOT, band, 2, 1e-3, params={xi: NEAR[xi]})


def test_each_date_is_approached_in_short_steps():
    payoffs = [BAND.subs(x, at(x, 0.5)), fixings(BAND, [1, 2]).mean()]
    truth = [in_band(0.5, NEAR), (in_band(1, NEAR) + in_band(2, NEAR)) / 2]
    assert_solved(truth, ROOT, payoffs, 2, 1e-3, params=NEAR)


@pytest.mark.slow
@pytest.mark.parametrize("is_own_variable", [False, True])
def test_a_smooth_spike_at_zero_is_integrated(is_own_variable):
    def mean(t):
        found = law(t, NEAR[xi])
        (dimension, shift), z = found.args, found.kwds["scale"] / NEAR[K]
        spike = (1 + 2 * z) ** (-dimension / 2) * math.exp(-shift * z / (1 + 2 * z))
        return spike + 10 * found.mean()

    rate = sp.exp(-x / K) + 10 * x
    summing = SDE([x, total], [DRIFT, rate], [[NOISE], [0]], x0=[START, 0])
    sde, payoff = (summing, total) if is_own_variable else (ROOT, integral(rate))
    found = assert_solved(quad(mean, 0, 2)[0], sde, payoff, 2, 2e-3, params=NEAR)
    crossing = NEAR[K] / NEAR[xi] ** 2  # the time that the noise takes over the spike
    assert 2 / found.levels[-1].steps < 2 * crossing


def test_a_put_that_no_coarse_path_reaches_meets_a_relative_tolerance():
    found = expectation(ROOT, sp.Max(K - x, 0), 2, rtol=0.05, params={xi: 0.19, K: 1e-3}, seed=1)
    assert_converged(found, quad(law(2, 0.19).cdf, 0, 1e-3)[0], tols=4)


def test_a_product_over_dates_is_resolved_like_its_factors():
    scheduled, written = fixings(x, [1, 2]).product(), at(x, 1) * x
    asked = {"tol": 1e-3, "params": {xi: 0.27, K: 1e-7}, "seed": 1}
    first, second = (expectation(ROOT, e < K, 2, **asked) for e in (scheduled, written))
    assert_converged(first, second.value, tols=4 * math.sqrt(2))
    assert second.value > 10 * second.tol and first.levels[-1].steps < 512


def test_an_end_need_not_be_declared_or_lie_at_zero():
    shifted = SDE(x, DRIFT.subs(x, x + 1), NOISE.subs(x, x + 1), x0=START - 1)
    found = assert_solved(in_band(2, NEAR), shifted, BAND.subs(x, x + 1), 2, 1e-3, params=NEAR)
    assert found.levels[-1].steps < 512


@pytest.mark.parametrize("seed", range(3))
def test_a_threshold_near_a_pole_is_resolved(seed):
    """The square of a Bessel process of dimension 3 is noncentral chi-square."""
    r = sp.Symbol("r", positive=True)
    payoff = r**2 / 100 + sp.Piecewise((1, r < 0.3), (0, True))
    found = expectation(SDE(r, 1 / r, 1, x0=1), payoff, 1, tol=5e-4, seed=seed)
    assert_converged(found, 0.04 + ncx2.cdf(0.09, 3, 1), tols=4)


@pytest.mark.parametrize("seed", range(3))
def test_the_audit_finds_a_branch_that_is_read_through_another_variable(seed):
    twins = SDE([x, total], [DRIFT, -DRIFT], [[NOISE], [-NOISE]], x0=[START, -START])
    payoff, params = x + sp.Piecewise((1, total > -K), (0, True)), {xi: 0.19, K: 4e-4}
    found = expectation(twins, payoff, 2, tol=5e-4, params=params, seed=seed)
    assert_converged(found, law(2, 0.19).mean() + law(2, 0.19).cdf(4e-4), tols=4)


def test_a_bump_of_a_threshold_does_not_pass_the_end():
    payoff, params = x + sp.Piecewise((1, x < K), (0, True)), {xi: 0.19, K: 3e-4}
    found = expectation(ROOT, payoff, 2, tol=2e-4, params=params, wrt=[K], seed=1)
    assert_slope(found.gradient[K], law(2, 0.19).pdf(3e-4), within=0.25, biases=1)


def moment(power, t):
    """From 0, the factor has a gamma law: here of shape 1/3 and scale 0.12 (1 − exp(−t/2))."""
    return (-3 * CENTRE * math.expm1(-RATE * t)) ** power * gamma(1 / 3 + power) / gamma(1 / 3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_root_at_zero_is_resolved_on_a_date_and_has_its_own_order_in_an_integral(seed):
    asked = {"x0": 0, "params": {xi: math.sqrt(6 * RATE * CENTRE)}, "seed": seed}
    found = expectation(ROOT, x**0.1, 2, tol=2e-3, **asked)
    assert_converged(found, moment(0.1, 2), tols=3)
    assert found.levels[-1].steps < 512
    found = expectation(ROOT, integral(x**0.1), 2, tol=0.01, **asked)
    assert_converged(found, quad(partial(moment, 0.1), 0, 2)[0], tols=2)


def test_a_logarithm_at_zero_is_resolved():
    shape = 2 * RATE * CENTRE / NEAR[xi] ** 2
    truth = digamma(shape) + math.log(-CENTRE * math.expm1(-2 * RATE) / shape)
    assert_solved(truth, ROOT, sp.log(x), 2, 5e-3, x0=0, params={xi: NEAR[xi]})


def test_a_feature_nearer_than_any_step_can_reach_is_not_passed_as_converged():
    with pytest.warns(UserWarning, match="near the end of a domain"):
        found = expectation(ROOT, x**0.05, 2, tol=0.01, params={xi: 1}, seed=1)
    assert not found.converged and found.bias == math.inf


@pytest.mark.slow
def test_a_threshold_near_an_absorbing_end_is_resolved():
    """A power of CEV's price is a squared Bessel process, which is dual to a chi-square law."""
    power, level, price = 0.3, 1e-3, sp.Symbol("price", positive=True)
    cev = SDE(price, 0, 0.4 * price ** (1 - power), boundary={price: "absorb"}, x0=1)
    start = 1 / (20 * (0.4 * power) ** 2)
    alive, above = (ncx2.cdf(start, 1 / power, start * b ** (2 * power)) for b in (0, level))
    assert_solved(alive - above, cev, (price > K) & (price < level), 20, 5e-4, params={K: 0})


def test_an_upper_end_is_treated_alike():
    """Wright–Fisher with mutation settles to a beta law."""
    sde = SDE(x, 0.5 - x, sp.sqrt(x * (1 - x)), domain={x: (0, 1)}, x0=0.5)
    assert_solved(beta(1, 1).cdf(0.99) - 0.5, sde, (x > 0.5) & (x < 0.99), 5, 1e-3)


@pytest.mark.parametrize(("T", "noise"), [(2, 0.1), (0.01, 0.27)])
def test_a_threshold_that_paths_do_not_reach_costs_no_steps(T, noise):
    found = expectation(ROOT, BAND, T, tol=3e-3, params={xi: noise, K: 1e-5}, seed=1)
    assert found.converged and found.levels[-1].steps <= 16
