"""Derivatives to a tolerance of their own, and at a bump that the user fixed."""

import cmath
import json
import math
import pickle

import numpy as np
import nvsde
import pytest
import sympy as sp
from nvsde import SDE, expectation
from scipy.stats import norm

from benchmarks.hard_problems import worst_of_note

x, a, t, K = sp.symbols("x a t K", real=True)
DRIFTING = SDE(x, a, 1, x0=0, params={a: 0.5})  # x(1) is normal, with the mean x + a
RELAXING = SDE(x, -a * x, 1, x0=2, params={a: 2})
DIGITAL = x > K


def estimate(sde, payoff, wrt, tol=0.1, T=1, seed=1, **options):
    return expectation(sde, payoff, T, tol=tol, wrt=wrt, seed=seed, threads=1, **options)


def assert_met(found, wanted, truth):
    derivative = found.gradient[wanted]
    assert found.converged and found.checks["derivatives"], found
    assert np.all(np.hypot(derivative.stderr, derivative.bias) <= derivative.tol), found
    assert np.all(abs(derivative.value - truth) < 4 * derivative.tol), (found, truth)


@pytest.mark.slow
@pytest.mark.usefixtures("sampled")
@pytest.mark.parametrize("method", ["auto", "mlmc-nv"])
def test_differences_meet_their_tolerances_under_a_loose_tol(method):
    wrt = {x: 4e-3, (x, x): 1e-2, K: None}
    found = estimate(DRIFTING, DIGITAL, wrt, params={K: -0.5}, method=method)
    assert_met(found, x, norm.pdf(1))
    assert_met(found, (x, x), -norm.pdf(1))
    assert found.tol == 0.1 and found.gradient[K].tol is None and list(found.gradient) == list(wrt)


@pytest.mark.slow
@pytest.mark.usefixtures("sampled")
@pytest.mark.parametrize("unit", [1e-5, 1e5])
def test_a_tolerance_is_met_in_any_units(unit):
    model, tol = SDE(x, 0, a, x0=0), 5e-3 / unit**2
    found = estimate(model, DIGITAL, {(x, x): tol}, params={a: unit, K: unit})
    assert_met(found, (x, x), norm.pdf(1) / unit**2)


@pytest.mark.slow
@pytest.mark.usefixtures("sampled")
def test_a_tolerance_covers_the_bias_of_the_steps():
    """Euler's mean is x(1 − ah)ⁿ, so on the value's few steps its slope is far off."""
    found = estimate(RELAXING, x, {x: 2e-3}, scheme="euler")
    assert found.gradient[x].method == "pathwise"
    assert_met(found, x, math.exp(-2))


@pytest.mark.slow
@pytest.mark.usefixtures("sampled")
def test_a_tolerance_finds_a_branch_that_the_value_can_do_without():
    found = estimate(DRIFTING, x + 1000 * sp.Max(x - K, 0), {K: 2e-4}, tol=1, params={K: 5})
    assert_met(found, K, -1000 * norm.sf(4.5))


@pytest.mark.slow
@pytest.mark.usefixtures("sampled")
def test_the_values_are_walked_once_where_differences_need_fewer_paths():
    alone, both = (
        estimate(DRIFTING, DIGITAL, wrt, tol=1e-3, params={K: 0}, method="mc")
        for wrt in (None, {x: 0.02})
    )
    assert both.value == alone.value and both.cost < 1.5 * alone.cost
    assert_met(both, x, norm.pdf(0.5))


@pytest.mark.slow
@pytest.mark.usefixtures("sampled")
def test_a_tolerance_beyond_the_budget_is_named():
    with pytest.warns(UserWarning, match="tolerance 1e-06 of the derivative in x,x was not met"):
        found = estimate(DRIFTING, DIGITAL, {(x, x): 1e-6}, params={K: 0}, budget=1e6)
    assert not found.converged and found.cost < 2e6


@pytest.mark.slow
def test_a_value_with_a_jump_has_no_derivative_to_converge_to():
    with pytest.warns(UserWarning, match="jump or a cusp"):
        found = estimate(SDE(x, 0, 0, x0=0), DIGITAL, {x: 1e-3}, params={K: 0})
    assert not found.converged and not found.checks["derivatives"]


@pytest.mark.slow
@pytest.mark.usefixtures("sampled")
@pytest.mark.parametrize("options", [{}, {"tol": None, "rtol": 0.2}])
def test_each_strike_has_the_tolerance_in_the_users_units(options):
    strikes = np.array([0.01, 0.5, 1.5])
    found = estimate(DRIFTING, sp.Max(x - K, 0), {K: 5e-4}, params={K: strikes}, **options)
    assert_met(found, K, -norm.sf(strikes - 0.5))


def test_each_horizon_has_the_tolerance():
    horizons = np.array([0.5, 2])
    found = estimate(DRIFTING, sp.sin(x), {a: 1e-3}, T=horizons)
    assert_met(found, a, horizons * np.cos(horizons / 2) * np.exp(-horizons / 2))


@pytest.mark.slow
@pytest.mark.usefixtures("sampled")
def test_a_complex_derivative_has_its_tolerance_as_a_distance():
    found = estimate(DRIFTING, sp.exp(sp.I * x), {x: 5e-3}, method="mc")
    assert_met(found, x, 1j * cmath.exp(0.5j - 0.5))


