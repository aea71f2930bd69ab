"""The control from the backward equation, against classical formulas."""

import logging
import math

import numpy as np
import nvsde
import pytest
import sympy as sp
from nvsde import SDE, at, dt, event, exit_time, models, wiener
from nvsde.estimators.problem.backward import backward_form
from nvsde.estimators.variance_reduction import backward
from scipy.integrate import quad
from scipy.special import erfcx
from scipy.stats import norm

from examples import literature

x, y, t, sigma = sp.symbols("x y t sigma", real=True)
S = sp.Symbol("S", positive=True)
dW, dZ = wiener("dW dZ")
WELL = SDE(x, x - x**3, sigma, x0=-1, params={sigma: 0.35})


def mean_escape(noise, start=-1.0):
    """The mean time from the left well to 0, by the double integral of scale and speed."""

    def height(z):
        return 2 * (z**4 / 4 - z**2 / 2) / noise**2

    def inner(z):
        return quad(lambda w: math.exp(height(z) - height(w)), -4, z, points=[-1])[0]

    return 2 / noise**2 * quad(inner, start, 0)[0]


def controlled(sde, payoff, T, tol, truth, **options):
    found = nvsde.expectation(sde, payoff, T, tol=tol, **{"seed": 1} | options)
    assert found.converged and "backward equation" in found.variance_reduction
    assert np.all(abs(found.value - np.array(truth)) < 3 * tol)
    return found


@pytest.mark.parametrize(
    ("sde", "payoff"),
    [
        (SDE(x, -1, 1, domain={x: (0, 1)}, boundary={x: "reflect"}), exit_time(x < 0.5)),
        (SDE(x, 0.1 / x, 1), exit_time(x < 2)),
        (SDE(x, 0, 1, events=[event({x: x - 1}, rate=1)]), exit_time(x < 1)),
        (SDE([x, y], [0, 0], sp.eye(2)), exit_time(abs(x) + abs(y) < 1)),
        (SDE([x, y], [0, 0], sp.diag(1 + abs(y), 1)), sp.Max(x, 0)),
        (SDE(x, 0, 1, time=t), exit_time(x < 1 + t)),
        (SDE(x, 0, 1), exit_time(x < 1) * x),
        (SDE(x, sp.sin(t), 1, time=t), exit_time(x < 1)),
    ],
    ids=[
        "reflection",
        "pole",
        "jumps",
        "corners",
        "kinked clock",
        "moving",
        "read later",
        "forced",
    ],
)
def test_there_is_none_where_it_would_miss_a_term_or_a_forcing(sde, payoff):
    assert backward_form(sde, sde.parameters, (payoff,)) is None


@pytest.mark.slow
def test_an_escape_from_a_well_takes_few_paths_and_no_detour(caplog):
    with caplog.at_level(logging.INFO, "nvsde"):
        found = controlled(WELL, exit_time(x < 0), 3000, 2, mean_escape(0.35))
    assert found.levels[0].variance < (found.value / 50) ** 2  # a plain path's is value²
    assert found.cost < 5e6 and "stiff" not in caplog.text and found.capped == 0
    assert found == nvsde.expectation(WELL, exit_time(x < 0), 3000, tol=2, seed=1, threads=2)


@pytest.mark.slow
def test_a_wrong_table_costs_variance_and_adds_no_bias(monkeypatch):
    solved = backward._solved
    monkeypatch.setattr(backward, "_solved", lambda *asked: 0.9 * solved(*asked))
    truth = mean_escape(0.6)
    found = controlled(WELL, exit_time(x < 0), 300, 0.02, truth, params={sigma: 0.6})
    assert found.levels[0].variance == pytest.approx((0.1 * truth) ** 2, rel=0.4)


@pytest.mark.slow
def test_a_neuron_that_starts_far_from_its_threshold_has_siegerts_mean():
    truth = math.sqrt(math.pi) * quad(lambda z: erfcx(-z), -0.8 / 0.15, 0.2 / 0.15)[0]
    for seed in range(4):
        controlled(SDE(x, 0.8 - x, 0.15, x0=0), exit_time(x < 1), 300, 0.01, truth, seed=seed)


@pytest.mark.slow
def test_the_cap_and_the_place_of_exit_are_counted():
    tau, T, odd = exit_time(abs(x) < 1), 0.8, 2 * np.arange(50) + 1
    rates = (odd * math.pi) ** 2 / 8
    weights = 4 / math.pi * (-1) ** (odd // 2) / odd
    mean, share = (weights * -np.expm1(-rates * T) / rates).sum(), weights @ np.exp(-rates * T)
    found = controlled(SDE(x, 0, 1, x0=0), [tau, at(x**2, tau)], T, 2e-4, [mean, mean])
    assert abs(found.capped - share).max() < 4 * 0.5 / math.sqrt(found.levels[-1].samples)


@pytest.mark.slow
def test_a_curved_barrier_in_two_variables_has_it():
    plane = SDE([x, y], [0, 0], sp.eye(2), x0=[0.6, 0])
    radius, truth = sp.Symbol("a", positive=True), (1 - 0.6**2) / 2
    controlled(plane, exit_time(x**2 + y**2 < radius**2), 20, 1e-4, truth, params={radius: 1})


@pytest.mark.slow
def test_a_clock_that_an_event_stops_has_it():
    alive, clock = sp.symbols("alive clock", real=True)
    stop = event({alive: 0}, when=(x >= 0) & (alive > 0))
    equations = {x: (x - x**3) * dt + 0.5 * dW, alive: 0, clock: alive * dt}
    sde = SDE.from_equations(equations, events=[stop], x0=[-1, 1, 0])
    assert controlled(sde, clock, 500, 0.05, mean_escape(0.5)).capped == 0


@pytest.mark.slow
def test_a_volatility_of_its_own_makes_the_clock():
    case, forward = literature.SABR["BENCHOP I"], models.sabr.state[0]
    found = controlled(models.sabr, sp.Max(forward - 0.5, 0), case.T, 1e-4, 0.1938367)
    assert found.levels[0].variance < 0.01**2  # with the forward as a control, it is 0.13²


@pytest.mark.slow
def test_a_path_that_is_absorbed_adds_no_more_drift():
    sde = SDE(S, -0.5, 1, boundary={S: "absorb"}, x0=1)

    def density(z):
        return norm.pdf(z - 0.5) - math.e * norm.pdf(z + 1.5)

    truth = quad(lambda z: (z - 0.5) * density(z), 0.5, 12)[0]
    controlled(sde, sp.Max(S - 0.5, 0), 1, 1e-4, truth)


@pytest.mark.slow
def test_it_gives_no_strict_local_martingale_its_mean_back():
    # dS = S² dW is the inverse of the distance of a Brownian motion in space from the origin.
    def density(r):
        return r * (norm.pdf(r - 1) - norm.pdf(r + 1))

    truth = quad(lambda r: (1 / r - 1) * density(r), 0, 1)[0]
    found = nvsde.expectation(SDE(S, 0, S**2, x0=1), sp.Max(S - 1, 0), 1, tol=2e-3, seed=1)
    assert not found.converged or abs(found.value - truth) < 3 * 2e-3
