"""Path payoffs against closed forms. W is Brownian motion, whose bridges are exact."""

import math
import pickle
from functools import partial

import numpy as np
import pytest
import sympy as sp
from nvsde import SDE, ModelError, at, exit_time, expectation, integral, maximum, minimum, survives
from nvsde.estimators.sampling.design import Design
from nvsde.models import black_scholes, heston
from nvsde.runtime.kernels.walks import Walk
from scipy.integrate import quad
from scipy.special import erf, ndtr
from scipy.stats import norm

from tests.assertions import assert_converged
from tests.references import DOWN_AND_OUT_CALL, FLOATING_LOOKBACK_CALL
from tests.sampling import grown, run_for

pytestmark = pytest.mark.filterwarnings("ignore:.*kurtosis")

x, t, a, b = sp.symbols("x t a b", real=True)
(S,) = black_scholes.state
W = SDE(x, 0, 1, time=t, x0=0)
HALF = sp.Rational(1, 2)


assert_met = partial(assert_converged, tols=3)


def estimate(sde, payoff, T, tol, **options):
    return expectation(sde, payoff, T, tol=tol, seed=1, threads=1, **options)


def check(sde, cases, T, tol, **options):
    payoffs, truths = zip(*cases, strict=True)
    assert_met(estimate(sde, payoffs, T, tol, **options), truths)


def indicator(condition):
    return sp.Piecewise((1, condition), (0, True))


def stays(gap, T=1.0):
    """P(W stays below `gap` until T), by reflection."""
    return erf(gap / math.sqrt(2 * T))


def over_time(f, T=1.0):
    return quad(lambda root: 2 * root * f(root * root), 0, math.sqrt(T), limit=200)[0]


def stays_between(start, width, T=1.0):
    k = np.arange(1, 400, 2) * math.pi / width
    return np.sum(4 / (k * width) * np.sin(k * start) * np.exp(-k * k * T / 2))


FUNCTIONALS = [
    integral(indicator(S > b)),
    at(S, b),
    maximum(S - b),
    survives((S > b) & (S < 120)),
    exit_time(S > sp.Piecewise((b, t < HALF), (1, True))),
]


@pytest.mark.parametrize("f", FUNCTIONALS, ids=str)
def test_sympy_treats_a_function_of_the_path_as_an_unknown_real(f):
    payoff = sp.Piecewise((sp.exp(-f), f > HALF), (sp.Max(f, 2 * f - 1, S), True))
    assert payoff.args[0].cond == (f > HALF) and len(payoff.args[1].expr.args) == 3
    assert pickle.loads(pickle.dumps(payoff)) == payoff
    assert payoff.subs(b, 0.9).free_symbols == payoff.free_symbols - {b}
    for rewrite in (sp.expand, sp.piecewise_fold, sp.factor_terms):
        assert rewrite(f * (1 + S)).atoms(type(f)) == {f}
    assert sp.sqrt(f**2) == abs(f)


def test_a_function_of_a_constant_is_not_a_number():
    assert sp.Max(integral(1), 2).has(integral(1))
    assert str(integral(indicator(S > 1))) == "integral(Piecewise((1, S > 1), (0, True)))"


def test_integrals_hold_time_and_one_another():
    """∫W is normal with variance T³/3."""
    cases = [
        (integral(x) ** 2, 1 / 3),
        (integral(sp.exp(-t) * x**2), 1 - 2 / math.e),
        (sp.exp(-integral(x)), math.exp(1 / 6)),
        (integral(sp.exp(-integral(x))), over_time(lambda s: math.exp(s**3 / 6))),
        (integral(sp.Piecewise((x**2, t > 0.3), (0, True))), (1 - 0.3**2) / 2),
        (integral(x) * x * t, 1 / 2),
        (at(integral(x), 0.3) * at(x, 0.7), 0.3**2 / 2),
    ]
    check(W, cases, 1, 1e-4)


