"""What `expectation` takes, refuses and warns of."""

import math
import re
import sys
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import sympy as sp
from numba.core import event
from nvsde import SDE, expectation
from nvsde.models import black_scholes, heston
from scipy.stats import norm

from examples.exact import black_scholes_call
from tests.assertions import assert_converged, assert_in_error_bar
from tests.references import DEFAULT_HESTON

S, v = heston.state
x, y, K = sp.symbols("x y K", real=True)
CALL = sp.Max(S - K, 0)
WIENER = SDE(x, 0, 1, x0=0)
HESTON_PAYOFF = DEFAULT_HESTON.price * math.exp(DEFAULT_HESTON.r)
DRIVERS = ["mc", "qmc", "mlmc-nv"]

pytestmark = pytest.mark.filterwarnings("error")


assert_close = partial(assert_converged, tols=4)


def undiscounted_call(K):
    return math.exp(0.05) * black_scholes_call(K=K)


def warned(*arguments, **options):
    """An estimate that is expected to warn, and its warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = expectation(*arguments, seed=1, **options)
    assert tuple(str(w.message) for w in caught) == found.warnings
    assert {w.filename for w in caught} == {__file__}
    return found, "\n".join(found.warnings)


@pytest.mark.parametrize("method", DRIVERS)
def test_an_exact_scheme_takes_one_step(method):
    found = expectation(black_scholes, CALL, 1, tol=0.02, params={K: 100}, method=method, seed=1)
    assert_close(found, undiscounted_call(K=100))
    assert [level.steps for level in found.levels] == [1]
    assert (found.method, found.bias, type(found.value)) == (method, 0, float)


@pytest.mark.parametrize("method", DRIVERS)
@pytest.mark.usefixtures("sampled")
def test_a_strip_of_strikes_shares_its_paths_as_a_list_or_a_function(method):
    strikes, options = np.array([90, 100, 110]), {"tol": 0.03, "method": method, "seed": 1}
    listed = expectation(black_scholes, [sp.Max(S - k, 0) for k in strikes], 1, **options)
    function = expectation(black_scholes, lambda s: np.maximum(s - strikes, 0), 1, **options)
    assert_close(listed, [undiscounted_call(K=k) for k in strikes])
    np.testing.assert_allclose(function.value, listed.value, rtol=1e-12)
    if method == "qmc":  # a function may hide a jump, which Sobol points must allow for
        assert np.all(function.stderr >= listed.stderr * (1 - 1e-12))  # which rounding may move
    else:
        np.testing.assert_allclose(function.stderr, listed.stderr, rtol=1e-8)


def test_a_function_gets_the_state_in_columns_on_every_level():
    options = {"tol": 0.05, "method": "mlmc-nv", "seed": 1}
    function = expectation(heston, lambda s: np.maximum(s[:, 0] - 100, 0) + s[:, 1], 1, **options)
    expression = expectation(heston, sp.Max(S - 100, 0) + v, 1, **options)
    assert_close(function, HESTON_PAYOFF + 0.04)
    means = [[level.mean for level in found.levels] for found in (function, expression)]
    np.testing.assert_allclose(*means, rtol=0, atol=1e-11)


@pytest.mark.parametrize("wrap", [list, tuple, np.array, sp.Matrix])
def test_a_list_of_one_gives_arrays(wrap):
    found = expectation(WIENER, wrap([x**2]), 1, tol=0.01, seed=1)
    assert found.value.shape == found.stderr.shape == found.bias.shape == (1,)


@pytest.mark.parametrize("payoff", [x > 1, lambda s: s[:, 0] > 1])
def test_a_condition_gives_its_probability(payoff):
    assert_close(expectation(WIENER, payoff, 1, tol=1e-4, seed=1), norm.sf(1))


def test_a_new_parameter_strike_start_or_horizon_compiles_nothing():
    expectation(black_scholes, CALL, 1, tol=0.01, params={K: 100}, seed=1)
    modules = {name for name in sys.modules if name.startswith("nvsde_")}
    with event.install_recorder("numba:compile") as compiled:
        params = {"K": sp.Integer(120), "sigma": np.float32(0.25), "r": 0}
        found = expectation(black_scholes, CALL, 4, tol=0.01, params=params, x0=[90], seed=1)
    assert not compiled.buffer
    assert modules == {name for name in sys.modules if name.startswith("nvsde_")}
    assert_close(found, black_scholes_call(S=90, K=120, T=4, r=0, sigma=0.25))


@pytest.mark.usefixtures("sampled")
def test_the_seed_fixes_the_result_and_a_fresh_one_is_reported():
    first, second = (expectation(WIENER, [x**2], 1, tol=0.01) for _ in range(2))
    assert first.value != second.value and first.seed < 2**53
    assert expectation(WIENER, [x**2], 1, tol=0.01, seed=first.seed) == first
    assert expectation(WIENER, [x**2], 1, tol=0.01, seed=2**64 - 1).seed == 2**64 - 1


@pytest.mark.parametrize("method", DRIVERS)
def test_a_mean_of_1e9_keeps_its_variance(method):
    found = expectation(WIENER, x, 1, tol=2e-3, x0=[1e9], method=method, seed=1)
    assert_close(found, 1e9)
    (level,) = found.levels
    assert level.variance == pytest.approx(1, abs=4 * math.sqrt(2 / level.samples))


def test_memory_does_not_grow_with_the_paths():
    def peak(tol):
        tracemalloc.start()
        try:
            found = expectation(WIENER, x, 1, tol=tol, method="mc", seed=1, threads=1)
            return found.levels[0].samples, tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    # Python 3.11 hoards the first 2,000 dead tuples of length 20, such as the kernel's arguments.
    expectation(WIENER, x, 1, tol=1.2e-4, method="mc", seed=1)
    (few, small), (many, large) = peak(2e-3), peak(2e-4)
    assert many > 50 * few and large < 1.5 * small < 8e6


@pytest.mark.parametrize("method", ["auto", *DRIVERS])
def test_a_hopeless_tolerance_is_found_out_early(method):
    found, text = warned(heston, CALL, 1, tol=1e-9, params={K: 100}, method=method)
    needed, budget = map(float, re.search(r"about (\S+) path-steps.* is (\S+)\. ", text).groups())
    assert not found.converged and found.cost < budget / 20 and needed > budget
    assert_in_error_bar(found, HESTON_PAYOFF, biases=2)


@pytest.mark.parametrize("method", ["mc", "mlmc-nv"])
def test_the_budget_is_kept_and_the_cost_that_the_warning_gives_is_about_right(method):
    options = {"tol": 0.01, "params": {K: 100}, "method": method}
    found, text = warned(heston, CALL, 1, budget=2e6, **options)
    assert not found.converged and found.cost <= 2e6
    needed = float(re.search(r"about (\S+) path-steps", text)[1])
    with warnings.catch_warnings(action="ignore"):
        full = expectation(heston, CALL, 1, seed=1, budget=4 * needed, **options)
    assert full.converged and full.cost > needed / 4


@pytest.mark.parametrize("method", DRIVERS)
@pytest.mark.parametrize(
    "payoff", [sp.log(x), lambda s: np.log(s[:, 0]), lambda s: np.ma.log(s[:, 0])]
)
def test_a_payoff_that_is_nan_or_masked_is_an_error(payoff, method):
    with pytest.raises(ValueError, match="payoff.* is NaN"):
        expectation(WIENER, payoff, 1, tol=0.01, x0=[2], method=method, seed=1)


def test_the_error_names_the_payoff_of_a_list_that_is_nan():
    with pytest.raises(ValueError, match=r"payoff sqrt\(x\) is NaN"):
        expectation(WIENER, [x, sp.sqrt(x)], 1, tol=0.01, seed=1)


@pytest.mark.parametrize("method", ["auto", *DRIVERS])
def test_paths_that_all_pay_nothing_are_not_convergence(method):
    """A function hides its branch, so nothing can aim at it."""
    found, text = warned(
        black_scholes, lambda x: np.maximum(x[:, 0] - 1000, 0), 1, tol=1e-3, method=method
    )
    assert (found.value, found.stderr, found.converged) == (0, math.inf, False)
    assert "too rare" in text


@pytest.mark.usefixtures("sampled")
def test_an_event_too_rare_for_the_pilot_is_searched_for():
    with warnings.catch_warnings(action="ignore"):
        found = expectation(black_scholes, CALL, 1, tol=0.01, params={K: 230}, seed=1)
    assert found.converged and abs(found.value - undiscounted_call(K=230)) < 4 * found.stderr


@pytest.mark.parametrize("method", DRIVERS)
def test_a_model_without_noise_converges_with_no_statistical_error(method):
    """x' = sin x has tan(x/2) = e^t tan(x0/2)."""
    ode = SDE([x, y], [sp.sin(x), sp.cos(x) * y], [[0], [0]], x0=[1, 1])
    found = expectation(ode, y, 1, tol=1e-3, method=method, seed=1)
    assert_close(found, math.sin(2 * math.atan(math.e * math.tan(0.5))) / math.sin(1))
    assert found.stderr == 0


