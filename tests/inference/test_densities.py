"""A state that is read exactly has the likelihood of its transition densities."""

import numpy as np
import nvsde
import pandas as pd
import pytest
import sympy as sp
from nvsde import SDE
from sympy.stats import Normal

from benchmarks.random_problems.likelihoods import densities
from tests.inference.problems import (
    BILLS,
    CIR,
    CIR_BEST,
    VASICEK,
    VASICEK_BEST,
    cir_loglik,
    r,
    vasicek_loglik,
    x,
)
from tests.inference.truths import assert_loglik

PATCHY = BILLS.where(np.arange(203) % 7 != 3).iloc[np.arange(203) % 5 != 1]
PRICES = pd.Series([1, 1.1, 0.8, 0.85, 0.5, 0.3, 0.42, 0.2], [0, 0.5, 1, 1.25, 2, 2.5, 3, 4])
STEPS = PRICES.to_numpy()[:-1], PRICES.to_numpy()[1:], np.diff(PRICES.index)


@pytest.mark.parametrize(
    ("problem", "params", "truth", "method"),
    [(VASICEK, VASICEK_BEST, vasicek_loglik, "kalman"), (CIR, CIR_BEST, cir_loglik, "density")],
)
def test_a_known_density_spans_missing_readings_and_is_given_the_first(
    problem, params, truth, method
):
    run = nvsde.filter(data=PATCHY, **problem, params=params)
    assert run.loglik == pytest.approx(truth(**params, data=PATCHY.dropna()), abs=1e-8)
    assert (run.method, run.stderr, run.contributions[0]) == (method, 0, 0)


def test_the_first_reading_counts_if_the_model_starts_before_it():
    run = nvsde.filter(data=BILLS, **CIR, params=CIR_BEST, x0=3.5, t0=-1)
    longer = pd.concat([pd.Series([3.5], [-1.0]), BILLS])
    assert run.loglik == pytest.approx(cir_loglik(**CIR_BEST, data=longer), abs=1e-8)


def test_a_function_of_the_state_has_its_jacobian():
    run = nvsde.filter(CIR["sde"], np.log(BILLS), observe={"log": sp.log(r)}, params=CIR_BEST)
    truth = cir_loglik(**CIR_BEST) + np.log(BILLS.to_numpy()[1:]).sum()
    assert run.loglik == pytest.approx(truth, abs=1e-8)


def test_bridges_give_the_density_of_a_linear_model_in_disguise():
    model = SDE(x, x / 8 - sp.asinh(x) * sp.sqrt(1 + x**2), sp.sqrt(1 + x**2) / 2)
    run = nvsde.filter(model, np.sinh(PRICES), observe={"x": x}, seed=1)
    assert run.method == "density"
    assert_loglik(run, vasicek_loglik(1, 0, 0.5, PRICES) - np.log(np.cosh(STEPS[1])).sum())


def test_jumps_give_mertons_mixture():
    crash = nvsde.event({r: r * sp.exp(Normal("J", -0.3, 0.2))}, rate=0.8)
    model = SDE(r, 0.05 * r, 0.2 * r, events=[crash])
    run = nvsde.filter(model, PRICES, observe={"price": r}, tol=0.03, seed=1)
    p = {"mu": 0.05, "sigma": 0.2, "lam": 0.8, "leap": -0.3, "delta": 0.2}
    assert_loglik(run, np.log(densities.merton(p, *STEPS)).sum())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rule", "density", "last"),
    [("reflect", densities.reflected, 0.3), ("absorb", densities.absorbed, 0)],
)
def test_readings_beside_a_wall_and_on_it_have_the_law_of_the_images(rule, density, last):
    path = np.array([0.5, 0.05, 0.1, 0.7, 0, last])
    model = SDE(r, -0.4, 0.6, boundary={r: rule})
    run = nvsde.filter(model, pd.Series(path), observe={"r": r}, seed=1)
    assert_loglik(run, np.log(density({"mu": -0.4, "sigma": 0.6}, path[:-1], path[1:], 1)).sum())


@pytest.mark.slow
def test_a_path_cannot_leave_the_end_that_absorbed_it():
    model = SDE(r, -0.4, 0.6, boundary={r: "absorb"})
    with pytest.raises(ValueError, match="the row at time 2 impossible"):
        nvsde.filter(model, pd.Series([0.5, 0, 0.2]), observe={"r": r}, seed=1)


def test_steps_follow_the_noise_where_it_changes_near_a_reading():
    model = SDE(r, 0.01 * r, sp.sqrt(r), boundary={r: "absorb"})
    run = nvsde.filter(model, pd.Series([1, 0.05]), observe={"r": r}, seed=1)
    assert_loglik(run, np.log(densities.cev({"mu": 0.01, "sigma": 1, "beta": 0.5}, 1, 0.05, 1)))
