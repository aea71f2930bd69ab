"""Readings and starts may have any law."""

import numpy as np
import nvsde
import pandas as pd
import pytest
import sympy as sp
from scipy import stats
from sympy import stats as laws

from tests.inference.problems import LEVEL, NILE, NILE_BEST, x
from tests.inference.truths import (
    assert_loglik,
    assert_states,
    conditioned,
    on_chain,
    walk_covariance,
)

slow = pytest.mark.slow
GRID = np.linspace(-5, 5, 501)
MEAN = sp.exp(x + 1), np.exp(GRID + 1)
COUNTS = pd.Series([3, 1, 4, np.nan, 6, 2, 5])
READINGS = {
    "Poisson": (laws.Poisson("Y", MEAN[0]), stats.poisson(MEAN[1]).pmf),
    "Student": (3 + x + 0.8 * laws.StudentT("Y", 4), stats.t(4, 3 + GRID, 0.8).pdf),
    "Gamma": (laws.Gamma("Y", 5, MEAN[0] / 5), stats.gamma(5, scale=MEAN[1] / 5).pdf),
    "Cauchy": (laws.Cauchy("Y", 3 + x, 0.7), stats.cauchy(3 + GRID, 0.7).pdf),
    "LogNormal": (laws.LogNormal("Y", x + 1, 0.4), stats.lognorm(0.4, scale=MEAN[1]).pdf),
    "Normal whose noise varies": (
        laws.Normal("Y", 3 + x, sp.exp(x / 2)),
        stats.norm(3 + GRID, np.exp(GRID / 2)).pdf,
    ),
}
STARTS = {
    "Uniform": (laws.Uniform("X", 700, 1100), stats.uniform(700, 400)),
    "Gamma": (laws.Gamma("X", 16, 50), stats.gamma(16, scale=50)),
    "shifted": (800 + laws.Exponential("X", 0.01), stats.expon(800, 100)),
}


def filtered(data, law, **options):
    start = {"x0": laws.Normal("X", 0, 0.5), "params": {"sigma": 0.4}}
    return nvsde.filter(LEVEL["sde"], data, observe={"y": law}, **start, seed=1, **options)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[slow] * (k > 1)) for k, name in enumerate(READINGS)]
)
def test_a_law_of_readings_agrees_with_a_grid(name):
    law, density = READINGS[name]
    moves = [np.eye(501), *[0.02 * stats.norm.pdf(GRID, GRID[:, None], 0.4)] * 6]
    weights = [1 if np.isnan(y) else density(y) for y in COUNTS]
    truth = on_chain(GRID, stats.norm.pdf(GRID, 0, 0.5), moves, weights)
    run = filtered(COUNTS, law, tol=0.01)
    assert run.method == "particles"
    assert_loglik(run, truth.loglik)
    assert_states(run.states["x"], truth.filtered, 1000)


@pytest.mark.parametrize("reading", [-1, 2.5])
def test_what_is_no_outcome_of_the_law_is_refused_by_its_row(reading):
    data = pd.Series([3, reading, 4], [10, 17, 20])
    with pytest.raises(ValueError, match=f"'y' holds {reading} in .*17.* no outcome of .*Poisson"):
        filtered(data, READINGS["Poisson"][0])


@pytest.mark.parametrize("name", STARTS)
def test_a_law_of_the_start_agrees_with_a_grid(name):
    (law, exact), nodes = STARTS[name], np.arange(2, 2000, 4)
    run = nvsde.filter(
        data=NILE.iloc[:5], **LEVEL | {"x0": law}, params=NILE_BEST, tol=0.01, seed=1
    )
    moves = [np.eye(500), *[4 * stats.norm.pdf(nodes, nodes[:, None], 37.983)] * 4]
    weights = stats.norm.pdf(NILE.to_numpy()[:5, None], nodes, 123.025)
    truth = on_chain(nodes, exact.pdf(nodes), moves, weights)
    assert run.method == "particles"
    assert_loglik(run, truth.loglik)
    assert_states(run.states["x"], truth.filtered, 1000)


def test_a_sum_of_normal_laws_keeps_kalmans_filter():
    start = 900 + 3 * laws.Normal("A", 10, 10) + laws.Normal("B", 0, 40)
    run = nvsde.filter(data=NILE.iloc[:5], **LEVEL | {"x0": start}, params=NILE_BEST)
    covariance = walk_covariance(np.arange(5), 37.983, 50)
    assert run.method == "kalman"
    assert run.loglik == pytest.approx(
        conditioned(NILE.iloc[:5], 930, covariance, [1], [123.025]).loglik
    )
