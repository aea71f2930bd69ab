"""A payoff that is certain converges, and one that only looks so does not."""

import math

import numpy as np
import pytest
import sympy as sp
from nvsde import SDE, at, exit_time, expectation, integral, maximum, poisson, survives
from nvsde.evaluation.formulas import at_start
from nvsde.evaluation.path_ranges import PathRanges
from nvsde.symbolic.ranges import Range
from scipy.stats import norm

x, K = sp.symbols("x K", real=True)
S = sp.Symbol("S", positive=True)
n, m = sp.symbols("n m", integer=True)
GEOMETRIC = SDE(S, 0, S / 4, x0=100)


@pytest.mark.parametrize("barrier", [100, 120])
def test_a_start_on_or_beyond_a_barrier_is_certain(barrier):
    alive, stop = survives(S > K), exit_time(S > K)
    payoffs = [alive * S + 3 * (1 - alive), survives(S >= K), stop, at(S, stop), maximum(S) > 100]
    found = expectation(GEOMETRIC, payoffs, 1, tol=0.01, params={K: barrier}, seed=1)
    assert found.converged and found.value == pytest.approx([3, 0, 0, 100, 1])


@pytest.mark.usefixtures("sampled")
def test_one_payoff_of_a_strip_may_be_certain():
    found = expectation(GEOMETRIC, S > K, 1, tol=0.002, params={K: [0, 100]}, seed=1)
    assert found.converged and found.value == pytest.approx([1, norm.cdf(-0.125)], abs=0.006)


def test_what_jumps_conserve_or_never_start_is_certain():
    there, back = poisson("there back", rate=[n, m])
    isomers = SDE.from_equations({n: back - there, m: there - back})
    payoffs = [n + m, n]
    found = expectation(isomers, payoffs, 1, tol=0.02, x0=[4, 0], seed=1)
    assert found.converged and found.value == pytest.approx([4, 2 + 2 * math.exp(-2)], abs=0.06)
    assert expectation(isomers, payoffs, 1, tol=0.02, x0=[0, 0], seed=1).converged


BAND = SDE(x, 0, 1, domain={x: (0, 1)}, boundary={x: "absorb"})


@pytest.mark.parametrize(("start", "level"), [(0.5, 2), (0, 0.5)])
def test_the_domain_and_an_absorbed_start_make_an_outcome_sure(start, level):
    found = expectation(BAND, x < K, 1, tol=0.01, x0=start, params={K: level}, seed=1)
    assert found.converged and found.value == 1


def test_an_end_that_is_seldom_reached_is_not_taken_for_one_that_never_is():
    """It dies with the chance exp(−40)."""
    feller = SDE(S, 0, sp.sqrt(S), x0=20)
    with pytest.warns(UserWarning, match="same payoff"):
        found = expectation(
            feller, S > K, 1, tol=0.01, params={K: 0}, method="mc", budget=1e6, seed=1
        )
    assert not found.converged


def test_a_function_of_the_path_inside_another_takes_its_earlier_values_too():
    sde = SDE(x, 0, 1, domain={x: (1, 2)}, boundary={x: "reflect"})
    ranges = PathRanges(sde, at_start(sde, {}, np.array([1.5])), 1.0, {x: Range(1, 2)}, {x})
    assert ranges(integral(x) > 0.9) == (1, 1)
    assert ranges(at(integral(x), 0.5) > 0.9) == (0, 1)
    assert ranges.is_random(at(integral(x), 0.5) > 0.9)
    assert not ranges.is_random(integral(1))
    assert ranges.is_random(at(integral(1), exit_time(x < 1.9)))
