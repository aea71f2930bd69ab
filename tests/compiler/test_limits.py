import numpy as np
import nvsde
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from scipy.linalg import expm

from tests.paper import random_noise, strang

N = 36
U, (g, x) = sp.symbols(f"u:{N}", real=True), sp.symbols("g x", real=True)
A = np.random.default_rng(1).normal(size=(N, N)).round(3) / 8 - np.eye(N)


def dense(term):
    return [sp.Add(*(a * term(u) for a, u in zip(row, U, strict=True))) for row in A.tolist()]


@pytest.mark.parametrize(
    ("drift", "reference"),
    [
        ([g * row + 1 for row in dense(lambda u: u)], lambda u: 2 * u @ A.T + 1),
        (
            [row - u for row, u in zip(dense(sp.tanh), U, strict=True)],
            lambda u: np.tanh(u) @ A.T - u,
        ),
    ],
)
def test_a_dense_drift_is_one_matrix_product(drift, reference):
    module = nvsde.compile(nvsde.SDE(U, drift, sp.eye(N)))
    (dW, _), start = random_noise(9, 5, N, T=0.1), np.sin(np.arange(N))
    expected, params = strang(reference, start, 0.02, dW), dict.fromkeys(module.PARAMETERS, 2)
    assert_allclose(module.integrate(0.1, dW, x0=start, params=params), expected, atol=1e-12)
    assert module._source.count("= matrix_times(") == 4
    with pytest.raises(nvsde.DomainError, match="stiff"):
        module.simulate(100, 10, 4, x0=0 * start, params=params)


@pytest.mark.slow
def test_a_derivative_passes_through_a_matrix_product():
    model = nvsde.SDE(U, dense(lambda u: u), [[1]] * N, x0=[1] * N)
    found = nvsde.expectation(model, U[0], 1, tol=1e-3, seed=1, wrt=[U[1]])
    assert found.value == pytest.approx(expm(A)[0].sum(), abs=4e-3)
    assert found.gradient[U[1]].method == "pathwise"
    assert found.gradient[U[1]].value == pytest.approx(expm(A)[0, 1], abs=1e-3)


def test_a_model_that_is_too_large_is_refused_before_it_is_analysed(monkeypatch):
    model = nvsde.SDE(U, [sum(sp.sin(v * u + u) for v in U) for u in U], sp.eye(N))
    monkeypatch.setattr("nvsde.compiler.limits.MOST_NODES", 2000)
    monkeypatch.setattr("nvsde.compiler.driver.structure_of", None)
    with pytest.raises(nvsde.ModelError, match="more than 2,000 operations") as refusal:
        nvsde.compile(model, scheme="euler")
    assert "euler" not in str(refusal.value)


def test_a_step_that_outgrows_the_limit_names_a_shorter_scheme(monkeypatch):
    monkeypatch.setattr("nvsde.program.graph.MOST_NODES", 30)
    with pytest.raises(nvsde.ModelError, match='scheme="euler"'):
        nvsde.compile(nvsde.SDE(x, sp.sin(3 * x), sp.cos(x) + x))


def nested(depth):
    e = x
    for _ in range(depth):
        e = sp.sin(e, evaluate=False)
    return e


@pytest.mark.parametrize(
    "use",
    [
        lambda e: nvsde.compile(nvsde.SDE(x, e, 1)),
        lambda e: str(nvsde.analyze(nvsde.SDE(x, 0, e))),
        lambda e: nvsde.expectation(nvsde.SDE(x, 0, 1, x0=0), e, 1, tol=1),
        nvsde.integral,
    ],
)
def test_deep_nesting_is_a_model_error(use):
    with pytest.raises(nvsde.ModelError, match="nested too deeply"):
        use(nested(2000))
