import itertools

import numpy as np
import nvsde
import pytest
import sympy as sp
from nvsde import SDE, ModelError, dt

x, n = sp.Symbol("x", real=True), sp.Symbol("n", integer=True, positive=True)
i, j = sp.symbols("i j", integer=True)
u = sp.IndexedBase("u", shape=(300,))
ENDLESS = sp.Sum(sp.sin(j * x) / j**3, (j, 1, 10**12))


def doubling(rounds):
    e = x
    for _ in range(rounds):
        e = sp.Add(sp.sin(e, evaluate=False), e, evaluate=False)
    return e


def network(term, count):
    return SDE(u, [sp.Sum(term(u[k]), (j, 0, count - 1)) for k in range(300)], [])


def matrix(rows, columns):
    return sp.MatrixSymbol("A", rows, columns)


@pytest.fixture
def nothing_is_written_out(monkeypatch):
    monkeypatch.setattr("nvsde.model.scalars.Scalars._at", None)
    monkeypatch.setattr(sp.MatrixSymbol, "as_explicit", None)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: SDE(x, ENDLESS, 1), "1,000,000,000,000 terms, and the limit is 30,000"),
        (lambda: SDE(x, 0, [[ENDLESS]]), "terms"),
        (lambda: SDE.from_equations({x: ENDLESS * dt}), "terms"),
        (lambda: SDE(x, 0, 1, events=[nvsde.event({x: ENDLESS}, rate=1)]), "terms"),
        (lambda: nvsde.expectation(SDE(x, 0, 1, x0=0), ENDLESS, 1, tol=1), "terms"),
        (lambda: nvsde.expectation(SDE(x, 0, 1, x0=0), nvsde.at(ENDLESS, 1), 1, tol=1), "terms"),
        (lambda: SDE(x, sp.Product(1 + x / j, (j, 1, 10**9)), 1), "terms"),
        (lambda: SDE(x, sp.Sum(sp.sin(j * x), (j, 10**9, 1)), 1), "terms"),
        (lambda: SDE(x, sp.Sum(sp.sin(j * x), (j, n, n + 10**9)), 1), "terms"),
        (lambda: SDE(x, sp.Sum(x**j / (i + j), (j, 1, 200), (i, 1, 200)), 1), "40,000 terms"),
        (lambda: SDE(x, sp.Sum(sp.cos(sp.Sum(x**j, (j, 1, i))), (i, 1, 999)), 1), "499,500 terms"),
        (lambda: SDE(x, sp.Sum(x**j, (j, 1, 2**i), (i, 1, 40)), 1), "terms"),
        (lambda: network(lambda own: sp.sin(j * own), 2000), "600,000 terms in all"),
        (lambda: network(lambda own: sp.tanh(u[j] - own), 300), "90,000 values of functions"),
        (lambda: SDE(x, sp.Sum(x * j**3000, (j, 1, n)), 1), "whole numbers"),
        (lambda: SDE(sp.IndexedBase("v", shape=(10**9,)), [], []), "1000000000 state variables"),
        (lambda: SDE(x, 0, matrix(1, 10**5)), "100000 drivers"),
        (lambda: SDE(x, sp.Trace(matrix(2000, 2000)), 1), "4,000,000 entries"),
        (lambda: SDE(x, sp.Determinant(matrix(6, 6)), 1), "5 rows"),
        (lambda: SDE(x, doubling(40), 1), "nodes"),
        (lambda: SDE.from_equations({x: sp.Mul(doubling(40), dt, evaluate=False)}), "nodes"),
        (lambda: nvsde.wiener("dZ dW1:1001:1000"), "1,000,000 names"),
        (lambda: nvsde.fixings(x, itertools.count(1)), "more than 100,000 dates"),
    ],
)
def test_input_past_a_limit_is_refused_before_it_is_expanded(nothing_is_written_out, make, cause):
    with pytest.raises(ModelError, match=cause):
        make()


def test_a_sum_that_stays_a_loop_has_no_limit(nothing_is_written_out):
    v, dW = sp.IndexedBase("v", shape=(10**5,)), nvsde.wiener("dW", shape=(10**5,))
    mean = sp.Sum(sp.tanh(v[j]), (j, 0, 10**5 - 1)) / 10**5
    reset = nvsde.event({v[i]: 0}, when=v[i] > 1 + mean)
    assert SDE.from_equations({v[i]: (mean - v[i]) * dt + dW[i]}, events=[reset]).events
    assert nvsde.integral(mean).has(sp.Sum)


def test_a_function_that_all_equations_share_is_counted_once(monkeypatch):
    monkeypatch.setattr("nvsde.model.limits._MOST_CALLS", 5)
    assert network(lambda own: own * sp.tanh(u[j]), 5).drift[0].has(sp.tanh)


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        (sp.Sum(x * j, (j, 1, 10**12)), x * (10**12 * (10**12 + 1) // 2)),
        (sp.Sum(x**j / sp.factorial(j), (j, 0, sp.oo)), sp.exp(x)),
        (sp.Sum(sp.sin(j * x), (j, n, n + 1)), sp.sin(n * x) + sp.sin((n + 1) * x)),
        (sp.Sum(x**j, (j, 4, 1)), -(x**2) - x**3),
        (sp.Product(x + j, (j, 3, 1)), 1 / (x + 2)),
    ],
)
def test_sums_with_a_closed_form_or_reversed_limits_are_evaluated(given, meant):
    assert SDE(x, given, 1).drift[0] == meant


@pytest.mark.parametrize("power", [3, -5, 30, 1000])
def test_a_high_power_of_a_complex_variable_has_its_parts(power):
    z, start = sp.Symbol("z", complex=True), 0.6 + 0.801j
    sde = SDE(z, z**power, [])
    parts = sde.drift.xreplace(dict(zip(sde.state, (start.real, start.imag), strict=True)))
    assert complex(*parts) == pytest.approx(start**power, rel=1e-9)


def test_an_inverse_and_a_determinant_of_symbols_are_those_of_numpy():
    A, v = matrix(4, 4), sp.MatrixSymbol("v", 4, 1)
    sde = SDE(v, A**-2 * v * sp.Determinant(A), [])
    rng = np.random.default_rng(1)
    rates, start = rng.normal(size=(4, 4)), rng.normal(size=4)
    values = dict(zip([*sde.parameters, *sde.state], [*rates.flat, *start], strict=True))
    expected = np.linalg.matrix_power(rates, -2) @ start * np.linalg.det(rates)
    assert np.array(sde.drift.xreplace(values), float)[:, 0] == pytest.approx(expected)
