"""Barriers round a target that coarse steps are too wide for."""

import math

import mpmath
import pytest
import sympy as sp
from nvsde import SDE, expectation, survives

from tests.assertions import assert_solves

x, y, R, unit = sp.symbols("x y R unit", real=True)
PLANE = SDE([x, y], [0, 0], sp.diag(1, unit), x0=[1, 0], params={unit: 1})
CLEAR = survives(sp.sqrt(x**2 + (y / unit) ** 2) > R)


def stays_clear(radius, T):
    """The Laplace transform of the time of a hit is a ratio of Bessel functions."""

    def transform(p):
        start, end = (mpmath.besselk(0, r * mpmath.sqrt(2 * p)) for r in (1, radius))
        return start / end / p

    return 1 - float(mpmath.invertlaplace(transform, T))


@pytest.mark.parametrize("size", [1, 1e-4])
def test_a_small_disc_is_resolved_in_any_units(size):
    """The bias is at its largest on 32 steps, so the grids about that agree."""
    found = assert_solves(
        stays_clear(0.1, 4), PLANE, CLEAR, 4, 2e-3, params={R: 0.1, unit: size}, tols=3
    )
    assert found.levels[-1].steps >= 128


def test_a_disc_that_no_affordable_step_resolves_is_not_passed_as_converged():
    with pytest.warns(UserWarning, match="small target"):
        found = expectation(PLANE, CLEAR, 4, tol=0.02, params={R: 1e-4}, seed=1, budget=1e7)
    assert not found.converged and found.bias == math.inf


def test_a_disc_whose_hits_cannot_matter_costs_no_steps():
    found = assert_solves(1, PLANE, x + CLEAR / 1000, 4, 0.02, params={R: 1e-4}, tols=3)
    assert found.levels[-1].steps <= 16
