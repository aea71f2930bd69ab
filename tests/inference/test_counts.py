"""Counts of reactions agree with the master equation."""

import numpy as np
import nvsde
import pandas as pd
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from nvsde import SDE, event, previous
from scipy import stats
from sympy.stats import Binomial, Poisson

from tests.inference.truths import assert_loglik, assert_states, master_moves, on_chain

S, I = sp.symbols("S I", integer=True, nonnegative=True)
REACTIONS = [event({S: S - 1, I: I + 1}, rate=S * I / 8), event({I: I - 1}, rate=I / 2)]
EPIDEMIC = SDE([S, I], [0, 0], [[0], [0]], events=REACTIONS, x0=[12, 3])

TIMES = np.array([0.5, 1, 1.5, 2.5, 3, 4])
INFECTED, CASES = [4, 6, np.nan, 7, 5, 3], [2, 1, 2, np.nan, 0, 1]
SUSCEPTIBLE, ILL = np.array([(s, i) for s in range(13) for i in range(16 - s)]).T
FIRST = 1.0 * (SUSCEPTIBLE == 12) * (ILL == 3)
FALLS, RISES = SUSCEPTIBLE[:, None] - SUSCEPTIBLE, ILL - ILL[:, None]  # by old and new state


def truth(readings, chance):
    rates = ((FALLS == 1) & (RISES == 1)) * (SUSCEPTIBLE * ILL / 8)[:, None]
    rates += ((FALLS == 0) & (RISES == -1)) * (ILL / 2)[:, None]
    weights = [1 if np.isnan(y) else chance(y) for y in readings]
    return on_chain(ILL, FIRST, master_moves(rates, np.diff(TIMES, prepend=0)), weights)


def filtered(readings, formula, **options):
    data = pd.Series(readings, TIMES)
    return nvsde.filter(EPIDEMIC, data, observe={"y": formula}, t0=0, seed=1, **options)


@pytest.mark.parametrize("kind", ["filtered", "smoothed"])
def test_a_count_that_is_read_exactly(kind):
    run = filtered(INFECTED, I, tol=0.03, smooth=kind == "smoothed")
    exact = truth(INFECTED, lambda y: ILL == y)
    assert_loglik(run, exact.loglik)
    assert_states(run.states["I"][2:3], getattr(exact, kind)[2:3], 1000)
    assert_allclose(run.states["I"].drop_isel(time=2)[:, 0], [4, 6, 7, 5, 3])


def test_a_count_that_is_read_with_poisson_noise():
    run = filtered(INFECTED, Poisson("Y", I + 0.1), tol=0.02)
    exact = truth(INFECTED, lambda y: stats.poisson.pmf(y, ILL + 0.1))
    assert_loglik(run, exact.loglik)
    assert_states(run.states["I"], exact.filtered, 1000)


def test_a_share_of_the_cases_since_the_row_before():
    rho = sp.Symbol("rho", positive=True)
    run = filtered(CASES, Binomial("Y", previous(S) - S, rho), params={rho: 0.6}, tol=0.02)
    exact = truth(CASES, lambda y: stats.binom.pmf(y, FALLS.clip(0), 0.6))
    assert_loglik(run, exact.loglik)
    assert_states(run.states["I"], exact.filtered, 1000)


@pytest.mark.parametrize(
    ("law", "chance"),
    [
        (Binomial("Y", previous(S) - S, 0.6), stats.binom(FALLS.clip(0), 0.6).pmf),
        (Poisson("Y", 0.6 * (previous(S) - S)), stats.poisson(0.6 * FALLS.clip(0)).pmf),
    ],
    ids=["Binomial", "Poisson"],
)
def test_a_share_of_no_cases_is_not_rounded_below_zero(law, chance):
    assert_loglik(filtered(CASES, law, tol=0.02), truth(CASES, chance).loglik)


def test_all_the_cases_since_the_row_before():
    run = filtered(CASES, previous(S) - S, tol=0.03)
    assert_loglik(run, truth(CASES, lambda y: FALLS == y).loglik)


def test_more_cases_than_people_are_refused_by_their_row():
    with pytest.raises(ValueError, match=r"makes .*2\.5.* impossible \('y' = 16\)"):
        filtered([4, 6, 6, 16, 5, 3], I, particles=512)
