"""`quantile` and `shortfall`, against laws that are known."""

import json

import numpy as np
import nvsde
import pytest
import sympy as sp
from nvsde import SDE, quantile, shortfall
from scipy.stats import gamma, ncx2, norm, poisson

from benchmarks.random_problems.horizons.problems import problem, question_of
from benchmarks.random_problems.outcomes import attempt, targets_met
from tests.assertions import assert_converged

x, K = sp.symbols("x K", real=True)
v = sp.Symbol("v", positive=True)
WALK = SDE(x, 0, 1, x0=0)
ROOT = SDE(v, 2 * (0.04 - v), 0.3 * sp.sqrt(v), x0=0.04)
EXPOSURE = sp.Max(x - K, 0)


def root_law(T):
    scale = 0.09 * (1 - np.exp(-2 * T)) / 8
    return ncx2(4 * 2 * 0.04 / 0.09, 0.04 * np.exp(-2 * T) / scale, scale=scale)


@pytest.mark.slow
def test_levels_and_horizons_are_the_last_two_axes():
    levels, horizons = np.array([1e-20, 0.5, 1 - 1e-9]), np.array([4, 1])
    found = quantile(WALK, x, horizons, levels, tol=1e-5, seed=1)
    assert_converged(found, np.outer(norm.ppf(levels), np.sqrt(horizons)), 1)
    assert found.to_frame().loc[0.5, 4].value == found.value[1, 0]
    assert json.loads(found.to_json())["arrays"].keys() == {"q", "T"}


@pytest.mark.slow
def test_a_shortfall_in_either_tail_and_to_a_relative_tolerance():
    levels = np.array([1e-3, 0.5, 1 - 1e-9])
    found = shortfall(WALK, x, 1, levels, rtol=1e-5, seed=1)
    assert_converged(found, norm.pdf(norm.ppf(levels)) / (1 - levels), 1)
    assert np.allclose(found.tol, 1e-5 * found.value)


@pytest.mark.slow
def test_an_exposure_has_an_atom_at_0():
    strikes, given = np.array([0, 2]), {"tol": 1e-4, "params": {K: [0, 2]}, "seed": 1}
    found = quantile(WALK, {"exposure": EXPOSURE}, 1, 0.9, **given)["exposure"]
    assert_converged(found, [norm.ppf(0.9), 0], 1)
    assert found.value[1] == 0 and (found.arrays["K"] == strikes).all()
    means = [norm.pdf(norm.ppf(0.9)), norm.pdf(2) - 2 * norm.sf(2)]
    assert_converged(shortfall(WALK, EXPOSURE, 1, 0.9, **given), np.array(means) / 0.1, 1)
    with pytest.warns(UserWarning, match="Give tol too"):
        assert not quantile(WALK, EXPOSURE, 1, 0.9, rtol=0.01, params={K: 2}, seed=1).converged


@pytest.mark.slow
def test_a_gap_leaves_the_quantile_open_but_not_the_shortfall():
    stepped = x + sp.Piecewise((3, x > 0), (0, True))
    with pytest.warns(UserWarning, match="flat there"):
        found = quantile(WALK, stepped, 1, 0.5, tol=0.01, seed=1)
    assert not found.converged and -0.1 < found.value < 3.1 and found.stderr + found.bias > 0.5
    assert_converged(shortfall(WALK, stepped, 1, 0.5, tol=1e-3, seed=1), 3 + 2 * norm.pdf(0), 1)


@pytest.mark.slow
def test_both_far_tails_of_a_law_that_is_stepped():
    law = root_law(1)
    assert_converged(quantile(ROOT, v, 1, 1 - 1e-7, tol=2e-3, seed=1), law.isf(1e-7), 3.5)
    assert_converged(quantile(ROOT, v, 1, 1e-3, rtol=0.05, seed=1), law.ppf(1e-3), 3.5)
    truth = law.expect(lb=law.isf(1e-6), ub=2, epsabs=0) / 1e-6
    assert_converged(shortfall(ROOT, v, 1, 1 - 1e-6, tol=2e-3, seed=1), truth, 3.5)


