"""Each device is taken up where it should be, and the answer stays right."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import nvsde
import pytest
import sympy as sp
from nvsde import at, integral, models, survives
from scipy import integrate, linalg
from scipy.stats import norm

from examples.exact import black_scholes_call, heston_call
from tests.assertions import assert_converged
from tests.references import cir_bond

x, y = sp.symbols("x y", real=True)
K = sp.Symbol("K", positive=True)
brownian = nvsde.SDE(x, 0, 1, x0=0)
S = sp.Symbol("S", positive=True)
driftless = nvsde.SDE(S, 0, 0.2 * S, x0=100)
HESTON = {"r": 0, "kappa": 2, "theta": 0.04, "xi": 0.3, "rho": -0.7}


def estimate(sde, payoff, T, tol, **options):
    return nvsde.expectation(sde, payoff, T, tol=tol, **{"seed": 1, "threads": 1, **options})


def assert_right(found, exact, *devices):
    assert_converged(found, exact, tols=3)
    assert set(devices) <= set(found.devices)


def test_a_far_call_and_its_delta_need_no_paths():
    found = estimate(driftless, sp.Max(S - K, 0), 1, 1e-12, params={K: 300}, wrt=[S])
    assert_right(found, black_scholes_call(K=300, r=0), "closed form")
    delta = norm.cdf(math.log(100 / 300) / 0.2 + 0.1)
    assert found.gradient[S].value == pytest.approx(delta, rel=1e-9)
    assert found.to_dict()["devices"] == ["closed form"]


def test_a_linear_block_and_its_integral_need_no_paths():
    oscillator = nvsde.SDE([x, y], [y, -2 * x - y / 2], [[0], [1]], x0=[1, 0])
    drift = np.array([[0, 1, 0], [-2, -0.5, 0], [1, 0, 0]])
    mean = linalg.expm(3 * drift)[2, 0]
    variance = integrate.quad(lambda t: linalg.expm(t * drift)[2, 1] ** 2, 0, 3)[0]
    found = estimate(oscillator, [sp.exp(-integral(x)), integral(x) > 4], 3, 1e-8)
    exact = [math.exp(variance / 2 - mean), norm.sf(4, mean, math.sqrt(variance))]
    assert_right(found, exact, "closed form")
    assert not found.stderr.any()


@pytest.mark.parametrize("rho", [-0.7, 0, 1])
def test_the_price_of_a_stochastic_volatility_model_is_integrated_out(rho):
    """With a correlation of 1 no noise is left to integrate."""
    price, params = models.heston.state[0], {**HESTON, "rho": rho}
    payoffs = [sp.Max(price - 110, 0), 40 * sp.Heaviside(price - 110)]
    found = estimate(models.heston, payoffs, 1, 0.01, params=params, x0=[100, 0.04])
    low, call, high = (heston_call(K=k, **params) for k in (109.9, 110, 110.1))
    assert_right(found, [call, 40 * (low - high) / 0.2], "drivers integrated out")


@pytest.mark.parametrize("options", [{"method": "mc"}, {"method": "mlmc-nv"}])
def test_pseudo_random_methods_stay_plain(options):
    found = estimate(driftless, sp.Max(S - 100, 0), 1, 0.05, **options)
    assert_right(found, black_scholes_call(K=100, r=0))
    assert found.devices == () and found.stderr > 0.02


def test_one_direction_is_integrated_out_of_a_digital_on_fixing_dates():
    dates = np.arange(1, 9) / 8
    total = sp.Add(*(at(x, sp.Rational(k, 8)) for k in range(1, 9)))
    found = estimate(brownian, total > 3, 1, 1e-6)
    deviation = math.sqrt(np.minimum.outer(dates, dates).sum())
    assert_right(found, norm.sf(3 / deviation), "direction integrated out")


def test_a_long_model_is_not_compiled_again_for_a_short_run(monkeypatch):
    monkeypatch.setattr("nvsde.estimators.problem.compiled.SLOW_TO_COMPILE", 0)
    total = sp.Add(*(at(x, sp.Rational(k, 8)) for k in range(1, 9)))
    monkeypatch.setattr("nvsde.estimators.problem.compiled._COMPILING", 1e12)
    found = nvsde.expectation(brownian, total > 3, 1, tol=3e-5, seed=1)
    assert found.converged and "direction integrated out" not in found.variance_reduction
    monkeypatch.undo()
    found = nvsde.expectation(brownian, total > 3, 1, tol=3e-5, seed=1)
    assert "direction integrated out" in found.variance_reduction


def test_a_numpy_payoff_gets_the_best_dimensions():
    state = sp.symbols("z0:12", real=True)
    sde = nvsde.SDE(state, [0] * 12, sp.eye(12), x0=[0] * 12)
    found = estimate(sde, lambda z: np.maximum(z.sum(1), 0), 1, 1e-4)
    assert_right(found, math.sqrt(12 / (2 * math.pi)), "rotation")


def test_known_moments_control_a_bond():
    kappa, theta, xi, start, T = 0.5, 0.04, 0.1, 0.03, 10
    cir = nvsde.SDE(S, kappa * (theta - S), xi * sp.sqrt(S), x0=start)
    exact = cir_bond(start=start, kappa=kappa, theta=theta, xi=xi, T=T)
    assert_right(estimate(cir, sp.exp(-integral(S)), T, 3e-7), exact, "known means")


def test_a_touch_with_a_chance_of_1e_10_comes_to_one_percent():
    level = sp.Symbol("level", positive=True)
    found = estimate(brownian, 1 - survives(x < level), 1, 1e-12, params={level: norm.isf(5e-11)})
    assert_right(found, 1e-10, "importance sampling")
    assert found.cost < 3e7


def test_both_ways_to_a_rare_event_are_found():
    """x is the sinh of a Brownian motion."""
    sde = nvsde.SDE(x, x / 2, sp.sqrt(1 + x**2), x0=0)
    exact = 2 * norm.sf(math.asinh(300))
    assert_right(estimate(sde, abs(x) > 300, 1, exact / 100), exact, "importance sampling")


@pytest.mark.parametrize(("barrier", "strike", "seed"), [(70, 110, 1), (60, 120, 6)])
def test_two_branches_that_are_rare_together_are_aimed_at(barrier, strike, seed):
    """A down-and-in call is a call from the start's mirror image in the barrier."""
    exact = 100 / barrier * black_scholes_call(S=barrier**2 / 100, K=strike, r=0)
    level = sp.Symbol("level", positive=True)
    payoff, params = sp.Max(S - K, 0) * (1 - survives(S > level)), {K: strike, level: barrier}
    found = estimate(driftless, payoff, 1, exact / 10, params=params, seed=seed)
    assert_right(found, exact, "importance sampling")