@pytest.mark.parametrize("date", [0, 1 / math.pi, 1])
def test_fixings_are_exact_at_any_date(date):
    weeks = [sp.Rational(k, 52) for k in range(53)]
    cases = [
        (at(x, a) ** 2 + x, date),
        (at(x, a) * at(x, 0.7) + at(x + 1, 0) + x, min(date, 0.7) + 1),
        (at(x, 1) * x, 1),
        (at(sp.Piecewise((x**2, t >= 0.3), (0, True)), 0.3), 0.3),
        (x * sum(s * at(x, s) for s in weeks) / 53, sum(s * s for s in weeks) / 53),
        (x + sum(a * at(x**2 + t + 1, s) for s in [*weeks[::13], a]), date * (11 + 2 * date)),
    ]
    payoffs, truths = zip(*cases, strict=True)
    found = estimate(W, payoffs, 1, 2e-3, params={a: date})
    assert_met(found, np.array(truths, float))


@pytest.mark.parametrize("gap", [1, 0.01])
def test_a_barrier_is_monitored_in_continuous_time_however_close(gap):
    tau, alive = exit_time(x < b), stays(gap)
    cases = [
        (survives(x < b), alive),
        (maximum(x) < b, alive),
        (tau < 1, 1 - alive),
        (tau < 0.26, 1 - stays(gap, 0.26)),
        (tau, over_time(lambda s: stays(gap, s))),
        (sp.exp(-tau), 1 - over_time(lambda s: math.exp(-s) * stays(gap, s))),
        (at(survives(x < b), HALF), stays(gap, 0.5)),
        (x * survives(x < b), -gap * (1 - alive)),  # W stopped is a martingale
        # One event in three forms, which must agree path by path.
        (survives(x < b) * indicator(maximum(2 * x + 1) < 2 * b + 1) * indicator(tau >= 1), alive),
        (survives((x < b) & (x < a)), alive),
        (survives(x < b + t), ndtr(gap + 1) - math.exp(-2 * gap) * ndtr(1 - gap)),
        (survives(x < sp.Piecewise((b, t < HALF), (100, True))), stays(gap, 0.5)),
        (survives(abs(x - b - 1) > 1), alive),
    ]
    check(W, cases, 1, 2e-3, params={a: gap, b: gap})


def test_extremes_corridors_and_occupation_times_have_their_laws():
    mean = math.sqrt(2 / math.pi)
    cases = [
        (maximum(x), mean),
        (minimum(x), -mean),
        ((maximum(x) - minimum(x)) ** 2 / 4, math.log(2)),  # Parkinson's constant
        (maximum(abs(x)), math.sqrt(math.pi / 2)),
        (minimum(abs(x - HALF)), quad(stays, 0, 0.5)[0]),
        (survives((x > -1) & (x < 2)), stays_between(1, 3)),
        (survives(abs(x) < 1), stays_between(1, 2)),
        (integral(indicator(x > 0)) < 0.3, 2 / math.pi * math.asin(0.3**0.5)),  # arcsine law
    ]
    check(W, cases, 1, 3e-3)


@pytest.mark.parametrize("method", ["qmc", "mlmc-nv"])
@pytest.mark.parametrize(("T", "tol"), [(10, 0.03), (10, 0.01), (17, 0.03), (130, 0.03)])
def test_exit_from_an_interval_is_right_when_the_first_steps_are_far_too_wide(T, tol, method):
    check(W, [(exit_time(abs(x) < 1), 1)], T, tol, method=method)


@pytest.mark.parametrize("rule", ["absorb", "reflect"])
def test_a_boundary_is_not_bridged_twice(rule):
    """Until it first touches 0, the path is W under either rule."""
    model = SDE(x, 0, 1, x0=0.5, domain={x: (0, sp.oo)}, boundary={x: rule})
    cases = [
        (survives(x > 0), stays(0.5)),
        (survives(x > b), stays(0.48)),
        (minimum(x) > 0, stays(0.5)),
        (minimum(x), quad(stays, 0, 0.5)[0]),
        (exit_time(x > 0), over_time(lambda s: stays(0.5, s))),
    ]
    found = estimate(model, [payoff for payoff, _ in cases], 1, 2e-3, params={b: 0.02})
    assert_met(found, [truth for _, truth in cases])
    assert found.levels[0].steps <= 256  # a second bridge would leave an error of order √h


