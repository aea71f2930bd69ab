"""Rights of exercise, against published values and closed forms."""

import math
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import nvsde
import pytest
import sympy as sp
from nvsde import SDE, exercise, models
from scipy.stats import norm

from benchmarks.exercise_problems import CONTRACTS, PUT, K, S, r, t
from examples.exact import black_scholes_call
from tests.assertions import assert_converged, assert_slope

x = sp.Symbol("x", real=True)
WALK = SDE(x, 0, 1, x0=0, time=t)
CALL = sp.exp(-r * t) * sp.Max(S - K, 0)
QUICK = ["put, 10 dates", "put, 50 dates", "American put"]


def estimate(sde, payoff, tol, T=1, **options):
    return nvsde.expectation(sde, payoff, T, tol=tol, **{"seed": 1, **options})


def assert_between(found, least, most=None):
    """The bounds are a 95% interval, so they get two standard errors more."""
    lower, upper = found.bounds
    assert lower - 2 * found.stderr <= (least if most is None else most), found.bounds
    assert least <= upper + 2 * found.stderr, found.bounds
    assert max(found.value - lower, upper - found.value) == pytest.approx(found.bias)


@pytest.mark.parametrize(
    "name", [x if x in QUICK else pytest.param(x, marks=pytest.mark.slow) for x in CONTRACTS]
)
def test_a_published_value_lies_between_bounds_that_meet_the_tolerance(name):
    contract = CONTRACTS[name]()
    found = contract.estimate(1)
    assert found.converged and math.hypot(found.bias, found.stderr) <= found.tol
    assert_between(found, *contract.known)
    assert found.exercised.sum() == pytest.approx(1) and found.exercised.shape == found.dates.shape


def test_a_reward_that_vanishes_on_the_last_date_has_an_upper_bound():
    found = estimate(WALK, exercise((1 - t) * nvsde.maximum(x), [0.5, 1]), 0.02)
    assert found.converged
    assert_between(found, math.sqrt(0.5) * norm.pdf(0))  # E |W(½)| / 2


def test_a_budget_that_cannot_close_the_gap_leaves_valid_bounds():
    contract = CONTRACTS["American put"]()
    with pytest.warns(UserWarning, match="between the dates would add. The bounds still hold"):
        found = contract.estimate(1, tol=1e-5, budget=1e6)
    assert not found.converged
    assert_between(found, *contract.known)


@pytest.mark.slow
def test_a_put_deep_in_the_money_is_exercised_at_once():
    found = CONTRACTS["American put"]().estimate(1, x0=20, wrt=[S], bump={S: 1})
    assert_converged(found, 20, tols=1)
    assert found.bounds[0] == 20 and found.dates[0] == 0 and found.exercised[0] == 1
    assert found.gradient[S].value == pytest.approx(-1, abs=1e-3)


def test_a_call_without_dividends_waits_and_has_the_european_greeks():
    wrt = {S: 2e-3, (S, S): None, "sigma": None}
    found = estimate(models.black_scholes, exercise(CALL, [0.5, 1]), 0.01, params={K: 100}, wrt=wrt)
    assert_converged(found, black_scholes_call(), tols=2)
    assert found.exercised.tolist() == pytest.approx([0, 1], abs=1e-3)
    d = (0.05 + 0.02) / 0.2
    assert_slope(found.gradient[S], norm.cdf(d), within=4e-3, biases=1)
    assert_slope(found.gradient[S, S], norm.pdf(d) / 20, within=0.05, biases=1)
    assert_slope(found.gradient["sigma"], 100 * norm.pdf(d), within=0.02, biases=1)


def test_the_holder_and_the_issuer_of_two_dates_have_closed_forms():
    """x² − c·t drifts by 1 − c, so the holder takes the last date and the issuer the first."""
    cost = x**2 - t / 2
    payoffs = {
        "held": exercise(cost, [0.4, 1]),
        "called": 1 - 3 * exercise(-cost, [0.4, 1]),
        "x": x,
    }
    found = estimate(WALK, payoffs, 0.005)
    assert_converged(found, [0.5, 1 + 3 * 0.2, 0], tols=2)
    assert_between(found["called"], 1.6)
    assert found.exercised[:2] == pytest.approx(np.array([[0, 1], [1, 0]]), abs=0.01)
    assert np.isnan(found["x"].exercised).all()


