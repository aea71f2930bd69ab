import math

import numpy as np
import nvsde
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from nvsde import SDE

from examples.heston import heston
from tests import paper
from tests.assertions import assert_mean
from tests.paper import Paper, random_noise
from tests.references import DEFAULT_HESTON
from tests.schemes.tangled import START, TANGLED

x, y, z, t = sp.symbols("x y z t", real=True)


@pytest.mark.parametrize(
    ("flows", "method"),
    [("auto", paper.rk4), ("rk3", paper.rk3), ("rk4", paper.rk4), ("rk5", paper.rk5)],
)
def test_runge_kutta_flows_follow_the_paper_for_three_drivers(flows, method):
    dW, eta = random_noise(50, 7, 3)
    got = nvsde.compile(SDE(*TANGLED), flows=flows).integrate(1, dW, eta, x0=START)
    assert_allclose(got, Paper(*TANGLED).nv(START, 1, dW, eta, noise_by=method), rtol=0, atol=1e-12)


def test_rk4h_adds_the_fifth_order_term():
    def corrected(v, theta, u):
        s = np.sin(u)
        return paper.rk4(v, theta, u) - (9 * s**4 + 10 * s**2 - 24) * s / 2880 * theta**5

    dW, eta = random_noise(50, 4, 1)
    got = nvsde.compile(SDE(x, -x, sp.sin(x)), flows="rk4h").integrate(1, dW, x0=1)
    expected = Paper([x], [-x], [sp.sin(x)]).nv([1], 1, dW, eta, noise_by=corrected)
    assert_allclose(got, expected, rtol=0, atol=1e-12)


def test_heston_is_the_paper_s_step_with_exact_flows():
    S, v = sp.symbols("S v", positive=True)
    root = sp.sqrt(v)
    sigma = [[S * root, 0], [-0.7 * 0.1 * root, math.sqrt(0.51) * 0.1 * root]]
    dW, eta = random_noise(40, 8, 2)
    expected = Paper([S, v], [0.02 * S, 2 * (0.04 - v)], sigma).nv(
        [100, 0.04], 1, dW, eta, paper.converged, paper.converged
    )
    got = nvsde.compile(heston).integrate(1, dW, eta, params={"xi": 0.1})
    assert_allclose(got, expected, rtol=1e-12)


def test_three_correlated_drivers_are_mixed_by_the_lower_cholesky_factor():
    a, b, c = sp.symbols("a b c")
    model = SDE(*TANGLED, correlation=[[1, a, b], [a, 1, c], [b, c, 1]])
    factor = np.linalg.cholesky([[1, 0.5, -0.3], [0.5, 1, 0.2], [-0.3, 0.2, 1]])
    dW, eta = random_noise(50, 5, 3)
    got = nvsde.compile(model).integrate(1, dW, eta, x0=START, params={a: 0.5, b: -0.3, c: 0.2})
    reference = Paper(*TANGLED[:2], sp.Matrix(TANGLED[2]) * sp.Matrix(factor))
    assert_allclose(got, reference.nv(START, 1, dW, eta), rtol=0, atol=1e-12)


def test_time_moves_with_the_drift_alone():
    drift, noise = sp.sin(x * t), sp.cos(x) * (1 + t)
    dW, eta = random_noise(30, 6, 1)
    got = nvsde.compile(SDE(x, drift, noise, time=t), flows="rk4").integrate(1.5, dW, x0=1, t0=0.5)
    expected = Paper([x, t], [drift, 1], [noise, 0]).nv([1, 0.5], 1, dW, eta)
    assert_allclose(got, expected[:, :1], rtol=0, atol=1e-12)


def test_commuting_fields_are_exact_and_need_no_eta():
    module = nvsde.compile(SDE(x, x / 20, x / 5, calculus="stratonovich"))
    dW, _ = random_noise(30, 5, 1)
    assert_allclose(module.integrate(1, dW, x0=-2), -2 * np.exp(0.05 + dW.sum(1) / 5), rtol=1e-14)
    assert math.inf == module.STRONG_ORDER


