"""Tables, against SciPy's interpolators and closed forms."""

import math
import pickle
from functools import partial

import numpy as np
import nvsde
import pandas as pd
import pytest
import sympy as sp
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from nvsde import SDE
from nvsde.runtime.data.interpolation import TableForm, cell_polynomials
from scipy.interpolate import CubicSpline, PchipInterpolator

t, x, y, z = sp.symbols("t x y z", real=True)
SLOW = pytest.mark.slow
PILLARS, VARIANCES = np.array([1, 7, 30, 365]) / 365, np.array([0.09, 0.02, 0.04, 0.05])
REFERENCES = {
    "monotone": lambda knots, values, at: PchipInterpolator(knots, values)(at),
    "linear": lambda knots, values, at: np.interp(at, knots, values),
    "previous": lambda knots, values, at: values[np.searchsorted(knots, at, "right") - 1],
}


@pytest.mark.parametrize("kind", REFERENCES)
def test_a_table_of_the_state_is_scipys_and_flat_outside(kind):
    curve, knots = nvsde.table("curve", kind), np.array([0, 0.1, 0.15, 1, 3, 3.5])
    values, at = np.array([1, 3, 3, -2, 0.5, 4]), np.append(np.linspace(-1, 4, 101), knots)
    module = nvsde.compile(SDE([x, y], [0, curve(x)], [], params={curve: (knots, values)}))
    found = module.simulate(1, 1, len(at), x0={x: at, y: 0})[:, 1]
    assert found == pytest.approx(REFERENCES[kind](knots, values, at.clip(0, 3.5)), abs=1e-13)


def test_each_axis_has_its_own_interpolation():
    surface, (a, b) = nvsde.table("surface", ("previous", "monotone")), np.ogrid[:3, :5]
    values, at = np.sin(a + b**2.0), np.random.default_rng(1).uniform(0, [3, 4], (50, 2))
    module = nvsde.compile(SDE([x, y, z], [0, 0, surface(x, y)], []))
    data = {surface: (a.ravel(), b.ravel(), values)}
    found = module.simulate(1, 1, 50, x0=np.column_stack([at, np.zeros(50)]), params=data)[:, 2]
    assert found == pytest.approx(
        [float(PchipInterpolator(range(5), values[int(u)])(v)) for u, v in at]
    )


@given(st.integers(0, 2**32))
def test_a_monotone_surface_keeps_to_the_corners_of_each_cell(seed):
    rng = np.random.default_rng(seed)
    grids, values = [rng.lognormal(0, 2, n).cumsum() for n in (4, 5)], rng.lognormal(0, 2, (4, 5))
    cells = cell_polynomials(["monotone"] * 2, grids, values)
    u, v = ((np.diff(g)[:, None] * np.linspace(0, 1, 7))[..., None] ** np.arange(4) for g in grids)
    seen = np.einsum("ijab,iua,jvb->ijuv", cells, u, v)
    corners = np.lib.stride_tricks.sliding_window_view(values, (2, 2))
    assert seen[:, :, ::6, ::6] == pytest.approx(corners, abs=1e-9)
    assert (seen.min((2, 3)) > corners.min((2, 3)) - 1e-9).all()
    assert (seen.max((2, 3)) < corners.max((2, 3)) + 1e-9).all()


GRIDS = [np.array(knots) for knots in ([0, 0.4, 1], [-1, 0, 0.5, 2], [0, 1, 1.5, 3, 4])]
CUBE = np.random.default_rng(3).normal(size=(3, 4, 5))
LABELLED = xr.DataArray(CUBE, coords=dict(zip("txy", GRIDS, strict=True)))


def axis_by_axis(kinds, values, point):
    """SciPy's curves along the last axis, then along the one before it, and so on."""
    curves = REFERENCES | {"cubic": lambda k, v, at: CubicSpline(k, v, bc_type="natural")(at)}
    for kind, knots, at in reversed(list(zip(kinds, GRIDS, point, strict=True))):
        inside = np.clip(at, knots[0], knots[-1])
        values = np.apply_along_axis(partial(curves[kind], knots, at=inside), -1, values)
    return values


@pytest.mark.filterwarnings("ignore:The cubic spline")
@pytest.mark.parametrize(
    "kinds",
    [("linear",) * 3, ("previous", "cubic", "monotone"), pytest.param(("cubic",) * 3, marks=SLOW)],
)
def test_a_table_of_three_arguments_and_its_derivative_are_scipys(kinds):
    cube, (u, v) = nvsde.table("cube", kinds), sp.symbols("u v", real=True)
    at = np.random.default_rng(1).uniform([0, -1.2, -0.2], [1.1, 2.2, 4.2], (40, 3))
    drift = [0, 0, 0, cube(x, y, z), cube(x, y, z).diff(y)]
    module = nvsde.compile(SDE([x, y, z, u, v], drift, [], params={cube: (*GRIDS, CUBE)}))
    value, slope = module.simulate(1, 1, 40, x0=np.pad(at, [(0, 0), (0, 2)]))[:, 3:].T
    below, here, above = (
        np.array([axis_by_axis(kinds, CUBE, point) for point in at + np.array([0, shift, 0])])
        for shift in (-1e-6, 0, 1e-6)
    )
    assert value == pytest.approx(here, abs=1e-12)
    assert slope == pytest.approx((above - below) / 2e-6, abs=1e-7)


