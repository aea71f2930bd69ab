"""`fit` finds the maximum and its errors, and says when there are none."""

import numpy as np
import nvsde
import pandas as pd
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from nvsde import SDE, ModelError
from scipy import stats
from sympy.stats import Normal

from tests.inference.problems import (
    BILLS,
    CIR,
    CIR_BEST,
    CIR_LOGLIK,
    DISGUISED,
    LEVEL,
    NILE,
    NILE_BEST,
    NILE_LOGLIK,
    VASICEK,
    VASICEK_BEST,
    VASICEK_LOGLIK,
    cir_loglik,
    kappa,
    level_loglik,
    s,
    sigma,
    theta,
    vasicek_loglik,
    x,
)
from tests.inference.truths import covariance_at, maximum

GUESSES = {sigma: 10, s: 300}
REFERENCES = {
    "Nile": (LEVEL, NILE, [10, 10], NILE_BEST, NILE_LOGLIK, level_loglik),
    "Vasicek": (VASICEK, BILLS, [1, 1, 1], VASICEK_BEST, VASICEK_LOGLIK, vasicek_loglik),
    "CIR": (CIR, BILLS, [0.5, 5, 1], CIR_BEST, CIR_LOGLIK, cir_loglik),
}


def assert_maximum(best, top, loglik, *, errors=0.1, share=0.01):
    """The estimates within so many standard errors, and those within a share of themselves."""
    covariance = covariance_at(loglik, list(top.values()))
    stderr = np.sqrt(covariance.diagonal())
    assert best.converged and not (best.warnings or best.at_boundary or best.confounded), best
    assert list(best.params.index) == list(best.covariance.columns) == list(top)
    assert_allclose((best.params - list(top.values())) / stderr, 0, atol=errors)
    assert_allclose(best.stderr, stderr, rtol=share)
    assert_allclose((best.covariance - covariance) / np.outer(stderr, stderr), 0, atol=2 * share)


@pytest.mark.parametrize("name", REFERENCES)
def test_a_reference_fit_has_its_estimates_and_the_errors_of_the_hessian(name):
    problem, data, guesses, top, height, loglik = REFERENCES[name]
    best = nvsde.fit(data=data, **problem, free=dict(zip(top, guesses, strict=True)))
    assert_maximum(best, top, loglik)
    assert best.loglik == pytest.approx(height, abs=1e-4)
    assert best.loglik == nvsde.filter(data=data, **problem, params=best.params).loglik


@pytest.mark.parametrize("guesses", [(0.1, 0.1), (1000, 1000), (4, 1200), (400, 12)], ids=str)
def test_guesses_may_be_orders_of_magnitude_off(guesses):
    best = nvsde.fit(data=NILE, **LEVEL, free=dict(zip(NILE_BEST, guesses, strict=True)))
    assert_maximum(best, NILE_BEST, level_loglik)


@pytest.mark.parametrize(
    "guesses", [(0.01, 1e5), (1e4, 0.01), (1e5, 1e4), (0.01, 0.01), (1, 1000), (1000, 1)], ids=str
)
def test_the_search_does_not_stall_where_a_noise_is_near_zero(guesses):
    """The likelihood is flat there in the noise's logarithm, yet rises with the noise."""
    best = nvsde.fit(data=NILE, **LEVEL, free=dict(zip(NILE_BEST, guesses, strict=True)))
    assert_maximum(best, NILE_BEST, level_loglik)


def test_a_real_parameter_may_change_its_sign():
    best = nvsde.fit(data=-BILLS, **VASICEK, free={kappa: 1, theta: 1, sigma: 1})
    top = VASICEK_BEST | {"theta": -VASICEK_BEST["theta"]}
    assert_maximum(best, top, lambda *p: vasicek_loglik(*p, data=-BILLS))


@pytest.mark.parametrize("guess", [-1, -100, -500])
def test_a_negative_parameter_keeps_its_sign_where_either_would_do(guess):
    a = sp.Symbol("a", negative=True)
    best = nvsde.fit(data=NILE, **LEVEL | {"sde": SDE(x, 0, a)}, free={a: guess, s: 10})
    assert_maximum(best, {"a": -NILE_BEST["sigma"], "s": NILE_BEST["s"]}, level_loglik)


def test_the_start_may_be_fitted_while_params_holds_the_rest():
    best = nvsde.fit(data=NILE, **LEVEL | {"x0": theta}, free={theta: 0}, params=NILE_BEST)
    years = np.arange(100)
    weights = np.linalg.inv(37.983**2 * np.minimum.outer(years, years) + 123.025**2 * np.eye(100))
    assert best.params[theta] == pytest.approx(np.average(NILE, weights=weights.sum(0)), abs=0.1)
    assert best.stderr[theta] == pytest.approx(weights.sum() ** -0.5, rel=1e-3)


@pytest.mark.parametrize("ends", [(5, 100), (None, 60), (8, None)], ids=str)
def test_a_domain_about_the_maximum_changes_nothing(ends):
    best = nvsde.fit(data=NILE, **LEVEL, free=GUESSES, domain={sigma: ends})
    assert_maximum(best, NILE_BEST, level_loglik)


