"""Boundaries, square-root factors and correlations in families."""

import numpy as np
import nvsde
import pytest
import sympy as sp
from nvsde import SDE, dt
from scipy.linalg import expm
from scipy.stats import norm

from tests.loops.forms import A, c, dB, dW, dZ, i, j, n, numbers, omega, over, s, t, u, v
from tests.loops.test_array_events import assert_mean


def test_a_basket_of_heston_models_takes_the_scalar_step_in_each_entry():
    S, V = (sp.IndexedBase(name, shape=(n,), positive=True) for name in "SV")
    equations = {
        S[i]: S[i] * sp.sqrt(V[i]) * dW[i],
        V[i]: (sp.Rational(1, 25) - V[i]) / 2 * dt + omega[i] * sp.sqrt(V[i]) * dZ[i],
    }
    basket = SDE.from_equations(equations, correlation={(dW[i], dZ[i]): -0.9}, x0={S: 100, V: 0.04})
    x = nvsde.compile(basket).simulate(10, 80, 2, params={omega: np.ones(20_000)}, seed=1)
    assert_mean(np.maximum(x[:, :20_000] - 100, 0), 13.08467014)  # Andersen 2008, case I
    assert x.min() >= 0


def test_coupled_square_root_factors_keep_their_mean_and_their_sign():
    V, weights = sp.IndexedBase("V", shape=(n,), positive=True), numbers(4, 4)
    drift = sp.Rational(1, 10) - V[i] + over(A[i, j] * (V[j] - V[i]))
    model = SDE.from_equations({V[i]: drift * dt + 2 * sp.sqrt(V[i]) * dW[i]})
    start = np.array([1, 0, 0, 0.5])
    x = nvsde.compile(model).simulate(1, 20, 20_000, x0=start, params={A: weights}, seed=1)
    means = 0.1 + expm(weights - np.diag(1 + weights.sum(1))) @ (start - 0.1)
    assert x.min() >= 0
    for k, expected in enumerate(means):
        assert_mean(x[:, k], expected)


@pytest.mark.parametrize("scheme", ["nv", "euler"])
def test_entries_are_absorbed_as_brownian_motion_is(scheme):
    ends = {"domain": {u[i]: (omega[i], sp.oo)}, "boundary": {u: "absorb"}}
    module = nvsde.compile(SDE.from_equations({u[i]: dW[i]}, **ends), scheme=scheme)
    x = module.simulate(1, 4, 1, x0=1, params={omega: np.full(20_000, 0.25)}, seed=1)
    assert_mean(x == 0.25, 2 * norm.cdf(-0.75))


def test_a_reflected_lattice_keeps_a_level_profile_that_it_never_touches():
    bend = 400 * (u[(i + 1) % n] + u[(i - 1) % n] - 2 * u[i])
    model = SDE.from_equations(
        {u[i]: bend * dt + s * dW[i]}, domain={u: (0, 9)}, boundary={u: "reflect"}
    )
    x = nvsde.compile(model).simulate(1, 1000, 1, x0=np.full(20, 5.0), params={s: 0})
    assert abs(x - 5).max() < 1e-12


def test_a_boundary_rule_on_noise_that_ties_entries_is_refused():
    model = SDE.from_equations(
        {u[i]: dW[i] - dW[(i + 1) % n]}, domain={u: (0, 1)}, boundary={u: "reflect"}
    )
    with pytest.raises(nvsde.ModelError, match="applied entry by entry"):
        nvsde.compile(model)


def test_an_entry_that_leaves_a_domain_without_a_rule_is_an_error():
    model = SDE.from_equations({u[i]: omega[i] * dt}, domain={u: (0, 1)})
    with pytest.raises(nvsde.DomainError, match=r"u\[2\] had left its domain"):
        nvsde.compile(model).simulate(1, 4, 1, x0=0.5, params={omega: [0, 0.1, 1]})


def test_drivers_of_one_family_take_a_correlation_matrix():
    model = SDE.from_equations({u[i]: dW[i]}, correlation={(dW[i], dW[j]): c ** abs(i - j)})
    x = nvsde.compile(model).simulate(1, 1, 20_000, x0=np.zeros(3), params={c: -0.6}, seed=1)
    for a, b in np.ndindex(3, 3):
        assert_mean(x[:, a] * x[:, b], (-0.6) ** abs(a - b))


def test_a_common_square_root_factor_may_drive_a_family():
    S, V = sp.IndexedBase("S", shape=(n,), positive=True), sp.Symbol("V", positive=True)
    equations = {S[i]: S[i] * sp.sqrt(V) * dW[i], V: (1 - V) / 4 * dt + 2 * sp.sqrt(V) * dB}
    x = nvsde.compile(SDE.from_equations(equations)).simulate(
        1, 20, 20_000, x0={S: [1, 1], V: 1}, seed=1
    )
    assert_mean(np.log(x[:, 1]), -0.5)


@pytest.mark.parametrize("domain", [{}, {u: (-9, 9)}])
def test_each_entrys_own_switch_goes_on_the_grid(domain):
    rules = {"domain": domain, "boundary": dict.fromkeys(domain, "reflect"), "time": t}
    model = SDE.from_equations({u[i]: sp.Heaviside(omega[i] - t) * dt + s * dW[i]}, **rules)
    x = nvsde.compile(model).simulate(1, 2, 1, x0=0, params={omega: numbers(7), s: 0})
    np.testing.assert_allclose(x[0], numbers(7), atol=1e-14)


@pytest.mark.slow
def test_noise_that_reads_the_neighbours_takes_the_laws_near_an_end():
    rate = (u[i] + u[(i + 1) % n]) / 2
    model = SDE.from_equations(
        {u[i]: sp.sqrt(u[i] * rate) * dW[i]}, domain={u: (0, sp.oo)}, boundary={u: "absorb"}
    )
    x = nvsde.compile(model).simulate(0.5, 200, 40_000, x0=[1, 0], seed=1)
    assert not x[:, 1].any()  # so the first is a geometric Brownian motion
    assert_mean(x[:, 0], 1)
    assert_mean(x[:, 0] ** 2, np.exp(0.25))


@pytest.mark.slow
def test_an_epidemic_that_dies_out_is_not_taken_for_an_instability():
    cases = u[i] * over(A[i, j] * v[j]) / 100
    equations = {
        u[i]: -cases * dt - sp.sqrt(cases) * dW[i],
        v[i]: (cases - v[i]) * dt + sp.sqrt(cases) * dW[i] - sp.sqrt(v[i]) * dZ[i],
    }
    ends = {"domain": {u: (0, sp.oo), v: (0, sp.oo)}, "boundary": {u: "absorb", v: "reflect"}}
    given = {"x0": {u: 100, v: [5, 0, 0]}, "params": {A: 2 * np.eye(3) + 0.1}, "seed": 1}
    model = SDE.from_equations(equations, **ends)
    x, by_euler = (
        nvsde.compile(model, scheme=scheme).simulate(10, 1000, 500, **given)
        for scheme in ("nv", "euler")
    )
    assert x.min() >= 0
    assert_mean(x[:, :3].sum(1), by_euler[:, :3].sum(1).mean())


def test_entries_that_share_a_driver_under_a_rule_have_weak_order_one_half():
    ends = {"domain": {u: (0, sp.oo)}, "boundary": {u: "absorb"}}
    modules = (nvsde.compile(SDE.from_equations({u[i]: e}, **ends)) for e in (dW[i], dW[i] + dB))
    assert [module.WEAK_ORDER for module in modules] == [1, 0.5]
