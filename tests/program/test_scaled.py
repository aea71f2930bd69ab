import mpmath as mp
import numpy as np
import nvsde
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from nvsde import SDE
from nvsde.symbolic.derivatives import derivative

from tests.program.evaluation import evaluated

u, x, n = sp.symbols("u x n", real=True)
e = sp.exp(u)
SIGMOIDS = [
    1 / (1 + 1 / e),
    e / (1 + e),
    sp.log(1 + e),
    sp.log(1 / (1 + e)),
    (e - 1 / e) / (e + 1 / e),
    sp.sinh(u) / sp.cosh(u),
    sp.log(sp.cosh(u)),
    e / sp.sqrt(1 + e**2),
    e / (e + sp.exp(2 * u - 800)),
]
HILLS = [u**n / (2**n + u**n), 1 / (1 + (2 / u) ** n), 1 / (1 + (2 / u) ** 4), u**12 / (1 + u**12)]


def assert_right_with_derivatives(formulas, points, **params):
    exprs = [*formulas, *(derivative(f, u) for f in formulas)]
    found = evaluated(exprs, [u], points, **params)
    truth = sp.lambdify(u, [f.subs(n, params.get("n", 0)) for f in exprs], "mpmath")
    with mp.workdps(60):
        expected = [[float(v) for v in truth(mp.mpf(p or "1e-500"))] for p in points]
    assert_allclose(found, expected, rtol=1e-11, atol=1e-13)


def test_sigmoids_and_their_derivatives_are_right_far_into_both_tails():
    sizes = np.array([0.5, 30, 290, 360, 580, 709.5, 720, 801, 1e4, 1e12])
    assert_right_with_derivatives(SIGMOIDS, [*sizes, *-sizes])


@pytest.mark.parametrize("power", [1, 2.5, 400])
def test_hill_functions_and_their_derivatives_are_right_from_zero_up(power):
    assert_right_with_derivatives(HILLS, [0, 1e-200, 1e-3, 1.99, 2.01, 7, 1e3, 1e30], n=power)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["nv", "nn", "gs"])
def test_a_steep_sigmoid_in_the_noise_leaves_an_ornstein_uhlenbeck_process(scheme):
    sde = SDE(x, -(x + 70) / 10, 1 + 1 / (1 + sp.exp(-(x - 2) / 0.1)), x0=-70)
    plain = SDE(x, -(x + 70) / 10, 1, x0=-70)
    found, expected = (
        nvsde.compile(model, scheme=scheme).simulate(10, 100, 64, seed=1) for model in (sde, plain)
    )
    assert_allclose(found, expected, atol=1e-3)


def test_a_sharp_softplus_payoff_has_the_price_and_delta_of_a_call():
    payoff = sp.log(1 + sp.exp(n * x)) / n
    found = nvsde.expectation(
        SDE(x, 0, 1, x0=0), payoff, 1, tol=0.01, params={n: 1e4}, wrt=[x], seed=1
    )
    assert found.value == pytest.approx(1 / np.sqrt(2 * np.pi), abs=4 * found.stderr + 1e-6)
    assert found.gradient[x].value == pytest.approx(0.5, abs=4 * found.gradient[x].stderr + 1e-6)


def test_a_pole_beside_a_sigmoid_is_still_infinite():
    module = nvsde.compile(SDE(x, e / (1 + e) / (u - 800) + 1 / (e - 1), [], x0=0), scheme="euler")
    for pole in (0, 800):
        with pytest.raises(ArithmeticError):
            module.simulate(1, 1, 1, params={u: pole})
