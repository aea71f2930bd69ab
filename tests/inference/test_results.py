"""What the results of a filter and of a fit hold, show and store."""

import copy
import pickle
import re
import subprocess
import sys
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import nvsde
import pandas as pd
import pytest
import sympy as sp
import xarray as xr
from IPython.lib.pretty import pretty
from numpy.testing import assert_allclose, assert_array_equal
from nvsde.inference.results import Filtered, Fitted, Summary
from nvsde.inference.rows import read_rows

STATISTICS = ["mean", "sd", "5%", "50%", "95%"]
DATES = pd.date_range("2024-01-01", periods=30, name="date")
ODD = r"<b>$\oops$"


def normal_law(mean, sd):
    return np.stack(np.broadcast_arrays(mean, sd, mean - 1.645 * sd, mean, mean + 1.645 * sd), -1)


def filtered(index=DATES, variables=("x", "v"), columns=("y",), calls=None):
    """A made-up result for random walks, of which the first column reads the first."""
    random = np.random.default_rng(1)
    walks = random.normal(size=(len(index), max(len(variables), len(columns)))).cumsum(axis=0)
    scores = random.normal(size=(len(index), len(columns)))
    scores[1:2] = np.nan
    means = walks[:, : len(columns)]
    frame = pd.DataFrame(means + scores, index, list(columns))
    rows = read_rows(frame, columns, None, None if index.dtype.kind in "if" else "1D")

    def summarise():
        if calls is not None:
            calls.append(1)
        return Summary(normal_law(walks[:, : len(variables)], 0.5), normal_law(means, 1.0), scores)

    return Filtered(
        loglik=-1234.5678,
        stderr=0.05,
        bias=0.01,
        converged=True,
        method="particles",
        tol=0.1,
        seed=1,
        particles=4096,
        steps=8,
        scheme="nv",
        least_ess=812.3,
        contributions=np.full(len(index), -1234.5678 / len(index)),
        smoothed=False,
        warnings=(),
        rows=rows,
        variables=variables,
        read={columns[0]: variables[0]},
        summarise=summarise,
    )


def fitted(run=None, names=("r", "sigma", "a")):
    names = list(names)
    errors = pd.Series([0.01, np.nan, np.inf], names)
    covariance = pd.DataFrame(np.diag(errors**2), names, names)
    params, run = pd.Series([0.04, 0.3, 2], names), run or filtered()
    return Fitted(
        params, errors, covariance, run.loglik, True, (names[1],), (names[2],), 57, (), run
    )


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_the_summary_is_computed_once_and_not_for_a_display():
    run = filtered(calls=(calls := []))
    for result in (run, fitted(run)):
        assert repr(result) and result._repr_html_() and pretty(result) == str(result)
    assert float(run) == run.loglik and run != replace(run, loglik=0.0) and not calls
    for each in (replace(run, seed=2), run, copy.copy(run)):
        assert each.states and each.predicted and len(each.residuals) == len(each.to_frame())
    assert calls == [1]


def test_the_arrays_are_labelled_as_the_user_labelled_the_data():
    run = filtered()
    summary = run.summarise()
    assert run.states.v.dims == ("time", "statistic")
    assert list(run.states.statistic) == STATISTICS
    assert run.states.v.sel(time="2024-01-03", statistic="95%") == summary.states[2, 1, 4]
    assert_array_equal(run.predicted.y, summary.predicted[:, 0])
    assert_array_equal(run.to_frame()["v", "5%"], summary.states[:, 1, 2])
    assert run.residuals.equals(pd.DataFrame(summary.residuals, DATES, ["y"]))
    assert fitted(run).states.equals(run.states) and fitted(run).method == "particles"


def test_changing_what_a_property_gave_leaves_the_result_alone():
    run = filtered()
    run.states.x.values[:] = 0
    for frame in (run.residuals, run.to_frame()):
        frame.iloc[:] = 0
    assert run == filtered()


@pytest.mark.parametrize(
    "index", [DATES, pd.Index(DATES.date), pd.RangeIndex(5), pd.Index([1, 2], "Int64")], ids=str
)
def test_the_states_save_to_netcdf(index, tmp_path):
    run = filtered(index, ("x", "time", "u[0]"), (0, "statistic"))
    assert list(run.states) == ["x", "variable time", "u[0]"]
    for k, data in enumerate((run.states, run.predicted)):
        data.to_netcdf(tmp_path / f"{k}.nc")
        assert xr.load_dataset(tmp_path / f"{k}.nc").equals(data)


@pytest.mark.parametrize("index", [DATES.tz_localize("CET"), DATES.to_period(), DATES - DATES[0]])
def test_zones_periods_and_durations_stay_the_labels(index):
    assert filtered(index).states.indexes["time"].equals(index)


@pytest.mark.parametrize("make", [filtered, fitted])
def test_a_pickle_or_a_copy_is_equal_and_holds_no_function(make):
    result = make()
    stored = pickle.dumps(result, protocol=2)
    assert pickle.loads(stored) == copy.deepcopy(result) == result != replace(result, loglik=0.0)
    assert set(re.findall(rb"cnvsde\.(\S+)\n(\w+)", stored)) <= {
        (b"inference.rows", b"DataRows"),
        *((b"inference.results", x) for x in b"Filtered Fitted Summary SeriesByName".split()),
    }
    assert b"results\nSummary" in stored and b"test_results" not in stored


