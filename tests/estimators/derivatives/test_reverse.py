"""Reverse mode: against forward mode on the same paths, and against closed forms in tables."""

import math

import numpy as np
import nvsde
import pytest
import sympy as sp
from nvsde import SDE, at, expectation, integral, survives
from nvsde.estimators.sampling import launcher
from nvsde.models import black_scholes, heston
from nvsde.steps import gradient
from scipy.linalg import expm
from scipy.stats import norm

from examples.exact import black_scholes_call
from tests.assertions import assert_in_error_bar

pytestmark = pytest.mark.filterwarnings("ignore:A few paths", "ignore:.*exactly 0")

x, y, t, a, b, c, K = sp.symbols("x y t a b c K", real=True)
(S,), CALL = black_scholes.state, sp.Max(black_scholes.state[0] - 100, 0)
TURNING = SDE(
    [x, y],
    [a * y - x, -b * x - y + sp.Piecewise((sp.sqrt(x) * x, x > 0), (0, True)) / 4],
    [[0.3 * sp.cos(y), 0], [0, 0.4]],
    correlation=[[1, c], [c, 1]],
    x0=[0.5, -0.2],
    params={a: 1, b: 2, c: 0.3},
)
CASES = {
    "a branch that is NaN where it is not chosen": (TURNING, [x * y + K, integral(x**2)], {}),
    "paths that stop": (black_scholes, survives(S > 0.98 * K) * at(S, 0.5), {"method": "mc"}),
    "a law at the boundary": (heston, sp.Max(S - K, 0), {"method": "mc", "xi": 0.6}),
}


def with_mode(monkeypatch, is_reversed, run):
    """A parameter that differs in name alone gives each mode a module of its own."""
    monkeypatch.setattr(gradient, "_reverse_is_cheaper", lambda *_: is_reversed)
    return run(sp.Symbol(f"K{is_reversed}", real=True))


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_reverse_agrees_with_forward_to_rounding_across_checkpoints(case, monkeypatch):
    sde, payoff, options = CASES[case]
    monkeypatch.setattr(launcher, "_TAPE", 1)  # so stretches are the root of the steps

    def run(strike):
        params = {strike: 100} | {k: v for k, v in options.items() if k != "method"}
        found = expectation(
            sde,
            sp.S(payoff).xreplace({K: strike})
            if isinstance(payoff, sp.Expr)
            else [each.xreplace({K: strike}) for each in payoff],
            1,
            tol=0.01 if sde is TURNING else 0.3,
            method=options.get("method", "qmc"),
            params=params,
            wrt=[*sde.state, *sde.parameters, strike],
            seed=1,
            budget=1e6,
        )
        assert {each.method for each in found.gradient.values()} == {"pathwise"}
        return found.levels[-1].samples, np.array([each.value for each in found.gradient.values()])

    forward, reverse = (with_mode(monkeypatch, mode, run) for mode in (False, True))
    assert reverse[0] == forward[0]
    assert reverse[1] == pytest.approx(forward[1], rel=1e-9, abs=1e-12)


@pytest.mark.parametrize("method", ["auto", "mc", "mlmc-gs-nv"])
def test_a_piecewise_volatility_has_the_bucketed_vega_of_black_scholes(method):
    vol = nvsde.table("vol", "previous")
    knots, values = np.array([0, 0.1, 0.5, 2]), np.array([0.3, 0.1, 0.25, 0.2])
    model = SDE(S, 0, vol(t) * S, x0=100, time=t, params={vol: (knots, values)})
    found = expectation(model, [CALL, S], 1, tol=0.1, wrt=[vol], method=method, seed=1)
    lengths = np.array([0.1, 0.4, 0.5, 0])
    total = math.sqrt(lengths @ values**2)
    truth = [100 * norm.pdf(total / 2) * values * lengths / total, np.zeros(4)]
    vega = found.gradient[vol]
    assert vega.method == "pathwise"
    assert_in_error_bar(vega, truth, biases=2, slack=1e-9)
    assert vega.stderr[0].max() < 0.4


