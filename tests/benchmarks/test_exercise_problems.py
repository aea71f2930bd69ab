"""The truths of benchmarks/random_problems/exercise are true, and nvsde finds them."""

from math import exp, sqrt
from types import SimpleNamespace

import numpy as np
import pytest
import sympy as sp

from benchmarks.random_problems.exercise.__main__ import main
from benchmarks.random_problems.exercise.claims import Claim
from benchmarks.random_problems.exercise.families import FAMILIES
from benchmarks.random_problems.exercise.problems import Induction, problem
from benchmarks.random_problems.exercise.rewards import CONTRACTS, Contract
from benchmarks.random_problems.exercise.verdicts import Outcome, targets_met
from benchmarks.random_problems.symbols import t, z
from benchmarks.random_problems.truth import verified


def even(T, count):
    return [T * (k / count) for k in range(1, count + 1)]


def stock(S, K, r, sigma, T, q=0, **more):
    mesh = {"middle": S, "width": sigma * sqrt(T), "low": S / 200, "high": S * 200}
    return {"S": S, "K": K, "r": r, "q": q, "sigma": sigma, "T": T, "length": 1} | mesh | more


def truth(family, contract, dates, values, tol):
    """To a twentieth of tol, by the benchmark's own check."""
    return verified(Induction(FAMILIES[family], contract, dates), values, tol, {})[0].value


@pytest.mark.parametrize(
    ("values", "count", "expected"),
    [
        (stock(100, 110, 0.1, 0.2, 1), 10, 10.47952),  # Fang and Oosterlee's case
        (stock(36, 40, 0.06, 0.2, 1), 50, 4.47781),  # Longstaff and Schwartz's, by convolution
        (stock(36, 40, 0.06, 0.4, 2), 100, 8.50678),
        (stock(36, 40, 0.06, 0.2, 1), None, 4.48667),
    ],
)
def test_puts_have_their_known_values(values, count, expected):
    dates = count and even(values["T"], count)
    assert truth("stock", CONTRACTS["put"], dates, values, 1e-3) == pytest.approx(
        expected, abs=5e-5
    )


def test_mertons_american_put_is_that_of_dhalluin_forsyth_and_labahn():
    compensator = 0.1 * (exp(-0.9 + 0.45**2 / 2) - 1)
    values = stock(100, 100, 0.05, 0.15, 0.25, q=compensator, lam=0.1, mu=0.9, delta=0.45)
    assert truth("merton", CONTRACTS["put"], None, values, 2e-3) == pytest.approx(3.24125, abs=1e-4)


def test_the_call_on_the_larger_of_two_assets_has_its_binomial_value():
    values = stock(100, 100, 0.05, 0.2, 3, q=0.1, S2=100, sigma2=0.2, q2=0.1, rho=0)
    found = truth("pair", CONTRACTS["max-call"], even(3, 9), values, 0.02)
    assert found == pytest.approx(13.902, abs=1e-3)


def test_hestons_puts_tend_to_the_american_one_of_ikonen_and_toivanen():
    values = stock(10, 10, 0.1, 0.9, 0.25, v=0.0625, rate=5, centre=0.16, rho=0.1)
    values |= {"width": 0.17, "high": 1.5}
    few, many = (truth("heston", CONTRACTS["put"], even(0.25, n), values, 2e-3) for n in (16, 32))
    assert 2 * many - few == pytest.approx(0.52004, abs=1e-4)  # the gap falls as 1 / dates


def test_the_hull_white_swaption_has_its_known_value():
    """The short rate is z + shift(t) on a flat curve of 1%. The value is by quadrature."""
    a, noise, flat = 0.03, 0.01, 0.01

    def loading(span):
        return (1 - sp.exp(-a * span)) / a

    def variance(span):  # of the integral of z
        return (noise / a) ** 2 * (span - loading(span) - a * loading(span) ** 2 / 2)

    def bond(due):  # times the discount that the shift has earned by t
        return sp.exp(-flat * due + (variance(due - t) - variance(due)) / 2 - loading(due - t) * z)

    fixed = sum(sp.Piecewise((0.0055 * bond(due), t < due), (0, True)) for due in even(5, 10))
    reward = 100 * sp.Max(sp.exp(-flat * t - variance(t) / 2) - bond(5) - fixed, 0)
    values = {"x": 0, "centre": 0, "rate": a, "sigma": noise, "T": 5}
    values |= {"middle": 0, "width": 0.02, "low": -0.15, "high": 0.15}
    contract = Contract(reward, Claim(reward, short_rate=z))
    found = truth("short-rate", contract, np.arange(1, 5, 0.5).tolist(), values, 1e-3)
    assert found == pytest.approx(1.88930, abs=5e-5)


@pytest.mark.parametrize(("lower", "verdict"), [(1.2, "GAVE UP"), (1.4, "WRONG BOUNDS")])
def test_bounds_that_miss_the_truth_are_wrong_without_convergence(lower, verdict):
    asked = problem(0)
    bounds = (asked.truth.value + lower * asked.tol, np.inf)
    found = SimpleNamespace(converged=False, bounds=bounds, stderr=0.1 * asked.tol)
    outcome = Outcome(asked, found, 0.0)
    assert outcome.verdict == verdict
    assert not targets_met([outcome])


def test_a_few_problems_are_solved():
    assert main(["--first", "0", "--count", "2"]) == 0


@pytest.mark.slow
def test_ten_problems_are_solved():
    assert main(["--first", "2", "--count", "10", "--budget", "1e9"]) == 0
