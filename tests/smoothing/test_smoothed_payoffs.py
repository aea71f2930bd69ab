"""What is integrated out, and the closed forms against quadrature."""

import math

import numpy as np
import nvsde
import pytest
import sympy as sp
from nvsde import at, integral, maximum, models
from nvsde.model.request import DIRECTION, DRIVERS
from nvsde.smoothing.moments import moments_for
from nvsde.smoothing.plan import smoothing_of
from scipy import integrate
from scipy.stats import norm

x = sp.Symbol("x", real=True)
S, P = sp.symbols("S P", positive=True)
price, variance = models.heston.state
pair = nvsde.SDE([S, P], [0, 0], sp.diag(S / 5, P / 2), correlation=[[1, 0.3], [0.3, 1]], x0=[1, 1])


@pytest.mark.parametrize(
    "sde, payoff, kind",
    [
        (models.heston, sp.Max(price - 100, 0) * variance, DRIVERS),
        (models.heston, sp.Max(at(price, 0.5) + price - 200, 0), DIRECTION),
        (pair, sp.Max(S - P, 0), DRIVERS),
        (pair, sp.Max(S + P - 2, 0), DIRECTION),
        (models.heston, sp.Max(variance - 0.04, 0) + sp.sin(price), None),
        (models.heston, maximum(price), None),
        (nvsde.SDE(x, -(x**3), 1), sp.Max(x, 0), None),
        (nvsde.SDE(x, 0, 1, domain={x: (0, 1)}, boundary={x: "reflect"}), x**2, None),
    ],
)
def test_the_formulas_decide_what_is_integrated_out(sde, payoff, kind):
    assert getattr(smoothing_of(sde, (payoff,)), "kind", None) == kind


def by_quadrature(payoff, symbol, of_normal):
    """Panels end at multiples of 1/2 in the symbol, which is where the payoffs below break."""
    function, z = sp.lambdify(symbol, payoff, "math"), np.linspace(-12, 12, 200_001)
    breaks = np.interp(np.arange(-6, 7) / 2, of_normal(z), z)
    edges = np.unique([-12, *breaks, 12])
    return sum(
        integrate.quad(lambda z: function(of_normal(z)) * norm.pdf(z), a, b, epsabs=1e-12)[0]
        for a, b in zip(edges, edges[1:], strict=False)
    )


@pytest.mark.parametrize(
    "sde, of_normal, payoffs",
    [
        (
            nvsde.SDE(x, 0.25, 1.5, x0=0),
            lambda z: 0.25 + 1.5 * z,
            [
                abs(x - 1) ** 3,
                sp.sign(x) * sp.exp(-x),
                sp.Min(sp.Max(x, -1), 2) * x**2,
                sp.Piecewise((x * sp.exp(x), (x > -0.5) & (x <= 1)), (3, x > 2), (-x, True)),
                sp.Heaviside(1 - 2 * x) * 2**-x,
            ],
        ),
        (
            nvsde.SDE(S, 0, S, x0=1),
            lambda z: np.exp(z - 0.5),
            [
                sp.Max(2 - S, 0) ** 2,
                sp.Max(S**2 - 4, 0),
                sp.Heaviside(S - 1.5) * sp.log(S) / S,
                sp.Piecewise((sp.sqrt(S), (S < 0.5) | (S > 3)), (0, True)),
                sp.Max(S + 1, 0),
            ],
        ),
    ],
    ids=["normal", "lognormal"],
)
def test_closed_forms_agree_with_quadrature(sde, of_normal, payoffs):
    found = nvsde.expectation(sde, payoffs, 1, tol=1e-8, seed=1)
    assert found.devices == ("closed form",)
    exact = [by_quadrature(payoff, sde.state[0], of_normal) for payoff in payoffs]
    np.testing.assert_allclose(found.value, exact, rtol=1e-6)


def test_a_spread_that_rises_and_falls_along_the_direction():
    found = nvsde.expectation(pair, S - P > 0.2, 1, tol=2e-6, seed=1)

    def given(z):
        level = math.log(0.2 + math.exp(z / 2 - 1 / 8))
        return norm.pdf(z) * norm.sf(level, 0.3 * z / 5 - 1 / 50, math.sqrt(0.91) / 5)

    assert found.converged
    assert found.value == pytest.approx(integrate.quad(given, -10, 10)[0], abs=3 * found.tol)


@pytest.mark.parametrize(
    "drift, noise, is_trusted",
    [
        (1 - S, sp.sqrt(S), True),
        (0, S**0.75, True),
        (0, S**2, False),  # a strict local martingale: its mean falls
        (S - S**2, S, False),  # each moment needs the next
    ],
)
def test_means_are_known_only_for_true_martingales(drift, noise, is_trusted):
    controls = moments_for(nvsde.SDE(S, drift, noise), (sp.Max(at(S, 0.5) - 1, 0),)).controls
    assert (at(S, 0.5) in controls) == is_trusted


def test_a_price_with_lognormal_volatility_has_no_known_mean():
    """With a positive correlation it is a strict local martingale."""
    sde = nvsde.SDE([S, P], [0, 0], sp.diag(S * P, P), correlation=[[1, 0.5], [0.5, 1]])
    assert moments_for(sde, (integral(S),)).controls == ()
    assert integral(P) in moments_for(sde, (integral(P),)).controls