@given(st.integers(0, 2**32))
def test_a_monotone_cube_keeps_to_the_corners_of_each_cell(seed):
    values = np.random.default_rng(seed).lognormal(0, 2, CUBE.shape)
    cells = cell_polynomials(["monotone"] * 3, GRIDS, values)
    powers = (
        (np.diff(g)[:, None] * np.linspace(0, 1, 5))[..., None] ** np.arange(4) for g in GRIDS
    )
    seen = np.einsum("ijkabc,iua,jvb,kwc->ijkuvw", cells, *powers, optimize=True)
    corners, within = np.lib.stride_tricks.sliding_window_view(values, (2, 2, 2)), (3, 4, 5)
    assert seen[..., ::4, ::4, ::4] == pytest.approx(corners, abs=1e-8)
    assert (seen.min(within) > corners.min(within) - 1e-8).all()
    assert (seen.max(within) < corners.max(within) + 1e-8).all()


@SLOW
@pytest.mark.filterwarnings("ignore:The cubic spline")
@pytest.mark.parametrize(
    "kinds", [("linear",) * 3, ("cubic",) * 3, ("linear", "cubic", "monotone")]
)
def test_each_value_of_a_cube_has_its_derivative(kinds):
    cube, point = nvsde.table("cube", kinds), [0.7, 0.2, 2.0]
    still = SDE([x, y, z], [0, 0, 0], [], x0=point)
    asked = {"params": {cube: LABELLED.rename(t="x", x="y", y="z").T}, "wrt": [cube]}
    found = nvsde.expectation(still, cube(x, y, z), 1, tol=1e-6, **asked).gradient[cube]
    bumps = 1e-6 * np.eye(CUBE.size).reshape(-1, *CUBE.shape)
    changes = [
        np.subtract(*(axis_by_axis(kinds, CUBE + s * b, point) for s in (1, -1))) for b in bumps
    ]
    assert found.method == "pathwise"
    assert found.value.ravel() == pytest.approx(np.array(changes) / 2e-6, abs=1e-6)


@SLOW
def test_a_volatility_cube_gets_its_stratonovich_correction():
    def smile(time, level, factor, f):
        return 0.3 + 0.1 * f.tanh(level) * (1 + time) * f.cos(factor)

    def model(vol):
        return SDE([x, y], [0, -y], [[vol, 0], [0.3, 0.4]], time=t, x0=[0, 0])

    grids = np.linspace(0, 1, 3), np.linspace(-4, 4, 161), np.linspace(-4, 4, 81)
    data = {"vol": (*grids, smile(*np.ix_(*grids), np))}
    tabled = nvsde.compile(model(nvsde.table("vol")(t, x, y)), flows="rk4")
    written = nvsde.compile(model(smile(t, x, y, sp)), flows="rk4")
    got = tabled.simulate(1, 16, 100, params=data, seed=1)
    assert_allclose(got, written.simulate(1, 16, 100, seed=1), atol=1e-5)


