import re

import numpy as np
import nvsde
import pytest
import sympy as sp
from numpy.testing import assert_allclose

from benchmarks.startup import chain_drift, lorenz_drift
from examples.large import basket, chain, lorenz_96
from tests.paper import random_noise, strang


def test_a_basket_of_a_hundred_correlated_assets():
    module, (dW, _) = nvsde.compile(basket(100)), random_noise(9, 3, 100)
    mixed = dW.sum(1) @ np.linalg.cholesky(0.3 + 0.7 * np.eye(100)).T
    assert_allclose(module.integrate(1, dW, params={"rho": 0.3}), np.exp(0.03 + mixed / 5), 1e-12)
    same = module.integrate(1, dW, params={"rho": 1})
    assert_allclose(same, np.tile(np.exp(0.03 + dW.sum(1)[:, :1] / 5), 100), 1e-12)
    with pytest.raises(ValueError, match="not positive semidefinite"):
        module.simulate(1, 1, 1, params={"rho": -0.5})


def test_lorenz_96_in_forty_dimensions():
    (dW, _), x0 = random_noise(9, 5, 40, T=0.1), np.sin(np.arange(40))
    got = nvsde.compile(lorenz_96(40)).integrate(0.1, dW, x0=x0)
    assert_allclose(got, strang(lorenz_drift, x0, 0.02, dW), rtol=0, atol=1e-12)


@pytest.mark.slow
def test_a_chain_of_two_hundred_oscillators():
    (dW, _), x0 = random_noise(9, 5, 200, T=0.1), np.sin(np.arange(400))
    got = nvsde.compile(chain(200)).integrate(0.1, dW, x0=x0)
    assert_allclose(got, strang(chain_drift, x0, 0.02, np.dstack([0 * dW, dW])), rtol=0, atol=1e-12)


def test_a_step_grows_with_the_entries_and_not_with_n_times_d(tmp_path):
    texts = [nvsde.generate(chain(n), tmp_path / "chain.py").read_text() for n in (10, 40)]
    small, large = (int(re.search(r"about (\d+) operations", text)[1]) for text in texts)
    assert large <= 4.1 * small


@pytest.mark.slow
def test_a_step_with_a_thousand_sines_compiles():
    angles = sp.symbols("a:20")
    model = nvsde.SDE(angles, [sum(sp.sin(b - a) for b in angles) / 20 for a in angles], sp.eye(20))
    (dW, _), x0 = random_noise(9, 5, 20, T=0.1), np.arange(20.0)

    def drift(u):
        return np.sin(u[:, None, :] - u[:, :, None]).mean(2)

    got = nvsde.compile(model).integrate(0.1, dW, x0=x0)
    assert_allclose(got, strang(drift, x0, 0.02, dW), rtol=0, atol=1e-12)
