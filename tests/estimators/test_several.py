"""Relative tolerances, named payoffs and arrays of strikes, against the normal law."""

import json
import pickle

import numpy as np
import nvsde
import pandas as pd
import pytest
import sympy as sp
import xarray as xr
from scipy.stats import norm

x, K, a = sp.symbols("x K a", real=True)
WALK = nvsde.SDE(x, 0, 1, x0=0)
LABELLED = pd.Series({"near": 1, "far": 2})
ROW = LABELLED.to_frame().T
SQUARE = xr.DataArray([[1, 2], [3, 4]], dims=("expiry", "moneyness"))
STRIKES = np.array([-1.0, 0.5, 2.0])


def calls(strikes):
    return norm.pdf(strikes) - strikes * norm.sf(strikes)


@pytest.fixture(scope="module")
def found():
    payoffs = {"call": sp.Max(x - K, 0), "P&L <$>": 1e-6 * K * x**2}
    asked = {"params": {K: STRIKES}, "wrt": [K], "method": "mc", "seed": 1}
    return nvsde.expectation(WALK, payoffs, 1, rtol=0.01, **asked)


def test_each_value_meets_its_own_relative_tolerance(found):
    truth = np.array([calls(STRIKES), 1e-6 * STRIKES])
    assert found.converged and found.value == pytest.approx(truth, rel=0.04)
    assert (found.stderr <= 0.01 * abs(found.value)).all()
    assert found.tol == pytest.approx(0.01 * abs(found.value))


def test_a_named_payoff_is_an_estimate_with_its_derivatives(found):
    slope = found["call"].gradient[K]
    assert (abs(slope.value + norm.sf(STRIKES)) < 4 * slope.stderr).all()
    assert found["call"].levels[0].mean == pytest.approx(found.value[0])
    assert "call" in found and "put" not in found
    with pytest.raises(KeyError, match="The names are"):
        found["put"]


def test_a_named_payoff_has_arrays_of_its_own(found):
    call = found["call"]
    call.value[:] = call.arrays["K"][:] = 0
    assert found.value[0].all() and (found.arrays["K"] == STRIKES).all()


def test_it_is_a_frame_text_html_json_and_a_pickle(found):
    row = found.to_frame().loc["call", 0.5]
    assert (row["value"], row["d/d K"]) == (found.value[0, 1], found.gradient[K].value[0, 1])
    assert row["d/d K bias"] == found.gradient[K].bias[0, 1]
    assert list(found["call"].to_frame().index) == list(STRIKES)
    assert f"{found['call']:.1f}" == "[1.1, 0.2, 0.0]" and f"{found}" == str(found)
    assert "call, K = 0.5" in str(found) and "P&amp;L &lt;$&gt;" in found._repr_html_()
    assert json.loads(found.to_json())["arrays"] == {"K": list(STRIKES)}
    assert pickle.loads(pickle.dumps(found)) == found


def test_arrays_broadcast_and_may_be_in_a_complex_payoff():
    params = {K: STRIKES, a: [[1], [2]]}
    grid = nvsde.expectation(WALK, a * sp.exp(sp.I * (x + K)), 1, rtol=1e-3, params=params, seed=1)
    assert grid.value == pytest.approx(np.outer([1, 2], np.exp(1j * STRIKES - 0.5)), rel=4e-3)
    assert grid.to_frame().loc[0.5, 2]["value"] == grid.value[1, 1]


def test_a_warning_counts_a_complex_value_once():
    asked = {"tol": 0.01, "params": {K: [1, 0], a: 0}, "wrt": [a], "method": "mc", "seed": 1}
    with pytest.warns(UserWarning, match=r"value\.flat at \[1\] in a was exactly 0"):
        nvsde.expectation(WALK, sp.exp(sp.I * K * (x + a)), 1, **asked)


def test_positive_strikes_have_their_own_first_and_second_derivatives():
    strikes = np.array([0.5, 2.0])
    asked = {"params": {K: strikes}, "wrt": [K, (K, K)], "seed": 1}
    slopes = nvsde.expectation(WALK, sp.Max(x - K, 0), 1, tol=1e-4, **asked).gradient
    assert slopes[K].value == pytest.approx(-norm.sf(strikes), rel=1e-3)
    assert slopes[K, K].value == pytest.approx(norm.pdf(strikes), rel=1e-2)


def test_a_value_at_which_the_payoff_is_constant_converges_too():
    payoffs, grid = [sp.cos(K * x), nvsde.at(x**2, K)], np.array([0, 1.0])
    found = nvsde.expectation(WALK, payoffs, 1, tol=0.01, params={K: grid}, method="mc", seed=1)
    assert found.converged and np.allclose(found.value, [np.exp(-grid / 2), grid], atol=0.04)


def test_the_looser_tolerance_decides():
    def ask(**tolerances):
        return nvsde.expectation(
            WALK, lambda s: s[:, 0] + 100, 1, method="mc", seed=1, **tolerances
        )

    assert ask(tol=1e-9, rtol=1e-4).tol == pytest.approx(0.01, rel=1e-3)
    loose = ask(tol=0.01, rtol=1e-12)
    assert loose.tol == 0.01 and loose.converged and f"{loose:.0f}" == "100"


def test_a_numpy_payoff_has_a_tolerance_for_each_column():
    both = nvsde.expectation(WALK, lambda s: s**2 * [1, 1e-9], 1, rtol=0.01, method="mc", seed=1)
    assert both.converged and both.value == pytest.approx([1, 1e-9], rel=0.04, abs=0)


def test_a_value_of_zero_asks_for_an_absolute_tolerance():
    with pytest.warns(UserWarning) as raised:
        zero = nvsde.expectation(
            WALK, lambda s: s[:, 0], 1, rtol=0.1, method="mc", budget=1e6, seed=1
        )
    assert not zero.converged and "Give tol too" in str(raised[-1].message)


@pytest.mark.parametrize(
    ("payoff", "options", "message"),
    [
        (x, {}, "needs tol"),
        (x, {"rtol": 5}, "For 1%"),
        ({1: x}, {"tol": 1}, "must be a string"),
        (x * K, {"tol": 1, "params": {K: []}}, "empty array"),
        (x * K + a, {"tol": 1, "params": {K: [1, 2], a: [1, 2, 3]}}, "one length"),
        (x * K + a, {"tol": 1, "params": {K: LABELLED, a: LABELLED[::-1]}}, "labels differ"),
        (x * K + a, {"tol": 1, "params": {K: ROW, a: ROW.iloc[:, ::-1]}}, "labels differ"),
        (x * K + a, {"tol": 1, "params": {K: ROW, a: LABELLED[::-1].to_xarray()}}, "labels differ"),
        (x * K + a, {"tol": 1, "params": {K: SQUARE, a: SQUARE.T}}, "xarray.broadcast"),
        (x * K + a, {"tol": 1, "params": {K: SQUARE, a: SQUARE[:, 0]}}, "xarray.broadcast"),
    ],
)
def test_bad_input_gets_its_fix(payoff, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        nvsde.expectation(WALK, payoff, 1, **options)


def test_a_parameter_of_the_model_cannot_be_an_array():
    with pytest.raises(ValueError, match="payoff alone"):
        nvsde.expectation(nvsde.SDE(x, a, 1, x0=0), x, 1, tol=1, params={a: [1, 2]})
