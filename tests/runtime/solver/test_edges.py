"""Adaptive steps that start as one long step find the jumps and edges within it."""

import nvsde
import pytest
import sympy as sp
from nvsde import SDE, dt, event, poisson
from scipy.integrate import quad
from scipy.stats import norm

from tests.assertions import assert_mean

x, y, n = sp.symbols("x y n", real=True)
dW = nvsde.wiener("dW")


def ends(equations, x0, T, paths, tolerance=1e-3, **options):
    module = nvsde.compile(SDE.from_equations(equations, x0=x0, **options))
    return module.simulate(T, 1, paths, seed=1, rtol=tolerance, atol=tolerance).T


def test_a_clock_whose_rate_starts_at_zero():
    """The waits are Weibull's of shape 3, and the renewal function is at its asymptote."""
    renewal = event({x: 0, n: n + 1}, rate=3 * x**2)
    _, counts = ends({x: dt, n: 0}, [0, 0], 20.0, 300, events=[renewal])
    assert_mean(counts, 21.963)


def test_jumps_that_switch_a_flow_on_and_off():
    on, off = poisson("on off", rate=[1 - n, 9 * n])
    _, time_on = ends({n: on - off, y: n * dt}, [0, 0], 5.0, 2000)
    assert_mean(time_on, 0.1 * (5 - 0.1))


def test_two_absorbing_ends_and_the_time_until_one():
    inside = sp.Piecewise((1, (x > 0) & (x < 1)), (0, True))
    band = {"domain": {x: (0, 1)}, "boundary": {x: "absorb"}}
    side, time = ends({x: dW, y: inside * dt}, [0.2, 0], 5.0, 2000, **band)
    assert_mean(side, 0.2)
    assert_mean(time, 0.2 * 0.8)


def test_two_thresholds():
    first = [event({x: 0.2, n: n + 1}, when=x > 1), event({x: 0.2, y: y + 1}, when=x < 0)]
    _, down, up = ends({x: dW, y: 0, n: 0}, [0.2, 0, 0], 4.0, 100, 1e-2, events=first)
    assert_mean(4 * up - down, 0)  # less than 0.4 for the last exit, which is unfinished


def test_a_region_of_a_condition_of_the_drift_or_of_a_rate():
    inside = sp.Piecewise((1, (x > 2.5) & (x < 2.6)), (0, True))
    hit = sp.Symbol("hit", real=True)
    entry = event({hit: 1}, when=((x - 7) * (x - 7.1) < 0) & (hit < 1))
    equations = {x: dt, y: inside * dt, n: poisson("dN", rate=5 * inside), hit: 0}
    _, time, jumps, hits = ends(equations, [0.5, 0, 0, 0], 1e4, 1000, 1e-5, events=[entry])
    assert time == pytest.approx(0.1, rel=2e-3) and hits.all()
    assert_mean(jumps, 0.5)


def test_a_rate_that_only_excursions_between_the_trials_would_meet():
    def excess(t):
        return t**0.5 * norm.pdf(2 / t**0.5) - 2 * norm.cdf(-2 / t**0.5)

    _, jumps = ends({x: dW, n: poisson("dN", rate=10 * sp.Max(x - 2, 0))}, [0, 0], 4.0, 4000, 1e-2)
    assert_mean(jumps, 10 * quad(excess, 0, 4)[0])