def test_a_smooth_problem_is_extrapolated_twice():
    pendulum = nvsde.SDE(x, -sp.sin(x), 0, x0=2)
    found = estimate(pendulum, x, 2, 1e-9)
    assert_right(found, 2 * math.atan(math.tan(1) * math.exp(-2)), "double extrapolation")


def test_most_paths_of_a_long_horizon_take_a_coarse_grid():
    """By then x² has its stationary mean, under the density exp(x² − x⁴/2)."""
    z = np.linspace(-5, 5, 201)
    exact = np.average(z**2, weights=np.exp(z**2 - z**4 / 2))
    assert_right(estimate(nvsde.SDE(x, x - x**3, 1, x0=0), x**2, 12, 1e-3), exact, "coarse grids")


@pytest.mark.slow
def test_a_barrier_uses_a_martingale_with_the_same_bits_on_workers():
    """Without correlation or drift, a down-and-out call struck at its barrier is worth S − K."""
    price = models.heston.state[0]
    arguments = (models.heston, (price - 85) * nvsde.survives(price > 85), 1, 0.005)
    # A derivative without a tolerance rules out Dynkin's controls, which would come first.
    options = {"params": HESTON, "x0": [100, 0.04], "wrt": [price]}
    found = estimate(*arguments, **options)
    assert_right(found, 15, "martingale control")
    with ThreadPoolExecutor(3) as workers:
        assert estimate(*arguments, **options, threads=None, executor=workers) == found
