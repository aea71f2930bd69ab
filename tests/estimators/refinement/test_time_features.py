"""Features in time that all coarse grids miss alike."""

import math
from functools import partial

import numpy as np
import nvsde
import pytest
import sympy as sp
from scipy.integrate import trapezoid
from scipy.interpolate import CubicSpline
from scipy.stats import norm

from tests.assertions import assert_solves

x, y, t, a = sp.symbols("x y t a", real=True)
SEASONAL = nvsde.SDE(x, 0, 1 + a * sp.cos(2 * sp.pi * t), time=t, x0=0, params={a: 0.5})
BROWNIAN = nvsde.SDE(x, 0, 1, time=t, x0=0)
PULSE = sp.exp(-(((t - 0.3) / 0.005) ** 2))


assert_solved = partial(assert_solves, tols=3)


@pytest.mark.parametrize("method", ["qmc", "mlmc-nv"])
@pytest.mark.usefixtures("either_way")
def test_a_season_that_divides_the_step_is_resolved(method):
    assert_solved(16 * (1 + 0.5**2 / 2), SEASONAL, x**2, 16, 0.2, method=method)


@pytest.mark.usefixtures("sampled")
def test_a_season_too_small_for_the_tolerance_costs_no_steps():
    found = assert_solved(16, SEASONAL, x**2, 16, 0.2, params={a: 1e-5})
    assert found.levels[-1].steps == 8


@pytest.mark.usefixtures("sampled")
def test_a_budget_too_small_for_the_season_gives_no_error_bar():
    with pytest.warns(UserWarning, match="too long for the dependence on time"):
        found = nvsde.expectation(SEASONAL, x**2, 1024, tol=50, seed=1, budget=1e5)
    assert not found.converged
    assert found.bias == math.inf


@pytest.mark.usefixtures("either_way")
def test_a_pulse_in_an_integrand_is_resolved():
    assert_solved(0.005 * math.sqrt(math.pi), BROWNIAN, nvsde.integral(PULSE + x), 1, 5e-4)


def test_a_brief_dip_of_a_barrier_is_resolved():
    """The path must be below 0.5 at t = 0.3, and the dip is too narrow to ask for more."""
    payoff = nvsde.survives(x < 10 - 9.5 * PULSE)
    assert_solved(norm.cdf(0.5 / math.sqrt(0.3)), BROWNIAN, payoff, 1, 0.02)


@pytest.mark.usefixtures("either_way")
def test_an_event_in_a_daily_table_is_resolved():
    vol, days, values = nvsde.table("it's\nvol"), np.linspace(0, 1, 366), np.full(366, 0.1)
    values[100:103] = 1
    times = np.linspace(0, 1, 100_001)
    exact = trapezoid(CubicSpline(days, values, bc_type="natural")(times) ** 2, times)
    model = nvsde.SDE(x, 0, vol(t), time=t, x0=0)
    assert_solved(exact, model, x**2, 1, 5e-4, params={vol: (days, values)})


@pytest.mark.usefixtures("either_way")
def test_a_phase_that_is_a_state_variable_counts_as_time():
    forced = nvsde.SDE([x, y], [0, 2 * sp.pi], [[sp.cos(y)], [0]], x0=[0, 0])
    assert_solved(16, forced, x**2, 32, 0.2)


@pytest.mark.usefixtures("either_way")
def test_an_exact_rotation_is_followed_when_it_is_integrated():
    rotor = nvsde.SDE([x, y], [-2 * sp.pi * y, 2 * sp.pi * x], [], x0=[1, 0])
    assert_solved(0, rotor, nvsde.integral(x), 16, 0.01)


def test_the_maximum_of_a_path_without_noise_meets_the_tolerance():
    """Grids of 2, 4 and 8 steps all have their best point at t = 1.5."""
    assert_solved(1, nvsde.SDE([x, y], [y, -x], [], x0=[0, 1]), nvsde.maximum(x), 3, 1e-5)
