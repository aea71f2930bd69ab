"""Lists of horizons, arrays of maturities and mixed lists, against closed forms."""

import logging
import pickle

import numpy as np
import nvsde
import pytest
import sympy as sp
from nvsde import at, exit_time, integral, maximum, survives
from scipy.stats import norm

from tests.assertions import assert_converged, assert_in_error_bar, assert_solves

x, y, t, K, D = sp.symbols("x y t K D", real=True)
WALK = nvsde.SDE(x, 0, 1, x0=0, time=t)
# Given y's driver x is normal, and its law is that of a walk, as cos² + sin² = 1.
dU, dV = nvsde.wiener("dU dV")
MIXTURE = nvsde.SDE.from_equations({x: sp.cos(y) * dU + sp.sin(y) * dV, y: dV}, x0=[0, 0])
CALL, HORIZONS = sp.Max(x - K, 0), np.array([0.5, 2, 1])


def calls(strikes, dates):
    root = np.sqrt(dates)
    return root * norm.pdf(strikes / root) - strikes * norm.sf(strikes / root)


@pytest.fixture
def decisions(caplog):
    caplog.set_level(logging.INFO, "nvsde")
    return lambda words: sum(words in line for line in caplog.messages)


def test_the_horizon_is_the_last_axis_and_has_its_label():
    strikes, named = np.array([0.0, 1.0]), {"call": CALL, "time": t + x}
    truth = [calls(strikes[:, None], HORIZONS), [HORIZONS, HORIZONS]]
    found = assert_solves(truth, WALK, named, list(HORIZONS), 1e-9, tols=1, params={K: strikes})
    assert found["call"].value.shape == (2, 3) and (found.arrays["T"][1] == HORIZONS).all()
    assert found.to_frame().loc["call", 1.0, 2.0].value == found.value[0, 1, 1]
    assert np.allclose(sum(level.mean for level in found.levels), truth)
    assert pickle.loads(pickle.dumps(found)) == found and "T = 0.5" in str(found)


def test_maturities_keep_the_closed_form_that_each_has_alone():
    strikes, dates = np.array([0.5, 1.0]), np.array([[0.25], [1.0], [0.0]])
    truth = np.vstack([calls(strikes, dates[:2]), [0, 0]])
    given = {K: strikes, D: dates}
    found = assert_solves(truth, WALK, at(CALL, D), 3, 1e-9, tols=1, params=given)
    assert (found.stderr == 0).all()


@pytest.mark.slow
def test_many_horizons_share_paths_and_keep_their_drivers_integrated_out(decisions):
    horizons, given = np.linspace(0.1, 1, 19), {"params": {K: 0.3}, "wrt": [x]}
    found = assert_solves(calls(0.3, horizons), MIXTURE, CALL, horizons, 1e-3, tols=3.5, **given)
    assert decisions("on shared paths") and not decisions("one by one")
    assert found.variance_reduction[0] == "drivers integrated out"
    assert_in_error_bar(found.gradient[x], norm.sf(0.3 / np.sqrt(horizons)), biases=4, slack=1e-3)
    alone = nvsde.expectation(MIXTURE, CALL, 1, tol=1e-3, seed=1, **given)
    assert found.cost < len(horizons) * alone.cost


@pytest.mark.slow
def test_functions_of_the_path_run_to_each_horizon():
    horizons = np.linspace(0.5, 1, 6)
    survival = 1 - 2 * norm.sf(horizons**-0.5)
    truth = [horizons**3 / 3, np.sqrt(2 * horizons / np.pi), survival]
    payoffs = [integral(x) ** 2, maximum(x), survives(x < 1)]
    assert_solves(truth, WALK, payoffs, horizons, 5e-3, tols=3.5)
    found = nvsde.expectation(WALK, [x * x, exit_time(x < 1)], horizons, tol=0.01, seed=1)
    assert np.isnan(found.capped[0]).all() and np.allclose(found.capped[1], survival, atol=0.03)


