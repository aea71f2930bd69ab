import math
from itertools import product

import numpy as np
import nvsde
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from nvsde import SDE
from nvsde.models import clark_cameron, heston
from scipy.linalg import expm

from examples.literature import HESTON
from tests.paper import Paper, converged, rk5
from tests.references import DEFAULT_HESTON

x, y, t = sp.symbols("x y t", real=True)
TANGLED = (
    [x, y],
    [sp.sin(y) - x, sp.cos(x * y)],
    [[sp.cos(x + y), sp.sin(y) / 2], [sp.sin(x), sp.tanh(x)]],
)
LINEAR = ([x, y], [y, -y], [[y, 0], [0, x / 2]])


def by_the_formula(paper, x0, T, dW, second, flow):
    """Each flow is for unit time along (h/2)σ⁰ + √h Σ (Z₁/2 ± Z₂/√2) σʲ."""
    state, h = np.tile(np.array(x0, float)[:, None], len(dW)), T / dW.shape[1]
    for w, z in zip(dW.transpose(1, 2, 0), second.transpose(1, 2, 0), strict=True):
        for weights in (w / 2 + z / math.sqrt(2), w / 2 - z / math.sqrt(2)):

            def field(u, weights=weights):
                noise = sum(c * sigma(u) for c, sigma in zip(weights, paper.sigma, strict=True))
                return h / 2 * paper.drift(u) + noise

            state = flow(field, 1.0, state)
    return state.T


def test_a_step_is_two_runge_kutta_flows_of_the_combined_field():
    module = nvsde.compile(SDE(*TANGLED, x0=[0.3, -0.2]), scheme="nn")
    dW, second = module.noise(1, 5, 4000, seed=1)
    found = module.integrate(1, dW, second)
    expected = by_the_formula(Paper(*TANGLED), [0.3, -0.2], 1, dW, second, rk5)
    assert_allclose(found, expected, rtol=0, atol=1e-12)
    assert_allclose(module.simulate(1, 5, 4000, seed=1), found, rtol=0, atol=1e-12)
    both = np.concatenate([dW, second], axis=2).reshape(-1, 4)
    assert_allclose(np.cov(both.T), np.eye(4) / 5, atol=4 * 0.2 * math.sqrt(2 / len(both)))


def test_a_closed_form_is_the_flow_of_the_combined_field():
    module = nvsde.compile(SDE(*LINEAR, x0=[1, 2]), scheme="nn")
    dW, second = module.noise(1, 3, 50, seed=1)
    expected = by_the_formula(Paper(*LINEAR), [1, 2], 1, dW, second, converged)
    assert_allclose(module.integrate(1, dW, second), expected, rtol=1e-12, atol=1e-12)


def test_the_weak_order_is_two_when_the_noise_does_not_commute():
    """A step is linear in the state, so its mean is a matrix: found by Gauss–Hermite quadrature."""
    model = SDE(*LINEAR, x0=[1, 2])
    assert nvsde.analyze(model).commutativity.holds is False
    nodes, weights = np.polynomial.hermite_e.hermegauss(8)
    normals = np.array(list(product(nodes, repeat=4)))[:, None]
    masses = np.prod(list(product(weights / weights.sum(), repeat=4)), axis=1)
    module, counts, errors = nvsde.compile(model, scheme="nn"), [8, 16, 32, 64], []
    for count in counts:
        dW, second = np.split(normals / math.sqrt(count), 2, axis=2)
        columns = [masses @ module.integrate(1 / count, dW, second, x0=x0) for x0 in np.eye(2)]
        mean = np.linalg.matrix_power(np.transpose(columns), count)
        errors.append(np.linalg.norm(mean - expm(np.array([[0, 1], [0, -1]]))))
    assert -np.polyfit(np.log(counts), np.log(errors), 1)[0] == pytest.approx(2, abs=0.05)


def test_time_moves_with_each_flow():
    """x is normal, with mean ∫ cos s ds and variance ∫ s² ds."""
    model = SDE(x, sp.cos(t), t, time=t, x0=0)
    found = nvsde.expectation(model, [x, x**2], 1, tol=1e-4, scheme="nn", seed=1)
    assert_allclose(found.value, [math.sin(1), math.sin(1) ** 2 + 1 / 3], atol=3e-4)


@pytest.mark.parametrize(
    "case", [DEFAULT_HESTON, HESTON["Broadie–Kaya 1"]], ids=["default", "variance touches 0"]
)
def test_heston_calls_match_fourier_inversion(case):
    call = sp.Max(heston.state[0] - 100, 0)
    options = {"params": case.params, "x0": {"v": case.v}, "seed": 1}
    found = nvsde.expectation(heston, call, case.T, tol=0.01, scheme="nn", **options)
    assert found.converged
    assert found.value * math.exp(-case.r * case.T) == pytest.approx(case.price, abs=0.03)


def test_what_would_lose_its_order_is_refused():
    with pytest.raises(nvsde.ModelError, match="needs flows of order 5"):
        nvsde.compile(clark_cameron, scheme="nn", flows="rk4")
    with pytest.raises(ValueError, match="fixes its own schemes"):
        nvsde.expectation(clark_cameron, 1, 1, tol=0.1, scheme="nn", method="mlmc-nv")
