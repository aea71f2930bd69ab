"""Derivatives against closed forms, and the honesty of their error bars."""

import math

import numpy as np
import nvsde
import pytest
import sympy as sp
from nvsde import SDE, at, exit_time, expectation, integral, minimum, survives
from nvsde.models import black_scholes, heston, ornstein_uhlenbeck
from scipy.integrate import quad
from scipy.linalg import expm
from scipy.special import erf, ndtr
from scipy.stats import norm
from sympy.codegen.cfunctions import expm1, log1p

from examples.barrier import down_and_out_call
from examples.cases import CASES
from examples.exact import black_scholes_call
from tests.assertions import assert_in_error_bar
from tests.references import DOWN_AND_OUT_CALL, FLOATING_LOOKBACK_CALL

pytestmark = pytest.mark.filterwarnings("ignore:.*kurtosis", "ignore:A few paths")

x, y, z, t, a, b, K = sp.symbols("x y z t a b K", real=True)
(S,) = black_scholes.state
METHODS = ["mc", "qmc", "mlmc-nv", "mlmc-gs", "mlmc-gs-nv"]
DISCOUNT = sp.exp(-sp.Rational(1, 20))
DIGITAL = 100 * DISCOUNT * sp.Heaviside(S - 100)
HESTON_CALL = sp.exp(-sp.Rational(1, 50)) * sp.Max(S - 100, 0)


def estimate(sde, payoff, tol, wrt, T=1, seed=1, **options):
    return expectation(sde, payoff, T, tol=tol, wrt=wrt, seed=seed, threads=1, **options)


def slope(f, name, value, step=1e-4):
    return (f(**{name: value + step}) - f(**{name: value - step})) / (2 * step)


def assert_slope_by(found, truth, method, within):
    """Inside its error bar, and with a standard error `within` that share of the largest value."""
    assert found.method == method
    assert_in_error_bar(found, truth, biases=2, slack=1e-7 * np.abs(truth) + 1e-12)
    assert np.all(found.stderr <= within * np.abs(truth).max()), found


def digital_delta(T=1.0):
    return 100 * math.exp(-0.05) * norm.pdf(0.15 * math.sqrt(T)) / (20 * math.sqrt(T))


def test_every_operation_has_its_derivative():
    names = "exp log sin cos tan sinh cosh tanh asin acos atan asinh atanh erf erfc sqrt sinc"
    payoffs = [getattr(sp, name)(x) for name in names.split()]
    payoffs += [expm1(x), log1p(x), sp.acosh(1 + x)]
    payoffs += [x**x, 2**x, x**-3, x / (1 + x), -x * x, abs(x - 0.5), sp.atan2(x, 1 + x**2)]
    payoffs += [sp.Max(x, 0.5) + x, sp.Min(x, 0.5) + x, sp.Max(x, 1 - x), sp.Min(x, 1 - x)]
    payoffs += [sp.Piecewise((x, x < 0.5), (2 * x**2, True))]
    for start in (0.3, 0.8):
        found = estimate(SDE(x, 0, 0), payoffs, 1e-6, [x], x0=start).gradient[x]
        truth = [float(payoff.diff(x).subs(x, start)) for payoff in payoffs]
        assert found.method == "pathwise"
        np.testing.assert_allclose(found.value, truth, rtol=1e-12)


def test_a_piece_that_holds_at_one_point_does_not_give_its_own_slope():
    payoff = sp.Piecewise((1, sp.Eq(x, 0)), (sp.exp(x), True))
    found = estimate(SDE(x, 0, 0, x0=0), payoff, 1e-6, [x]).gradient[x]
    assert found.value == pytest.approx(1)


@pytest.mark.parametrize("kappa", [0, 1e-9, 1])
@pytest.mark.usefixtures("either_way")
def test_a_removable_singularity_has_its_derivative(kappa):
    """E x = θ + (x₀ − θ)e^(−κT), and the variance is σ² ∫ e^(−2κs) ds."""

    def moments(kappa):
        mean = 3 - 2 * math.exp(-kappa)
        return np.array([mean, mean**2 + quad(lambda s: math.exp(-2 * kappa * s) / 4, 0, 1)[0]])

    params = {"kappa": kappa, "theta": 3}
    found = estimate(ornstein_uhlenbeck, [x, x**2], 1e-4, ["kappa"], params=params)
    assert_slope_by(found.gradient["kappa"], slope(moments, "kappa", kappa), "pathwise", 1e-3)


