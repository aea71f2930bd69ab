"""What the reader of a model with arrays refuses, and the words in which it does."""

import re

import numpy as np
import nvsde
import pytest
import sympy as sp
from nvsde import SDE, ModelError, dt, event

from tests.loops.forms import A, c, dB, dW, dZ, i, j, k, n, omega, over, s, t, u, v, y

x, M = sp.MatrixSymbol("x", n, 1), sp.MatrixSymbol("M", n, n)
shapeless, price = sp.IndexedBase("q"), sp.IndexedBase("price", shape=(n,), positive=True)
six = sp.IndexedBase("six", shape=(6,))
NOISY = {u[i]: -u[i] * dt + s * dW[i], v[i]: dZ[i]}


def refused(reason):
    return pytest.raises(ModelError, match=re.escape(reason))


def by_reason(names, cases):
    return pytest.mark.parametrize(names, cases, ids=[case[-1] for case in cases])


@by_reason(
    "equations, reason",
    [
        ({u[i]: u[i + 1] * dt}, "u[i + 1] lies outside u at an end"),
        ({u[i]: sp.Piecewise((dt, u[i + 1] > 0), (0, True))}, "u[i + 1] lies outside u"),
        ({u[sp.Symbol("p", integer=True, positive=True)]: dt}, "The index p is declared positive"),
        ({six[0]: dt, six[sp.Idx("k", (1, 4))]: dt}, "given for only some entries of six"),
        ({u[i]: u[-1] * dt}, "Indices count from 0"),
        ({u[i]: sp.Sum(u[j], (j, 1, n)) * dt}, "u[j] lies outside u"),
        ({u[i]: dt, u[n]: 0}, "u[n] lies outside u"),
        ({u[i]: u[sp.floor(u[i])] * dt}, "reads the state or the time"),
        ({u[i]: (over(u[j]) + u[j]) * dt}, "The index j is used where it is neither in the key"),
        (  # SymPy lifts this choice out of the sum over j
            {u[i]: over(u[k] * over(sp.Piecewise((0, sp.Eq(j, k)), (u[j], True))), k) * dt},
            "SymPy has lifted that out of the inner one",
        ),
        ({u[i]: u[sp.Idx("k", n)] * dt}, "The index k is neither in the key nor summed over"),
        ({u[i]: sp.Sum(u[i] / 2**j, (j, 0, sp.oo)) * dt}, "has no end"),
        ({u[i]: omega * dt}, "omega is an array, where one number belongs"),
        ({u[i]: shapeless[i + 1] * dt}, "The size of q is not known"),
        ({shapeless[i]: dt}, "Make it with shape=(n,)"),
        ({sp.IndexedBase("f", shape=(n,) * 4)[sp.symbols("a:d")]: dt}, "f has 4 axes"),
        ({u[i]: sp.Symbol("u") * dt}, "Two different symbols or arrays are named u"),
        ({u[i + 1]: dt}, "The key u[i + 1] has the index i + 1"),
        ({u[i]: dt, u[j]: 0}, "u[i] and u[j] both stand for all of u"),
        ({A[i, i]: dt}, "given for only some entries of A"),
        ({u[i]: dt, "y": dt}, "A key must be a symbol"),
        ({u[i]: dt, n: dt}, "n is a size or an index"),
        ({u[i]: dt, i: dt}, "i is a size or an index"),
        ({u[i]: dt, dW[i]: dt}, "The key dW[i] is a differential"),
        ({u[i]: "u[i] * dt"}, "strings are never evaluated"),
        ({u[i]: u[i] + dW[i]}, "the term u[i] has no differential"),
        ({u[i]: sp.IndexedBase("dW", shape=(n,))[i]}, "dW[i] is a plain symbol or array here"),
        ({u[i]: dW[i] * dB}, "is not linear in dt and the drivers"),
        ({u[i]: nvsde.largest(dW[j], (j, 0, n - 1))}, "is not linear in dt"),
        ({u[i]: over(A[i, j] * nvsde.poisson("dN", omega[j]))}, "sums over jumps"),
        ({price[i]: sp.I * dW[i]}, "price is declared real"),
        ({x: M * dt}, "has the shape (n, n), but x has (n, 1)"),
        ({x: M.inv() * x * dt}, "Inverse has no loop"),
        ({x: sp.Determinant(M) * x * dt}, "Compute it with NumPy"),
    ],
)
def test_a_faulty_equation_is_refused(equations, reason):
    with refused(reason):
        SDE.from_equations(equations)