def test_the_chance_of_exercise_is_that_of_the_best_policy():
    """Going on is worth 0, so the holder stops where x is positive."""
    found = estimate(WALK, exercise(x * (1 - t), [0.5, 1]), 1e-3)
    assert_converged(found, 0.5 * math.sqrt(0.5 / (2 * math.pi)), tols=2)
    assert found.exercised[0] == pytest.approx(0.5, abs=4 * 0.5 / math.sqrt(2**13))
    first = (found.region["date"] == 0.5) & (abs(found.region["x"]) > 0.05)
    assert (found.region["stops"][first] == (found.region["x"][first] > 0)).all()


@pytest.mark.slow
def test_strikes_horizons_and_a_relative_tolerance_together():
    strikes, horizons = [90, 110], [0.5, 1]
    found = estimate(
        models.black_scholes, exercise(CALL), None, horizons, rtol=2e-3, params={K: strikes}
    )
    assert_converged(found, [[black_scholes_call(K=k, T=T) for T in horizons] for k in strikes], 2)
    assert found.exercised.shape == (2, 2, len(found.dates))
    assert found.exercised[:, 0, found.dates == 0.5] == pytest.approx(1, abs=0.05)
    assert found.to_frame().loc[110, 0.5].upper == found.bounds[1][1, 0]


@pytest.mark.slow
def test_an_american_call_is_exercised_just_before_a_dividend_that_takes_all():
    """So it is the European call until then, and its derivative in a later horizon is 0."""
    sde = SDE(
        S,
        r * S,
        S / 5,
        x0=100,
        time=t,
        params={r: 0.05},
        events=[nvsde.event({S: S / 100}, at=0.37)],
    )
    found = estimate(sde, exercise(CALL), 0.005, params={K: 100}, wrt=[t])
    assert_converged(found, black_scholes_call(T=0.37), tols=2)
    assert 0.3699 < found.dates[found.exercised[:-1].argmax()] < 0.37
    assert found.gradient[t].value == pytest.approx(0, abs=0.01)


@pytest.mark.slow
def test_a_holder_knows_whether_a_barrier_was_hit():
    """It takes 1 if so, and else waits for 1/2. One that knew only the chance would get less."""
    reward = sp.Piecewise((1 - nvsde.survives(x < 0.5), t < 1.5), (sp.S.Half, True))
    hit = 2 * norm.sf(0.5)
    assert_converged(estimate(WALK, exercise(reward, [1, 2]), 2e-3, T=2), hit + (1 - hit) / 2, 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "reduce, best", [("sum", 1 + 2), ("mean", (1 + 2) / 2), ("max", 2), ("product", 1 * 2)]
)
def test_fixings_count_as_far_as_the_date_of_exercise(reduce, best):
    """The fixings are 1, 2, −4 and, after the last date, 50."""
    value = sp.Piecewise((t, t < 2.5), (-4, t < 3.5), (50, True))
    so_far = getattr(nvsde.fixings(value, [1, 2, 3, 4]), reduce)()
    found = estimate(WALK, exercise(so_far + x / 1000, [1, 1.5, 2, 3]), 1e-3, T=4)
    assert_converged(found, best, tols=2)


@pytest.mark.slow
def test_a_rare_default_is_not_missed():
    """The holder takes 1e4 on the first date after it."""
    fails = nvsde.event({x: 1}, rate=1e-4 * (1 - x))
    found = estimate(
        SDE(x, 0, 0, x0=0, events=[fails]), exercise(1e4 * x * sp.exp(-t), [1, 2]), 0.005, T=2
    )
    assert_converged(found, math.exp(-1) + math.exp(-2), tols=2)