def test_equality_looks_at_the_states_and_the_estimates():
    run, best = filtered(), fitted()
    other = run.summarise()._replace(states=run.summarise().states + 1)
    assert run != replace(run, summarise=lambda: other)
    assert run != replace(run, tol=None) != run != best
    assert best != replace(best, params=best.params * 2)


def test_the_text_says_how_the_likelihood_was_reached():
    run = filtered()
    assert repr(run) == "<Filtered loglik -1234.568 +- 0.05 by particles>"
    for part in ("0.1, met", "4,096", "812", "2024-01-01 to 2024-01-30", "1 reading missing"):
        assert part in str(run)
    exact = replace(run, stderr=0.0, bias=0.0, tol=None, seed=None, particles=0, steps=0)
    assert [x.split()[0] for x in str(exact).splitlines()] == ["loglik", "method", "data", "states"]
    lost = replace(run, loglik=-np.inf, stderr=np.inf, converged=False, warnings=("All died.",))
    assert "-inf by particles, NOT converged" in repr(lost) and "All died." in str(lost)


def test_a_fit_shows_why_an_estimate_has_no_error():
    assert repr(fitted()) == (
        "<Fitted r = 0.04 +- 0.01, sigma = 0.3 (at a boundary), a = 2 (confounded) by particles>"
    )
    expected = [[0.04, 0.01, 0.0204, 0.0596], [0.3, *[np.nan] * 3], [2, np.inf, -np.inf, np.inf]]
    assert_allclose(fitted().to_frame()[["estimate", "stderr", "2.5%", "97.5%"]], expected, 1e-4)


def test_a_symbol_stands_for_its_name():
    best, (r, a) = pickle.loads(pickle.dumps(fitted())), sp.symbols("r a", positive=True)
    assert (best.params[r], best.params["r"], best.stderr[r]) == (0.04, 0.04, 0.01)
    assert r in best.params and best.params[[a, r]].tolist() == [2, 0.04]


def test_the_estimates_are_taken_as_params():
    x, r, sigma, a = sp.symbols("x r sigma a", real=True)
    params, plain = fitted().params, {"r": 0.04, "sigma": 0.3, "a": 2}
    model = nvsde.SDE([x], [a * r], [[sigma]], x0=[0], params=params)
    assert dict(model.params) == {r: 0.04, sigma: 0.3, a: 2}
    first, second = (nvsde.simulate(model, 1, 4, 2, seed=1, params=p) for p in (params, plain))
    assert first.identical(second)


def test_names_stay_text():
    run = filtered(variables=(ODD, "v"), columns=(ODD, "_z"))
    run = replace(run, warnings=(ODD,), read={ODD: ODD, "_z": ODD})
    best = fitted(run, (ODD, "b" + ODD, "c"))
    for result in (run, best):
        assert "<b>$" not in result._repr_html_() and "&lt;b&gt;$" in result._repr_html_()
    figure = best.plot()
    figure.draw_without_rendering()
    assert len(figure.axes[0].get_legend().get_texts()) == 2


def test_the_figure_draws_the_states_over_the_data_and_checks_the_residuals():
    run = filtered(pd.RangeIndex(101))
    scores = np.insert((-1.0) ** np.arange(100), 1, np.nan)[:, None]
    summary = run.summarise()._replace(residuals=scores)
    x, v, y, _, quantiles, lags = replace(run, summarise=lambda: summary).plot().axes
    assert_array_equal(x.lines[0].get_ydata(), summary.states[:, 0, 3])
    for ax in (x, y):
        assert_array_equal(ax.lines[1].get_ydata(), run.rows.values[:, 0])
    assert len(v.lines) == 1
    assert_allclose(quantiles.lines[1].get_xydata()[-1], [2.5758, 1], 1e-4)  # at 99.5%
    # Of n alternating signs, it is (-1)^lag (n - lag) / n.
    assert_allclose([x[1, 1] for x in lags.collections[0].get_segments()[:2]], [-0.99, 0.98])


@pytest.mark.parametrize("index", [DATES[:1], DATES.to_period()[:2], DATES - DATES[0]], ids=len)
@pytest.mark.parametrize("score", [np.nan, np.inf])
def test_few_rows_and_no_residuals_still_draw(index, score):
    run = filtered(index, ("x",))
    summary = run.summarise()._replace(residuals=np.full((len(index), 1), score))
    replace(run, summarise=lambda: summary).plot().draw_without_rendering()


def test_a_figure_says_what_it_leaves_out_and_keeps_what_was_read():
    run = filtered(variables=tuple(f"u[{k}]" for k in range(40)))
    figure = replace(run, read={"y": "u[39]"}).plot()
    assert "12 of the 40 variables" in figure.get_suptitle()
    assert figure.axes[11].get_title("left").startswith("u[39]")


def test_the_results_load_neither_xarray_nor_matplotlib():
    code = (
        "import sys, nvsde.inference.results; assert not {'xarray', 'matplotlib'} & {*sys.modules}"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