@by_reason(
    "keywords, reason",
    [
        ({"calculus": "Ito"}, "Use 'ito' or 'stratonovich'"),
        ({"name": 3}, "name must be a string"),
        ({"time": i}, "i is both the time and an index"),
        ({"x0": [1, 2]}, "x0 must be a dict"),
        ({"x0": {y: 1}}, "x0 names y, which is not a state variable. They are: u, v"),
        ({"x0": {u: 1, "u": 2}}, "x0 gives u twice"),
        ({"x0": {u: np.nan}}, "x0 for u must be finite"),
        ({"x0": {u: np.ones((2, 3))}}, "Pass a value for each path to simulate"),
        ({"x0": {u[0]: 1}}, "x0 is given for only some entries of u"),
        ({"x0": {u[i]: v[i]}}, "x0 for u depends on v"),
        ({"params": {c: 1}}, "Its parameters: n, s"),
        ({"params": {s: 1, "s": 2}}, "params gives s twice"),
        ({"params": {s: c}}, "must hold numbers, and no symbols"),
        ({"domain": {u[0]: (0, 1)}}, "takes whole real families"),
        ({"domain": {u: (1, 0)}}, "is empty"),
        ({"domain": {u: 1}}, "Give (low, high)"),
        ({"domain": {u: (0, t)}, "time": t}, "depends on t"),
        ({"boundary": {u: "absorb"}}, "its domain has no finite end"),
        ({"boundary": {u: "stick"}}, "Use 'absorb' or 'reflect'"),
        ({"correlation": np.eye(2)}, "there are several drivers"),
        ({"correlation": {(dW[i], dB): 0.5}}, "no pair of its drivers"),
        ({"correlation": {(dW[i], dZ[j]): 0.5}}, "has the key (dW[i], dZ[j])"),
        ({"correlation": {(dW[i], dW[i]): 0.5}}, "has the key (dW[i], dW[i])"),
        ({"correlation": {(dW[i], dZ[i]): 2}}, "must lie in [-1, 1]"),
        ({"correlation": {(dW[i], dZ[i]): u[i]}}, "reads the state or the time"),
        ({"correlation": {(dW[i], dZ[i]): A}}, "needs an array of the shape (n,)"),
        ({"correlation": {(dW[i], dW[j]): [0.1, 0.2]}}, "needs an array of the shape (n, n)"),
        ({"correlation": {(dW[i], dW[j]): 1j * np.eye(2)}}, "A correlation is complex"),
        ({"correlation": {(dW[i], dW[j]): c, (dW[i], dZ[i]): c}}, "correlated within themselves"),
        ({"events": [{u[i]: 0}]}, "must be a list of what nvsde.event returns"),
        ({"events": [event({omega[i]: 0}, when=u[i] > 1)]}, "still needs an equation"),
        ({"events": [event({v: 0}, when=u[i] > 1)]}, "v needs an index"),
        ({"events": [event({u[i]: dW[i]}, when=u[i] > 1)]}, "dW appears inside an event"),
        ({"events": [event({u[i]: 0}, at=[omega[0]])]}, "only numbers and plain parameters"),
    ],
)
def test_a_faulty_keyword_is_refused(keywords, reason):
    with refused(reason):
        SDE.from_equations(NOISY, **keywords)


@by_reason(
    "side, scheme, reason",
    [
        (u[i / 2] * dt, "nv", "which may not be a whole number"),
        (sp.Function("g")(u[i]) * dt, "nv", "g(u[i]) is an undefined function"),
        (sp.sign(u[i]) * dW[i], "nv", "The diffusion is not continuous in the state"),
        *((dW[i], x, f'"{x}" is left out, as') for x in ("stiff", "nn", "gs", "strang32")),
    ],
)
def test_what_has_no_loop_is_refused_when_it_is_compiled(side, scheme, reason):
    with refused(reason):
        nvsde.compile(SDE.from_equations({u[i]: side}), scheme=scheme)


def test_what_reads_a_model_entry_by_entry_says_how_to_write_it_out():
    model = SDE.from_equations(NOISY)
    for call in (lambda: model.transform({y: u[0]}), lambda: nvsde.ito(model, u[0])):
        with refused("this one keeps its arrays. Write a small one out"):
            call()
