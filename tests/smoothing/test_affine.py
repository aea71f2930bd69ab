"""Powers of a price as controls, against the literature's prices and known moments."""

import math

import numpy as np
import nvsde
import pytest
import sympy as sp
from nvsde import SDE, at, dt, models, wiener
from nvsde.evaluation.formulas import Formulas
from nvsde.smoothing.moments import moments_for
from scipy.integrate import solve_ivp

from examples import literature

S, v = models.heston.state
CALL = sp.Max(S - 100, 0)
dW, dZ, dB = wiener("dW dZ dB")


def means(sde, payoff, T, params, start):
    powers = moments_for(sde, (payoff,)).powers
    with np.errstate(all="ignore"):
        return dict(zip(powers.exponents, powers.means(Formulas(params, start), T), strict=True))


def heston_moment(p, T, kappa, theta, xi, rho, r, v0):
    """E (S_T / S_0)^p, by integrating Heston's Riccati equation."""

    def slopes(_, y):
        own = (p * p - p) / 2 + (rho * xi * p - kappa) * y[0] + xi**2 * y[0] ** 2 / 2
        return [own, p * r + kappa * theta * y[0]]

    psi, phi = solve_ivp(slopes, (0, T), [0, 0], "LSODA", rtol=1e-12, atol=1e-14).y[:, -1]
    return math.exp(phi + psi * v0)


@pytest.mark.parametrize(
    ("kappa", "xi", "rho", "T"),
    [(0.5, 1, -0.9, 10), (300, 2, 0.3, 5), (0, 0.3, 0, 1), (2, 0, -0.5, 3), (0.1, 0.5, 0.9, 0.5)],
)
def test_the_means_solve_the_riccati_equation(kappa, xi, rho, T):
    params = {"kappa": kappa, "theta": 0.05, "xi": xi, "rho": rho, "r": 0.03}
    for p, mean in means(models.heston, CALL, T, params, {S: 2.0, v: 0.09}).items():
        assert mean == pytest.approx(2.0**p * heston_moment(float(p), T, v0=0.09, **params), 1e-9)


def test_a_power_whose_moments_explode_has_no_mean():
    params = {"kappa": 0.3, "theta": 0.04, "xi": 0.9, "rho": 0.5, "r": 0}
    found = means(models.heston, CALL, 15, params, {S: 100.0, v: 0.04})
    assert [p for p, mean in found.items() if math.isnan(mean)] == [p for p in found if p > 1]


def test_a_log_price_with_two_factors_has_the_product_of_their_moments_on_its_date():
    y, a, b = sp.symbols("y a b", real=True)
    equations = {
        y: -(a + b) / 2 * dt + sp.sqrt(a) * dW + sp.sqrt(b) * dB,
        a: (0.04 - a) * dt + sp.sqrt(a) * dZ,
        b: 3 * (0.02 - b) * dt + 0.2 * sp.sqrt(b) * dB,
    }
    sde = SDE.from_equations(equations, correlation={(dW, dZ): -0.6})
    found = means(sde, sp.Max(sp.exp(at(y, 2)) - 1, 0), 5, {}, {y: 0.0, a: 0.03, b: 0.01})
    first = heston_moment(0.5, 2, 1, 0.04, 1, -0.6, 0, 0.03)
    second = heston_moment(0.5, 2, 3, 0.02, 0.2, 1, 0, 0.01)
    assert found[sp.S.Half] == pytest.approx(first * second, 1e-9)


@pytest.mark.parametrize("volatility", [v, sp.sqrt(v) * S**-0.25, sp.sqrt(v + v**2)])
def test_a_price_that_is_not_affine_has_none(volatility):
    sde = SDE.from_equations({S: volatility * S * dW, v: (0.04 - v) * dt + sp.sqrt(v) * dZ})
    assert moments_for(sde, (CALL,)).powers is None


@pytest.mark.slow
def test_they_take_most_of_the_noise_from_a_call_far_from_fellers_condition():
    case = literature.HESTON["Andersen I"]
    found = nvsde.expectation(models.heston, CALL, case.T, tol=0.02, params=case.params, seed=1)
    assert found.converged and abs(found.value - 13.08467014) < 3 * 0.02
    assert found.levels[0].variance < 1.5**2  # with the price alone as a control, it is 4²
