"""Labelled starting values, parameters and tables, at each function that takes them."""

import numpy as np
import nvsde
import pandas as pd
import pytest
import sympy as sp
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from nvsde import SDE
from scipy import sparse

x, y, a, b, t = sp.symbols("x y a b t", real=True)
DRIFTING = SDE([x, y], [a, b], [[0.01], [0.01]])
START, RATES = pd.Series({"y": 100.0, "x": 1.0}), pd.Series({"b": 20.0, "a": 3.0})
STILL = np.zeros((3, 1, 1))  # no noise for three paths, so each ends at x0 + (a, b)


@pytest.fixture(scope="module")
def module():
    return nvsde.compile(DRIFTING)


@pytest.mark.parametrize(
    "x0",
    [
        START,
        START.to_frame(),
        START.to_frame("today").T,
        pd.Series([1.0, 100.0]),
        pd.DataFrame([START] * 3, index=list("pqr")),
        pd.DataFrame([[1.0, 100.0]] * 3),
        [START] * 3,
        sparse.csr_array([[1.0, 100.0]] * 3),
    ],
)
def test_a_start_is_matched_by_label(module, x0):
    assert_allclose(module.integrate(1, STILL, x0=x0, params=RATES), [[4, 120]] * 3)


def test_frames_give_a_value_for_each_path(module):
    cases = pd.DataFrame(np.arange(12.0).reshape(3, 4) ** 2, list("rpq"), list("ybxa"))
    end = module.simulate(1, 1, 3, x0=cases[["y", "x"]], params=cases[["b", "a"]], seed=1)
    assert_allclose(end, np.column_stack([cases.x + cases.a, cases.y + cases.b]), atol=0.05)
    with pytest.raises(ValueError, match="different orders"):
        module.simulate(1, 1, 3, x0=cases[["y", "x"]], params=cases[["b", "a"]].sort_index())


def test_a_sorted_column_is_not_paired_with_an_unsorted_one(module):
    book = pd.DataFrame({"a": [3.0, 1, 2], "b": [4.0, 5, 6]})
    with pytest.raises(ValueError, match="different orders"):
        module.simulate(1, 1, 3, x0=START, params={a: book.a.sort_values(), b: book.b})


A, z = sp.MatrixSymbol("A", 2, 2), sp.Symbol("z", complex=True)
MATRICES = np.arange(8.0).reshape(2, 2, 2)  # a matrix for each of two paths
SWEPT = xr.DataArray(MATRICES, coords={"path": ["p", "q"], "i": [0, 1], "j": [0, 1]})


@pytest.fixture(scope="module")
def entries():
    """The changes of x and y: A[0, 1] and A[1, 0]. The complex z stays where it starts."""
    module = nvsde.compile(SDE([x, y, z], [A[0, 1], A[1, 0], 0], [], x0=[0, 0, 0]))
    return lambda matrix, x0=None: module.simulate(1, 1, 2, x0=x0, params={A: matrix})


def test_an_array_is_matched_by_the_numbers_of_its_entries(entries):
    frame = pd.DataFrame([[1.0, 2], [3, 4]])
    rows = [row[::-1] for _, row in frame.iterrows()]
    for given in frame, frame[::-1], frame.iloc[::-1, ::-1], rows:
        assert_allclose(entries(given), [[2, 3, 0]] * 2)
    with pytest.raises(ValueError, match="has the label 'y'.*to_numpy"):
        entries(frame.set_axis(["y", "x"]))


@pytest.mark.parametrize(
    "given",
    [
        SWEPT[:, ::-1],
        SWEPT[:, ::-1, ::-1].drop_vars("path"),
        SWEPT[:, :, ::-1].transpose("i", "j", "path"),
        SWEPT.drop_vars(["i", "j"]),
        [pd.DataFrame(matrix)[::-1] for matrix in MATRICES],
        [[pd.Series(row)[::-1] for row in matrix] for matrix in MATRICES],
        np.ma.masked_equal(MATRICES, 0),  # an entry that the model does not read
    ],
)
def test_a_swept_array_is_matched_by_them_too(entries, given):
    assert_allclose(entries(given), [[1, 2, 0], [5, 6, 0]])


