"""Second derivatives, and those in the horizon and in dates, against closed forms."""

import math
from functools import partial

import numpy as np
import nvsde
import pytest
import sympy as sp
from nvsde import SDE, at, expectation, survives
from nvsde.models import black_scholes, heston
from scipy.stats import norm

from examples.barrier import down_and_out_call
from examples.exact import black_scholes_call, heston_call
from tests.assertions import assert_slope

pytestmark = pytest.mark.filterwarnings("ignore:A few paths")

x, t, a = sp.symbols("x t a", real=True)
S, sigma = sp.symbols("S sigma", positive=True)
STOCK = SDE(S, 0.05 * S, sigma * S, x0=100, params={sigma: 0.2}, time=t)
CALL, POINT = sp.exp(-0.05 * t) * sp.Max(S - 100, 0), {"S": 100, "sigma": 0.2, "T": 1}
GREEKS = [("S", "S"), ("S", "sigma"), ("sigma", "sigma"), ("T",), ("S", "T")]


def digital(S, sigma, T):
    return (
        100
        * math.exp(-0.05 * T)
        * norm.cdf((math.log(S / 100) + 0.05 * T) / (sigma * T**0.5) - sigma * T**0.5 / 2)
    )


def differenced(f, point, names):
    if not names:
        return f(**point)
    step = 1e-3 * point[names[0]]
    moved = ({**point, names[0]: point[names[0]] + side * step} for side in (1, -1))
    return np.subtract(*(differenced(f, each, names[1:]) for each in moved)) / (2 * step)


def assert_near(found, truth, within):
    assert_slope(found, truth, within, biases=2, slack=1e-4 * abs(truth))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("payoff", "price", "method", "within"),
    [
        (CALL, black_scholes_call, "auto", 1e-4),
        (CALL, black_scholes_call, "mc", 0.2),
        (100 * sp.exp(-0.05 * t) * sp.Heaviside(S - 100), digital, "auto", 1e-4),
        (100 * sp.exp(-0.05 * t) * sp.Heaviside(S - 100), digital, "mlmc-nv", 1),
        (CALL * survives(S > 85), partial(down_and_out_call, B=85), "auto", 0.3),
    ],
    ids=["call", "sampled call", "digital", "sampled digital", "barrier"],
)
def test_black_scholes_has_its_gamma_vanna_volga_theta_and_charm(payoff, price, method, within):
    wrt = [tuple(map({"T": t}.get, names, names)) if names[1:] else t for names in GREEKS]
    tol = 0.003 if method == "auto" else 0.03
    found = expectation(STOCK, payoff, 1, tol=tol, wrt=wrt, method=method, seed=1)
    for key, names in zip(wrt, GREEKS, strict=True):
        assert_near(found.gradient[key], differenced(price, POINT, names), within)
    assert found.gradient[sigma, S] is found.gradient["S,sigma"]
    assert list(found.to_dict()["gradient"])[:2] == ["S,S", "S,sigma"]


@pytest.mark.slow
@pytest.mark.parametrize("xi", [0.3, 0.8])
def test_heston_has_fouriers_greeks_whether_or_not_its_variance_reaches_zero(xi):
    spot, point = heston.state[0], {"S": 100, "v": 0.04, "xi": xi}
    wrt = ["S", "v", "xi", ("S", "S"), ("S", "v")]
    call = sp.exp(-sp.Rational(1, 50)) * sp.Max(spot - 100, 0)
    found = expectation(heston, call, 1, tol=0.005, wrt=wrt, params={"xi": xi}, seed=1)
    for key in wrt:
        names = key if isinstance(key, tuple) else (key,)
        assert_near(found.gradient[key], differenced(heston_call, point, names), 0.25)
    assert {found.gradient[name].method for name in point} == {"pathwise"}


@pytest.mark.filterwarnings("ignore:.*exactly 0")
def test_a_linear_payoff_has_no_gamma_and_a_model_without_time_has_theta():
    (spot,) = black_scholes.state
    found = expectation(black_scholes, spot, 2, tol=1e-3, wrt=[(spot, spot), "T"])
    assert abs(found.gradient[spot, spot].value) <= found.gradient[spot, spot].bias < 1e-9
    assert found.gradient["T"].value == pytest.approx(5 * math.exp(0.1), rel=1e-5)


def test_dates_of_fixings_switches_and_events_have_derivatives():
    doubling = nvsde.event({x: 2 * x}, at=[a / 2])
    model = SDE(x, sp.Piecewise((3, t < a / 4), (1, True)), 1, x0=0, time=t, events=[doubling])
    found = expectation(model, [x, at(x, a) ** 2], 1, tol=1e-3, params={a: 0.8}, wrt=[a], seed=1)
    slope = found.gradient[a]  # at a, the mean is 5a/2 and the variance 5a/2
    assert slope.value == pytest.approx([1.5, 12.5], abs=4 * (slope.stderr + slope.bias).max())
    assert slope.stderr.max() < 0.05


def test_a_digital_with_almost_no_noise_of_its_own_is_not_smoothed():
    """The smoothed slope would be a spike that no path meets."""
    y = sp.Symbol("y", real=True)
    model = SDE([x, y], [0, sp.sin(y)], [[1, 1e-7], [1 + sp.cos(y) / 9, 0]], x0=[0, 0])
    found = expectation(model, sp.Heaviside(x) + x + y / 1000, 1, tol=2e-3, wrt=[x], seed=1)
    assert found.gradient[x].method == "differences"
    assert_near(found.gradient[x], 1 + norm.pdf(0), 0.05)


@pytest.mark.parametrize(
    ("wrt", "message"),
    [([t], "a date that it falls on"), ([(S, S, S)], "a pair"), ([(S, "vol")], "unknown")],
)
def test_what_has_no_derivative_is_refused(wrt, message):
    with pytest.raises(ValueError, match=message):
        expectation(STOCK, at(S, 1), 1, tol=0.1, wrt=wrt)


def test_the_bump_of_a_strike_is_small_beside_the_noise():
    found = expectation(SDE(x, 0, 0.1, x0=100), x > a, 1, tol=1e-4, params={a: 100.1}, wrt=[(a, a)])
    assert found.gradient[a, a].value == pytest.approx(100 * norm.pdf(1), rel=1e-4)


def test_a_window_whose_width_has_no_declared_sign_is_a_jump():
    window = x + sp.Piecewise((1, abs(x - 1) < a), (0, True))
    found = expectation(
        SDE(x, 0, 1, x0=0), window, 1, tol=2e-3, params={a: 1}, wrt=[x], method="mc", seed=1
    )
    assert_near(found.gradient[x], 1 + norm.pdf(0) - norm.pdf(2), 0.05)