@pytest.mark.parametrize(
    "given",
    [
        LABELLED.transpose("y", "t", "x").sortby("x", ascending=False),
        LABELLED.rename(t="time").transpose("x", "y", "time").to_series().sample(frac=1),
        LABELLED.to_dataframe("value"),
        (*GRIDS, LABELLED.T.drop_vars("x")),
        (*GRIDS, [LABELLED[k].to_pandas().T[::-1] for k in range(3)]),
        (*GRIDS, CUBE.tolist()),
    ],
)
def test_a_labelled_cube_is_read_by_its_labels(given):
    found = TableForm("txy", ["linear"] * 3).arrays("cube", given)
    assert all(map(np.array_equal, found, [*GRIDS, CUBE]))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ((*GRIDS[:2], CUBE), "third knots"),
        ((*GRIDS, CUBE.T), "shape"),
        (LABELLED.to_series()[1:], "each combination"),
        (LABELLED.drop_vars("x"), "no coordinate"),
        (LABELLED.expand_dims(more=[0, 1]), "4 axes"),
        ((GRIDS[0] + 1, *GRIDS[1:], LABELLED), "not its knots"),
        (pd.DataFrame(CUBE[0], GRIDS[1], GRIDS[2]), "three levels"),
    ],
)
def test_a_bad_cube_is_refused(given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        TableForm("txy", ["linear"] * 3).arrays("cube", given)


def test_a_fourth_argument_and_gigabytes_of_derivatives_are_refused():
    cube, knots = nvsde.table("cube"), np.arange(40.0)
    with pytest.raises(nvsde.ModelError, match="one to three"):
        cube(t, x, y, z)
    asked = {"params": {cube: (knots, knots, knots, np.ones((40, 40, 40)))}, "wrt": [cube]}
    with pytest.raises(ValueError, match="fewer knots"):
        nvsde.expectation(SDE(x, 0, [], x0=0), cube(x, x, x), 1, tol=1, **asked)


@pytest.mark.parametrize("clock", [t, t**2])
def test_the_knots_of_a_step_function_are_breakpoints(clock):
    rate = nvsde.table("rate", "previous")
    model = SDE(x, rate(clock), [], x0=0, time=t, params={rate: (PILLARS, VARIANCES)})
    edges = np.append(0, PILLARS[1:] ** (1 if clock == t else 0.5))
    expected = np.diff(np.append(edges, 2)) @ VARIANCES
    assert nvsde.compile(model).simulate(2, 1, 1)[0, 0] == pytest.approx(expected, rel=1e-12)


def test_a_spline_that_overshoots_is_named_before_the_run_fails():
    variance = nvsde.table("variance")
    model = SDE(x, 0, sp.sqrt(variance(t)), x0=0, time=t, params={variance: (PILLARS, VARIANCES)})
    data = {variance: (PILLARS, [0.04, 0.09, 0.01, 0.05])}
    with pytest.warns(UserWarning, match="'variance'.*monotone"), pytest.raises(ArithmeticError):
        nvsde.compile(model).simulate(1, 50, 10, params=data)
    with pytest.warns(UserWarning, match="'variance'.*monotone"), pytest.raises(ArithmeticError):
        nvsde.expectation(model, nvsde.maximum(x), 1, tol=0.1, params=data)


def test_default_data_are_checked_and_kept():
    rate = nvsde.table("rate", "linear")
    model = SDE(x, rate(t), [], x0=0, time=t, params={"rate": ([0, 1], [1, 3])})
    assert model.params[rate] == ((0, 1), (1, 3))
    assert pickle.loads(pickle.dumps(model)) == model
    assert SDE(x, rate(t), [], x0=0, time=t, params=model.params) == model
    assert nvsde.expectation(model, x, 1, tol=1e-6).value == pytest.approx(2)
    with pytest.raises(nvsde.ModelError, match="increasing"):
        SDE(x, rate(t), [], time=t, params={rate: ([1, 0], [1, 3])})
    with pytest.raises(nvsde.ModelError, match="'monotone'"):
        nvsde.table("rate", "pchip")


def test_a_yield_curve_is_a_natural_spline_that_is_flat_outside():
    curve = nvsde.table("curve")
    module = nvsde.compile(SDE(x, curve(t), [], time=t, x0=0))
    knots, rates = [0, 0.5, 1, 2, 5], [0.01, 0.03, 0.02, 0.04, 0.035]
    with pytest.warns(UserWarning, match="spline through table 'curve'.*between 0.01 and 0.04"):
        end = module.simulate(6, 6000, 1, params={curve: (knots, rates)})
    area = CubicSpline(knots, rates, bc_type="natural").integrate(0, 5)
    assert_allclose(end, [[area + 0.035]], rtol=1e-7)
    assert_allclose(module.simulate(1, 4, 1, params={"curve": ([0, 2], [0, 2])}), [[0.5]])


def test_a_volatility_surface_gets_its_stratonovich_correction():
    def smile(time, level, f):
        return 0.3 + 0.1 * f.tanh(level) * (1 + time)

    times, levels = np.linspace(0, 1, 5), np.linspace(-4, 4, 401)
    surface = (times, levels, smile(times[:, None], levels, np))
    tabled = nvsde.compile(SDE(x, 0, nvsde.table("vol")(t, x), time=t, x0=0))
    written = nvsde.compile(SDE(x, 0, smile(t, x, sp), time=t, x0=0), flows="rk4")
    got = tabled.simulate(1, 16, 100, params={"vol": surface}, seed=1)
    assert_allclose(got, written.simulate(1, 16, 100, seed=1), atol=1e-6)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (None, "no value"),
        (3.0, "knots, values"),
        (([0, 0], [1, 2]), "increasing"),
        (([0, 1], [1, 2, 3]), "shape"),
        (([0, 1], [1, math.nan]), "finite"),
    ],
)
def test_a_bad_table_is_refused(given, message):
    module = nvsde.compile(SDE(x, nvsde.table("curve")(t), [], time=t, x0=0))
    with pytest.raises((ValueError, TypeError), match=message):
        module.simulate(1, 1, 1, params={"curve": given})