def test_only_a_swept_array_must_label_its_paths_as_the_start_does(entries):
    start = {x: pd.Series({"q": 10.0, "p": 20.0})}
    assert_allclose(entries(SWEPT[::-1], start)[:, 0], [15, 21])
    assert_allclose(entries(pd.DataFrame(MATRICES[0])[::-1], start)[:, 0], [11, 21])
    for given in SWEPT, SWEPT.transpose("i", "j", "path"):
        with pytest.raises(ValueError, match="different orders"):
            entries(given, start)
    with pytest.raises(ValueError, match="has the label 2"):
        entries(SWEPT.assign_coords(i=[1, 2]))


def test_the_rows_of_a_complex_start_are_matched_by_label(entries):
    row = pd.Series({"z": 3j, "y": 2, "x": 1})
    assert_allclose(entries(np.zeros((2, 2)), [row, row]), [[1, 2, 3j]] * 2)


@pytest.mark.parametrize(
    "matrix, x0",
    [
        (np.ma.masked_equal(MATRICES, 5), None),
        (np.ma.masked_equal(MATRICES[0], 1), None),
        (list(np.ma.masked_equal(MATRICES, 5)), None),
        (MATRICES, {z: np.ma.masked_equal([1j, 2], 2)}),
        (MATRICES, np.ma.masked_equal([1, 2, 3j], 2)),
        (MATRICES, [np.ma.masked_equal([1.0, 2, 3], 2)] * 2),
        (MATRICES, {x: np.ma.masked_equal([1, 2], 2)}),
    ],
)
def test_what_lies_under_a_mask_is_never_read(entries, matrix, x0):
    with pytest.raises(ValueError, match="must be finite"):
        entries(matrix, x0)


