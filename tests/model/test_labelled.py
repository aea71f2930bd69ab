"""Labelled data builds the same model as plain lists in the model's own order."""

from itertools import permutations

import numpy as np
import nvsde
import pandas as pd
import pytest
import sympy as sp
from nvsde import SDE, ModelError, dt, wiener
from scipy import sparse

STATE = x, y, z = sp.symbols("x y z", real=True)
a, b = sp.symbols("a b", real=True)
NAMES, DRIVERS = ["x", "y", "z"], ["dW1", "dW2", "dW3"]
NOISE = np.array([[0.1, 0, 0.2], [0.3, 0.4, 0], [0, 0.5, 0.6]])
RHO = np.array([[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]])
PLAIN = {
    "drift": [a, b, -z],
    "diffusion": NOISE.tolist(),
    "correlation": RHO.tolist(),
    "x0": [1.0, 2.0, 3.0],
    "params": {a: 0.5, b: 0.25},
}


def model(**changes):
    return SDE(STATE, **PLAIN | changes)


@pytest.mark.parametrize("order", [list(order) for order in permutations(range(3))])
@pytest.mark.parametrize("names", [NAMES, list(STATE)], ids=["names", "symbols"])
def test_the_order_of_labels_does_not_matter(order, names):
    assert model() == model(
        drift=pd.Series(PLAIN["drift"], names).iloc[order],
        diffusion=pd.DataFrame(NOISE, names, DRIVERS).iloc[order, order[::-1]],
        correlation=pd.DataFrame(RHO, DRIVERS, DRIVERS).iloc[order[::-1], order],
        x0=pd.Series(PLAIN["x0"], names).iloc[order],
        params=pd.Series({"b": 0.25, "a": 0.5}),
    )


START = pd.Series(PLAIN["x0"], NAMES)[::-1]


@pytest.mark.parametrize(
    "argument, given",
    [
        ("x0", pd.Series(PLAIN["x0"])),
        ("x0", START.to_frame("spot")),
        ("x0", START.to_frame().T),
        ("x0", pd.DataFrame([PLAIN["x0"]])),
        ("x0", next(START.to_frame().T.itertuples(index=False))),
        ("x0", sparse.csr_matrix([PLAIN["x0"]])),
        ("params", pd.DataFrame({"b": [0.25], "a": [0.5]})),
        ("diffusion", pd.DataFrame(NOISE)),
        ("diffusion", pd.DataFrame(NOISE, NAMES)[::-1]),
        ("diffusion", pd.DataFrame(NOISE, NAMES, NAMES).iloc[::-1, ::-1]),
        ("diffusion", [pd.Series(row, DRIVERS)[::-1] for row in NOISE]),
        ("diffusion", sparse.csr_matrix(NOISE)),
        ("diffusion", sparse.dok_array(NOISE)),
        ("correlation", pd.DataFrame(RHO)),
        ("correlation", pd.DataFrame(RHO[::-1, ::-1], columns=DRIVERS[::-1])),
        ("correlation", pd.Series({("dW3", "dW2"): 0.3, ("dW1", "dW3"): 0.2, ("dW1", "dW2"): 0.1})),
        ("correlation", sparse.coo_array(RHO)),
        ("correlation", sparse.dok_matrix(RHO)),
    ],
)
def test_other_forms_give_the_same_model(argument, given):
    assert model(**{argument: given}) == model()


def test_a_whole_number_stays_one_although_pandas_stores_it_as_a_float():
    start = SDE([x, y], [0, 0], sp.eye(2), x0=pd.Series({"y": 100, "x": 0.5})).x0
    assert start == {x: 0.5, y: 100}


def test_an_empty_series_sets_nothing():
    nothing = pd.Series(dtype=float)
    assert model(x0=nothing, params=nothing) == model(x0=None, params=None)


def test_a_frame_is_read_for_its_values_and_not_its_header():
    assert SDE(x, -x, pd.DataFrame([[0.3]])).diffusion[0, 0] == sp.Rational(3, 10)


def test_a_correlation_of_variables_goes_to_the_drivers_that_move_them():
    noise = [[0, 1, 0], [0, 0, 1], [1, 0, 0]]  # dW1 moves z
    found = model(diffusion=noise, correlation=pd.DataFrame(RHO, NAMES, NAMES))
    covariance = found.diffusion * found.correlation * found.diffusion.T
    np.testing.assert_allclose(np.array(covariance, float), RHO)


def test_named_drivers_label_a_diffusion_and_a_correlation():
    dU, dV, dW = wiener("dU dV dW")
    rho = pd.DataFrame(RHO, *[["dU", "dV", "dW"]] * 2).iloc[::-1, ::-1]
    equations = {x: dW + 0 * dt, y: 2 * dU, z: dV + dU}
    noise = pd.DataFrame({dW: [1, 0, 0], dU: [0, 2, 1], dV: [0, 0, 1]}, NAMES)
    expected = SDE.from_equations(equations, correlation=RHO)
    assert SDE.from_equations(equations, correlation=rho) == expected
    assert SDE(STATE, [0, 0, 0], noise, correlation=rho) == expected


@pytest.mark.parametrize(
    "argument, given, message",
    [
        ("x0", START.rename({"x": "w"}), "names w, which is not a state variable"),
        ("x0", START.rename({"x": "y"}), "gives y twice"),
        ("x0", pd.Series(PLAIN["x0"])[::-1], "names 2, which is not a state variable"),
        ("params", pd.Series({"a": 1, "c": 2}), "names c, which is not a parameter"),
        ("params", pd.Series([1, 2]), "without such keys"),
        ("drift", START[:2], "no entry labelled 'x'"),
        ("diffusion", pd.DataFrame(NOISE, ["x", "y", "w"]), "label 'w'"),
        ("diffusion", pd.DataFrame(NOISE, NAMES, list("uvw")), "label 'u'"),
        ("diffusion", pd.DataFrame(NOISE, DRIVERS, NAMES), "label 'dW1'"),
        ("diffusion", pd.DataFrame(NOISE, columns=NAMES), "label 'x'"),
        ("correlation", pd.DataFrame(RHO, NAMES, NAMES), "label 'x'"),  # the drivers are shared
    ],
)
def test_labels_that_do_not_fit_are_refused(argument, given, message):
    with pytest.raises(ModelError, match=message):
        model(**{argument: given})


def test_analyze_takes_a_series_of_parameters():
    sde = SDE([x, y], [0, b], [[a * y, 0], [0, 1]])
    assert nvsde.analyze(sde, pd.Series({"b": 1.0, "a": 0.0})).commutativity.holds
    assert not nvsde.analyze(sde, pd.Series({"b": 0.0, "a": 1.0})).commutativity.holds


def test_a_masked_entry_is_not_read_as_zero():
    state, masked = sp.symbols("p q"), np.ma.masked_equal([1.0, 2.0], 2)
    with pytest.raises(ModelError, match="drift for q is masked"):
        SDE(state, masked, [])
    with pytest.raises(ModelError, match="is masked"):
        SDE(state, [0, 0], [], x0=masked)