@pytest.mark.parametrize(("ends", "guess", "end"), [((0, 20), 10, 20), ((60, None), 100, 60)])
def test_a_domain_that_excludes_the_maximum_holds_it_at_the_end(ends, guess, end):
    with pytest.warns(UserWarning, match="on a boundary: sigma"):
        best = nvsde.fit(data=NILE, **LEVEL, free={sigma: guess, s: 10}, domain={sigma: ends})
    top = maximum(lambda s: level_loglik(end, s), [100])
    variance = covariance_at(lambda s: level_loglik(end, s), top).item()
    assert best.at_boundary == ("sigma",) and not best.converged
    assert_allclose(best.params, [end, *top], rtol=1e-4)
    assert_allclose(best.stderr, [np.nan, np.sqrt(variance)], rtol=0.01)


def test_a_noise_that_the_data_lack_ends_at_zero():
    data = pd.Series(1000 + 50 * (-1) ** np.arange(40))
    with pytest.warns(UserWarning, match="on a boundary: sigma"):
        best = nvsde.fit(data=data, **LEVEL, free=GUESSES)
    assert best.at_boundary == ("sigma",) and 0 <= best.params[sigma] < 1e-3
    top = maximum(lambda s: level_loglik(0, s, data), [100]).item()
    assert best.params[s] == pytest.approx(top, rel=1e-3)


def test_two_factors_of_a_product_are_confounded_and_leave_the_third_its_error():
    a, b = sp.symbols("a b", real=True)
    with pytest.warns(UserWarning, match="cannot tell a and b apart"):
        best = nvsde.fit(data=NILE, **LEVEL | {"sde": SDE(x, 0, a * b)}, free={a: 10, b: 3, s: 10})
    variance = covariance_at(level_loglik, list(NILE_BEST.values()))[1, 1]
    assert best.confounded == ("a", "b") and not best.converged
    assert abs(best.params[a] * best.params[b]) == pytest.approx(NILE_BEST["sigma"], rel=1e-3)
    assert_allclose(best.stderr, [np.inf, np.inf, np.sqrt(variance)], rtol=0.01)


def test_a_parameter_that_changes_nothing_is_named():
    """The model has no time to move before its only row."""
    problem = LEVEL | {"x0": Normal("X", theta, 200), "params": {s: 150}}
    with pytest.warns(UserWarning, match="say nothing of sigma"):
        best = nvsde.fit(data=NILE.iloc[:1], **problem, free={sigma: 10, theta: 500})
    assert best.confounded == ("sigma",) and not best.converged
    assert_allclose(best.stderr, [np.inf, 250], rtol=0.01)
    assert best.loglik == pytest.approx(stats.norm.logpdf(0, 0, 250), abs=1e-4)


@pytest.mark.parametrize("seed", [1, *(pytest.param(k, marks=pytest.mark.slow) for k in (2, 3))])
def test_a_fit_by_particles_agrees_with_the_exact_one(seed):
    """An error of tol in the log-likelihood moves the top by at most tol standard errors."""
    best = nvsde.fit(data=NILE, **DISGUISED, free=GUESSES, tol=0.1, seed=seed, threads=1)
    assert best.method == "particles" and abs(best.loglik - NILE_LOGLIK) < 4 * 0.1
    assert_maximum(best, NILE_BEST, level_loglik, errors=3 * 0.1, share=0.25)


@pytest.mark.slow
def test_a_fit_by_particles_has_the_same_bits_on_any_threads():
    one, two = (
        nvsde.fit(data=NILE, **DISGUISED, free=GUESSES, tol=0.2, seed=1, threads=threads)
        for threads in (1, 2)
    )
    assert one == two


def test_a_fit_beyond_its_budget_is_not_converged():
    with pytest.warns(UserWarning) as caught:
        best = nvsde.fit(data=NILE, **DISGUISED, free=GUESSES, budget=1e5, seed=1)
    assert not best.converged and "the budget ran out" in best.warnings[0]
    assert best.warnings == tuple(str(each.message) for each in caught)


@pytest.mark.parametrize("problem", [LEVEL, DISGUISED], ids=["kalman", "particles"])
def test_progress_shows_when_asked_and_changes_no_bit(problem, capsys):
    options = {"data": NILE, "free": GUESSES, "tol": 0.2, "seed": 1}
    quiet = nvsde.fit(**problem, **options)
    assert capsys.readouterr() == ("", "")
    assert nvsde.fit(**problem, **options, progress=True) == quiet
    out, err = capsys.readouterr()
    assert not out and "%" in err and err.endswith("\n")


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"free": [sigma, s]}, ModelError, "a first guess"),
        ({"free": {}}, ModelError, "a first guess"),
        ({"free": {"sgima": 10, s: 10}}, ValueError, "sgima"),
        ({"free": {sigma: -10, s: 10}}, ValueError, "guess of sigma is -10.*between 0 and inf"),
        ({"free": {sigma: np.nan, s: 10}}, ValueError, "guess of sigma"),
        ({"domain": {sigma: (20, 50)}}, ValueError, "guess of sigma is 10.*between 20 and 50"),
        ({"domain": {sigma: 20}}, ModelError, "domain of sigma must be two numbers"),
        ({"domain": {theta: (0, 1)}}, ValueError, "theta"),
    ],
)
def test_an_error_names_the_cause(change, error, message):
    with pytest.raises(error, match=message):
        nvsde.fit(data=NILE, **LEVEL, **{"free": GUESSES} | change)