def test_strikes_of_three_axes_must_have_the_same_labels():
    strikes = {a: SWEPT, b: SWEPT[::-1]}
    with pytest.raises(ValueError, match="different orders"):
        nvsde.expectation(SDE(x, 0, 1, x0=0), a * x + b, 1, tol=1, params=strikes)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"x0": START.rename({"x": "z"})}, "unknown state variable 'z'"),
        ({"x0": pd.DataFrame([[1, 2]] * 3, columns=["u", "v"])}, "unknown state variable 'u'"),
        ({"x0": START.rename({"x": "y"})}, "twice"),
        ({"x0": [START[:1]] * 3}, "no entry labelled 'x'"),
        ({"params": RATES.rename({"a": "c"})}, "unknown parameter 'c'"),
        ({"params": pd.Series([3.0, 20.0])}, "without names"),
    ],
)
def test_labels_that_fit_no_name_are_refused(module, changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        module.simulate(1, 1, 3, **{"x0": START, "params": RATES} | changes)


def test_estimates_and_studies_match_by_label():
    labelled = {"x0": START, "params": RATES, "seed": 1}
    found = nvsde.expectation(DRIFTING, y - a * x, 1, tol=1e-3, **labelled)
    assert found.value == pytest.approx(120 - 3 * 4, abs=4e-3)
    options = {"steps": [1, 2, 4], "paths": 1000, "exact": 108}
    study = nvsde.weak_convergence(DRIFTING, y - a * x, 1, **options, **labelled)
    assert np.abs(study.errors).max() < 4 * 0.02 / 1000**0.5


TIMES, LEVELS = [0.0, 0.5, 1.0], [-1.0, 2.0, 4.0]
CURVE = pd.Series([1.0, 2.0, 7.0], TIMES)
SURFACE = pd.DataFrame(np.arange(9.0).reshape(3, 3) ** 2, TIMES, LEVELS)
QUOTES = pd.DataFrame({"time": TIMES, "rate": CURVE.to_numpy()}, ["spot", "6M", "1Y"])
GAPPY = pd.DataFrame({"time": [0, 1, 2, 3], "rate": [1.0, np.nan, 2.0, 7.0]})
TABLES = {"curve": (TIMES, CURVE.tolist()), "surface": (TIMES, LEVELS, SURFACE.to_numpy())}
curve, surface = nvsde.table("curve"), nvsde.table("surface")


@pytest.fixture(scope="module")
def pack():
    module = nvsde.compile(SDE(x, curve(t) + surface(t, x), 1, time=t), scheme="euler")
    return lambda **changes: module.pack(TABLES | changes)


@pytest.mark.parametrize(
    "name, given",
    [
        ("curve", CURVE[::-1]),
        ("curve", CURVE.to_frame("rate")),
        ("curve", (TIMES, CURVE.iloc[[1, 2, 0]])),
        ("curve", (TIMES, CURVE.reset_index(drop=True))),
        ("curve", (TIMES, CURVE.set_axis(pd.date_range("2020-01-01", periods=3)))),
        ("curve", (QUOTES.time, QUOTES.rate)),
        ("curve", (QUOTES.time, QUOTES.rate.sort_index())),
        ("surface", SURFACE.iloc[::-1, [1, 2, 0]]),
        ("surface", SURFACE.rename(columns=str)),
        ("surface", SURFACE.rename_axis(index="t").T),
        ("surface", SURFACE.rename_axis(columns="x").unstack()),
        ("surface", (TIMES, LEVELS, SURFACE.T)),
        ("surface", (TIMES, LEVELS, pd.DataFrame(SURFACE.to_numpy()))),
        ("surface", (TIMES, LEVELS, [row[::-1] for _, row in SURFACE.iterrows()])),
        ("surface", (TIMES, LEVELS, sparse.csr_array(SURFACE.to_numpy()))),
    ],
)
def test_a_table_is_matched_to_its_knots(pack, name, given):
    assert_array_equal(pack(**{name: given}), pack())


@pytest.mark.parametrize(
    "name, given, message",
    [
        ("curve", GAPPY.time, "as pandas does by default"),
        ("curve", GAPPY.dropna().rate, "as pandas does by default"),
        ("curve", GAPPY.rate.dropna()[1:], "as pandas does by default"),
        ("curve", GAPPY[["time"]][::2], "as pandas does by default"),
        ("curve", xr.DataArray([1.0, 2.0], dims="t"), "no coordinate for 't'"),
        ("surface", pd.DataFrame(np.eye(3)), "as pandas does by default"),
        ("curve", QUOTES.rate, "must be numbers"),
        ("curve", CURVE.set_axis(pd.date_range("2020-01-01", periods=3)), "must be numbers"),
        ("curve", CURVE.set_axis([0.0, 1.0, 1.0]), "increasing"),
        ("curve", QUOTES, "needs a Series"),
        ("curve", (LEVELS, CURVE), "not its knots"),
        ("curve", (TIMES, QUOTES.rate), "not its knots"),
        ("surface", CURVE, "needs a frame"),
        ("surface", SURFACE.stack()[1:], "NaN"),
        ("surface", (TIMES, TIMES, SURFACE), "not its knots"),
    ],
)
def test_a_table_whose_labels_are_not_knots_is_refused(pack, name, given, message):
    with pytest.raises(ValueError, match=message):
        pack(**{name: given})


def test_whole_numbers_are_knots_unless_they_number_the_rows_of_a_frame(pack):
    counting = pack(curve=([0, 1, 2], [1, 2, 7]))
    quotes = pd.DataFrame({"time": [0, 1, 2], "rate": [1, 2, 7]})
    for given in (
        pd.Series({0: 1, 1: 2, 2: 7}),
        quotes.set_index("time").rate,
        xr.DataArray([1, 2, 7], {"t": range(3)}, name="rate"),
    ):
        assert_array_equal(pack(curve=given), counting)
    surface = SURFACE.set_axis(range(3)).set_axis([-1, 2, 4], axis=1)
    assert_array_equal(pack(surface=surface), pack(surface=([0, 1, 2], LEVELS, surface.values)))
    with pytest.warns(UserWarning, match="may be row numbers"):
        tenors = pack(curve=pd.Series({1: 1, 5: 2, 10: 7}, name="rate"))
    assert_array_equal(tenors, pack(curve=([1, 5, 10], [1, 2, 7])))


def test_sorted_knots_take_the_values_of_their_own_rows(pack):
    quotes = pd.DataFrame({"time": [2, 0, 1], "rate": [7, 1, 2]})
    given = (quotes.time.sort_values(), quotes.rate)
    assert_array_equal(pack(curve=given), pack(curve=([0, 1, 2], [1, 2, 7])))


def test_an_estimate_reads_a_frame_of_curves():
    curves = pd.DataFrame({"other": 9.0, "curve": [3.0, 2.0, 1.0]}, TIMES[::-1])  # 1 + 2t
    sde = SDE(x, curve(t), 0.01, time=t, x0=0)
    payoff = x + nvsde.table("other")(t)
    found = nvsde.expectation(sde, payoff, 0.5, tol=1e-3, params=curves, seed=1)
    assert found.value == pytest.approx(0.75 + 9, abs=4e-3)
