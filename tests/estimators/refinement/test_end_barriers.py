"""Barriers nearer to a square-root factor's zero than coarse steps resolve."""

import math

import mpmath
import pytest
import sympy as sp
from nvsde import SDE, expectation, minimum, survives
from scipy.special import gammainc

from tests.assertions import assert_solves

v, xi, B = sp.symbols("v xi B", real=True)
CENTRE = 0.04
ROOT = SDE(v, CENTRE - v, xi * sp.sqrt(v), x0=CENTRE)


def stays_above(level, noise, T):
    """The Laplace transform of the time of a hit is a ratio of Tricomi's functions."""

    def transform(p):
        shape = 2 * CENTRE / noise**2
        start, end = (mpmath.hyperu(p, shape, 2 * x / noise**2) for x in (CENTRE, level))
        return start / end / p

    return 1 - float(mpmath.invertlaplace(transform, T))


@pytest.mark.parametrize("payoff", [survives(sp.sqrt(v) > B), minimum(sp.sqrt(v)) > B])
def test_a_floor_on_volatility_is_resolved(payoff):
    """Grids of 16 to 64 steps agree on a value that is 0.03 too high."""
    truth = stays_above(0.003**2, 0.28, 2)
    assert_solves(truth, ROOT, payoff, 2, 5e-3, params={xi: 0.28, B: 0.003}, tols=3)


def test_a_zero_that_is_only_just_missed_is_not_passed_as_converged():
    with pytest.warns(UserWarning, match="barrier on or near the end"):
        found = expectation(
            ROOT, survives(v > B), 5, tol=0.02, params={xi: 0.27, B: 0}, seed=1, budget=1e7
        )
    assert not found.converged and found.bias == math.inf


def test_a_zero_that_is_well_missed_costs_no_steps():
    found = assert_solves(1, ROOT, survives(v > B), 2, 2e-3, params={xi: 0.15, B: 0}, tols=3)
    assert found.levels[-1].steps <= 32


def test_an_absorbing_zero_is_left_to_its_law():
    noise = 0.3
    rule = {"domain": {v: (0, sp.oo)}, "boundary": {v: "absorb"}}
    sde = SDE(v, CENTRE - v, noise * sp.sqrt(v), x0=CENTRE, **rule)
    shape = 2 * CENTRE / noise**2
    truth = gammainc(1 - shape, shape / math.expm1(1))
    found = assert_solves(truth, sde, survives(v > B), 1, 3e-3, params={B: 0}, tols=3)
    assert found.levels[-1].steps <= 256
