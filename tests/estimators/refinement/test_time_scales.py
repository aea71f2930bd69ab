"""Problems on which all coarse grids agree with each other, and are wrong."""

import math
from functools import partial

import numpy as np
import nvsde
import pytest
import sympy as sp
from nvsde import SDE, at, exit_time, expectation, integral
from scipy.integrate import cumulative_trapezoid
from scipy.stats import norm

from tests.assertions import assert_converged, assert_solves

x, y, t, a = sp.symbols("x y t a", real=True)
METHODS = ["auto", "mc", "mlmc-nv"]
TRAP = SDE(x, -sp.Piecewise((0, t < 0.5), (500, True)) * x, sp.sqrt(1000), time=t, x0=0)
CORRIDOR = SDE(x, 1, 1, x0=0), exit_time((x > -1) & (x < 1))


assert_solved = partial(assert_solves, tols=4)


@pytest.mark.parametrize("method", METHODS)
def test_a_rate_that_is_zero_at_the_start_is_resolved(method):
    """The stationary law is gamma, of shape 49 and scale 2."""
    logistic = SDE(x, x * (1 - x / 100), 0.2 * x, x0=50)
    assert_solved(196, logistic, (x - 98) ** 2, 200, 3, method=method)


@pytest.mark.parametrize("method", METHODS)
def test_a_rate_that_is_switched_on_is_resolved(method):
    assert_solved(1, TRAP, x**2, 1, 0.02, method=method)


def test_simulate_warns_of_a_rate_that_is_switched_on():
    with pytest.warns(UserWarning, match=r"rate of 500.*Use at least \d+ steps"):
        nvsde.compile(TRAP).simulate(1, 16, 100, seed=1)


def test_a_short_first_piece_does_not_hide_a_fast_factor():
    def black(T):
        variance = 0.09 * -math.expm1(-100 * T) + 0.04 * T
        return 50 * math.exp(variance / 2) * norm.cdf(variance**0.5) - 25

    sde = SDE([x, y], [-50 * x, 0], sp.diag(3, 0.2), x0=[0, 0])
    call = sp.Max(50 * sp.exp(x + y) - 50, 0)
    assert_solved(black(3) + black(1 / 52), sde, call + at(call, 1 / 52), 3, 0.1)


@pytest.mark.parametrize("speed", [1, 2 * math.pi * 0.32, 10.053])
def test_a_noisy_phase_is_resolved_at_any_frequency(speed):
    z = 1j * speed - 0.005
    truth, phase = (np.expm1(100 * z) / z).real / 100, SDE(x, a, 0.1, x0=0)
    assert_solved(truth, phase, integral(sp.cos(x)) / 100, 100, 0.01, params={a: speed})


@pytest.mark.slow
def test_a_generous_cap_on_an_exit_time_costs_little():
    costs = [assert_solved(math.tanh(1), *CORRIDOR, cap, 3e-3).cost for cap in (10, 1e5)]
    assert costs[1] < 10 * costs[0]


def test_a_barrier_beside_a_pole_is_resolved():
    """For dx = a/x dt + dW, the mean exit time is A + B x^(1 − 2a) − x²/(1 + 2a)."""
    pull, ends = 0.56, np.array([0.1, 6])
    A, B = np.linalg.solve([[1, end ** (1 - 2 * pull)] for end in ends], ends**2 / (1 + 2 * pull))
    sde, payoff = SDE(x, pull / x, 1, x0=1), exit_time((x > ends[0]) & (x < ends[1]))
    assert_solved(A + B - 1 / (1 + 2 * pull), sde, payoff, 1000, 0.1)


