"""The Dataset of a model with arrays, and the check of its steps."""

import numpy as np
import nvsde
import pytest
import scipy.sparse
import sympy as sp
import xarray as xr
from numpy.testing import assert_array_equal
from nvsde import SDE, dt

from tests.assertions import assert_mean
from tests.loops.forms import c, dW, i, j, k, m, n, numbers, u, v, y
from tests.runtime.arrays.linear import NETWORK, given


def assert_survives_a_file(data, path):
    data.to_netcdf(path)
    xr.testing.assert_identical(xr.load_dataset(path), data)


@pytest.mark.filterwarnings("error::UserWarning")
def test_it_labels_the_modules_paths_and_a_file_keeps_them(tmp_path):
    data = nvsde.simulate(NETWORK, 1, 40, 3, seed=1, **(call := given(5)))
    assert data.u.dims == ("path", "time", "i") and list(data.i) == [0, 1, 2, 3, 4]
    bare = nvsde.compile(NETWORK).simulate(1, 40, 3, seed=1, save_at=data.time.values, **call)
    assert_array_equal(data.u, bare)
    settings = {"model": "network", "seed": 1, "n": 5, "s": 0.3, "steps": 40, "next_step": 40}
    assert {name: data.attrs[name] for name in settings} == settings
    assert_array_equal(data.attrs["A"], call["params"]["A"].ravel())
    assert_survives_a_file(data, tmp_path / "paths.nc")


def test_a_swept_number_is_a_coordinate_and_large_data_are_left_out(tmp_path):
    call = given(65, s=[0.1, 0.2], omega=numbers(2, 65))
    data = nvsde.simulate(NETWORK, 1, 4, 2, check=False, **call)
    assert data.s.dims == ("path",) and list(data.s) == [0.1, 0.2]
    assert not {"A", "omega", "s"} & data.attrs.keys()
    assert_survives_a_file(data, tmp_path / "paths.nc")


def test_each_family_has_its_own_axes(tmp_path):
    f, z = sp.IndexedBase("f", shape=(n, m)), sp.IndexedBase("z", shape=(m,))
    time = sp.Symbol("time", integer=True)
    equations = {f[i, k]: (i + 10 * k) * dt, y: dt, z[i]: sp.I * c * dt, u[j]: 0, v[time]: 0}
    x0 = {f: np.zeros((2, 3)), y: 0, z: [1, 2, 3], u: 0, v: 0}
    data = nvsde.simulate(SDE.from_equations(equations), 1, 1, 1, x0=x0, params={c: 2})
    axes = {name: x.dims[2:] for name, x in data.items()}
    assert axes == {"f": ("i", "k"), "y": (), "z": ("i_z",), "u": ("j",), "v": ("time_v",)}
    end = data.sel(path=0, time=1)
    assert end.f.sel(i=1, k=2) == 21 and list(end.z) == [1 + 2j, 2 + 2j, 3 + 2j]
    assert end.y.dtype == float
    assert_survives_a_file(data, tmp_path / "paths.nc")


def relaxing(rates):
    params = {"A": -scipy.sparse.diags_array(rates, dtype=float), "omega": 0, "s": 1}
    return {"x0": 0, "params": params, "save_at": [4], "seed": 1}


def test_steps_that_bias_a_familys_variance_are_warned_of():
    """Heun's half step halves u, so the variance settles at (h/4) / (1 − 1/16) = 2/15, not 1/8."""
    with pytest.warns(UserWarning, match="variance of the entries of u at t = 4 is too high"):
        nvsde.simulate(NETWORK, 4, 8, 4, **relaxing(np.full(500, 4)))


@pytest.mark.slow
def test_so_are_those_that_bias_one_entry_of_many():
    call = relaxing(np.where(np.arange(50) == 7, 3.5, 0.1))
    call["params"] |= {"s": 0, "omega": np.where(np.arange(50) == 7, 100, 1)}
    with pytest.warns(UserWarning, match=r"mean of u\[7\]"):
        nvsde.simulate(NETWORK, 4, 4, 1, **call)


@pytest.mark.filterwarnings("error::UserWarning")
def test_automatic_steps_leave_no_visible_bias():
    data = nvsde.simulate(NETWORK, 4, "auto", 4, **relaxing(np.full(500, 4)))
    assert_mean(data.u.values**2, 1 / 8)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_count_that_differs_by_one_in_each_of_a_few_pairs_fails_no_steps():
    """The count is a coin that u's digits toss, so grids differ in it and not in its law."""
    model = SDE.from_equations(
        {u[i]: -sp.tanh(u[i]) * dt + dW[i], v[i]: 0},
        events=[nvsde.event({v[i]: sp.Heaviside(sp.sin(1e9 * u[i]))}, at=[1])],
        x0={u: 0, v: 0},
    )
    nvsde.simulate(model, 1, 16, 100, params={n: 20_000}, save_at=[1], seed=1)


@pytest.mark.slow
def test_an_entry_is_judged_on_its_own_variance_and_not_its_familys():
    """Its variance is 7% too high, as above, and a twenty-fifth of the others'."""
    call = relaxing(np.where(np.arange(10) == 7, 4, 0.1))
    with pytest.warns(UserWarning, match=r"variance of u\[7\]"):
        nvsde.simulate(NETWORK, 4, 8, 4000, **call)


@pytest.mark.slow
def test_waves_that_drift_out_of_phase_are_warned_of_though_their_law_is_right():
    """Heun's half step turns a wave too far by (ωh/2)³/6: in all, by 0.07 at ω = 2."""
    bend = u[(i + 1) % n] + u[(i - 1) % n] - 2 * u[i]
    model = SDE.from_equations({u[i]: v[i] * dt, v[i]: bend * dt + dW[i] / 1000})
    start = np.random.default_rng(1).normal(size=(2, 30_000))
    start = {u: start[0], v: np.diff(start[1], append=start[1, 0])}
    with pytest.warns(UserWarning, match=r"the mean of [uv]\[\d+\]"):
        nvsde.simulate(model, 30, 360, 1, x0=start, save_at=[30], seed=1)


@pytest.mark.slow
def test_automatic_steps_see_a_period_that_fits_their_first_grids():
    t = sp.Symbol("t", real=True)
    clock = nvsde.event({u[i]: u[i] + 1}, rate=v[i] * (1 + sp.cos(128 * sp.pi * t)))
    model = SDE.from_equations({u[i]: 0}, events=[clock], time=t)
    data = nvsde.simulate(model, 1, "auto", 2000, x0=0, params={v: [1, 1]}, save_at=[1], seed=1)
    assert_mean(data.u.values.ravel(), 1)
