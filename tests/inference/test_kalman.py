"""Linear Gaussian models have their exact likelihoods and states."""

import numpy as np
import nvsde
import pandas as pd
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from nvsde import SDE, integral, previous
from scipy import integrate, stats
from sympy.stats import Normal

from tests.inference.problems import LEVEL, NILE, NILE_BEST, VASICEK, kappa, s, sigma, theta, x
from tests.inference.truths import (
    conditioned,
    normal_loglik,
    reverting_covariance,
    walk_covariance,
)

RANDOM = np.random.default_rng(1)
TIMES = RANDOM.uniform(0.05, 1.5, 14).cumsum()
FRAME = pd.DataFrame(RANDOM.normal([1, 2], 0.8, (14, 2)), TIMES, ["near", "far"])
FRAME.iloc[[2, 7, 13], 0] = FRAME.iloc[[0, 7, 8], 1] = np.nan
PARAMS = {"kappa": 0.7, "theta": 1.0, "sigma": 0.9, "s": 0.3}
SETTLED = 0.9 / np.sqrt(2 * 0.7)  # the deviation of the stationary law
STATIONARY = {x: Normal("X", theta, sigma / sp.sqrt(2 * kappa))}


def two_columns(frame=FRAME, **options):
    observe = {"near": Normal("Y", x, s), "far": 2 * x + Normal("Z", 0, 0.5)}
    options |= {"x0": {x: Normal("X", 3, 0.4)}, "t0": 0, "params": PARAMS}
    return nvsde.filter(VASICEK["sde"], frame, observe=observe, **options)


def two_columns_truth():
    mean, covariance = 1 + 2 * np.exp(-0.7 * TIMES), reverting_covariance(TIMES, 0.7, 0.9, 0.4)
    return conditioned(FRAME, mean, covariance, [1, 2], [0.3, 0.5])


def test_two_columns_with_gaps_at_irregular_times_have_their_joint_density():
    run = two_columns()
    assert run.loglik == pytest.approx(two_columns_truth().loglik, abs=1e-9)
    assert (run.method, run.stderr, run.bias, run.converged) == ("kalman", 0, 0, True)
    assert run.contributions[7] == 0 and run.contributions.sum() == pytest.approx(run.loglik)


@pytest.mark.parametrize("kind", ["filtered", "smoothed"])
def test_the_states_are_the_conditional_normal_laws(kind):
    run = two_columns(smooth=kind == "smoothed")
    laws = getattr(two_columns_truth(), kind)
    quantiles = stats.norm.ppf([0.05, 0.5, 0.95], laws[:, :1], laws[:, 1:])
    assert_allclose(run.states["x"], np.hstack([laws, quantiles]), atol=1e-9)
    assert run.smoothed == (kind == "smoothed")


def test_the_order_of_rows_and_nullable_columns_change_nothing():
    assert two_columns(FRAME.iloc[::-1, ::-1].astype("Float64")).loglik == two_columns().loglik


def test_the_residuals_are_the_whitened_readings():
    run = nvsde.filter(data=NILE, **LEVEL, params=NILE_BEST)
    joint = walk_covariance(np.arange(100), 37.983, 200) + 123.025**2 * np.eye(100)
    root = np.linalg.cholesky(joint)
    scores = np.linalg.solve(root, NILE - 1000)
    assert_allclose(run.residuals["volume"], scores, atol=1e-9)
    assert_allclose(run.predicted["volume"][:, 0], NILE - scores * root.diagonal())
    assert_allclose(run.predicted["volume"][:, 1], root.diagonal())
    assert_allclose(run.contributions, stats.norm.logpdf(scores) - np.log(root.diagonal()))


def test_an_integral_runs_from_the_row_before():
    data, observe = FRAME["near"], {"near": Normal("Y", integral(x), s)}
    run = nvsde.filter(VASICEK["sde"], data, observe=observe, x0=STATIONARY, t0=0, params=PARAMS)
    ends = np.append(0, TIMES)
    lags = 0.7 * abs(np.subtract.outer(ends, ends))
    twice_integrated = (SETTLED / 0.7) ** 2 * (np.exp(-lags) + lags)
    covariance = -np.diff(np.diff(twice_integrated, axis=0)) + 0.3**2 * np.eye(14)
    assert run.method == "kalman"
    assert run.loglik == pytest.approx(normal_loglik(data.to_numpy(), np.diff(ends), covariance))


