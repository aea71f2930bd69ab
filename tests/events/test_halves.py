"""Conditions that are curved or not finite along a step, and variables that blow up."""

import math

import numpy as np
import nvsde
import pytest
import sympy as sp
from nvsde import SDE, DomainError, dt, event, wiener
from scipy.integrate import solve_ivp
from scipy.special import ive

from tests.assertions import assert_mean, assert_solves

x, y, v, w, n, last, t, a, c, s = sp.symbols("x y v w n last t a c s", real=True)
dW = wiener("dW")


def first_time(condition, equations, x0):
    """A model whose last variable is the time at which the condition first holds."""
    entry = event({n: 1, last: t}, when=condition & (n < 1))
    return SDE.from_equations({**equations, n: 0, last: 0}, events=[entry], time=t, x0=[*x0, 0, 0])


@pytest.mark.parametrize("steps", [1, 42, 1000])
def test_a_threshold_that_falls_from_infinity_is_met_once_in_each_cycle(steps):
    spike = event({x: 0, last: t, n: n + 1}, when=x > 1 / (t - last))
    sde = SDE.from_equations({x: dt, last: 0, n: 0}, events=[spike], x0=[0, 0, 0], time=t)
    assert nvsde.compile(sde).simulate(10.5, steps, 1)[0] == pytest.approx([0.5, 10, 10])


