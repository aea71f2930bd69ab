"""The settings of `filter`, its warnings and its errors."""

import numpy as np
import nvsde
import pandas as pd
import pytest
import sympy as sp
from nvsde import ModelError
from sympy.stats import Normal

from tests.inference.problems import (
    BILLS,
    CIR,
    CIR_BEST,
    DISGUISED,
    LEVEL,
    NILE,
    NILE_BEST,
    level_loglik,
    x,
)

EARLY = NILE.iloc[:30]


def by_particles(data=EARLY, **options):
    return nvsde.filter(data=data, **DISGUISED, params=NILE_BEST, **{"seed": 1} | options)


@pytest.mark.parametrize("options", [{"tol": 0.05}, {"particles": 1024, "smooth": True}])
def test_a_seed_gives_the_same_bits_on_any_threads(options):
    one, two = (by_particles(threads=threads, **options) for threads in (1, 2))
    assert one == two
    assert by_particles(seed=2, **options).loglik != one.loglik


def test_a_run_without_a_seed_says_how_to_repeat_it():
    run = by_particles(seed=None, particles=1024)
    assert by_particles(seed=run.seed, particles=1024).loglik == run.loglik


def test_fixed_particles_and_steps_are_used_and_meet_no_tolerance():
    run = by_particles(particles=2048, steps=3)
    assert (run.particles, run.steps, run.tol, run.converged) == (4 * 2048, 3, None, True)
    error = by_particles(tol=0.02)  # four filters alone give a rough standard error
    error = error.stderr * np.sqrt(error.particles / run.particles)
    assert abs(run.loglik - level_loglik(**NILE_BEST, data=EARLY)) < 4 * error


@pytest.mark.parametrize(
    ("limit", "advice"), [({"budget": 1e4}, "Raise the budget"), ({"particles": 256}, "more part")]
)
def test_a_tolerance_out_of_reach_is_not_converged(limit, advice):
    with pytest.warns(UserWarning, match=f"tol = 0.001 was not met.*{advice}") as caught:
        run = by_particles(tol=0.001, **limit)
    assert not run.converged and run.stderr > 0.001 and "NOT converged" in repr(run)
    assert run.warnings == tuple(str(each.message) for each in caught)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("limit", [{"budget": 1e6}, {"particles": 1024}])
def test_a_collapse_on_an_outlier_names_its_row(limit):
    with pytest.warns(UserWarning, match="collapsed at .*1890"):
        run = by_particles(EARLY.mask(EARLY.index == 1890, 6000), **limit)
    assert not run.converged and run.least_ess < 5


def test_kalmans_filter_takes_the_same_outlier_exactly():
    data = EARLY.mask(EARLY.index == 1890, 6000)
    run = nvsde.filter(data=data, **LEVEL, params=NILE_BEST)
    assert run.converged and run.loglik == pytest.approx(level_loglik(**NILE_BEST, data=data))


def test_an_exact_reading_of_what_cannot_move_is_refused_by_its_row():
    with pytest.raises(ValueError, match=r"makes .*17.* impossible \('y' = 1\)"):
        nvsde.filter(nvsde.SDE(x, 0, 0), pd.Series([0, 1], [10, 17]), observe={"y": x})


def test_a_reading_outside_the_domain_is_refused_by_its_row():
    with pytest.raises(ValueError, match=r"'rate' holds -0\.1 in .*12\.5.*inside its domain"):
        nvsde.filter(data=BILLS.mask(BILLS.index == 12.5, -0.1), **CIR, params=CIR_BEST)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"data": EARLY.rename({1875: 1874})}, ModelError, "1874"),
        ({"data": EARLY.astype(object).mask(EARLY.index == 1880, "dry")}, ModelError, "dry.*1880"),
        ({"data": pd.DataFrame({"flow": EARLY, "rain": 1})}, ModelError, "'volume'.* data lack"),
        ({"data": EARLY.set_axis(pd.date_range("2020", periods=30))}, ModelError, "time_unit"),
        ({"t0": 1900}, ModelError, "t0 = 1900 is after .*1871"),
        ({"observe": x}, TypeError, "observe must be a dict"),
        ({"observe": {"volume": sp.Symbol("y")}}, ModelError, "holds no variable"),
        ({"observe": {"volume": nvsde.maximum(x)}}, ModelError, "may read only previous"),
        ({"observe": {"volume": x + Normal("Y", 0, 1) ** 2}}, ModelError, "must be one law"),
        ({"x0": None}, ValueError, r"no starting value for \['x'\]"),
        ({"x0": [1, 2]}, ModelError, "x0 has 2 entries"),
        ({"params": {"sigma": 40}}, ValueError, r"\bs\b"),
        ({"params": {"sigma": 40, "s": -1}}, ValueError, "'s' = -1"),
        ({"tol": 0}, ValueError, "tol must be positive"),
        ({"budget": -1}, ValueError, "budget must be positive"),
        ({"particles": 0}, ValueError, "particles"),
        ({"scheme": "milstein"}, ValueError, "scheme"),
    ],
)
def test_an_error_names_the_cause(change, error, message):
    with pytest.raises(error, match=message):
        nvsde.filter(**LEVEL | {"data": EARLY, "params": NILE_BEST} | change)