@pytest.mark.parametrize(
    "kinds", [("cubic", "cubic"), ("monotone", "monotone"), ("linear", "cubic")]
)
def test_the_derivatives_in_a_surface_are_those_of_its_own_values(kinds):
    """There is no noise, so differences of `simulate` on a fine grid are exact."""
    field, grids = nvsde.table("field", kinds), (np.linspace(0, 1, 4), np.linspace(-1, 3, 6))
    values = 1 + 0.1 * np.random.default_rng(1).random((4, 6))
    model = SDE(x, field(t, x), [], x0=0, time=t)
    found = expectation(model, x, 1, tol=1e-7, params={field: (*grids, values)}, wrt=field)

    def end(nudge):
        return nvsde.compile(model).simulate(1, 3000, 1, params={field: (*grids, values + nudge)})

    nudges = 1e-6 * np.eye(24).reshape(24, 4, 6)
    truth = np.reshape([(end(nudge) - end(-nudge)) / 2e-6 for nudge in nudges], (4, 6))
    slope = found.gradient["field"]
    assert slope.value == pytest.approx(truth, abs=1e-5)
    assert np.array(found.to_dict()["gradient"]["field"]["value"]).shape == (4, 6)


@pytest.mark.parametrize(("kind", "scheme"), [("monotone", "nv"), ("linear", "euler")])
def test_a_flat_local_volatility_has_the_buckets_of_the_brownian_bridge(kind, scheme):
    """A bucket's vega is the mean of its hat times σ S² Γ along the path, here by quadrature."""
    vol, knots = nvsde.table("vol", kind), np.array([1, 80, 100, 120, 1000.0])
    model = SDE(S, 0, vol(S) * S, x0=100, params={vol: (knots, np.full(5, 0.2))})
    found = expectation(model, CALL, 1, tol=0.01, wrt=[vol], seed=1)
    time, chance = np.meshgrid(*[(np.arange(400) + 0.5) / 400] * 2)
    place = np.interp(
        100 * np.exp(0.2 * np.sqrt(time - time**2) * norm.ppf(chance)), knots, range(5)
    )
    near = (1 - abs(place - np.arange(5)[:, None, None])).clip(0)
    hats = near if kind == "linear" else near**2 * (3 - 2 * near)
    vega, truth = found.gradient[vol], 100 * norm.pdf(0.1) * hats.mean((1, 2))
    assert (found.scheme, vega.method) == (scheme, "pathwise")
    assert found.value == pytest.approx(black_scholes_call(r=0), abs=0.03)
    assert_in_error_bar(vega, truth, biases=2, slack=0.01)
    assert (vega.stderr + vega.bias).max() < 1


@pytest.mark.slow
def test_with_events_a_table_is_bumped_value_by_value():
    rate, count = nvsde.table("rate", "linear"), sp.Symbol("n", integer=True)
    arrivals = nvsde.event({count: count + 1}, rate=rate(t))
    model = SDE(
        count, 0, [], x0=0, time=t, events=[arrivals], params={rate: ([0, 1, 3], [2, 4, 3])}
    )
    slope = expectation(model, [count, 2 * count], 3, tol=0.02, wrt=[rate], seed=1).gradient[rate]
    assert slope.method == "differences"
    assert_in_error_bar(slope, np.outer([1, 2], [0.5, 1.5, 1]), biases=1)
    assert slope.stderr.max() < 0.1


def test_a_pillar_of_one_day_in_ten_years_has_the_area_of_its_hat():
    rate, knots = nvsde.table("rate", "linear"), np.array([0, 1 / 365, 7 / 365, 10])
    model = SDE(x, rate(t), 1, x0=0, time=t, params={rate: (knots, np.full(4, 0.03))})
    found = expectation(model, x, 10, tol=1e-3, wrt=[rate], seed=1).gradient[rate]
    assert found.value == pytest.approx(np.convolve(np.diff(knots), [0.5, 0.5]))


@pytest.mark.slow
@pytest.mark.parametrize(("size", "is_noise"), [(5, False), (3, True)])
def test_the_gradient_in_a_matrix_passes_through_its_exponential(size, is_noise):
    u, A = sp.MatrixSymbol("u", size, 1), sp.MatrixSymbol("A", size, size)
    rates, start = (
        np.random.default_rng(size).normal(0, 0.3, (size, size)),
        np.arange(1.0, size + 1),
    )
    change = A * u * (nvsde.wiener("dW") if is_noise else nvsde.dt)
    sde = nvsde.SDE.from_equations({u: change}, x0={u: list(start)}, calculus="stratonovich")

    def mean(m):
        return (expm(m @ m / 2 if is_noise else m) @ start)[0]

    bumps = 1e-5 * np.eye(size * size).reshape(-1, size, size)
    truth = np.reshape([(mean(rates + b) - mean(rates - b)) / 2e-5 for b in bumps], rates.shape)
    found = nvsde.expectation(sde, u[0, 0], 1, tol=2e-4, params={A: rates}, wrt=[A], seed=1)
    assert found.gradient[A].method == "pathwise"
    assert found.gradient[A].value == pytest.approx(truth, abs=2e-3 if is_noise else 1e-8)
