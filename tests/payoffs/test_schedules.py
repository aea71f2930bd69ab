"""Fixing schedules, against closed forms and NumPy on saved paths."""

import math

import numpy as np
import nvsde
import pytest
import sympy as sp
from nvsde import SDE, ModelError, fixings, previous
from scipy.stats import norm

from tests.assertions import assert_converged

S, x, t = sp.Symbol("S", positive=True), sp.Symbol("x", real=True), sp.Symbol("t", real=True)
sigma = sp.Symbol("sigma", positive=True)
STOCK = SDE(S, 0.05 * S, sigma * S, x0=100, params={sigma: 0.2}, time=t)


def test_realised_variance_over_1200_dates_and_its_vega():
    dates = np.linspace(0.5, 5, 1201)
    h, variance = dates[1] - dates[0], fixings(sp.log(S / previous(S)) ** 2, dates).sum()
    found = nvsde.expectation(STOCK, variance, 5, tol=1e-4, seed=1, wrt=[sigma])
    assert found.value == pytest.approx(4.5 * (0.04 + 0.03**2 * h), abs=3e-4)
    assert found.gradient[sigma].value == pytest.approx(4.5 * (0.4 - 0.012 * h), abs=3e-3)


def test_a_cliquet_compounds_independent_floored_returns():
    growth = fixings(sp.Max(S / previous(S), 1), np.linspace(0, 1, 13)).product()
    d, s = 0.07 / 0.2 / math.sqrt(12), 0.2 / math.sqrt(12)
    month = math.exp(0.05 / 12) * norm.cdf(d) + norm.cdf(s - d)
    found = nvsde.expectation(STOCK, growth, 1, tol=1e-3, seed=1)
    assert_converged(found, month**12, tols=3)


def test_a_geometric_mean_of_small_prices_does_not_underflow():
    mean = fixings(S, np.linspace(0, 1, 253)).product() ** sp.Rational(1, 253)
    found = nvsde.expectation(STOCK, mean, 1, tol=1e-9, x0=0.01, params={sigma: 0})
    assert found.value == pytest.approx(0.01 * math.exp(0.025))


def test_the_daily_maximum_of_a_brownian_motion_follows_spitzer():
    peak = fixings(x, np.linspace(0, 1, 253))
    found = nvsde.expectation(SDE(x, 0, 1, x0=0), [peak.max(), peak.min()], 1, tol=2e-3, seed=1)
    spitzer = (np.arange(1, 253) ** -0.5).sum() / math.sqrt(2 * math.pi * 252)
    assert found.value == pytest.approx([spitzer, -spitzer], abs=6e-3)


def test_values_follow_events_on_their_dates_and_may_hold_time_and_lags():
    kicks = nvsde.event({x: x + 10}, at=[0.5, 0.6, 1.0])
    dates, values = np.array([0, 0.25, 0.5, 1]), np.array([0, 0.25, 10.5, 31])
    payoffs = [
        fixings(t * x, dates).sum(),
        fixings(x - previous(x), dates).max(),
        fixings(x - previous(previous(x)), dates).mean(),
        fixings(x + 1, dates[:3]).product(),
    ]
    found = nvsde.expectation(SDE(x, 1, [], x0=0, time=t, events=[kicks]), payoffs, 1, tol=1e-6)
    assert found.value == pytest.approx([dates @ values, 20.5, (10.5 + 30.75) / 2, 1.25 * 11.5])


@pytest.mark.parametrize(
    ("payoff", "message"),
    [
        (lambda: previous(S), "outside fixings"),
        (lambda: fixings(S, [0.5, 1]), r"\.sum\(\)"),
        (lambda: fixings(S, [1, 0.5]).sum(), "increasing"),
        (lambda: fixings(S, [sigma]).sum(), "use `at`"),
        (lambda: fixings(previous(S), [1]).sum(), "at least 2"),
        (lambda: fixings(nvsde.integral(previous(S)), [0, 1]).sum(), "holds `previous`"),
        (lambda: fixings(S, [0.5, 2]).sum(), "between 0 and T"),
    ],
)
def test_a_faulty_schedule_is_refused(payoff, message):
    with pytest.raises((ModelError, ValueError), match=message):
        nvsde.expectation(STOCK, payoff(), 1, tol=0.1)