@pytest.mark.slow
def test_a_profile_of_a_running_maximum():
    horizons = np.linspace(0.5, 1, 6)
    found = quantile(WALK, nvsde.maximum(x), horizons, 0.9, tol=0.02, seed=1)
    assert_converged(found, norm.isf(0.05) * np.sqrt(horizons), 3.5)


@pytest.mark.slow
def test_a_count_and_the_time_that_it_takes():
    counter = SDE.from_equations({x: nvsde.poisson("dN", 7)}, x0=0)
    found = quantile(counter, x, 1, [0.05, 0.99], tol=0.01, seed=1)
    assert found.converged and (found.value == poisson(7).ppf([0.05, 0.99])).all()
    found = quantile(counter, nvsde.exit_time(x < 2.5), 0.8, [0.5, 0.99], tol=0.01, seed=1)
    assert_converged(found, [gamma(3, scale=1 / 7).median(), 0.8], 3.5)
    assert np.allclose(found.capped, gamma(3, scale=1 / 7).sf(0.8), atol=0.02)


@pytest.mark.slow
def test_a_tail_without_a_mean_has_quantiles_but_no_shortfall():
    def pareto(states):
        return 1 / norm.sf(states[:, 0])

    assert_converged(quantile(WALK, pareto, 1, 0.99, rtol=0.02, seed=1), 100, 3.5)
    with pytest.warns(UserWarning):
        assert not shortfall(WALK, pareto, 1, 0.9, tol=1, seed=1, budget=1e7).converged


@pytest.mark.slow
def test_a_model_with_arrays():
    u, i = sp.IndexedBase("u", shape=(sp.Symbol("n", integer=True),)), sp.Symbol("i", integer=True)
    walks, start = SDE.from_equations({u[i]: nvsde.wiener("dB", u.shape)[i]}), {u: np.zeros(4)}
    top = nvsde.largest(u[i], (i, 0, 3))
    found = quantile(walks, top, [1, 4], 0.9, tol=0.05, x0=start, seed=1)
    assert_converged(found, norm.ppf(0.9**0.25) * np.array([1, 2]), 3.5)
    with pytest.raises(nvsde.ModelError, match="free index"):
        quantile(walks, u[i], 1, 0.9, tol=0.05, x0=start)


@pytest.mark.slow
def test_a_budget_that_is_too_small_is_said_to_be():
    with pytest.warns(UserWarning) as raised:
        found = quantile(ROOT, v, 1, 0.99, tol=1e-7, seed=1, budget=1e7)
    assert "more than the budget" in str(raised[0].message) and raised[0].filename == __file__
    assert not found.converged and found.value == pytest.approx(root_law(1).ppf(0.99), rel=0.05)


@pytest.mark.slow
def test_the_random_problems_of_one_family_meet_the_targets():
    numbers = [n for n in range(1000) if question_of(n) == ("collar", "quantile")]
    outcomes = [attempt(problem(number), threads=1) for number in numbers]
    assert targets_met(outcomes), "\n".join(map(str, outcomes))


@pytest.mark.parametrize(
    ("e", "q", "error", "message"),
    [
        (x, 1, ValueError, "strictly between 0 and 1"),
        (x, [0.5, 99], ValueError, "For 99%, give 0.99"),
        (x, 1e-200, ValueError, "at least 1e-30"),
        (x, [], ValueError, "flat list"),
        (x, "0.5", TypeError, "q must be a real number"),
        (sp.I * x, 0.5, nvsde.ModelError, "has no order"),
        (EXPOSURE, 0.5, ValueError, "no value for"),
    ],
)
def test_bad_arguments_are_refused(e, q, error, message):
    with pytest.raises(error, match=message):
        quantile(WALK, e, 1, q, tol=0.1)
