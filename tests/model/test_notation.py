"""Each way of writing a model, against the same model in plain real symbols."""

import pickle

import numpy as np
import nvsde
import pytest
import sympy as sp
from nvsde import SDE, ModelError, dt, wiener
from scipy.linalg import expm
from sympy.physics.mechanics import dynamicsymbols

t, i = sp.Symbol("t"), sp.Symbol("i", integer=True)
x, y, k, z = sp.symbols("x y k z")
dW, dZ = wiener("dW dZ")
u, A = sp.IndexedBase("u", shape=(2,)), sp.IndexedBase("A", shape=(2, 2))
X = sp.Function("X")(t)


def test_functions_of_time_with_derivatives_and_sums_are_the_plain_model():
    q, p = dynamicsymbols("x y")
    force = -sp.Derivative(sp.Sum(q**i / i, (i, 2, 4)), q) + sp.Product(t + i, (i, 0, 1))
    kick = nvsde.event({p: -p}, when=q > 1)
    written = SDE.from_equations({q: p * dt, p: force * dt + dW}, x0={q: 0, p: 1}, events=[kick])
    plain = SDE.from_equations(
        {x: y * dt, y: (t * (t + 1) - x - x**2 - x**3) * dt + dW},
        time=t,
        x0=[0, 1],
        events=[nvsde.event({y: -y}, when=x > 1)],
    )
    assert written == plain


@pytest.mark.parametrize("form", ["indexed", "matrix symbol", "explicit matrix"])
def test_a_matrix_is_data_and_has_its_exponential(form):
    matrix, start = np.array([[-1, 2], [-0.5, 0]]), [1.0, 2.0]
    if form == "indexed":
        state, coupling = u, A
        model = SDE(u, [sp.Sum(A[j, i] * u[i], (i, 0, 1)) for j in range(2)], [[0.1], [0]])
    else:
        state, coupling = sp.MatrixSymbol("u", 2, 1), sp.MatrixSymbol("A", 2, 2)
        key = state if form == "matrix symbol" else state.as_explicit()
        model = SDE.from_equations({key: coupling * key * dt + sp.Matrix([0.1, 0]) * dW})
    given = {"x0": {state: start}, "params": {coupling: matrix}}
    found = nvsde.expectation(model, state, 1, tol=1e-5, wrt=[state], **given)
    assert found.value == pytest.approx(expm(matrix) @ start, abs=3e-5)
    assert found.gradient[state].value.reshape(2, 2) == pytest.approx(expm(matrix), abs=1e-4)


def kuramoto(n):
    theta, links = sp.IndexedBase("theta", shape=(n,)), sp.IndexedBase("links", shape=(n, n))
    pull = (sp.Sum(links[j, i] * sp.sin(theta[i] - theta[j] - k), (i, 0, n - 1)) for j in range(n))
    return SDE(theta, [1 + each / n for each in pull], sp.eye(n) / 10)


def test_a_dense_network_takes_eulers_steps_and_reports_its_fastest_rate():
    n, rng = 18, np.random.default_rng(1)
    module, links, theta = (
        nvsde.compile(kuramoto(n), scheme="euler"),
        rng.random((n, n)),
        rng.random(n),
    )
    assert module.PARAMETERS == ("k", "links")
    noise, given = rng.normal(size=(1, 3, n)), {"x0": {"theta": theta}}
    found = module.integrate(0.3, noise, params={"links": links, k: 0.2}, **given)[0]
    for step in noise[0]:
        pull = (links * np.sin(theta - theta[:, None] - 0.2)).mean(1)
        theta = theta + 0.1 * (1 + pull) + step / 10
    assert found == pytest.approx(theta, rel=1e-13)
    with pytest.raises(module.DomainError, match=r"rate of 9\d.* unstable"):
        module.simulate(1, 10, 8, params={"links": 200 * links, k: 0}, **given)
    with pytest.raises(ValueError, match="cannot be swept"):
        module.simulate(1, 10, 2, params={"links": [links, links], k: 0}, **given)
    with pytest.raises(ValueError, match=r"has shape \(17, 18\)"):
        module.simulate(1, 10, 2, params={"links": links[1:], k: 0}, **given)


