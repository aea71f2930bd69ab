import math

import numpy as np
import nvsde
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from nvsde import SDE
from nvsde.models import clark_cameron, heston

from tests.paper import Paper, rk2

x, y = sp.symbols("x y", real=True)
COMMUTING = ([x, y], [sp.sin(y) - x, sp.cos(x * y)], [[x / 2, 0], [0, 1]])
MODEL = SDE(*COMMUTING, x0=[0.7, -0.2])
ROOT_3 = math.sqrt(3)


def test_a_step_is_the_splitting_of_foster_dos_reis_and_strange():
    module, drift, h = nvsde.compile(MODEL, scheme="strang32"), Paper(*COMMUTING).drift, 1 / 5
    dW, areas = module.noise(1, 5, 4000, seed=1)

    def noise(times, u):
        return np.array([u[0] * np.exp(times[0] / 2), u[1] + times[1]])

    state = np.tile([[0.7], [-0.2]], len(dW))
    for w, area in zip(dW.transpose(1, 2, 0), areas.transpose(1, 2, 0), strict=True):
        state = noise(w / 2 + ROOT_3 * area, rk2(drift, (3 - ROOT_3) * h / 6, state))
        state = noise(w / 2 - ROOT_3 * area, rk2(drift, h / ROOT_3, state))
        state = rk2(drift, (3 - ROOT_3) * h / 6, state)
    assert_allclose(module.integrate(1, dW, areas), state.T, rtol=0, atol=1e-12)
    assert_allclose(module.simulate(1, 5, 4000, seed=1), state.T, rtol=0, atol=1e-12)
    standard = np.concatenate([dW, math.sqrt(12) * areas], axis=2).reshape(-1, 4) / math.sqrt(h)
    assert_allclose(np.cov(standard.T), np.eye(4), atol=4 * math.sqrt(2 / len(standard)))


def test_the_strong_order_is_three_halves():
    options = {"steps": (16, 32, 64, 128), "refine": 16, "paths": 1000, "seed": 1}
    study = nvsde.strong_convergence(MODEL, 1, scheme="strang32", **options)
    assert study.slope == pytest.approx(1.5, abs=0.1)
    assert nvsde.compile(MODEL, scheme="strang32").STRONG_ORDER == 1.5


def test_expectation_takes_it():
    model = SDE(x, -x, 1, x0=1)
    found = nvsde.expectation(model, x**2, 1, tol=1e-4, scheme="strang32", seed=1, wrt=[x])
    assert found.value == pytest.approx((1 + math.exp(-2)) / 2, abs=3e-4)
    assert found.gradient[x].value == pytest.approx(2 * math.exp(-2), abs=1e-4)


@pytest.mark.parametrize("model", [clark_cameron, heston], ids=lambda model: model.name)
def test_it_is_refused_without_a_proof(model):
    with pytest.raises(nvsde.ModelError, match="proved to commute"):
        nvsde.compile(model, scheme="strang32")