@pytest.mark.usefixtures("either_way")
def test_a_matrix_exponential_has_its_derivative():
    matrix = sp.Matrix([[-a, 1, 0], [0, -1, a], [1, a, -2]])
    model = SDE([x, y, z], matrix @ sp.Matrix([x, y, z]), [], x0=[1, 2, 3], params={a: 0.5})
    truth = slope(lambda a_: expm(np.array(matrix.subs(a, a_), float)) @ [1, 2, 3], "a_", 0.5)
    assert_slope_by(estimate(model, [x, y, z], 1e-6, [a]).gradient[a], truth, "pathwise", 0)


@pytest.mark.usefixtures("either_way")
def test_three_correlated_drivers_have_pathwise_derivatives():
    correlation = [[1, a, 0.2], [a, 1, a * b], [0.2, a * b, 1]]
    params = {a: 0.5, b: -0.6}
    model = SDE([x, y, z], [0] * 3, sp.diag(b, 1, 1), correlation=correlation, params=params)
    payoffs = [x * y, y * z + x * z, z**2 + x * y]  # ab, ab + b/5, 1 + ab
    found = estimate(model, payoffs, 1e-3, [a, b], x0=[0, 0, 0])
    assert_slope_by(found.gradient[a], [-0.6, -0.6, -0.6], "pathwise", 0.01)
    assert_slope_by(found.gradient[b], [0.5, 0.7, 0.5], "pathwise", 0.01)


@pytest.mark.parametrize(("reach", "method"), [(50, "pathwise"), (1, "differences")])
def test_a_table_is_differentiated_only_while_paths_stay_between_its_knots(reach, method):
    """Past a knot the Stratonovich drift jumps. Either way x is a martingale."""
    model = SDE(x, 0, nvsde.table("vol")(x), x0=0.5)
    knots = np.array([-reach, reach])
    found = estimate(model, x, 2e-3, [x], params={"vol": (knots, 1 + 0.3 * knots)})
    assert_slope_by(found.gradient[x], 1, method, 0.02)


@pytest.mark.usefixtures("either_way")
def test_black_scholes_greeks_of_a_list_match_their_closed_forms():
    def lookback(S=100.0, sigma=0.2, r=0.05):
        d, share = r / sigma + sigma / 2, sigma**2 / (2 * r)
        return S * (ndtr(d) - share * ndtr(-d) - math.exp(-r) * (1 - share) * ndtr(d - sigma))

    def prices(S=100.0, sigma=0.2, K=100.0, b=85.0):
        options = {"S": S, "sigma": sigma, "K": K}
        calls = [black_scholes_call(**options), down_and_out_call(B=b, **options)]
        return np.array([*calls, lookback(S, sigma)])

    known = [CASES["Black–Scholes call"].exact, DOWN_AND_OUT_CALL, FLOATING_LOOKBACK_CALL]
    np.testing.assert_allclose(prices(), known, atol=1e-6)
    call = DISCOUNT * sp.Max(S - K, 0)
    payoffs = [call, call * survives(S > b), DISCOUNT * (S - minimum(S))]
    values = {"S": 100, "sigma": 0.2, "K": 100, "b": 85}
    found = estimate(black_scholes, payoffs, 5e-3, list(values), params={K: 100, b: 85})
    assert not found.warnings
    for name, value in values.items():
        assert_slope_by(found.gradient[name], slope(prices, name, value), "pathwise", 0.01)


def test_integrals_fixings_and_exit_times_have_pathwise_derivatives():
    def time_alive(x):
        return quad(lambda s: erf((1 - x) / math.sqrt(2 * s)), 0, 1)[0]

    dates = sum(at(x**2, sp.Rational(k, 7)) for k in range(8)) / 8
    payoffs = [integral(x**2), at(x**2, 0.3), dates, exit_time(x < 1)]
    found = estimate(SDE(x, 0, 1, x0=0.5), payoffs, 1e-3, [x]).gradient[x]
    assert_slope_by(found, [1, 1, 1, slope(time_alive, "x", 0.5)], "pathwise", 0.01)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.slow