@pytest.mark.parametrize(
    ("condition", "entry"),
    [
        (sp.sin(x) > 0.99, math.asin(0.99) + 1),
        (sp.sqrt(x) < 0.5, 1),
        pytest.param((x - 5000) ** 2 < 1e-4, 5000.99, marks=pytest.mark.slow),
        pytest.param(sp.Mod(x, 3) < 0.01, 1, marks=pytest.mark.slow),
        pytest.param(sp.Piecewise((x, x < 2), (0, True)) > 1.9, 2.9, marks=pytest.mark.slow),
        pytest.param(1 / x < -10, 0.9, marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_one_long_step_finds_a_region_that_it_enters_and_leaves(condition, entry):
    module = nvsde.compile(first_time(condition, {x: dt}, [-1]))
    assert module.simulate(1e4, 1, 1)[0, -1] == pytest.approx(entry, abs=1e-6)


def test_a_path_meets_the_side_of_a_region_that_it_started_past():
    thrown = first_time((x > 1.2) & (y < 4.5), {x: dt, y: v * dt, v: -10 * dt}, [0, 0, 10])
    assert nvsde.compile(thrown).simulate(100, 1, 1)[0, -1] == pytest.approx(1 + math.sqrt(0.1))


@pytest.mark.parametrize("band", [(x - 2) * (x - 2.1) < 0, (x > 2) & (x < 2.1)], ids=str)
def test_a_noisy_path_enters_a_thin_band_at_its_first_passage(band):
    module = nvsde.compile(first_time(band, {x: dt + dW / 2}, [0]))
    times = module.simulate(1e4, 1, 4000, seed=1)[:, -1]
    assert_mean(times, 2)  # the inverse Gaussian law
    assert_mean((times - 2) ** 2, 0.5)


def test_one_step_finds_a_noisy_path_in_a_quadrant():
    # Survival in the rest of the plane, a wedge of angle 3π/2, is a series of Bessel functions.
    module = nvsde.compile(first_time((x > 0) & (y > 0), {x: dW, y: wiener("dB")}, [-1, -1]))
    k, z = np.arange(1, 40, 2), 2 / (4 * 9)  # z = r² / 4T
    bessels = ive((k / 1.5 - 1) / 2, z) + ive((k / 1.5 + 1) / 2, z)
    survival = math.sqrt(8 * z / math.pi) * (np.sin(k * math.pi / 2) / k * bessels).sum()
    assert_mean(module.simulate(9, 1, 8000, seed=1)[:, -2], 1 - survival)


QUADRATIC = SDE.from_equations(
    {x: a * (1 + x**2) * dt, last: 0},
    events=[event({x: -c, last: t}, when=x > c)],
    time=t,
    x0=[0, 0],
    params={a: 1, c: 100},
)


@pytest.mark.parametrize("peak", [100, 1e9])
@pytest.mark.parametrize("steps", [1, 1000])
def test_a_quadratic_neuron_fires_on_time_however_high_its_peak(peak, steps):
    found = nvsde.compile(QUADRATIC).simulate(100, steps, 1, params={c: peak})
    assert found[0, 1] == pytest.approx(63 * math.atan(peak), abs=2e-3)


def test_a_blow_up_away_from_the_condition_is_still_an_error():
    with pytest.raises(DomainError, match="exploded"):
        nvsde.compile(QUADRATIC).simulate(10, 100, 1, params={a: -1})


def adaptive_exponential(voltage, current, exp):
    leak = -30 * (voltage + 70.6) + 60 * exp((voltage + 50.4) / 2)
    return [(leak - current + 1000) / 281, (4 * (voltage + 70.6) - current) / 144]


ADEX = SDE(
    [v, w, last],
    [*adaptive_exponential(v, w, sp.exp), 0],
    [],
    events=[event({v: -70.6, w: w + 80.5, last: t}, when=v > c)],
    time=t,
    x0=[-70.6, 0, 0],
    params={c: 20},
)


@pytest.fixture(scope="module")
def tenth_spike():
    """By SciPy, up to -15 mV, from where a spike has 1e-7 ms to go."""

    def drift(_, state):
        return adaptive_exponential(*state, lambda u: math.exp(min(u, 50)))

    def peak(_, state):
        return state[0] + 15

    peak.terminal, time, current = True, 0, 0
    for _ in range(10):
        run = solve_ivp(drift, (time, 1e3), [-70.6, current], events=peak, rtol=1e-9, atol=1e-9)
        time, current = run.t[-1], run.y[1, -1] + 80.5
    return time


@pytest.mark.parametrize("peak", [20, 2000])
def test_an_exponential_neuron_adapts_as_by_a_fine_solver(peak, tenth_spike):
    found = nvsde.compile(ADEX).simulate(tenth_spike + 5, 2000, 1, params={c: peak})
    assert found[0, 2] == pytest.approx(tenth_spike, abs=0.02)


def test_adaptive_steps_end_a_spike_that_outruns_the_rounding_of_time(tenth_spike):
    found = nvsde.compile(ADEX).simulate(tenth_spike + 5, 20, 1, rtol=1e-6, atol=1e-6)
    assert found[0, 2] == pytest.approx(tenth_spike, abs=0.01)


@pytest.mark.slow
def test_an_expectation_of_an_exponential_neuron_converges(tenth_spike):
    assert_solves(tenth_spike, ADEX, last, tenth_spike + 5, 0.01, tols=3)


def test_a_noisy_exponential_neuron_has_its_rate_and_replays_on_its_noise():
    drift = (-50.6 - v + 2 * sp.exp((v + 50.4) / 2)) / 9.37
    spike = event({v: -70.6, n: n + 1}, when=v > 0)
    equations = {v: drift * dt + math.sqrt(8 / 9.37) * dW, n: 0}
    module = nvsde.compile(SDE.from_equations(equations, events=[spike], x0=[-70.6, 0]))
    counts = module.simulate(2500, 25_000, 64, save_at=[500, 2500], seed=1)[..., 1]
    assert_mean(counts[:, 1] - counts[:, 0], 2 * 23.93)  # Hz, by quadrature of the passage time

    increments, _ = module.noise(200, 400, 64, seed=2)
    ends, state = module.simulate(200, 400, 64, seed=2), np.array([-70.6, 0])
    assert np.array_equal(module.integrate(200, increments), ends)
    for k, increment in enumerate(increments[0]):
        module.step(state, k * 0.5, 0.5, increment, 1.0, module.pack())
    assert state == pytest.approx(ends[0]) and state[1] > 0
