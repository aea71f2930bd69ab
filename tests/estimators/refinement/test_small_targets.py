"""Barriers round a target that coarse steps are too wide for."""

import math

import mpmath
import pytest
import sympy as sp
from nvsde import SDE, at, exit_time, expectation, survives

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


def test_a_thin_target_beside_a_barrier_in_other_units_is_not_passed_as_converged():
    """Between confocal ellipses. Long steps stop paths all along the inner one's axis."""
    between = (x**2 / (1 + R**2) + (y / R) ** 2 > 1) & (x**2 / 5 + y**2 / 4 < 1)
    inner_first = at(x**2 + y**2, exit_time(between)) < 2
    asked = {"tol": 5e-3, "x0": [0, 1], "params": {R: 3e-3}, "seed": 1, "budget": 2e7}
    with pytest.warns(UserWarning, match="small target"):
        assert not expectation(PLANE, inner_first, 40, **asked).converged


def test_a_thin_target_is_resolved():
    """The coordinate across confocal ellipses is harmonic, so its mean stays as it starts."""
    thickness = 0.05
    radial = sp.acosh((sp.sqrt((x - 1) ** 2 + y**2) + sp.sqrt((x + 1) ** 2 + y**2)) / 2)
    stopped = at(radial, exit_time(x**2 / (1 + R**2) + (y / R) ** 2 > 1))
    params = {R: thickness}
    assert_solves(math.asinh(0.3), PLANE, stopped, 0.5, 0.01, x0=[0, 0.3], params=params, tols=3)


def test_a_disc_whose_hits_cannot_matter_costs_no_steps():
    found = assert_solves(1, PLANE, x + CLEAR / 1000, 4, 0.02, params={R: 1e-4}, tols=3)
    assert found.levels[-1].steps <= 16


def test_a_thin_wall_without_tips_needs_no_steps_as_short_as_its_thickness():
    wall = survives(abs(sp.sqrt(x**2 + y**2) - 2) > R)
    found = expectation(PLANE, wall, 1, tol=0.01, params={R: 0.01}, seed=1)
    assert found.converged and 1 / found.levels[-1].steps > 0.01**2