def test_heston_derivatives_match_fourier_inversion_under_every_method(method):
    truths = {"S": 0.63651, "v": 41.3554, "xi": -1.46280, "rho": 0.104277}
    tol = 0.003 if method == "qmc" else 0.02
    found = estimate(heston, HESTON_CALL, tol, [*truths], method=method)
    for (name, truth), within in zip(truths.items(), (0.01, 0.01, 0.1, 0.5), strict=True):
        assert_slope_by(found.gradient[name], truth, "pathwise", within)


@pytest.mark.parametrize("rho", [-1, 1])
@pytest.mark.usefixtures("sampled")
def test_full_correlation_is_differenced_from_one_side(rho):
    model = SDE([x, y], [0, 0], sp.eye(2), correlation=[[1, a], [a, 1]], x0=[0, 0])
    found = estimate(model, x * y, 1e-4, [a], params={a: rho}).gradient[a]
    assert_slope_by(found, 1, "differences", 0.02)


@pytest.mark.parametrize("method", METHODS)
def test_the_digital_and_its_delta_match_their_closed_forms_under_every_method(method):
    found = estimate(black_scholes, DIGITAL, 0.1, [S], method=method)
    assert found.value == pytest.approx(CASES["Black–Scholes digital"].exact, abs=0.3)
    how = "pathwise" if method == "qmc" else "differences"  # only that one smooths
    assert_slope_by(found.gradient[S], digital_delta(), how, 0.02)


@pytest.mark.parametrize("T", [1, 1e-4])
@pytest.mark.usefixtures("sampled")
def test_the_error_bars_of_differences_are_honest(T):
    """At the short horizon the first bump is ten deviations wide, and must shrink."""
    runs = (estimate(black_scholes, DIGITAL, 0.2, [S], T, seed, method="mc") for seed in range(30))
    found = [run.gradient[S] for run in runs]
    scores = np.array([(each.value - digital_delta(T)) / each.stderr for each in found])
    assert 0.6 < np.sqrt(np.mean(scores**2)) < 1.5
    assert np.mean([each.stderr for each in found]) < 0.03 * digital_delta(T)


def test_a_numpy_payoff_is_differenced():
    found = estimate(black_scholes, lambda s: 100 * math.exp(-0.05) * (s[:, 0] > 100), 0.1, [S])
    assert_slope_by(found.gradient[S], digital_delta(), "differences", 0.02)


def test_absorption_is_differenced():
    """x is a martingale. Pathwise, absorbed paths would add nothing, and give 0.38."""
    model = SDE(x, 0, 1, x0=0.5, domain={x: (0, sp.oo)}, boundary={x: "absorb"})
    assert_slope_by(estimate(model, x, 5e-4, [x]).gradient[x], 1, "differences", 0.03)


def test_a_drift_that_jumps_in_the_state_is_differenced():
    """E y = ∫ P(W > a) ds, and every path's own derivative is 0."""
    model = SDE([x, y], [0, sp.Heaviside(x - a)], [[1], [0]], x0=[0, 0], params={a: 0.5})
    truth = -quad(lambda s: norm.pdf(0.5, scale=math.sqrt(s)), 0, 1)[0]
    assert_slope_by(estimate(model, y, 5e-4, [a]).gradient[a], truth, "differences", 0.02)


def test_a_jump_in_a_parameter_is_passed_by_or_reported():
    model = SDE(x, a + sp.Heaviside(a - 1), 1, x0=0)
    beside = estimate(model, x, 0.01, [a], params={a: 1.001}).gradient[a]
    assert beside.value == pytest.approx(1)
    with pytest.warns(UserWarning, match="differences in a had not settled"):
        estimate(model, x, 0.01, [a], params={a: 1})


@pytest.mark.usefixtures("sampled")
def test_a_zero_is_never_silent():
    with pytest.warns(UserWarning) as caught:
        estimate(black_scholes, DIGITAL, 0.1, [S], x0=1000)
    assert any("in S was exactly 0 on every path" in str(each.message) for each in caught)
