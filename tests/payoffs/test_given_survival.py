"""Autocallables that are drawn given survival, against quadrature and plain sampling."""

import math

import numpy as np
import nvsde
import pytest
import sympy as sp
from nvsde import SDE, at, models
from nvsde.smoothing.plan import smoothing_of
from scipy.stats import multivariate_normal

from tests.assertions import assert_converged, assert_slope

S, C = sp.symbols("S C", positive=True)
rho = sp.Symbol("rho", real=True)
DATES = (sp.Rational(1, 4), sp.Rational(1, 2), 1)
asset = SDE(S, 0, 0.2 * S, x0=100)
pair = SDE(
    [S, C], [0, 0], sp.diag(0.1 * S, 0.4 * C), correlation=[[1, rho], [rho, 1]], x0=[100, 100]
)


def first_call(level):
    """Pays k if the level first holds on the k-th date, and else 0."""
    return sp.Piecewise(*((k, level(day)) for k, day in enumerate(DATES, 1)), (0, True))


def exact_first_call(start):
    times = np.array(DATES, float)
    bounds, covariance = math.log(105 / start) + 0.02 * times, 0.04 * np.minimum.outer(times, times)
    normal = type(multivariate_normal)(seed=1)  # older SciPys take no abseps with a seed
    below = [normal.cdf(bounds[:k], cov=covariance[:k, :k], abseps=1e-8) for k in (1, 2, 3)]
    return float(np.arange(1, 4) @ -np.diff([1, *below]))


def test_a_stop_is_a_condition_after_which_no_later_date_is_read():
    def is_conditioned(payoff):
        return smoothing_of(asset, (payoff,)).given_survival

    early, late = at(S, 0.5), S
    assert is_conditioned(sp.Piecewise((1, early > 105), (late, True)))
    assert is_conditioned(sp.Piecewise((late, early >= 80), (0, True)))
    assert not is_conditioned(sp.Piecewise((late, early > 105), (2 * late, True)))


@pytest.mark.slow
def test_an_autocallable_is_right_and_has_a_pathwise_delta():
    payoff = first_call(lambda day: at(S, day) > 105)
    found = nvsde.expectation(asset, payoff, 1, tol=2e-5, wrt=[S], seed=1)
    assert_converged(found, exact_first_call(100), tols=4)
    assert "conditioning on survival" in found.variance_reduction
    assert found.gradient[S].method == "pathwise"
    delta = (exact_first_call(100.5) - exact_first_call(99.5)) / 1.0
    assert_slope(found.gradient[S], delta, within=0.01, slack=2e-4)


def plain_worst_of(correlation, paths=2**20):
    noise = np.random.default_rng(1).standard_normal((2, len(DATES), paths))
    noise[1] = correlation * noise[0] + math.sqrt(1 - correlation**2) * noise[1]
    steps, vols = np.diff([0, *map(float, DATES)])[:, None], np.array([0.1, 0.4])[:, None, None]
    logs = np.cumsum(vols * np.sqrt(steps) * noise - vols**2 * steps / 2, axis=1)
    called = logs.min(0) > math.log(0.95)
    paid = np.where(called.any(0), called.argmax(0) + 1, 0)
    return paid.mean(), paid.std() / math.sqrt(paths)


@pytest.mark.slow
@pytest.mark.parametrize("correlation", [0.5, -0.6])  # at which one asset falls as both are moved
def test_a_worst_of_note_is_right_at_any_correlation(correlation):
    payoff = first_call(lambda day: sp.Min(at(S, day), at(C, day)) > 95)
    found = nvsde.expectation(pair, payoff, 1, tol=2e-4, params={rho: correlation}, seed=1)
    mean, error = plain_worst_of(correlation)
    assert found.converged and abs(found.value - mean) < 4 * math.hypot(error, found.tol)
    assert ("conditioning on survival" in found.variance_reduction) == (correlation > 0)


@pytest.mark.slow
def test_a_price_that_is_stopped_on_dates_keeps_its_mean_under_stochastic_volatility():
    price = models.heston.state[0]
    stops = [(at(price, day), at(price, day) > 103) for day in DATES[:-1]]
    payoff = sp.Piecewise(*stops, (price, True))
    found = nvsde.expectation(models.heston, payoff, 1, tol=0.002, params={"r": 0}, seed=1)
    assert_converged(found, 100, tols=3)
    assert "conditioning on survival" in found.variance_reduction