def test_a_model_without_noise_is_an_ode():
    got = nvsde.compile(SDE([x, y], [y, -x], [])).simulate(2, 3, 2, x0=[1, 0])
    assert_allclose(got, [[math.cos(2), -math.sin(2)]] * 2, rtol=1e-14)


def test_clark_cameron_has_weak_order_two():
    """Three-point increments and both signs can be enumerated, so there is no sampling error."""
    module = nvsde.compile(SDE([x, y], [0, 1], [[y, 0], [0, 1]], x0=[0, 0]))
    biases = []
    for steps in (1, 2, 4):
        index = np.indices([3, 3, 2] * steps).reshape(steps, 3, -1).transpose(2, 0, 1)
        dW = (index[..., :2] - 1) * math.sqrt(3 / steps)
        weight = np.where(dW == 0, 2 / 3, 1 / 6).prod(axis=(1, 2)) / 2**steps
        biases.append(weight @ module.integrate(1, dW, 2 * index[..., 2] - 1)[:, 0] ** 2 - 5 / 6)
    assert_allclose(np.divide(biases[:-1], biases[1:]), 4, rtol=1e-9)


@pytest.mark.parametrize("options", [{}, {"eta": "alternate"}, {"increments": "three_point"}])
def test_the_benchmark_heston_call(options):
    end = nvsde.compile(heston).simulate(1, 32, 400_000, seed=1, **options)
    assert_mean(math.exp(-0.02) * np.maximum(end[:, 0] - 100, 0), DEFAULT_HESTON.price)


def test_exact_flows_are_refused_where_there_are_none():
    with pytest.raises(nvsde.ModelError, match="drift has no closed form"):
        nvsde.compile(SDE(*TANGLED), flows="exact")


@pytest.mark.parametrize("option", [{"scheme": "milstein"}, {"flows": "rk9"}])
def test_unknown_options_list_the_known_ones(option):
    with pytest.raises(ValueError, match="must be one of"):
        nvsde.compile(heston, **option)


def test_a_linear_system_goes_through_the_matrix_exponential():
    from scipy.linalg import expm

    k = sp.Symbol("k")
    matrix = sp.Matrix([[-k, 1, 0.5], [2, -3, k], [0.25, -1, -2]])
    module = nvsde.compile(SDE([x, y, z], matrix * sp.Matrix([x, y, z]), []), flows="exact")
    got = module.simulate(2, 1, 2, x0=START, params={k: [0.5, 40]})
    expected = [expm(2 * np.array(matrix.subs(k, v), float)) @ START for v in (0.5, 40)]
    assert_allclose(got, expected, rtol=1e-12)


def test_a_rotation_keeps_the_norm():
    model = SDE([x, y], [-y, x], [[-y], [x]], calculus="stratonovich", x0=[0.6, 0.8])
    end = nvsde.compile(model).simulate(10, 1000, 64, seed=1)
    assert_allclose(np.hypot(*end.T), 1, atol=1e-13)


def test_the_root_of_a_general_quadratic_compiles_to_its_flow():
    a, b, c = sp.symbols("a b c")
    model = SDE(x, 0, sp.sqrt(a + b * x + c * x**2), calculus="stratonovich", x0=0.5)
    dW, _ = random_noise(30, 4, 1)
    got = nvsde.compile(model, flows="exact").integrate(1, dW, params={a: 1, b: 0, c: 1})
    assert_allclose(got, np.sinh(np.arcsinh(0.5) + dW.sum(1)), rtol=0, atol=1e-12)


def test_typed_numbers_keep_a_closed_form():
    x = sp.Symbol("x", real=True)
    sde = nvsde.SDE(x, -(50 + 25 * x) * (1 - x**2), 5 * (1 - x**2), x0=0.3, domain={x: (-1, 1)})
    module = nvsde.compile(sde)
    dW = np.random.default_rng(1).normal(size=(8, 1, 1)) * 0.1
    exact = np.tanh(-50 * 0.01 + 5 * dW[:, 0] + np.arctanh(0.3))
    assert module.integrate(0.01, dW) == pytest.approx(exact, abs=1e-12)
    assert np.isfinite(module.simulate(3.0, 32, 64, seed=1)).all()
