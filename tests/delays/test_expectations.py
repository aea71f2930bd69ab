"""Expectations with delays, against spectra, the method of steps and closed forms."""

import math

import nvsde
import pytest
import sympy as sp
from nvsde import SDE, delayed, dt
from scipy import stats

from tests.assertions import assert_converged
from tests.delays.problems import FEEDBACK, by_steps, s, t, tau, x

pytestmark = pytest.mark.slow
w = sp.Symbol("w", real=True)


def test_the_stationary_variance_and_its_derivative_in_the_delay():
    given = {"params": {tau: 1, s: 1}, "wrt": {tau: 0.1}, "seed": 1}
    found = nvsde.expectation(FEEDBACK, x(t) ** 2, 25, tol=0.01, **given)
    variance = (1 + math.sin(1)) / (2 * math.cos(1))
    assert_converged(found, variance, tols=3)
    assert found.gradient[tau].value == pytest.approx(variance / math.cos(1), abs=0.3)


def test_the_variance_under_two_terms_is_that_of_the_spectrum():
    model = SDE(x(t), -x(t) - x(t - 2) / 2, 1, x0=0)
    assert_converged(nvsde.expectation(model, x(t) ** 2, 20, tol=0.002, seed=1), 0.525088, tols=3)


def test_a_payoff_may_read_the_past_of_a_model_without_delays():
    payoffs = [w * delayed(w, tau), nvsde.integral((w - delayed(w, tau)) ** 2), delayed(w, 3)]
    found = nvsde.expectation(SDE(w, 0, 1, x0=1), payoffs, 2, tol=0.005, params={tau: 0.3}, seed=1)
    assert_converged(found, [1 + 1.7, 0.6 - 0.3**2 / 2, 1], tols=3)


def test_the_quantile_of_a_change_over_a_window():
    found = nvsde.quantile(SDE(w, 0, 1, x0=0), w - delayed(w, 0.36), 1, 0.9, tol=0.01, seed=1)
    assert_converged(found, 0.6 * stats.norm.ppf(0.9), tols=3)


def test_a_rate_that_reads_a_delayed_count_has_the_mean_of_the_delay_equation():
    count = sp.Symbol("count", integer=True)
    birth = nvsde.event({count: count + 1}, rate=delayed(count, 0.6))
    model = SDE.from_equations({count: 0 * dt}, events=[birth], x0=1)
    assert_converged(
        nvsde.expectation(model, count, 2, tol=0.02, seed=1), by_steps(2, 0.6, 1), tols=3
    )


def test_a_branch_on_a_change_over_a_short_time_is_seen():
    payoff = w + sp.Piecewise((1, w - delayed(w, 0.0025) > 0.05), (0, True))
    found = nvsde.expectation(SDE(w, 0, 1, x0=0), payoff, 1, tol=0.02, seed=1)
    assert_converged(found, stats.norm.sf(1), tols=3)


def test_a_count_is_read_a_short_time_ago():
    model = SDE.from_equations({w: nvsde.poisson("dN", 5)}, x0=0)
    assert_converged(nvsde.expectation(model, delayed(w, 0.08), 3, tol=0.03, seed=1), 14.6, tols=3)


def test_the_bump_of_a_long_delay_spans_no_period_of_the_history():
    model = SDE(x(t), x(t - tau) - x(t), [], history=sp.sin(t))
    found = nvsde.expectation(model, x(t), 20, tol=1e-3, params={tau: 314}, wrt=[tau], seed=1)
    truth = -(math.cos(20 - 314) + math.sin(20 - 314)) / 2
    assert found.gradient[tau].value == pytest.approx(truth, abs=0.01)


def test_the_derivative_in_a_short_delay_has_the_kick_of_a_start_that_leaves_the_history():
    """For short delays x(1) is (1 − 2τ)/e, and half of that change is the kick."""
    model = SDE(x(t), -x(t - tau), 0, history={x(t): 2}, x0=1)
    found = nvsde.expectation(model, x(t), 1, tol=0.01, params={tau: 1e-3}, wrt=[tau], seed=1)
    assert found.gradient[tau].value == pytest.approx(-2 / math.e, abs=0.01)


def test_a_payoff_reads_a_time_just_after_the_start():
    dW = nvsde.wiener("dW")
    walk = SDE.from_equations({w: dW}, x0={w: 0})
    found = nvsde.expectation(walk, delayed(w, 0.998) ** 2, 1, tol=2e-4, seed=1)
    assert_converged(found, 0.002, tols=3)


def test_long_steps_that_damp_the_noise_are_not_trusted():
    model = SDE(w, delayed(w, 300) - w, 1, x0=0)  # within the horizon it is N(0, 1/2)
    payoff = sp.Piecewise((1, w > -0.45), (0, True))
    found = nvsde.expectation(model, payoff, 110, tol=0.02, seed=1)
    assert_converged(found, stats.norm.cdf(0.45 * math.sqrt(2)), tols=3)