@pytest.mark.parametrize("seed", range(3))
def test_a_pulse_that_a_coarse_node_happens_to_hit_is_resolved(seed):
    """Without a drift, the barrier sees only the total variance."""
    width, height = 0.0027, 7.6
    sde = SDE(x, 0, 1 + height * sp.exp(-(((t - 0.219) / width) ** 2)), time=t, x0=0)
    variance = 1 + width * height * math.sqrt(math.pi) * (2 + height / math.sqrt(2))
    found = expectation(sde, nvsde.survives(x > -2.3), 1, tol=3e-3, seed=seed)
    assert_converged(found, math.erf(2.3 / math.sqrt(2 * variance)), tols=4)
    assert 1 / found.levels[-1].steps < width


def test_a_switch_of_the_drift_under_small_noise_is_resolved():
    sde = SDE(x, sp.Piecewise((0.9, x < 1), (0.1, True)), 0.02, x0=0)
    assert_solved(1.89067, sde, x, 10, 0.005)


def test_a_layer_that_the_steps_jump_is_not_passed_as_converged():
    """Finite volumes give 0.00024, and coarse grids about 0.36."""
    sde = SDE(x, sp.Piecewise((-2000, abs(x) < 0.002), (0, True)), sp.sqrt(2), x0=-0.5)
    with pytest.warns(UserWarning, match="narrow feature of the drift"):
        found = expectation(sde, x > 0.002, 1, tol=0.01, seed=1, budget=3e6)
    assert not found.converged and not found.checks["time scales"] and found.bias == math.inf


@pytest.mark.slow
def test_a_barrier_on_a_steep_wall_is_resolved():
    """The mean exit time by quadrature of the scale and speed densities."""
    low, start, high = -0.015, 0.5, 2
    points = np.append(np.linspace(low, start, 10**5 + 1), np.linspace(start, high, 10**5)[1:])
    speed = np.exp(-np.exp(-40 * points))
    integrated = partial(cumulative_trapezoid, x=points, initial=0)
    scale, spent = integrated(1 / speed), integrated(2 * integrated(speed) / speed)
    truth = spent[-1] * scale[10**5] / scale[-1] - spent[10**5]
    wall, payoff = SDE(x, 20 * sp.exp(-40 * x), 1, x0=start), exit_time((x > low) & (x < high))
    found = [expectation(wall, payoff, 100, tol=0.01 * truth, seed=seed) for seed in range(1, 6)]
    # The mean square of five honest errors passes 3 once in 100 times.
    assert all(each.converged for each in found)
    assert np.mean([((each.value - truth) / each.tol) ** 2 for each in found]) < 3


@pytest.mark.slow
def test_fast_switches_are_resolved_within_the_budget():
    """The integral of a telegraph signal has the variance 1/a − (1 − exp(−2a))/(2a²)."""
    telegraph = SDE([x, y], [y, 0], [], x0=[0, 1], events=[nvsde.event({y: -y}, rate=1000)])
    assert_solved(1e-3 - 0.5e-6, telegraph, x**2, 1, 5e-5, budget=1e8)


@pytest.mark.slow
def test_a_noisy_neuron_that_blows_up_is_resolved_within_the_budget():
    """Weak noise hardly changes the period, and the count lags the periods by about a half."""
    fires = nvsde.event({x: -20, y: y + 1}, when=x > 100)
    neuron = SDE([x, y], [4 + x**2, 0], [[0.5], [0]], x0=[-20, 0], events=[fires])
    period = (math.atan(50) + math.atan(10)) / 2
    assert_solved(60 / period - 0.5, neuron, y, 60, 0.2, budget=5e7)


@pytest.mark.slow
def test_a_steep_change_of_the_noise_is_not_passed_as_converged():
    """A martingale keeps its mean, but steps that jump the change lose its correction."""
    noise = nvsde.table("noise", "monotone")
    sde = SDE(x, 0, noise(x), x0=0.1, params={noise: ([-9, 0, 0.002, 9], [2, 2, 1, 1])})
    with pytest.warns(UserWarning, match="narrow feature of the drift or the noise"):
        assert not expectation(sde, x, 1, tol=0.01, seed=1, budget=1e6, scheme="euler").converged