def test_previous_is_the_value_on_the_row_before_even_if_that_is_missing():
    data, observe = FRAME["near"], {"near": Normal("Y", x - previous(x) / 2, s)}
    run = nvsde.filter(VASICEK["sde"], data, observe=observe, x0=STATIONARY, t0=0, params=PARAMS)
    H = np.eye(14, 15, 1) - np.eye(14, 15) / 2
    path = reverting_covariance(np.append(0, TIMES), 0.7, 0.9, SETTLED)
    truth = normal_loglik(data.to_numpy(), 1 / 2, H @ path @ H.T + 0.3**2 * np.eye(14))
    assert run.method == "kalman" and run.loglik == pytest.approx(truth)


def test_a_table_is_a_covariate():
    t, rain = sp.Symbol("t", real=True), nvsde.table("rain", "linear")
    knots, values = [0, 1.3, 2.1, 5, 8.4, 20], [0, 2, -1, 1.5, 0.2, 1]
    run = nvsde.filter(
        SDE(x, rain(t) - kappa * x, sigma, time=t, x0=1),
        FRAME,
        observe={"near": Normal("Y", x, s)},
        params={kappa: 0.7, sigma: 0.9, s: 0.3, rain: pd.Series(values, knots)},
        t0=0,
        tol=1e-4,
    )

    def response(end):
        def force(u):
            return np.interp(u, knots, values) * np.exp(0.7 * (u - end))

        return np.exp(-0.7 * end) + integrate.quad(force, 0, end, points=knots)[0]

    mean, covariance = list(map(response, TIMES)), reverting_covariance(TIMES, 0.7, 0.9, 0)
    truth = conditioned(FRAME["near"], mean, covariance, [1], [0.3])
    assert run.method == "kalman" and run.converged and run.bias <= 1e-4
    assert run.loglik == pytest.approx(truth.loglik, abs=1e-4)
    assert_allclose(run.states["x"][:, :2], truth.filtered, atol=1e-4)


def test_an_exact_position_reveals_its_hidden_velocity():
    v, data = sp.Symbol("v", real=True), FRAME["near"].dropna()
    model = SDE([x, v], [v, 0], [[0], [sigma]], x0=[0, 0], params={sigma: 0.9})
    run = nvsde.filter(model, data, observe={"near": x}, t0=0, smooth=True)
    times = data.index.to_numpy()
    low, high = np.minimum.outer(times, times), np.maximum.outer(times, times)
    covariance = 0.9**2 * low**2 * (3 * high - low) / 6
    cross = 0.9**2 * low * (times - low / 2)  # of a velocity by row, with a position by column
    assert run.loglik == pytest.approx(normal_loglik(data.to_numpy(), 0, covariance))
    assert_allclose(run.states["v"][:, 0], cross @ np.linalg.solve(covariance, data), rtol=1e-6)
    assert_allclose(run.states["x"][:, :2], np.column_stack([data, 0 * data]), atol=1e-6)


@pytest.mark.parametrize("zone", [None, "Europe/Paris"])
def test_dates_are_counted_in_the_unit_of_time(zone):
    days = np.array([10, 11, 45, 400, 410, 1000])
    start = pd.Timestamp("2020-01-01", tz=zone)
    data = pd.Series(NILE.to_numpy()[:6], start + pd.to_timedelta(days, "D"))
    run = nvsde.filter(data=data, **LEVEL, params=NILE_BEST, t0=start, time_unit="365.25D")
    truth = conditioned(data, 1000, walk_covariance(days / 365.25, 37.983, 200), [1], [123.025])
    assert run.loglik == pytest.approx(truth.loglik, abs=1e-9)
    assert run.to_frame().index.equals(data.index)
