"""Tables, against SciPy's interpolators and closed forms."""

import math
import pickle

import numpy as np
import nvsde
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from nvsde import SDE
from nvsde.runtime.data.interpolation import cell_polynomials
from scipy.interpolate import CubicSpline, PchipInterpolator

t, x, y, z = sp.symbols("t x y z", real=True)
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
