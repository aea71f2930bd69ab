"""Long tables: what is kept between calls must never stand for other data."""

import numpy as np
import nvsde
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from nvsde.runtime.data import recent
from nvsde.runtime.data.interpolation import spline_cells
from nvsde.runtime.data.recent import remembered
from nvsde.runtime.solver.grid import KnotTimes, switching_times
from scipy.interpolate import CubicSpline

x, y, t, a = sp.symbols("x y t a", real=True)
LINE = nvsde.table("line", "linear")
MODEL = nvsde.SDE([x, y], [0, a * LINE(x)], [], x0=[0.5, 0], params={a: 1})


@pytest.mark.parametrize(
    "reading",
    [
        lambda params: nvsde.compile(MODEL).simulate(1, 1, 1, params=params)[0, 1],
        pytest.param(
            lambda params: nvsde.expectation(MODEL, y, 1, tol=1e-6, params=params).value,
            marks=pytest.mark.slow,
        ),
    ],
    ids=["simulate", "expectation"],
)
def test_a_table_that_is_changed_in_place_is_read_afresh(reading):
    knots, values = np.linspace(0, 1, 5001), np.zeros(5001)
    params = {LINE: (knots, values)}
    assert reading(params) == 0
    values[2500] = 3
    assert reading(params) == pytest.approx(3)
    assert reading(params | {a: 2.0}) == pytest.approx(6)
    knots += 1e-4
    assert reading(params) == pytest.approx(1.5)
    values[7] = np.nan
    with pytest.raises(ValueError, match="must be finite"):
        reading(params)


def test_the_packed_parameters_are_the_callers_own():
    module, params = nvsde.compile(MODEL), {LINE: ([0, 1], [1, 1])}
    module.pack(params)[:] = 0
    assert module.simulate(1, 1, 1, params=params)[0, 1] == 1


def test_results_are_kept_by_contents_within_a_limit(monkeypatch):
    monkeypatch.setattr(recent, "_RECENT", [])
    monkeypatch.setattr(recent, "_MOST_KEPT_BYTES", 2500)

    def kept(given):
        return remembered("copy", [given], given.copy)

    first = kept(np.zeros(50))
    assert kept(np.zeros(50)) is first
    assert kept(np.zeros((5, 10))) is not first and kept(-np.zeros(50)) is not first
    assert kept(np.zeros(1000)) is not kept(np.zeros(1000))
    assert kept(np.zeros(50)) is first
    kept(np.ones(150))
    assert kept(np.zeros(50)) is not first


@pytest.mark.parametrize("count", [2, 3, 4, 5, 6, 17, 64, 1000])
def test_the_spline_through_any_number_of_knots_is_scipys(count):
    rng = np.random.default_rng(count)
    knots, values = rng.lognormal(0, 2, count).cumsum(), rng.normal(size=(count, 2))
    expected = np.moveaxis(CubicSpline(knots, values, bc_type="natural").c[::-1], 0, -1)
    scales = np.diff(knots)[:, None, None] ** np.arange(4)
    found, size = spline_cells(knots, values) * scales, abs(expected * scales).max()
    assert_allclose(found, expected * scales, atol=1e-11 * size)


def test_only_the_knots_near_the_horizon_are_listed_as_breakpoints():
    times = switching_times([7.0, KnotTimes(np.arange(100_000.0), lambda knot: knot / 2)], 10, 12)
    assert times == [7, 10, 10.5, 11, 11.5, 12]