@pytest.mark.slow
def test_a_reward_that_no_path_meets_leaves_no_upper_bound():
    reward = sp.Piecewise((1e33, x > 12), (0, True))
    with pytest.warns(UserWarning, match="They miss a rare outcome"):
        found = estimate(WALK, exercise(reward, [0.5, 1]), 0.01, budget=1e7)
    assert not found.converged and found.bounds[1] == math.inf


@pytest.mark.slow
def test_long_steps_are_shortened_until_their_bias_is_within_the_tolerance():
    """Euler's mean of x is far off on the first mesh. The reward falls, so it stops at 1."""
    growing = SDE(x, x, 0.1, x0=1, time=t)
    found = estimate(growing, exercise(x * sp.exp(2 - 2 * t), [1, 2]), 0.005, T=2, scheme="euler")
    assert_converged(found, math.e, tols=2)
    assert_between(found, math.e)


@pytest.mark.slow
def test_a_derivative_in_each_value_of_a_table():
    curve = nvsde.table("curve", "linear")(t)
    params = {"curve": ([0, 1, 2], [1.0, 3.0, 2.0])}
    found = estimate(
        WALK, exercise(curve + x / 10, [0.5, 1.25]), 1e-3, T=2, params=params, wrt=["curve"]
    )
    assert_converged(found, 2.75, tols=2)
    assert found.gradient["curve"].value == pytest.approx([0, 0.75, 0.25], abs=0.01)


@pytest.mark.slow
def test_a_seed_has_the_same_bits_on_any_workers_and_in_c():
    def found(**options):
        return estimate(models.bates, exercise(PUT, [0.5, 1]), 0.04, params={K: 100}, **options)

    alone = found(threads=1)
    assert alone.cost > 5e6  # so that it is shared out
    with ThreadPoolExecutor(3) as threads, ProcessPoolExecutor(2, get_context("spawn")) as pool:
        assert found(threads=2) == found(executor=threads) == found(executor=pool) == alone
    assert found(target="c") == alone


@pytest.mark.slow
def test_an_american_right_has_its_dates_where_the_reward_switches():
    """A call that is never taken early: in a brief window, and on one date alone."""
    windows = [(t > 0.3) & (t < 0.301), sp.Eq(t, 0.3)]
    payoffs = [exercise(CALL * sp.Piecewise((1, each), (0, True))) for each in windows]
    found = estimate(models.black_scholes, payoffs, 0.005, T=10, params={K: 100})
    assert_converged(found, [black_scholes_call(T=T) for T in (0.301, 0.3)], tols=2)


@pytest.mark.slow
def test_what_falls_between_all_the_first_dates_is_not_missed():
    """The put is nearly perpetual, and is decided in the first weeks of thirty years."""
    power = 2 * 0.15 / 0.05**2
    perpetual = 100 / (1 + power) * (power / (1 + power)) ** power
    params = {K: 100, r: 0.15, "sigma": 0.05}
    assert_converged(
        estimate(models.black_scholes, exercise(PUT), 0.05, 30, params=params), perpetual, 2
    )
    assert_converged(
        estimate(WALK, exercise(sp.sin(2 * sp.pi * t) + x / 1e4), 0.02, T=32), 1, tols=2
    )
    with pytest.warns(UserWarning, match="between the dates"):
        band = estimate(
            WALK, exercise(sp.Piecewise((1, abs(x - 1) < 1e-4), (0, True))), 0.01, budget=1e7
        )
    assert_between(band, 2 * norm.sf(1))


@pytest.mark.slow
def test_a_gamma_whose_bumps_span_the_edge_of_the_region_says_so():
    """By QuantLib's QdFpAmericanEngine it is 0.0377 here, and 0 below 80.9."""
    found = estimate(
        models.black_scholes, exercise(PUT), 0.01, x0=81.5, params={K: 100}, wrt=[(S, S)]
    )
    assert abs(found.gradient[S, S].value - 0.0377) < found.gradient[S, S].bias < 0.05
