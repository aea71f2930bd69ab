"""A module that was generated with a payoff samples it, on the paths that `simulate` gives."""

import math
import runpy
from types import SimpleNamespace

import numpy as np
import nvsde
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from nvsde import at, exit_time, fixings, integral, maximum, survives
from scipy.stats import norm

x, K, t = sp.symbols("x K t", real=True)
BROWNIAN = nvsde.SDE(x, 0, 1, x0=0, time=t)


def pricer(folder, sde, payoff):
    return SimpleNamespace(
        **runpy.run_path(nvsde.generate(sde, folder / "pricer.py", payoff=payoff))
    )


@pytest.fixture(scope="module")
def asian(tmp_path_factory):
    payoff = sp.sqrt(fixings(x, [0.1, 0.55]).mean() ** 2 + at(x, 0.3) ** 2 + K) * t
    return pricer(tmp_path_factory.mktemp("asian"), BROWNIAN, payoff)


def test_each_payoff_is_that_of_its_path(asian):
    strikes = np.linspace(0, 1, 50)
    paths = asian.simulate(2, 8, 50, seed=1, save_at=[0.1, 0.55, 0.3])[..., 0]
    expected = 2 * np.sqrt(paths[:, :2].mean(1) ** 2 + paths[:, 2] ** 2 + strikes)
    assert_allclose(asian.sample(2, 8, 50, seed=1, params={K: strikes}), expected, 1e-13)
    error = expected.std(ddof=1) / math.sqrt(50)
    assert_allclose(asian.price(2, 8, 50, seed=1, params={K: strikes}), [expected.mean(), error])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"params": {}}, r"no value for \['K'\]"),
        ({"T": 0.5}, "the date 0.55 of a fixing"),
        ({"T": -1}, "T must be positive"),
        ({"paths": 1}, "paths must be at least 2"),
        ({"params": {K: -9}}, "payoff is NaN"),
    ],
)
def test_bad_input_is_named(asian, change, cause):
    with pytest.raises((ValueError, asian.DomainError), match=cause):
        asian.price(**{"T": 1, "steps": 8, "paths": 9, "params": {K: 1}} | change)


@pytest.mark.slow
def test_functions_of_the_path_have_their_closed_forms(tmp_path):
    payoffs = {"stays": survives(x < 1), "peak": maximum(x), "area": integral(x**2)}
    module = pricer(tmp_path, BROWNIAN, payoffs)
    mean, error = module.price(1, 16, 200_000, seed=1)
    assert module.PAYOFFS == tuple(payoffs)
    assert (abs(mean - [2 * norm.cdf(1) - 1, math.sqrt(2 / math.pi), 0.5]) < 4 * error).all()


@pytest.mark.slow
def test_a_path_that_has_stopped_is_neither_stepped_nor_judged(tmp_path):
    """It would explode long before T, which is 10^9 steps away. The mean is 1 - x0²."""
    sde = nvsde.SDE(x, sp.Piecewise((0, abs(x) < 2), (x**3, True)), 1, x0=0)
    mean, error = pricer(tmp_path, sde, exit_time(abs(x) < 1)).price(1e7, 10**9, 20_000, seed=1)
    assert abs(mean - 1) < 4 * error < 0.03
