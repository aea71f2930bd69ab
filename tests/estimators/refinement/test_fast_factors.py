"""`expectation` under the split scheme: what it steps over, and what it must still follow."""

import math
from functools import partial

import numpy as np
import nvsde
import pytest
import sympy as sp
from nvsde import SDE, models
from scipy.integrate import quad

from benchmarks.hard_problems import rough_put
from benchmarks.random_problems.families import FAMILIES
from benchmarks.random_problems.parts import CALL, Setting
from tests.assertions import assert_converged

x, y, k = sp.symbols("x y k", real=True)
FAST = SDE(x, -k * x, sp.sqrt(2 * k), x0=3)


def assert_right(found, truth, tol):
    assert (found.scheme, found.converged) == ("split", True)
    assert found.value == pytest.approx(truth, abs=3 * tol)


@pytest.mark.slow
def test_a_fast_linear_model_takes_one_step_and_has_no_bias():
    found = nvsde.expectation(FAST, sp.cos(x), 1, tol=1e-4, params={k: 1e6}, seed=1, wrt=[k])
    assert_right(found, math.exp(-0.5), 1e-4)
    assert (found.levels[-1].steps, found.bias, found.gradient[k].method) == (1, 0, "pathwise")


@pytest.mark.slow
def test_the_integral_of_a_fast_factor_needs_no_steps_that_follow_it():
    found = nvsde.expectation(FAST, nvsde.integral(x**2), 1, tol=2e-3, params={k: 1e6}, seed=1)
    assert_right(found, 1 + 4e-6, 2e-3)
    assert found.levels[-1].steps < 5000


@pytest.mark.slow
def test_an_average_may_feed_a_smooth_drift_but_not_a_steep_one():
    """y stays at 1 to within 1e-4, so the steep term sums to 0. Long steps would make it 1."""
    z, ask = sp.Symbol("z", real=True), {"tol": 0.01, "params": {k: 1e8}, "seed": 1, "budget": 1e7}
    feed = sp.tanh((y - 1) / sp.Symbol("width", positive=True)) ** 2
    sde = SDE([x, y, z], [-k * x, x**2 - y**3, feed], [[sp.sqrt(2 * k)], [0], [0]], x0=[0, 1, 0])
    ask["params"]["width"] = 3
    assert_right(nvsde.expectation(sde, z, 1, scheme="split", **ask), 0, 0.01)
    ask["params"]["width"] = 3e-3
    with pytest.warns(UserWarning, match="too long for"):
        assert not nvsde.expectation(sde, z, 1, scheme="split", **ask).converged


@pytest.mark.slow
def test_a_barrier_on_a_factor_is_followed():
    """The mean time for x to fall from 3 to 0, from the backward equation. It is about 1/k."""
    truth = quad(lambda u: quad(lambda w: math.exp((u * u - w * w) / 2), u, np.inf)[0], 0, 3)[0]
    asked = {"tol": 1e-5, "params": {k: 500}, "seed": 1, "scheme": "split"}
    assert_right(nvsde.expectation(FAST, nvsde.exit_time(x > 0), 1, **asked), truth / 500, 1e-5)


@pytest.mark.slow
def test_leverage_that_every_coarse_grid_misses_is_not_passed_over():
    """Steps that hold the factor are all 2.5 tol too high. The model is Heston's in disguise."""
    family, rate, tol = FAMILIES["fast volatility"], 1e4, 2e-4
    values = {"S": 1, "y": 0.3, "rate": rate, "sigma": 0.3 * (2 * rate) ** 0.5, "rho": -0.95}
    setting = Setting(values | {"T": 1, "K": 1.3}, 1, (0, 9), 1, 1)
    truth = family.solve(CALL, setting).mean(setting.values, 2)
    params = {name: values[name] for name in ("rate", "sigma", "rho")}
    payoff = sp.Max(family.observable - 1.3, 0)
    ask = partial(nvsde.expectation, family.sde, payoff, 1, x0=[1, 0.3], params=params, seed=1)
    assert_right(ask(tol=10 * tol), truth, 10 * tol)
    with pytest.warns(UserWarning, match="too long for"):
        assert not ask(tol=tol, budget=2e5, scheme="split").converged


@pytest.mark.slow
def test_a_rough_put_is_hedged_by_exponential_martingales():
    """The reference value is 7.65 ± 0.02."""
    model = rough_put().sde
    found = nvsde.expectation(model, sp.Max(100 - model.state[0], 0), 1, tol=0.04, seed=1)
    assert_right(found, 7.65, 0.04)
    assert "known means" in found.devices and found.levels[-1].steps <= 512


@pytest.mark.slow
def test_langevins_equation_gets_baoab_and_the_control_of_its_value_function():
    """By T = 20 the position has Gibbs's law, at the inverse temperature 2."""
    q = models.langevin.state[0]
    mass, square = (quad(lambda u, n=n: u**n * math.exp(u * u - u**4 / 2), 0, 6)[0] for n in (0, 2))
    found = nvsde.expectation(models.langevin, q**2, 20, tol=1e-3, seed=1)
    assert_right(found, square / mass, 1e-3)
    assert "martingale control" in found.devices and found.levels[-1].samples < 100_000


@pytest.mark.slow
def test_a_barrier_is_bridged_with_the_variance_of_a_step_that_holds_its_factor():
    """A martingale that is stopped at a barrier keeps its mean."""
    price, level = sp.Symbol("S", positive=True), sp.Symbol("y", real=True)
    noise = sp.diag(0.2 * sp.exp(level) * price, 0.3 * 2e5**0.5)
    keywords = {"correlation": [[1, -0.3], [-0.3, 1]], "x0": [100, 0]}
    sde = nvsde.SDE([price, level], [0, -1e5 * level], noise, **keywords)
    found = nvsde.expectation(sde, (price - 80) * nvsde.survives(price > 80), 1, tol=0.2, seed=1)
    assert found.scheme == "split"
    assert_converged(found, 20, tols=3)
