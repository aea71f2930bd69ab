"""What each release stored still loads, and agrees with what is computed today."""

import gzip
import importlib.util
import io
import json
import pickle
from pathlib import Path

import numpy as np
import nvsde
import pytest
import sympy as sp
import xarray as xr
from numpy.testing import assert_allclose

from tests.inference.problems import LEVEL, NILE, NILE_BEST
from tests.loops.forms import dW, i, j, n, omega, u
from tests.stored import make

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/paths.npz"))
RELEASES_WITH_EVENTS = [folder for folder in RELEASES if (folder / "events.pickle").exists()]
SEEDED = [(folder, key) for folder in RELEASES for key in np.load(folder / "paths.npz")]

# Pickles name these, so each must stay importable from there.
STABLE_NAMES = {
    "nvsde.model.sde": {"SDE"},
    "nvsde.model.equations": {"Increment", "IncrementColumn"},
    "nvsde.model.events": {"Event", "Clock"},
    "nvsde.model.marks": {"Mark"},
    "nvsde.model.tables": {"TableValue", "Table"},
    "nvsde.model.schedules": {
        *("Dates", "Previous", "SumOverDates", "ProductOverDates", "MaximumOverDates"),
        "AveragedDates",
    },
    "nvsde.model.exercise": {"Exercise"},
    "nvsde.model.functionals": {
        *("TimeIntegral", "Fixing", "Maximum", "Survival", "ExitTime", "Stopped", "_Cases"),
        *("LargestEntry", "Delayed"),
    },
    "nvsde.estimators.result": {"Estimate", "Level", "Gradient", "Sensitivity"},
    "nvsde.inference.results": {"Filtered", "Fitted", "Summary", "SeriesByName"},
    "nvsde.inference.rows": {"DataRows"},
}


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


@pytest.fixture(params=RELEASES_WITH_EVENTS, ids=lambda folder: folder.name)
def later_release(request):
    return request.param


def stored_module(archive, path):
    path.write_bytes(gzip.decompress(archive.read_bytes()))
    spec = importlib.util.spec_from_file_location(path.stem, path)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


def unpickled(release, name):
    return pickle.loads((release / f"{name}.pickle").read_bytes())


def holds_all(now, stored):
    """Whether every stored key is still there, with its value."""
    if isinstance(stored, dict):
        return all(key in now and holds_all(now[key], stored[key]) for key in stored)
    if isinstance(stored, list):
        return len(now) == len(stored) and all(map(holds_all, now, stored))
    return now == stored


def test_every_release_is_kept():
    assert {folder.name for folder in RELEASES} == {"c8bf00e", "aad2613"}


def test_a_stored_module_runs_and_may_be_generated_over(release, tmp_path):
    path = tmp_path / "heston_nv.py"
    module = stored_module(release / "heston_nv.py.gz", path)
    assert_allclose(make.seeded_paths(module), make.catalogue_paths("heston", "nv"), rtol=1e-11)
    assert nvsde.generate(nvsde.models.heston, path) == path


def test_a_stored_module_with_events_has_the_paths_of_the_pickled_model(later_release, tmp_path):
    module = stored_module(later_release / "events_nv.py.gz", tmp_path / "events_nv.py")
    model = unpickled(later_release, "events")
    assert model == make.with_events()
    assert_allclose(make.seeded_paths(module), make.seeded_paths(nvsde.compile(model)), rtol=1e-11)


@pytest.mark.parametrize(("folder", "key"), SEEDED, ids=lambda value: getattr(value, "name", value))
def test_a_seed_keeps_its_paths(folder, key):
    stored = np.load(folder / "paths.npz")[key]
    assert_allclose(make.catalogue_paths(*key.split()), stored, rtol=1e-10, atol=1e-13)


def test_a_stored_dataset_has_todays_paths_and_attributes(later_release):
    stored, fresh = xr.load_dataset(later_release / "paths.nc", engine="h5netcdf"), make.dataset()
    xr.testing.assert_allclose(stored, fresh, rtol=1e-11)
    assert all(np.array_equal(fresh.attrs[name], value) for name, value in stored.attrs.items())


def test_pickled_schedules_and_named_payoffs_are_whole(later_release):
    assert unpickled(later_release, "schedules") == make.scheduled_payoffs()
    stored, fresh = unpickled(later_release, "named"), make.named_estimate()
    assert stored.to_frame().index.equals(fresh.to_frame().index)
    assert_allclose(stored["put"].value, fresh["put"].value, atol=3 * stored.tol)


def test_a_report_keeps_what_it_said(release):
    stored = json.loads((release / "report.json").read_text())
    assert holds_all(nvsde.analyze(nvsde.models.heston).to_dict(), stored)


def test_a_pickled_estimate_is_whole_and_within_its_tolerance(release):
    stored, fresh = unpickled(release, "estimate"), make.estimate()
    written = json.loads((release / "estimate.json").read_text())
    assert holds_all(stored.to_dict(), written) and written.keys() <= fresh.to_dict().keys()
    assert abs(stored.value - fresh.value) < 3 * stored.tol and ", met" in str(stored)
    assert stored.gradient["S"].value == pytest.approx(fresh.gradient["S"].value, abs=0.005)


def test_a_pickled_model_and_payoff_are_those_that_were_written(release):
    model, payoff = unpickled(release, "model"), unpickled(release, "payoff")
    assert (model, payoff) == (make.local_volatility(), make.path_payoff())
    assert nvsde.expectation(model, payoff, 1, tol=0.5, params=make.PARAMS, seed=1).converged


def models_with_arrays():
    x, jumps = sp.MatrixSymbol("x", n, 1), nvsde.poisson("dN", omega[i])
    family = {u[i]: nvsde.largest(u[j], (j, 0, n - 1)) * nvsde.dt + dW[i] + jumps}
    column = {x: nvsde.wiener("dF", shape=(n, 1))}
    return nvsde.SDE.from_equations(family, x0={u: [1, 2]}), nvsde.SDE.from_equations(column)


def test_pickles_use_only_the_stable_names():
    named = {}

    class Listing(pickle.Unpickler):
        def find_class(self, module, name):
            if module.startswith("nvsde"):
                named.setdefault(module, set()).add(name)
            return super().find_class(module, name)

    kept = make.local_volatility(), make.path_payoff(), make.estimate()
    (S,) = nvsde.models.merton.state
    kept += nvsde.models.merton, nvsde.at(S, nvsde.exit_time(S > 1))
    rate, dates = nvsde.table("rate"), nvsde.fixings(S / nvsde.previous(S), [0, 1])
    kept += nvsde.SDE(S, rate(S), 1, params={rate: ([0, 1], [1, 2])}), dates.sum(), dates.max()
    kept += dates.product(), nvsde.exercise(dates.mean()), nvsde.SDE(S, nvsde.delayed(S, 1), 1)
    kept += *models_with_arrays(), nvsde.fit(data=NILE, **LEVEL, free=NILE_BEST)
    Listing(io.BytesIO(pickle.dumps(kept))).load()
    assert named == STABLE_NAMES
