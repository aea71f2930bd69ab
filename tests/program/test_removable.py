import mpmath as mp
import numpy as np
import nvsde
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from nvsde import SDE
from nvsde.symbolic.derivatives import derivative
from nvsde.symbolic.removable import removals
from sympy import cos, exp, log, sin, sqrt

from tests.program.evaluation import evaluated

u, a, b, x, y, t, k = sp.symbols("u a b x y t k", real=True)
DISTANCES = np.array([0, 1e-14, 1e-9, 1e-5, 0.007, 0.009, 0.04, 0.13, 0.3])
AT_ZERO = [
    u / (1 - exp(-u)),
    sin(u) / u,
    sp.sinc(u),
    (1 - cos(u)) / u**2,
    sp.coth(u) - 1 / u,
    a * u * (b - 2 * exp(-a * u)) / (1 - exp(-a * u)),
    (1 - exp(-a * u)) / u,
    (a**u - 1) / u,
    (sqrt(1 + u) - 1) / u,
    sqrt(a + u / sp.sinh(u)),
]
ELSEWHERE = [
    (u - a) / (log(u) - log(a)),
    (exp(-b * u) - exp(-a * b)) / (u - a),
    (u**3 - a**3) / (u**2 - a**2),
    (2 * u**2 - u - 3) / (1 - exp(-(2 * u**2 - u - 3) / 10)),
    sp.sinc(u**u - a**a),
    sin(2 * sp.pi * u) / (2 * u - 3),
]


def limits(exprs, symbols, points):
    truth = sp.lambdify(symbols, exprs, "mpmath")
    with mp.workdps(200):
        nudge = [mp.mpf("1e-30") * (i + 1) for i in range(len(symbols))]
        rows = np.reshape(points, (len(points), -1))
        return [[float(v) for v in truth(*(row + nudge))] for row in rows]


@pytest.mark.parametrize(("formulas", "root"), [(AT_ZERO, 0), (ELSEWHERE, 1.5)])
def test_formulas_and_their_derivatives_are_right_at_and_near_zero_over_zero(formulas, root):
    exprs, points = (
        [*formulas, *(derivative(f, u) for f in formulas)],
        root + np.r_[DISTANCES, -DISTANCES],
    )
    known = [e.subs({a: sp.Rational(3, 2), b: sp.Rational(3, 4)}) for e in exprs]
    found = evaluated(exprs, [u], points, a=1.5, b=0.75)
    assert_allclose(found, limits(known, [u], points), rtol=1e-10, atol=1e-11)


def test_constants_that_sympy_has_rounded_still_cancel():
    written = 0.1 * (u + 40) / (1 - exp(-0.1 * (u + 40)))
    meant, points = (u + 40) / 10 / (1 - exp(-(u + 40) / 10)), DISTANCES - 40
    assert_allclose(evaluated([written], [u], points), limits([meant], [u], points), rtol=1e-11)


def test_two_quantities_may_vanish_together():
    r = sqrt(x**2 + y**2)
    exprs = [(1 - exp(-x * y)) / (x * y), sin(r) / r, (1 - exp(-(r**2))) / r**2]
    exprs += [sin(x) * sin(y) / (x * y), (exp(x + y) - exp(x) - exp(y) + 1) / (x * y)]
    points = [(p, q) for p in (0, 1e-9, 0.5) for q in (0, -1e-7, 2)]
    assert_allclose(evaluated(exprs, [x, y], points), limits(exprs, [x, y], points), rtol=1e-10)


@pytest.mark.parametrize(
    "formula",
    [
        sin(u) / u**2,
        (u + sp.Rational(1, 10**15)) / (1 - exp(-u)),
        (u + 55.0001) / (1 - exp(-(u + 55) / 10)),
        (u - a) / (1 - exp(b - u)),
        (sqrt(a**2 + u) - a) / u,
        (1 - sp.tanh(50 * a) + u) / u,
        u / (a + u),
    ],
)
def test_a_true_pole_is_not_removed(formula):
    assert not removals(formula)


@pytest.mark.parametrize("scheme", ["nv", "euler"])
def test_a_gate_held_where_its_rate_is_zero_over_zero_relaxes_at_the_limit(scheme):
    opens, closes = 0.01 * (x + 55) / (1 - exp(-(x + 55) / 10)), 0.125 * exp(-(x + 65) / 80)
    sde = SDE([x, y], [0, opens * (1 - y) - closes * y], [], x0=[-55, 0.3])
    rate = 0.1 + 0.125 * np.exp(-1 / 8)
    expected = 0.1 / rate + (0.3 - 0.1 / rate) * np.exp(-10 * rate)
    end = nvsde.compile(sde, scheme=scheme).simulate(10, 1000, 1)
    assert end[0, 1] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    "options", [{"flows": "rk4h"}, {"scheme": "nn"}, {"scheme": "gs"}, {"scheme": "strang32"}]
)
def test_noise_that_is_zero_over_zero_steps_like_its_taylor_polynomial(options):
    formula, polynomial = x / (1 - exp(-x)), 1 + x / 2 + x**2 / 12 - x**4 / 720 + x**6 / 30240
    found, expected = (
        nvsde.compile(SDE(x, 0, noise, x0=0), **options).simulate(1e-3, 2, 8, seed=1)
        for noise in (formula, polynomial)
    )
    assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize("rate", [0, 1e-9, 0.5])
def test_a_closed_form_flow_holds_as_a_rate_vanishes(rate):
    module = nvsde.compile(SDE(x, (1 - exp(-k * t)) / k - x, [], time=t, x0=0), flows="exact")
    with mp.workdps(60):
        given = mp.mpf(rate or "1e-30")
        expected = mp.quad(lambda s: mp.exp(s - 2) * -mp.expm1(-given * s) / given, [0, 2])
    assert module.simulate(2, 3, 1, params={k: rate})[0, 0] == pytest.approx(float(expected), 1e-11)


def test_a_payoff_and_its_pathwise_derivative_hold_at_zero_over_zero():
    """(1 − exp(−kx))/k = x − kx²/2 + …, for x normal with mean 1 and variance 1."""
    sde, payoff = SDE(x, 0, 1, x0=1), (1 - exp(-k * x)) / k
    found = nvsde.expectation(sde, payoff, 1, tol=0.01, params={k: 0}, wrt=[k], seed=1)
    assert found.value == pytest.approx(1, abs=4 * found.stderr + 1e-9)
    slope = found.gradient[k]
    assert slope.value == pytest.approx(-1, abs=4 * slope.stderr + 1e-9)


def test_a_current_in_the_noise_may_start_at_zero_over_zero():
    """To first order in time the increment is normal, with the limit 1 − b as its loading."""
    current = a * k * x * (1 - b * exp(-a * k * x)) / (1 - exp(-a * k * x))
    module = nvsde.compile(SDE(x, 0, current, x0=0))
    end = module.integrate(1e-12, np.full((1, 1, 1), 1e-6), params={a: 2, k: 0.04, b: 3})
    assert end[0, 0] == pytest.approx(-2e-6, rel=1e-5)


def test_paths_cross_a_zero_over_zero_whose_constants_are_rounded():
    sde = SDE(x, (1 - exp(-0.1 * (x + 40))) / (x + 40), 1, x0=-40)
    end = nvsde.compile(sde).simulate(0.1, 10, 4000, seed=1)
    assert end.mean() == pytest.approx(-40 + 0.01, abs=4 * np.sqrt(0.1 / 4000))