@pytest.mark.slow
@pytest.mark.usefixtures("sampled")
@pytest.mark.parametrize(("payoff", "method"), [(x**2, "pathwise"), (x > 1, "differences")])
def test_each_value_of_a_table_has_the_tolerance(payoff, method):
    """x(1) is normal, with the variance (σ₀² + σ₁²)/2."""
    noise, values = nvsde.table("noise", interpolation="previous"), np.array([1.0, 2.0])
    model = SDE(x, 0, noise(t), x0=0, time=t, params={noise: ([0, 0.5], values)})
    found, spread = estimate(model, payoff, {noise: 4e-3}, tol=1, method="mc"), 2.5**0.5
    assert found.gradient[noise].method == method
    slope = 1 if method == "pathwise" else norm.pdf(1 / spread) / spread**3 / 2
    assert_met(found, noise, values * slope)


def test_a_fixed_bump_gives_the_differences_by_exactly_that_much():
    """The mean of sin x is e^(−½) sin(x + a)."""
    found = estimate(DRIFTING, sp.sin(x), [x, (x, x), a], tol=1e-5, bump={x: 1.0})
    down, here, up = math.exp(-0.5) * np.sin([-0.5, 0.5, 1.5])
    delta, gamma = found.gradient[x], found.gradient[x, x]
    assert (delta.method, found.gradient[a].method) == ("differences", "pathwise")
    assert delta.value == pytest.approx((up - down) / 2, abs=1e-4)
    assert gamma.value == pytest.approx(up - 2 * here + down, abs=1e-4)
    assert delta.bias == pytest.approx(math.exp(-0.5) * math.cos(0.5) - delta.value, rel=0.3)
    assert found.converged and not found.warnings


def test_a_fixed_bump_that_breaks_a_tolerance_is_named():
    with pytest.warns(UserWarning, match="The bump that was given"):
        found = estimate(DRIFTING, sp.sin(x), {x: 1e-3}, bump={x: 1.0})
    assert not found.converged
    assert found.gradient[x].value == pytest.approx(
        math.exp(-0.5) * math.cos(0.5) * math.sin(1), abs=4e-3
    )


@pytest.mark.slow
@pytest.mark.usefixtures("sampled")
def test_a_fixed_bump_stays_central_where_twice_it_would_change_a_sign():
    found = estimate(RELAXING, x, [a], tol=1e-4, bump={a: 1.5}).gradient[a]
    assert found.value == pytest.approx(2 * (math.exp(-3.5) - math.exp(-0.5)) / 3, abs=1e-3)
    assert found.bias == pytest.approx(-2 * math.exp(-2) - found.value, rel=0.1)


@pytest.mark.slow
def test_a_fixed_bump_moves_every_strike_by_the_same_amount():
    strikes = np.array([0.1, 2.0])
    found = estimate(DRIFTING, DIGITAL, [K], tol=1e-4, params={K: strikes}, bump={K: 0.5})
    assert found.gradient[K].value == pytest.approx(
        norm.sf(strikes) - norm.sf(strikes - 1), abs=1e-3
    )


def test_a_tolerance_is_shown_and_stored():
    found = estimate(DRIFTING, sp.sin(x), {x: 1e-3, a: None})
    assert "; tolerance 0.001 (pathwise)" in str(found)
    assert pickle.loads(pickle.dumps(found)) == found
    stored = json.loads(found.to_json())["gradient"]
    assert stored["x"]["tol"] == 1e-3 and "tol" not in stored["a"]


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"wrt": {x: 0}}, ValueError, "tolerance of x in wrt must be positive"),
        ({"wrt": {x: math.nan}}, ValueError, "must be finite"),
        ({"wrt": {x: True}}, TypeError, "must be a real number"),
        ({"wrt": {x: [1, 2]}}, TypeError, "must be a real number"),
        ({"wrt": {"y": 1}}, ValueError, "unknown symbol"),
        ({"wrt": [x], "bump": 1.0}, TypeError, "must be a dict"),
        ({"wrt": [x], "bump": {x: -1}}, ValueError, "bump of x must be positive"),
        ({"wrt": [x], "bump": {a: 1}}, ValueError, "but wrt does not"),
        ({"wrt": [(x, x)], "bump": {(x, x): 1}}, ValueError, "Give each symbol its bump"),
        ({"wrt": [a], "bump": {a: 1e-30}}, ValueError, "cannot move by the bump that was given"),
    ],
)
def test_bad_tolerances_and_bumps_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        estimate(DRIFTING, sp.sin(x), **options)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "mc"])
def test_a_notes_gamma_stays_out_of_its_noise(method):
    """On some seeds a pilot path wins a coupon. By bumps of 2, the gamma is −0.0105 ± 0.0002."""
    note = worst_of_note()
    twice = (note.sde.state[0],) * 2
    for seed in range(6):
        found = estimate(note.sde, note.payoff, [twice], 0.05, 3, seed, method=method)
        gamma = found.gradient[twice]
        assert gamma.stderr < 0.005 and abs(gamma.value + 0.0105) < 4 * gamma.stderr + 2e-4
    assert_met(estimate(note.sde, note.payoff, {twice: 1e-3}, T=3, method=method), twice, -0.0105)


@pytest.mark.slow
def test_a_fixed_bump_that_crosses_a_barrier_does_not_meet_a_tolerance():
    """The difference is half of the derivative, at twice the bump too."""
    with pytest.warns(UserWarning, match="The bump that was given"):
        found = estimate(DRIFTING, nvsde.survives(x > -0.001), {x: 0.05}, bump={x: 0.1}, budget=1e7)
    assert not found.converged and found.gradient[x].bias > found.gradient[x].value
