"""The orders that are stated for delays are those that are measured."""

import numpy as np
import nvsde
import pytest
import sympy as sp
from nvsde import SDE, dt

from tests.delays.problems import FEEDBACK, dW, observed_order, s, t, tau, x, y

NOISY = SDE(x(t), 0, (x(t) + x(t - tau)) / 2, x0=1)


def strong_errors(model, params):
    module, dW = nvsde.compile(model), np.random.default_rng(1).normal(size=(400, 4096, 1)) / 64
    ends = [
        module.integrate(1, dW.reshape(400, steps, -1, 1).sum(2), None, params=params)
        for steps in (4096, 16, 32, 64, 128, 256)
    ]
    return [np.sqrt(np.mean((each - ends[0]) ** 2)) for each in ends[1:]]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "params", "order"), [(FEEDBACK, {tau: 0.3, s: 1}, 1), (NOISY, {tau: 0.3}, 0.5)]
)
def test_the_strong_order_is_as_stated(model, params, order):
    assert nvsde.analyze(model).strong_order == nvsde.compile(model).STRONG_ORDER == order
    assert observed_order(strong_errors(model, params)) == pytest.approx(order, abs=0.12)


def weak_errors(model, column, truth, delay, counts):
    """Each grid's error in a mean. The constants in the bounds on it are four standard errors."""
    module = nvsde.compile(model)
    assert module.WEAK_ORDER == 2
    ends = (module.simulate(2, steps, 2**22, params={tau: delay}, seed=1) for steps in counts)
    return [column(each).mean() - truth for each in ends]


@pytest.mark.slow
def test_additive_noise_keeps_weak_order_two_between_grid_points():
    """With straight lines the bias would be two ninths of a step, times T − τ."""
    change = x(t) - x(t - tau)
    model = SDE.from_equations({x(t): dW, y(t): change**2 * dt}, x0=[0, 0])
    delay, counts = 2 / 3, [4, 8, 16]  # a third of a step off each grid
    errors = weak_errors(model, lambda ends: ends[:, 1], 2 * delay - delay**2 / 2, delay, counts)
    assert (np.abs(errors) < 0.3 * (2 / np.array(counts)) ** 2 + 0.002).all(), errors


@pytest.mark.slow
def test_a_delay_in_the_noise_keeps_weak_order_two():
    """x is a martingale, so its mean square m has m' = (m + 3·m(t − τ))/4."""
    delay, h = 2 / 3, 1 / 30_000
    squares = [1.0]
    for k in range(60_000):
        squares.append(squares[k] + h * (squares[k] + 3 * squares[max(k - 20_000, 0)]) / 4)
    counts = [8, 16, 32]
    errors = weak_errors(NOISY, lambda ends: ends**2, squares[-1], delay, counts)
    assert (np.abs(errors) < (2 / np.array(counts)) ** 2 + 0.012).all(), errors


def test_no_verdict_ignores_a_delay():
    assert nvsde.analyze(SDE(x(t), 0, x(t))).exactness
    in_noise, in_drift = nvsde.analyze(NOISY), nvsde.analyze(FEEDBACK)
    assert in_noise.commutativity.holds is None and "delay" in in_noise.commutativity.reason
    assert in_drift.commutativity and in_drift.exactness.holds is None
    assert in_drift.to_dict()["delays"]["inputs"] == [{"in": "drift", "reads": "delayed(x, tau)"}]


@pytest.mark.parametrize(
    ("drift", "more", "reason"),
    [
        (sp.sign(x(t - 1)), {}, "a coefficient may jump"),
        (x(t - 1), {"history": sp.Heaviside(t + 0.5)}, "a delayed value may jump"),
        (x(t - 1), {"events": [nvsde.event({x(t): 0}, at=[1])]}, "a delayed value may jump"),
        (0, {"events": [nvsde.event({x(t): x(t - 1)}, at=[1])]}, "an event reads"),
    ],
)
def test_what_costs_an_order_is_reported(drift, more, reason):
    model = SDE(x(t), drift, 1, x0=1, **more)
    assert reason in str(nvsde.analyze(model))
    assert nvsde.compile(model).WEAK_ORDER == 1
