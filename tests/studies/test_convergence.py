import math
import sys
import tracemalloc

import matplotlib.pyplot as plt
import numpy as np
import pytest
import sympy as sp
from numpy.testing import assert_allclose, assert_array_equal
from nvsde import SDE, plot_paths, strong_convergence, weak_convergence
from nvsde.models import kubo
from nvsde.models import ornstein_uhlenbeck as ou
from scipy.stats import norm

(x,) = ou.state
kappa, sigma, theta = ou.parameters
t = sp.Symbol("t", real=True)
QUICK = {"steps": [4, 8, 16], "paths": 2000, "seed": 1}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_a_weak_error_is_eulers_known_bias_less_that_of_the_reference():
    study = weak_convergence(ou, kappa * x, 1, scheme="euler", params={"kappa": 2}, **QUICK)
    expected = 2 * ((1 - 2 / study.steps) ** study.steps - (1 - 2 / 256) ** 256)
    assert (abs(study.errors - expected) < 4 * study.stderrs).all()
    assert study.stderrs.max() < 0.2 / math.sqrt(2000)  # uncoupled, it would be 0.7 / √paths


@pytest.mark.parametrize("refine", [4, 32])
def test_the_interval_allows_for_the_bias_of_a_near_reference(refine):
    study = strong_convergence(SDE(x, -x, 0, x0=1), 1, scheme="euler", refine=refine, **QUICK)
    errors = math.exp(-1) - (1 - 1 / study.steps) ** study.steps
    true_slope = -np.polyfit(np.log(study.steps), np.log(errors), 1)[0]
    low, high = study.interval
    assert low < true_slope < study.slope < high < study.slope + 1.2 / refine


def test_a_conserved_quantity_has_only_rounding_error_even_where_it_is_zero():
    q, p = kubo.state
    study = weak_convergence(kubo, q**2 + p**2 - 1, 1, **QUICK)
    assert study.slope is None
    assert "every error is only rounding" in str(study)


@pytest.mark.parametrize("increments", ["normal", "three_point"])
def test_an_unbiased_mean_has_only_noise(increments):
    study = weak_convergence(ou, x, 1, increments=increments, **QUICK)
    assert (study.status, study.slope) == (("noise",) * 3, None)


def test_a_seed_fixes_the_study_for_any_threads_and_either_form_of_payoff():
    one = weak_convergence(ou, sp.Max(x - 0.3, 0), 1, threads=1, **QUICK)
    other = weak_convergence(ou, lambda s: np.maximum(s[:, 0] - 0.3, 0), 1, threads=2, **QUICK)
    assert_array_equal(one.errors, other.errors)


def test_memory_does_not_grow_with_the_paths():
    strong_convergence(ou, 1, **QUICK)
    tracemalloc.start()
    strong_convergence(ou, 1, steps=[32, 64], paths=8000, seed=1)  # 260 MB of noise in all
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 60e6


def test_a_breakpoint_off_the_grid_gets_step_counts_that_work():
    model = SDE(x, sp.Piecewise((-x, t < 0.3), (x, True)), 1, time=t, x0=1)
    with pytest.raises(ValueError, match=r"t = 0.3.*steps=\[10, 20, 40, 80\]"):
        strong_convergence(model, 1)
    study = strong_convergence(model, 1, steps=[10, 20, 40], paths=500, seed=1)
    assert study.slope == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 8}, "must list the step counts"),
        ({"steps": [8, 8]}, "two different"),
        ({"steps": [97, 101, 103]}, "divide one another"),
        ({"paths": 5}, "paths must be at least 100"),
        ({"refine": 1}, "refine must be at least 4"),
        ({"refine": 10**6}, "Lower refine"),
        ({"params": {"kappa": np.ones(2000)}}, "one number"),
        ({"x0": np.ones((2000, 1))}, "x0 has shape"),
        ({"against": 1.0}, "must be a function"),
        ({"against": lambda dW, eta: dW.sum(axis=(1, 2))}, r"shape \(2000, 1\)"),
    ],
)
def test_a_bad_argument_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        strong_convergence(ou, 1, **QUICK | options)


@pytest.mark.parametrize(
    ("payoff", "message"),
    [
        ("x", "never evaluated"),
        (x - sp.Symbol("K"), "payoff holds K"),
        (sp.Function("f")(x), "NumPy cannot evaluate"),
        (sp.log(x), "payoff is nan at x = -"),
        (sp.Max(x - 50, 0), "0 on every path"),
        (lambda state: state, "one real number for each path"),
    ],
)
def test_a_bad_payoff_is_named(payoff, message):
    with pytest.raises(ValueError, match=message):
        weak_convergence(ou, payoff, 1, **QUICK)


def test_a_path_that_fails_names_its_grid():
    y = sp.Symbol("y", positive=True)
    with pytest.raises(ArithmeticError) as caught:
        strong_convergence(SDE(y, -1, 1, x0=0.1), 1, **QUICK)
    assert "grid of 4 steps" in caught.value.__notes__[0]


def test_a_plot_shows_the_errors_and_the_slope():
    study = strong_convergence(ou, 1, **QUICK)
    ax = study.plot(label="$^$")
    assert_array_equal(ax.lines[0].get_ydata(), study.errors)
    assert f"slope {study.slope:.2f}" in ax.get_legend().get_texts()[0].get_text()
    weak_convergence(ou, x, 1, **QUICK).plot(ax)  # which has nothing to fit
    ax.figure.canvas.draw()


def test_a_band_ends_at_the_quantiles_of_the_exact_law():
    (panel,) = plot_paths(ou, 1, steps=20, paths=40_000, bands=[0.8], shown=3, seed=1).axes
    assert len(panel.lines) == 4
    times, edges = panel.collections[0].get_paths()[0].vertices.T
    law = norm(math.exp(-1), 0.5 * math.sqrt(-math.expm1(-2) / 2))
    assert_allclose(law.cdf(np.unique(edges[times == 1])), [0.1, 0.9], atol=4 * 0.3 / 200)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"bands": [90]}, "between 0 and 1"), ({"variables": "y"}, "unknown state variable 'y'")],
)
def test_a_bad_plot_argument_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        plot_paths(ou, 1, **options)


def test_without_matplotlib_a_plot_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    for draw in (strong_convergence(ou, 1, **QUICK).plot, lambda: plot_paths(ou, 1)):
        with pytest.raises(ImportError, match="pip install matplotlib"):
            draw()
