import math

import numpy as np
import nvsde
import pytest
import sympy as sp
from hypothesis import given
from hypothesis import strategies as st
from nvsde import SDE, dt
from scipy.integrate import quad

from examples.exact import heston_call
from examples.heston import heston
from examples.literature import HESTON
from tests.assertions import assert_mean
from tests.references import CIR_LAPLACE, cir_bond

t = sp.Symbol("t")
X, S, r, v = sp.symbols("X S r v")  # no assumptions: the structure alone must do
dW, dY, dZ = nvsde.wiener("dW dY dZ")


@pytest.mark.parametrize("case", HESTON.values(), ids=list(HESTON))
def test_market_heston_is_within_one_percent_at_four_steps_a_year(case):
    T, price = case.T, case.price
    end = nvsde.compile(heston).simulate(
        T, max(16, round(4 * T)), 2**19, x0=[100, case.v], params=case.params, seed=2
    )
    discount = math.exp(-case.r * T)
    by_parity = discount * np.maximum(100 - end[:, 0], 0) + 100 - 100 * discount
    assert abs(by_parity.mean() - price) + 2 * by_parity.std() / 2**9.5 < 0.01 * price
    assert end[:, 1].min() >= 0


def test_cir_far_from_feller_s_condition():
    module = nvsde.compile(SDE(X, 0.04 - 0.1 * X, 2 * sp.sqrt(X), x0=0.3))
    assert_mean(np.exp(-module.simulate(1, 32, 2**20, seed=1)), CIR_LAPLACE)
    with pytest.warns(UserWarning, match="needs normal increments"):
        lattice = module.simulate(1, 8, 100, seed=1, increments="three_point")
    assert (lattice == module.simulate(1, 8, 100, seed=1)).all()
    with pytest.raises(ValueError, match="needs normal increments"):
        module.integrate(1, *module.noise(1, 8, 200, seed=1, increments="three_point"))


def test_a_mean_level_that_moves_across_the_threshold():
    level = 0.2 + 0.15 * sp.sin(4 * t)
    model = SDE(X, 2 * (level - X), sp.sqrt(1.44 * X), time=t, x0=0.05)
    end = nvsde.compile(model).simulate(1.5, 48, 2**19, seed=1)

    def slope(s):  # E exp(-X_T) = exp(-slope(T) X_0 - ∫ 2 level(t) slope(T - t) dt)
        return math.exp(-2 * s) / (1 + 0.36 * (1 - math.exp(-2 * s)))

    area, _ = quad(lambda s: 2 * (0.2 + 0.15 * math.sin(4 * s)) * slope(1.5 - s), 0, 1.5)
    assert_mean(np.exp(-end), math.exp(-slope(1.5) * 0.05 - area))


def test_heston_written_on_independent_drivers():
    model = SDE.from_equations(
        {S: S * sp.sqrt(v) * dW, v: (0.09 - v) * dt + sp.sqrt(v) * (-0.6 * dW + 0.8 * dZ)},
        x0=[100, 0.09],
    )
    end = nvsde.compile(model).simulate(2, 32, 2**19, seed=1)
    exact = heston_call(S=100, K=100, T=2, r=0, v=0.09, kappa=1, theta=0.09, xi=1, rho=-0.6)
    assert_mean(np.maximum(100 - end[:, 0], 0), exact)


def test_heston_with_a_square_root_rate_discounts_to_a_martingale():
    D = sp.Symbol("D")
    model = SDE.from_equations(
        {
            S: r * S * dt + S * sp.sqrt(v) * dW,
            v: (0.04 - v) * dt + 0.8 * sp.sqrt(v) * dZ,
            r: 0.5 * (0.03 - r) * dt + 0.4 * sp.sqrt(r) * dY,
            D: -r * D * dt,
        },
        correlation={(dW, dZ): -0.7, (dW, dY): 0.3, (dY, dZ): -0.2},
        x0=[1, 0.04, 0.02, 1],
    )
    end = nvsde.compile(model).simulate(3, 48, 2**18, seed=1)
    assert_mean(end[:, 3], cir_bond(start=0.02, kappa=0.5, theta=0.03, xi=0.4, T=3))
    assert_mean(end[:, 0] * end[:, 3], 1)
    assert end.min() >= 0


def test_euler_truncates_fully_and_reports_the_positive_part():
    module = nvsde.compile(SDE(X, 0.04 - X, sp.sqrt(X), x0=0.04), scheme="euler")
    noise, _ = module.noise(1, 16, 200, seed=1)
    raw = np.full(200, 0.04)
    for w in noise[:, :, 0].T:
        raw = raw + (0.04 - np.maximum(raw, 0)) / 16 + np.sqrt(np.maximum(raw, 0)) * w
    assert raw.min() < 0
    np.testing.assert_allclose(
        module.integrate(1, noise)[:, 0], np.maximum(raw, 0), rtol=0, atol=1e-12
    )


@pytest.mark.parametrize("scheme", ["nv", "euler"])
def test_a_negative_mean_level_is_not_clamped(scheme):
    module = nvsde.compile(SDE(X, -1 - X, sp.sqrt(X), x0=0.1), scheme=scheme)
    with pytest.raises(module.DomainError):
        module.simulate(1, 16, 100, seed=1)


sizes = st.sampled_from([0, 1e-300, 1e-12, 1e-3, 0.04, 1, 7, 1e3, 1e12])


@pytest.mark.filterwarnings("ignore:the result is stable but inaccurate")
@given(sizes, sizes, sizes, sizes, st.sampled_from([-1, -0.7, 0, 1e-12, 1]), st.integers(1, 20))
def test_any_heston_stays_in_its_domain_or_raises(v0, kappa, theta, xi, rho, steps):
    module = nvsde.compile(heston)
    params = {"kappa": kappa, "theta": theta, "xi": xi, "rho": rho}
    try:
        end = module.simulate(1, steps, 200, x0=[100, v0], params=params, seed=1)
    except module.DomainError as error:
        assert "S exploded" in str(error) and max(v0, kappa, theta, xi) >= 1e3
    else:
        assert np.isfinite(end).all() and end.min() >= 0


@pytest.mark.parametrize("guarded", [sp.Max(X, 0), abs(X)])
def test_a_guard_under_the_root_changes_nothing(guarded):
    plain, other = (nvsde.compile(SDE(X, 0.04 - X, sp.sqrt(u), x0=0.3)) for u in (X, guarded))
    assert (plain.simulate(1, 8, 50, seed=1) == other.simulate(1, 8, 50, seed=1)).all()


@pytest.mark.parametrize(
    "root", [sp.sqrt(sp.Max(X, 0)), sp.sqrt(abs(X)), sp.Piecewise((sp.sqrt(X), X > 0), (0, True))]
)
def test_a_guarded_root_that_is_no_factor_keeps_the_mean(root):
    """Its level is a state variable. Splitting alone would give a mean several times too large."""
    model = SDE([X, v], [v - X, 0], [[root], [0]], x0=[0.04, 0.04])
    assert_mean(nvsde.compile(model).simulate(2, 128, 2**16, seed=1)[:, 0], 0.04)
