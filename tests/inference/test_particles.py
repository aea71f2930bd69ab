"""Particles agree with exact filters on hidden diffusions."""

import numpy as np
import nvsde
import pandas as pd
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from nvsde import SDE
from scipy import stats
from sympy.stats import Normal

from tests.assertions import assert_mean
from tests.inference.problems import DISGUISED, LEVEL, NILE, NILE_BEST, level_truth, r, x
from tests.inference.truths import (
    assert_loglik,
    assert_states,
    conditioned,
    normal_loglik,
    on_chain,
    reverting_covariance,
)

y = sp.Symbol("y", real=True)
PATCHY = NILE.where(np.arange(100) % 9 != 4).iloc[:45].drop([1873, 1880, 1881, 1882])
READINGS = pd.Series([0.5, 0.1, -0.2, 0.3, 0.9, 1.2, 0.4, 0.0], np.arange(1, 9) / 2)
GRID = np.linspace(-8, 8, 801)


def test_a_linear_model_in_disguise_has_kalmans_likelihood():
    run = nvsde.filter(data=PATCHY, **DISGUISED, params=NILE_BEST, tol=0.02, seed=1)
    assert run.method == "particles" and run.tol == 0.02
    assert_loglik(run, level_truth(PATCHY, **NILE_BEST).loglik)


def test_the_standard_error_is_that_of_other_seeds():
    options = {"data": PATCHY, "params": NILE_BEST, "threads": 1}
    runs = [nvsde.filter(**DISGUISED, **options, seed=seed) for seed in range(60)]
    logliks, claimed = np.array([(run.loglik, run.stderr**2) for run in runs]).T
    assert_mean(logliks, level_truth(PATCHY, **NILE_BEST).loglik)
    assert_mean((logliks - logliks.mean()) ** 2 - claimed, 0, variance=2 * claimed.mean() ** 2)


@pytest.mark.parametrize(("kind", "effective"), [("filtered", 1500), ("smoothed", 500)])
def test_it_has_kalmans_states(kind, effective):
    smooth = kind == "smoothed"
    run = nvsde.filter(data=PATCHY, **DISGUISED, params=NILE_BEST, smooth=smooth, seed=1)
    mean, sd = getattr(level_truth(PATCHY, **NILE_BEST), kind).T / 1000
    law = stats.lognorm(sd, scale=np.exp(mean))
    assert_states(run.states["r"], np.column_stack([law.mean(), law.std()]), effective)
    levels = np.array([[0.05], [0.5], [0.95]])
    misses = law.cdf(run.states["r"][:, 2:].T) - levels
    assert_allclose(misses / np.sqrt(levels * (1 - levels) / effective), 0, atol=4)


def test_it_has_kalmans_predictions_and_residuals():
    run, exact = (
        nvsde.filter(data=PATCHY, **problem, params=NILE_BEST, seed=1)
        for problem in (DISGUISED, LEVEL)
    )
    assert_states(run.predicted["volume"], exact.predicted["volume"].to_numpy()[:, :2], 1000)
    ranks = stats.norm.cdf(run.residuals), stats.norm.cdf(exact.residuals)
    assert_allclose(*ranks, atol=4 * np.sqrt(1 / 4 / 1000))


def test_sharp_readings_do_not_collapse_the_particles():
    params = {"sigma": 150, "s": 0.1}
    run = nvsde.filter(data=PATCHY, **DISGUISED, params=params, seed=1)
    assert_loglik(run, level_truth(PATCHY, **params).loglik)


def test_a_reflected_walk_agrees_with_a_grid():
    model = SDE(x, 0, 1, x0=0.2, domain={x: (0, sp.oo)}, boundary={x: "reflect"})
    run = nvsde.filter(model, READINGS, observe={"y": Normal("Y", x, 0.3)}, t0=0, tol=0.05, seed=1)
    nodes = np.arange(0.008, 5, 0.016)  # the middles of cells, of which one is the start
    move = 0.016 * sum(stats.norm.pdf(nodes, k * nodes[:, None], 0.5**0.5) for k in (1, -1))
    weights = stats.norm.pdf(READINGS.to_numpy()[:, None], nodes, 0.3)
    truth = on_chain(nodes, 1.0 * np.isclose(nodes, 0.2), [move] * 8, weights)
    assert_loglik(run, truth.loglik)
    assert_states(run.states["x"], truth.filtered, 1000)