@pytest.mark.usefixtures("either_way")
def test_noise_that_a_parameter_switches_off_is_not_taken_for_a_rare_event():
    found = expectation(black_scholes, CALL, 1, tol=1e-3, params={K: 100, "sigma": 0}, seed=1)
    assert found.converged and found.stderr == 0
    assert found.value == pytest.approx(100 * math.expm1(0.05), rel=1e-13)


@pytest.mark.usefixtures("sampled")
def test_a_rare_event_is_not_taken_for_a_lack_of_noise_where_only_the_drift_carries_it():
    found, _ = warned(SDE([x, y], [y, 0], [[0], [1]], x0=[0, 0]), x > 50, 1, tol=0.01, budget=1e6)
    assert not found.converged and found.stderr == math.inf


@pytest.mark.parametrize("method", ["mlmc-gs", "mlmc-gs-nv"])
def test_giles_szpruch_is_refused_at_a_square_root_boundary(method):
    hard = {"kappa": 0.5, "xi": 1, "rho": -0.9, K: 100}  # Andersen's case I
    with pytest.raises(ValueError, match=r"v is a square-root factor.*mlmc-nv"):
        expectation(heston, CALL, 10, tol=0.1, params=hard, method=method)


@pytest.mark.parametrize(
    "change, message",
    [
        ({"sde": "heston"}, "Expected an nvsde.SDE"),
        ({"payoff": "x**2"}, "never evaluated"),
        ({"payoff": None}, "must be one SymPy expression"),
        ({"payoff": []}, "is empty"),
        ({"payoff": sp.sin}, r"Apply it, as in sin\(x\)"),
        ({"payoff": sp.Symbol("x")}, "Two different symbols are named x"),
        ({"payoff": x + K}, "no value for .*K"),
        ({"payoff": lambda s: s.sum()}, r"shape \(paths,\) or \(paths, k\)"),
        ({"payoff": lambda s: s.T}, r"shape \(paths,\) or \(paths, k\)"),
        ({"payoff": lambda s: s[:, :0]}, r"shape \(paths,\) or \(paths, k\)"),
        ({"payoff": lambda s: s * 1j}, "real numbers"),
        ({"T": 0}, "T must be positive"),
        ({"T": math.nan}, "T must be finite"),
        ({"tol": -1}, "tol must be positive"),
        ({"tol": "0.1"}, "tol must be a real number"),
        ({"tol": 1e-200}, "tol must lie between"),
        ({"budget": 0}, "budget must be positive"),
        ({"method": "mlmc"}, "method must be one of"),
        ({"scheme": "rk4"}, "scheme must be one of"),
        ({"scheme": "euler", "method": "mlmc-nv"}, "fixes its own schemes"),
        ({"seed": -1}, "seed must be at least 0"),
        ({"threads": 0}, "threads must be at least 1"),
        ({"executor": 4}, "executor must be a Dask Client"),
        ({"executor": ThreadPoolExecutor}, "Pass an instance"),
        ({"progress": "no"}, "progress must be True, False or None"),
        ({"x0": [0, 0]}, "x0 has shape"),
        ({"params": {"a": 1}}, "unknown parameter 'a'"),
        ({"payoff": x + K, "params": {K: ["a", "b"]}}, "array of real numbers"),
        ({"wrt": ["z"]}, "unknown symbol in wrt 'z'"),
        ({"wrt": [[x]]}, "takes a pair of symbols"),
    ],
)
def test_bad_arguments_are_refused_with_their_cause(change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        expectation(**{"sde": WIENER, "payoff": x, "T": 1, "tol": 0.1, **change})