@pytest.mark.slow
def test_shared_paths_are_given_up_where_they_cost_more(decisions):
    horizons = np.linspace(0.5, 1, 6)  # alone, each is a smooth integral in one dimension
    assert_solves(np.exp(-horizons / 2), WALK, sp.cos(x), horizons, 1e-5, tols=3.5)
    assert decisions("one by one") == 1


@pytest.mark.slow
def test_a_payoff_that_cannot_be_smoothed_leaves_the_others_their_closed_form():
    payoffs = [x > 1, maximum(x), x > 2]
    truth = [norm.sf(1), np.sqrt(2 / np.pi), norm.sf(2)]
    found = assert_solves(truth, WALK, payoffs, 1, 3e-3, tols=3.5, wrt=[x])
    assert (found.stderr[::2] == 0).all() and found.stderr[1] > 0
    assert np.allclose(found.gradient[x].value[::2], norm.pdf([1, 2]), rtol=1e-9)


@pytest.mark.slow
def test_a_group_has_the_derivative_0_in_what_only_another_reads():
    line, data = nvsde.table("line", interpolation="linear"), ([-9, 9], [0, 18])
    given = {"params": {line: data, K: 1}, "wrt": [line, K]}
    found = assert_solves([9, norm.sf(1)], WALK, [line(x), x > K], 1, 0.01, tols=3.5, **given)
    assert np.allclose(found.gradient[line].value, [[0.5, 0.5], [0, 0]], atol=1e-3)
    assert np.allclose(found.gradient[K].value, [0, -norm.pdf(1)], rtol=1e-9)


@pytest.mark.slow
def test_horizons_with_rtol_a_complex_payoff_and_a_derivative_in_the_horizon():
    horizons = np.array([1e-4, 1.0])
    found = nvsde.expectation(WALK, x**2 + sp.I * x**4, horizons, rtol=1e-3, wrt=[t], seed=1)
    assert_converged(found, horizons + 3j * horizons**2, 1)
    assert np.allclose(found.tol, 1e-3 * abs(found.value))
    assert np.allclose(found.gradient[t].value, 1 + 6j * horizons, rtol=1e-3)


def test_a_numpy_payoff_is_run_to_each_horizon():
    assert_solves([HORIZONS, 0 * HORIZONS], WALK, lambda s: s ** [2, 1], HORIZONS, 0.01, tols=3.5)


@pytest.mark.slow
def test_a_model_with_arrays_is_run_to_each_horizon():
    u, i = sp.IndexedBase("u", shape=(sp.Symbol("n", integer=True),)), sp.Symbol("i", integer=True)
    decay = nvsde.SDE.from_equations({u[i]: -u[i] * nvsde.dt + nvsde.wiener("dB", u.shape)[i]})
    truth = np.outer([1, 2], np.exp(-HORIZONS))
    assert_solves(truth, decay, u[i], HORIZONS, 0.02, tols=3.5, x0={u: [1.0, 2.0]})


@pytest.mark.parametrize(
    ("payoff", "T", "params", "message"),
    [
        (x, [], {}, "flat list of at least one"),
        (x, [[1, 2]], {}, "flat list of at least one"),
        (x, [1, 0], {}, "T must be positive"),
        (x, [1, np.nan], {}, "T must be finite"),
        (at(x, D), 1, {D: [0.5, 2]}, "the date 2.0 of a fixing must lie between 0 and T"),
        (at(x, D), [1, 2], {D: [0.5, 1.5]}, "the date 1.5 of a fixing"),
        (CALL, [1, 2], {}, r"no value for \['K'\]"),
        (CALL, np.linspace(1, 2, 200), {K: np.zeros(200)}, "limit for one call"),
    ],
)
def test_bad_horizons_are_refused(payoff, T, params, message):
    with pytest.raises(ValueError, match=message):
        nvsde.expectation(WALK, payoff, T, tol=0.1, params=params)
