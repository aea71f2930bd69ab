"""`nvsde.simulate`: the module's paths, with labels that survive a file."""

import numpy as np
import nvsde
import pytest
import sympy as sp
import xarray as xr
from nvsde import SDE
from nvsde.models import heston

pytestmark = pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")  # as netCDF4 loads

x, t, eta = sp.symbols("x t eta", real=True)


@pytest.fixture(autouse=True)
def netcdf4_first():
    """As in a new process."""
    with xr.set_options(netcdf_engine_order=["netcdf4", "h5netcdf", "scipy"]):
        xr.backends.refresh_engines()
        yield


def stored(data, folder):
    data.to_netcdf(folder / "paths.nc")
    return xr.load_dataset(folder / "paths.nc")


def test_it_labels_the_modules_paths_and_a_file_keeps_them(tmp_path):
    data = nvsde.simulate(heston, 2.0, 8, 40, params={"xi": 0.2}, t0=1)
    ends = nvsde.compile(heston).simulate(2.0, 8, 40, params={"xi": 0.2}, t0=1, seed=data.seed)
    assert data.S.dims == ("path", "time") and list(data.time) == [1 + k / 8 for k in range(9)]
    assert (data.isel(time=-1).to_dataarray().T == ends).all() and (data.S[:, 0] == 100).all()
    assert (data.attrs["scheme"], data.attrs["xi"], data.attrs["kappa"]) == ("nv", 0.2, 2)
    assert (data.attrs["t0"], data.attrs["T"], data.attrs["steps"]) == (1, 2, 8)
    assert stored(data, tmp_path).identical(data)


def test_a_time_is_found_by_its_decimal():
    data = nvsde.simulate(SDE(x, eta, 0, x0=0), 1.1, 10, 1, t0=0.1, params={eta: 1})
    assert data.x.sel(time=[0.3, 0.7, 1.1]).values[0] == pytest.approx([0.2, 0.6, 1])


def test_a_sweep_is_a_coordinate_and_a_taken_name_is_kept_apart():
    model = SDE(x, eta, 0, x0=0)
    swept = nvsde.simulate(model, 1, 2, 3, params={eta: [1, 2, 3]}, save_at=[0.25, 1])
    assert np.allclose(swept.x, swept.eta * swept.time)
    attributes = nvsde.simulate(model, 1, 2, 3, params={eta: 5}).attrs
    assert (attributes["eta"], attributes["parameter eta"]) == ("random", 5)


def test_its_labels_outlast_a_change_to_the_arrays_that_were_given():
    rate, given = nvsde.table("rate"), np.array([[0.5, 1]] * 4)
    params = {eta: given[0], rate: (given[1], given[2])}
    model = SDE(x, eta + rate(t), 0, x0=0, time=t)
    data = nvsde.simulate(model, 1, 2, 2, params=params, save_at=given[3])
    given *= 10
    for kept in data.eta, data.time, data.attrs["rate"], data.attrs["rate knots 0"]:
        assert list(kept) == [0.5, 1]


def test_arrays_tables_complex_numbers_and_the_largest_seed_go_to_a_file(tmp_path):
    z, A, rate = sp.Symbol("z"), sp.IndexedBase("A", shape=(2, 2)), nvsde.table("rate")
    model = SDE([z, x], [sp.I * A[0, 1] * z, rate(t)], [], x0=[1, 0], time=t)
    params = {A: [[1, 2], [3, 4]], rate: ([0, 1], [3, 3])}
    data = stored(nvsde.simulate(model, 1, 1000, 2, params=params, seed=2**64 - 1), tmp_path)
    assert np.allclose(data.z, np.exp(2j * data.time)) and np.allclose(data.x, 3 * data.time)
    assert data.x.dtype == float and data.attrs["seed"] == 2**64 - 1
    np.testing.assert_array_equal(data.attrs["A"], [np.nan, 2, np.nan, np.nan])
    assert list(data.attrs["rate"]) == [3, 3] and list(data.attrs["rate knots 0"]) == [0, 1]


def test_names_in_latex_go_to_a_file_whichever_library_xarray_prefers(tmp_path):
    theta, alpha, omega = sp.symbols(r"\theta \alpha \omega", real=True)
    model = SDE(theta, alpha + omega, 0, x0=0)
    data = nvsde.simulate(model, 1, 2, 2, params={alpha: 1, omega: [2, 3]})
    for part in data, data.isel(time=[-1]):
        xr.testing.assert_identical(stored(part, tmp_path), part)


def test_progress_shows_when_asked_and_changes_no_bit(capsys):
    run = {"T": 1, "steps": 100, "paths": 4096, "save_at": [1], "seed": 1, "threads": 2}
    quiet = nvsde.simulate(heston, **run)
    assert not capsys.readouterr().err
    assert nvsde.simulate(heston, **run, progress=True).identical(quiet)
    assert "sampled 4.1e+05 path-steps" in capsys.readouterr().err


def test_a_variable_named_as_an_axis_is_refused():
    with pytest.raises(nvsde.ModelError, match="Rename it"):
        nvsde.simulate(SDE(sp.Symbol("time"), 1, 0, x0=0), 1, 1, 1)
