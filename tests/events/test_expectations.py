"""`expectation` on models with events, against values that owe nothing to nvsde."""

import math
from functools import partial

import numpy as np
import pytest
import sympy as sp
from nvsde import (
    SDE,
    ModelError,
    at,
    dt,
    event,
    exit_time,
    expectation,
    integral,
    maximum,
    models,
    poisson,
    survives,
    wiener,
)
from scipy import stats
from scipy.integrate import quad
from scipy.linalg import expm
from sympy.stats import Bernoulli, Exponential

from examples.exact import black_scholes_call, fourier_call, merton_call, siegert_time
from tests.assertions import assert_converged, assert_slope

x, y, n, t, a, p = sp.symbols("x y n t a p", real=True)
(S,), dW = models.merton.state, wiener("dW")
CALL = math.exp(-0.05) * sp.Max(S - 100, 0)


assert_close = partial(assert_converged, tols=3.5)


def assert_slope_by(found, expected, method):
    assert found.method == method
    assert_slope(found, expected, 0.05)


@pytest.mark.parametrize("method", ["mlmc-nv", "mlmc-gs"])
def test_each_method_gives_mertons_series(method):
    assert_close(
        expectation(models.merton, CALL, 1, tol=0.02, method=method, seed=1), merton_call()
    )


def test_merton_takes_one_step_and_has_derivatives_in_its_rate_and_sizes():
    found = expectation(models.merton, CALL, 1, tol=0.002, wrt=["S", "delta", "lam"], seed=1)
    assert_close(found, merton_call())
    assert found.levels[0].steps == 1 and "drivers integrated out" in found.devices
    for name, value in {"S": 100, "delta": 0.15, "lam": 1}.items():
        slope = (merton_call(**{name: value + 1e-4}) - merton_call(**{name: value - 1e-4})) / 2e-4
        assert_slope_by(found.gradient[name], slope, "differences" if name == "lam" else "pathwise")


def test_regime_switching_matches_its_fourier_price():
    calm = sp.Eq(y, 0)
    volatility, rate = sp.Piecewise((0.1, calm), (0.4, True)), sp.Piecewise((1, calm), (3, True))
    equations = {S: 0.05 * S * dt + volatility * S * dW, y: 0}
    model = SDE.from_equations(equations, events=[event({y: 1 - y}, rate=rate)], x0=[100, 0])

    def characteristic(u):
        return expm([[-1, 1], [3, -3]] - np.diag([0.01, 0.16]) * u * (u + 1j) / 2)[0].sum()

    expected = fourier_call(characteristic, S=100, K=100, T=1, r=0.05)
    assert_close(expectation(model, CALL, 1, tol=0.005, seed=1), expected)


def test_a_call_across_a_cash_dividend_matches_quadrature():
    dividend = event({S: S - a}, at=[0.4])
    model = SDE(S, 0.05 * S, 0.2 * S, x0=100, params={a: 5}, events=[dividend])

    def price(paid):
        def given(z):
            spot = 100 * math.exp(0.03 * 0.4 + 0.2 * math.sqrt(0.4) * z) - paid
            return stats.norm.pdf(z) * black_scholes_call(S=spot, T=0.6)

        return math.exp(-0.02) * quad(given, -9, 9)[0]

    found = expectation(model, [CALL, at(S, 0.4)], 1, tol=0.002, wrt=[a], seed=1)
    assert_close(found, [price(5), 100 * math.exp(0.02) - 5])
    assert found.gradient[a].value == pytest.approx(
        [(price(5.01) - price(4.99)) / 0.02, -1], abs=1e-3
    )


def test_functions_of_a_path_of_jumps_alone_are_exact_in_one_step():
    model = SDE.from_equations({n: poisson("dN", rate=2)}, x0=0)
    dates = [sp.Rational(k, 2) for k in range(1, 7)]
    third = exit_time(n < 3)
    payoffs = [integral(n**2), third, survives(n < 3), maximum(n), at(integral(n), third)]
    found = expectation(model, [*payoffs, sum(at(n, d) for d in dates)], 3, tol=0.02, seed=1)
    waits = [quad(lambda s, k=k: stats.poisson.pmf(k, 2 * s), 0, 3)[0] for k in range(3)]
    expected = [45, sum(waits), stats.poisson.cdf(2, 6), 6, waits[1] + 2 * waits[2], 21]
    assert_close(found, expected)
    assert found.levels[0].steps == len(dates) and not found.bias.any()


@pytest.mark.slow
def test_a_barrier_is_jumped_over_and_the_deficit_at_ruin_is_the_overshoot():
    # Cramér and Lundberg: with exponential claims of mean 1, the deficit is one more such claim.
    model = SDE.from_equations({x: 2 * dt - Exponential("claim", 1) * poisson("dN", rate=1)}, x0=1)
    ruin = 1 - survives(x > 0)
    found = expectation(model, [ruin, ruin * at(x**2, exit_time(x > 0))], 60, tol=0.004, seed=1)
    assert_close(found, np.array([1, 2]) * math.exp(-0.5) / 2)