def test_hidden_jumps_agree_with_a_grid():
    model = SDE(x, 0, 0.3, x0=0, events=[nvsde.event({x: x + Normal("J", 0.4, 0.5)}, rate=1)])
    run = nvsde.filter(model, READINGS, observe={"y": Normal("Y", x, 0.3)}, t0=0, tol=0.03, seed=1)
    laws = (stats.norm(0.4 * n, np.sqrt(0.3**2 / 2 + 0.5**2 * n)) for n in range(9))
    changes = np.linspace(-16, 16, 1601)
    chances = 0.02 * sum(stats.poisson.pmf(n, 0.5) * law.pdf(changes) for n, law in enumerate(laws))
    move = chances[800 + np.arange(801) - np.arange(801)[:, None]]
    weights = stats.norm.pdf(READINGS.to_numpy()[:, None], GRID, 0.3)
    truth = on_chain(GRID, 1.0 * np.isclose(GRID, 0), [move] * 8, weights)
    assert_loglik(run, truth.loglik)
    assert_states(run.states["x"], truth.filtered, 1000)


def test_a_stiff_drift_takes_the_stiff_scheme():
    """The fast variable follows sinh x so closely that the column reads x."""
    model = SDE([x, y], [-x, 1e6 * (sp.sinh(x) - y)], [[1], [0]])
    observe = {"y": Normal("Y", sp.asinh(y), 0.3)}
    run = nvsde.filter(model, READINGS, observe=observe, x0=[0, 0], t0=0, seed=1)
    covariance = reverting_covariance(READINGS.index.to_numpy(), 1, 1, 0)
    assert run.scheme == "stiff" and run.steps < 1000
    assert_loglik(run, conditioned(READINGS, 0, covariance, [1], [0.3]).loglik)


def test_an_exact_price_reveals_its_hidden_growth():
    model = SDE([r, x], [(x + 0.3**2 / 2) * r, 0], sp.diag(0.3 * r, 0.8), x0=[1, 0])
    run = nvsde.filter(model, np.exp(READINGS), observe={"r": r}, t0=0, smooth=True, seed=1)
    times, logs = READINGS.index.to_numpy(), READINGS.to_numpy()
    low, high = np.minimum.outer(times, times), np.maximum.outer(times, times)
    covariance = 0.8**2 * low**2 * (3 * high - low) / 6 + 0.3**2 * low
    cross = 0.8**2 * low * (times - low / 2)  # of the growth by row, with log r by column
    gains = cross @ np.linalg.inv(covariance)
    deviations = np.sqrt(0.8**2 * times - (gains * cross).sum(1))
    assert run.method == "particles"
    assert_loglik(run, normal_loglik(logs, 0, covariance) - logs.sum())
    assert_states(run.states["x"], np.column_stack([gains @ logs, deviations]), 200)
    assert_allclose(run.states["r"][:, 0], np.exp(logs))


@pytest.mark.slow
def test_a_stochastic_volatility_agrees_with_weighted_paths():
    model = SDE([x, y], [-x, 0], sp.diag(1, sp.exp(x / 2)), x0=[0, 0])
    run = nvsde.filter(model, READINGS, observe={"y": y}, t0=0, tol=0.03, seed=1)
    # Given a path of x, the changes of y are normal. Short moves of x give its integrals.
    random, count = np.random.default_rng(1), 40_000
    path, logs = np.zeros(count), np.zeros(count)
    for change in np.diff(READINGS, prepend=0):
        variance = np.zeros(count)
        for _ in range(16):
            variance += np.exp(path) / 64
            path = path * np.exp(-1 / 32) + random.normal(0, (-np.expm1(-1 / 16) / 2) ** 0.5, count)
            variance += np.exp(path) / 64
        logs += stats.norm.logpdf(change, 0, np.sqrt(variance))
    assert_loglik(run, np.log(np.exp(logs).mean()))
    mean = np.average(path, weights=np.exp(logs))
    deviation = np.average((path - mean) ** 2, weights=np.exp(logs)) ** 0.5
    assert_states(run.states["x"][-1:], np.array([[mean, deviation]]), 1000)