def test_a_stuart_landau_oscillator_has_the_paths_of_its_two_parts():
    mu = sp.Symbol("mu", complex=True)
    written = SDE.from_equations(
        {z: (mu - abs(z) ** 2) * z * dt + (dW + sp.I * dZ) / 5, k: z * sp.conjugate(z) * dt},
        x0={z: 1j, k: 0},
        params={mu: 1 + 2j},
    )
    size = x**2 + y**2
    drift = [(1 - size) * x - 2 * y, (1 - size) * y + 2 * x, size]
    plain = SDE([x, y, k], drift, [[0.2, 0], [0, 0.2], [0, 0]], x0=[0, 1, 0])
    module, parts = nvsde.compile(written), nvsde.compile(plain).simulate(1, 20, 16, seed=1)
    assert (module.STATE, module.PARAMETERS) == (("z", "k"), ("mu",))
    for options in ({}, {"x0": [1j, 0], "params": {mu: np.full(16, 1 + 2j)}}):
        found = module.simulate(1, 20, 16, seed=1, **options)
        assert found == pytest.approx(parts @ [[1, 0], [1j, 0], [0, 1]], abs=1e-12)
    assert pickle.loads(pickle.dumps(written)) == written


def test_a_qubit_under_homodyne_measurement_follows_its_master_equation():
    psi = sp.ImmutableMatrix(sp.symbols("up down"))
    H, c = sp.Matrix([[0, 1], [1, 0]]), sp.Matrix([[0, 0], [1, 0]])
    signal, norm = (psi.H * (c + c.H) * psi)[0], (psi.H * psi)[0]
    mean = signal / norm
    drift = (-sp.I * H - (c.H * c - mean * c + mean**2 / 4 * sp.eye(2)) / 2) * psi
    qubit = SDE.from_equations({psi: drift * dt + (c - mean / 2 * sp.eye(2)) * psi * dW}, x0=[1, 0])
    h, low, one = np.array(H, float), np.array(c, float), np.eye(2)
    decay = np.kron(low, low) - (np.kron(low.T @ low, one) + np.kron(one, low.T @ low)) / 2
    rho = expm(-1j * (np.kron(h, one) - np.kron(one, h)) + decay) @ [1, 0, 0, 0]
    payoffs = [abs(psi[0]) ** 2, psi[0] * sp.conjugate(psi[1])]
    found = nvsde.expectation(qubit, payoffs, 1, tol=2e-3, seed=1)
    assert found.value == pytest.approx(rho[:2], abs=6e-3)
    assert found.to_dict()["value"][1].keys() == {"real", "imag"}
    assert nvsde.analyze(qubit).conserves(norm)


def test_a_complex_payoff_of_a_real_model_is_its_characteristic_function():
    found = nvsde.expectation(SDE(x, 1, 1, x0=0), sp.exp(sp.I * x), 1, tol=1e-3, seed=1, wrt=[x])
    assert complex(found) == pytest.approx(np.exp(1j - 0.5), abs=3e-3)
    assert found.gradient[x].value == pytest.approx(1j * np.exp(1j - 0.5), abs=3e-3)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda: SDE(X, X.diff(t), 1), "velocity"),
        (lambda: SDE(X, 0, 1, time=k), "share it"),
        (lambda: SDE(u, [u[i], 0], []), "not a whole number"),
        (lambda: SDE(u, [u[-1], 0], []), "ring"),
        (lambda: SDE(sp.IndexedBase("w"), [0], []), "size of w"),
        (lambda: SDE(x, sp.Sum(sp.sin(x * i**2), (i, 0, k)), 1), "whole numbers"),
        (lambda: SDE(sp.Symbol("r", real=True), sp.I, 1), "declared real"),
        (lambda: SDE(z, sp.I * sp.erf(z), 1), "must be real"),
        (lambda: SDE(x, sp.Eq(y, -x), 1), "right side alone"),
        (lambda: SDE.from_equations([sp.Eq(y, -x * dt)]), "In place of Eq"),
    ],
)
def test_a_slip_gets_its_fix(write, message):
    with pytest.raises(ModelError, match=message):
        write()


def test_pythons_max_in_a_numpy_payoff_gets_its_fix():
    with pytest.raises(TypeError, match=r"numpy\.maximum"):
        nvsde.expectation(SDE(x, 0, 1, x0=0), lambda s: max(s[:, 0], 0), 1, tol=0.1)