@pytest.mark.slow
def test_the_value_at_an_exit_lies_on_the_barrier_and_keeps_martingales():
    model = SDE([x, y], [0, 0], sp.eye(2), correlation=[[1, 0.6], [0.6, 1]], time=t, x0=[0.3, 0.2])
    tau = exit_time((x > -1) & (x < 2))
    payoffs = [at(sp.Piecewise((1, x >= 2), (0, True)), tau), at(y, tau), at(x * y - 0.6 * t, tau)]
    assert_close(expectation(model, payoffs, 40, tol=0.004, seed=1), [1.3 / 3, 0.2, 0.06])
    with pytest.raises(ModelError, match="no other function of the path"):
        expectation(model, at(maximum(y), tau), 1, tol=0.1)


def test_a_barrier_at_the_threshold_agrees_with_the_spikes():
    V, count = models.integrate_and_fire.state
    payoffs = [exit_time(count < 1), exit_time(V < 1), (count - at(count, 10)) / 10]
    found = expectation(models.integrate_and_fire, payoffs, 20, tol=0.004, seed=1)
    assert_close(found, [siegert_time(), siegert_time(), 1 / siegert_time()])


RARE = SDE.from_equations(
    {x: dW + 1e4 * Bernoulli("B", p) * poisson("dN", rate=a)}, x0=0, params={a: 1, p: 1}
)


@pytest.mark.parametrize("rarity", [a, p])
def test_a_rare_jump_or_outcome_is_sampled_until_it_shows(rarity):
    assert_close(expectation(RARE, x, 1, tol=0.015, params={rarity: 1e-5}, seed=1), 0.1)
    with pytest.warns(UserWarning, match="on too few of the"):
        short = expectation(RARE, x, 1, tol=0.015, params={rarity: 1e-5}, budget=2e4, seed=1)
    assert not short.checks["events"]


def test_a_jump_too_rare_to_matter_is_not_waited_for():
    found = expectation(RARE, x, 1, tol=0.01, params={a: 1e-12}, seed=1)
    assert_close(found, 0)
    assert found.cost < 1e6


@pytest.mark.slow
def test_a_long_hawkes_run_survives_its_first_coarse_pilot():
    found = expectation(models.hawkes, models.hawkes.state[1], 400, tol=2, seed=1)
    assert_close(found, 799)


def test_a_rare_clock_that_no_path_met_counts_in_the_bias_of_a_derivative():
    found = expectation(models.merton, CALL, 1, tol=0.01, params={"lam": 1e-7}, wrt=["mu"], seed=1)
    slope = (merton_call(lam=1e-7, mu=-0.09) - merton_call(lam=1e-7, mu=-0.11)) / 0.02
    assert abs(found.gradient["mu"].value - slope) < found.gradient["mu"].bias < 1e-4


def test_a_rate_of_zero_is_bumped_upwards_only():
    found = expectation(RARE, x, 1, tol=0.5, params={a: 0}, wrt=[a], seed=1).gradient[a]
    assert found.value == pytest.approx(1e4, abs=4 * (found.stderr + found.bias)) and found.value


def test_the_far_tail_of_a_size_is_sampled_until_it_shows():
    layer = 1e4 * sp.Max(Exponential("claim", 1) - 10, 0) * poisson("dN", rate=1)
    model = SDE.from_equations({x: 0.1 * dW + layer}, x0=0)
    assert_close(expectation(model, x, 1, tol=0.05, seed=1), 1e4 * math.exp(-10))


def test_a_barrier_that_a_jump_can_clear_has_no_pathwise_derivative():
    model = SDE(x, 0, 1, x0=1, events=[event({x: x - 0.5}, at=[1])])
    found = expectation(model, survives(x > 0), 1, tol=0.002, wrt=[x], seed=1)
    assert_slope_by(found.gradient[x], stats.norm.pdf(0.5) + stats.norm.pdf(1.5), "differences")


SWITCHED = SDE(
    [x, y],
    [a * y, 0],
    [],
    x0=[0, 0],
    events=[event({y: 1 - y}, rate=sp.Piecewise((1, y < 1), (a, True)))],
)


def test_the_steps_resolve_short_visits_to_a_regime():
    # Each visit adds an exponential amount of mean 1, and they come at a rate of about 1.
    found = expectation(SWITCHED, x > 1, 1, tol=0.02, params={a: 3000}, seed=1)
    assert_close(found, sum(stats.poisson.pmf(k, 1) * stats.gamma.sf(1, k) for k in range(1, 20)))


def test_a_rare_chain_of_jumps_is_seen_by_every_term_of_the_estimate():
    wear = event({n: n + 1}, rate=sp.Piecewise((0.02, n < 2), (0, True)))
    model = SDE(
        [x, n], [sp.Piecewise((2e4, n > 1), (0, True)), 0], [[1], [0]], x0=[0, 0], events=[wear]
    )
    expected = 2e4 * quad(stats.gamma(2, scale=50).cdf, 0, 1)[0]
    for seed in range(3):
        assert_close(expectation(model, x, 1, tol=0.03, seed=seed), expected)
