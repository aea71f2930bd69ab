import numpy as np
import nvsde
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from nvsde import SDE, integral

x, t, k, end = sp.symbols("x t k end", real=True)
PATHS = 4000


def assert_normal_moments(sample, mean, variance, bias=0.0):
    assert sample.mean() == pytest.approx(mean, abs=4 * np.sqrt(variance / len(sample)) + bias)
    assert sample.var() == pytest.approx(variance, rel=4 * np.sqrt(2 / len(sample)))


@pytest.mark.parametrize("scheme", ["nv", "euler", "nn"])
def test_a_brownian_bridge_ends_on_its_target(scheme):
    module = nvsde.compile(SDE(x, (1 - x) / (1 - t), 1, time=t, x0=0), scheme=scheme)
    paths = module.simulate(1, 100, PATHS, save_at=[0.5, 1], seed=1)
    assert_normal_moments(paths[:, 0, 0], 0.5, 0.25)
    assert_allclose(paths[:, 1, 0], 1, atol=1e-12)


@pytest.mark.parametrize("pull", [0.1, 3, 40])
def test_a_bridge_of_any_strength_is_stable_up_to_an_end_that_the_clock_misses(pull):
    module = nvsde.compile(SDE(x, k * (2 - x) / (end - t), 1, time=t, x0=2))
    paths = module.simulate(
        0.7, 370, PATHS, save_at=[0.35, 0.7], params={k: pull, end: 0.7}, seed=1
    )
    assert_normal_moments(paths[:, 0, 0], 2, 0.35 * (1 - 2 ** (1 - 2 * pull)) / (2 * pull - 1))
    assert_allclose(paths[:, 1, 0], 2, atol=1e-12)


def test_a_drift_may_pull_at_both_ends():
    """Against t/(1 − t) as integrating factor, the variance at ½ is 3/2 − 2 log 2."""
    module = nvsde.compile(SDE(x, -x / (t * (1 - t)), 1, time=t, x0=0))
    paths = module.simulate(1, 100, PATHS, save_at=[0.5, 1], seed=1)
    assert_normal_moments(paths[:, 0, 0], 0, 1.5 - 2 * np.log(2))
    assert_allclose(paths[:, 1, 0], 0, atol=1e-12)


def test_a_bridge_that_is_not_linear_ends_on_its_target():
    S = sp.Symbol("S", positive=True)
    sde = SDE(S, S * sp.log(2 / S) / (1 - t), 0.3 * S, time=t, x0=1)
    assert_allclose(nvsde.compile(sde).simulate(1, 50, 100, seed=1), 2, rtol=1e-12)


def test_a_pull_from_the_start_gives_the_running_mean_of_the_noise():
    found = nvsde.compile(SDE(x, -x / t, 1, time=t, x0=0)).simulate(1, 50, PATHS, seed=1)
    assert_normal_moments(found[:, 0], 0, 1 / 3)


def test_drifts_that_can_be_integrated_up_to_their_singular_time_are():
    integrals = {
        1 / sp.sqrt(t): 2,
        k * t ** (k - 1): 1,
        sp.log(t): -1,
        (1 - t) ** sp.Rational(-1, 3): 1.5,
        sp.sqrt(1 - t): 2 / 3,
        1 / sp.sqrt(t * (1 - t)): np.pi,
        sp.exp(-1 / t) / t**2: 1 / np.e,
    }
    state = sp.symbols(f"y:{len(integrals)}")
    sde = SDE(state, list(integrals), [], time=t, x0=[0] * len(state))
    found = nvsde.compile(sde).simulate(1, 93, 1, params={k: 0.2})
    assert_allclose(found[0], list(integrals.values()), rtol=5e-4)


def test_noise_that_is_infinite_at_the_start_has_its_variance():
    sde = SDE(x, 0, t ** (k - 0.5), time=t, x0=0)
    found = nvsde.compile(sde).simulate(1, 10, PATHS, params={k: 0.1}, seed=1)
    assert_normal_moments(found[:, 0], 0, 5)


@pytest.mark.parametrize("drift", [1 / (1 - t), x / (1 - t), 1 / t])
def test_a_pole_that_does_not_pull_is_an_explosion(drift):
    with pytest.raises(ArithmeticError, match="exploded"):
        nvsde.compile(SDE(x, drift, [], time=t, x0=1)).simulate(1, 10, 1)


def test_an_integral_may_be_singular_at_the_start():
    found = nvsde.expectation(
        SDE(x, 0, 1, time=t, x0=1), integral(x**2 / sp.sqrt(t)), 1, tol=0.02, seed=1
    )
    assert found.converged
    assert found.value == pytest.approx(2 + 2 / 3, abs=4 * 0.02)


def test_the_area_under_a_bridge_has_its_variance():
    sde = SDE(x, -x / (1 - t), 1, time=t, x0=0)
    found = nvsde.expectation(sde, integral(x) ** 2, 1, tol=1e-3, seed=1)
    assert found.converged
    assert found.value == pytest.approx(1 / 12, abs=4e-3)