@pytest.mark.slow
@pytest.mark.parametrize("method", ["mc", "qmc", "mlmc-nv", "mlmc-gs", "mlmc-gs-nv"])
def test_black_scholes_path_options_have_their_closed_forms_under_every_method(method):
    """The down-and-out call, the floating lookback call, and the means of two averages."""
    discount = sp.exp(-sp.Rational(1, 20))
    cases = [
        (discount * sp.Max(S - 100, 0) * survives(S > 85), DOWN_AND_OUT_CALL),
        (discount * (S - minimum(S)), FLOATING_LOOKBACK_CALL),
        (integral(S) + at(S, 0.3), 2000 * math.expm1(0.05) + 100 * math.exp(0.015)),
    ]
    check(black_scholes, cases, 1, 0.05, method=method)


@pytest.mark.slow
@pytest.mark.parametrize("height", [x**2, sp.sqrt(x), 1 + sp.log(x), 1 + sp.exp(-1) - sp.exp(-x)])
def test_a_path_absorbed_away_from_a_barrier_survives_it(height):
    """Each height passes 1 at x = 1. By T = 5 the gambler's ruin is settled."""
    model = SDE(x, 0, 1, domain={x: (0, sp.oo)}, boundary={x: "absorb"}, x0=0.3)
    cases = [(survives(height < 1), 0.7), (indicator(maximum(height) < 1), 0.7)]
    check(model, [*cases, (exit_time(height < 1), 0.7 * 5 + 0.3 * (1 - 0.3**2) / 3)], 5, 0.01)


def test_a_reflected_path_survives_a_barrier_that_lies_beyond_its_end():
    model = SDE(x, 0, 1, domain={x: (0, sp.oo)}, boundary={x: "reflect"}, x0=0)
    cases = [(survives(sp.exp(-x) < 2) * x**2, 1), (survives(x**2 < 1), stays_between(1, 2))]
    check(model, cases, 1, 0.005)


def weak_slopes(model, payoffs, truth, levels, params=None):
    """From errors on fixed grids, each clear of its noise."""
    run, errors = run_for(model, payoffs, ("nv",), 1, params=params), []
    design = Design((Walk(),), ((1,),), alternate=True, replicates=16)
    for level in levels:
        sample = grown(run, run.sample(design, level, 0), 2**15)
        errors.append(abs(sample.mean() - truth))
        assert (errors[-1] > 4 * sample.stderr()).all()
    return -np.polyfit(levels, np.log2(errors), 1)[0]


def test_heston_barriers_keep_the_stopped_price_a_martingale():
    """With r = 0 the stopped price has mean 100, at any correlation."""
    payoffs = [(S - 90) * survives(S > 90)]
    assert_met(estimate(heston, payoffs, 1, 0.02, params={"r": 0}), [10])
    assert weak_slopes(heston, payoffs, 10, [1, 2, 3], {"r": 0}) > 1.5


def test_barriers_have_weak_order_one_where_the_bridge_is_not_exact():
    """x = sinh W, whose steps are exact: all of the error is the bridge's."""
    model, gap = SDE(x, x / 2, sp.sqrt(1 + x**2), x0=0), math.asinh(2)
    peak = quad(lambda m: math.sinh(m) * 2 * norm.pdf(m), 0, 12)[0]
    truth = [over_time(lambda s: stays(gap, s)), peak]
    assert (weak_slopes(model, [exit_time(x < 2), maximum(x)], truth, [2, 3, 4]) > 0.9).all()


@pytest.mark.parametrize(
    ("payoff", "message"),
    [
        (lambda: survives(S > 0), "already True.*declared positive"),
        (lambda: survives(S), "takes a condition"),
        (lambda: survives((S > 110) | (S < 90)), "inequalities joined by &"),
        (lambda: at(S, S), "only numbers and parameters"),
        (lambda: integral(S - at(S, HALF)), "Move it outside"),
        (lambda: maximum(maximum(S) - S), "one Brownian bridge"),
        (lambda: at(S, 2), "between 0 and T"),
    ],
)
def test_what_cannot_be_followed_is_refused_with_the_reason(payoff, message):
    with pytest.raises((ModelError, ValueError), match=message):
        estimate(black_scholes, payoff(), 1, 0.1)
