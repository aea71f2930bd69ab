import math

import numpy as np
import nvsde
import pytest
import sympy as sp
from nvsde import SDE
from nvsde.evaluation.formulas import Formulas
from nvsde.flows.solution import Unsolved
from nvsde.flows.solve import solve_flow
from nvsde.model.expressions import exact
from nvsde.smoothing.moments import moments_for
from nvsde.smoothing.plan import smoothing_of
from nvsde.symbolic import budget
from nvsde.symbolic.building import built, first_that_holds, replaced, substituted
from nvsde.symbolic.derivatives import derivative
from nvsde.symbolic.discontinuities import _search, find_discontinuity
from nvsde.symbolic.signs import is_positive
from nvsde.symbolic.tidy import common_factors, expanded, multiplied_out
from nvsde.symbolic.trees import size
from scipy.stats import norm

x, y, K = sp.symbols("x y K", real=True)
P = sp.symbols("p:40", real=True)
PRODUCT = sp.Mul(*(1 + p * x for p in P))  # of 2⁴⁰ terms
STAIRS = sum(sp.Piecewise((x - k, x > k), (0, True)) for k in range(40))  # of 2⁴⁰ cases


@pytest.mark.parametrize(
    "e",
    [
        sp.Mul(*(1 + p * x for p in P[:6])),
        sp.Mul(*(x + k for k in range(1, 12))),
        (x + y + K + 1) ** 5,
        sp.sin((x + y) ** 3) * (x + sp.exp(y)) ** 2 / (x + K) ** 2,
        (x + y) ** sp.Rational(7, 2),
    ],
)
def test_the_price_of_an_expansion_is_near_its_size(e):
    nodes = budget.work_to_expand(e) / budget.NODE - size(e)
    assert size(sp.expand(e)) / 2 <= nodes <= 20 * size(sp.expand(e))


def test_a_costly_rewriting_leaves_the_formula_as_it_is():
    assert expanded(PRODUCT) == PRODUCT and expanded((x + y) ** 10**9) == (x + y) ** 10**9
    assert multiplied_out(PRODUCT + y * (x + 1)) == PRODUCT + x * y + y
    long = sum(sp.sin(k * y) for k in range(1, 600))
    assert common_factors(x * long + x * y) == x * (long + y)


def test_a_warm_cache_does_not_change_the_work():
    def work_left():
        left = budget.Budget(budget.WORK)
        assert _search(STAIRS.args[0] + abs(x) * sp.sign(x), [x], {}, left) is None
        return left.left

    sp.core.cache.clear_cache()
    assert work_left() == work_left() < budget.WORK


def test_what_is_left_unsearched_counts_as_a_jump():
    kink = sp.Piecewise((x, x > 0), (0, True))
    assert find_discontinuity(kink, [x], {}) is None
    assert "budget" in find_discontinuity(kink, [x], {}, work=10)


def test_a_switch_that_is_linear_in_one_symbol_is_solved_without_expansion():
    assert find_discontinuity(sp.Piecewise((PRODUCT - K, PRODUCT > K), (0, True)), [K], {}) is None
    assert find_discontinuity(sp.Piecewise((1, PRODUCT > K), (0, True)), [K], {})


def test_a_jump_is_seen_at_a_root_whose_denominator_does_not_cancel():
    assert find_discontinuity(sp.Heaviside(x + x * y**2 - 1), [x], {})


def test_a_long_switch_is_rebuilt_without_asking_for_its_sign(monkeypatch):
    long = sum(sp.exp(x / k) for k in range(1, 30)) - y
    kink = built(sp.Max, long, sp.S.Zero)
    monkeypatch.setattr(sp.Max, "_is_connected", None)
    assert set(substituted(kink, {y: K}).args) == {long + y - K, 0}
    assert replaced(kink, sp.exp, lambda e: sp.cosh(*e.args)).has(sp.cosh(x / 7))


@pytest.mark.parametrize(
    "test",
    [STAIRS > 3, STAIRS <= 3, (STAIRS >= 3) & (x < 4), (STAIRS < 1) | (x > 4), sp.Ne(STAIRS, 3)],
)
def test_a_condition_on_many_cases_keeps_its_values(test):
    at = Formulas({}, {x: np.arange(-1, 6, 0.5)})
    chosen = first_that_holds((x, test), (-x, sp.true))
    assert (at(chosen) == np.where(at(test), at(x), -at(x))).all()


def test_a_maximum_of_many_cases_has_its_derivative():
    at = Formulas({}, {x: np.array([0.5, 1.5, 2.5, 7.5])})
    assert at(derivative(built(sp.Max, STAIRS, sp.S(3)), x)).tolist() == [0, 0, 3, 8]


@pytest.mark.parametrize("strike", [120, sp.Rational(-1, 12), sp.Rational(18, 175)])
def test_the_normal_density_of_a_logarithm_takes_no_exact_root(strike):
    s, width = sp.Symbol("s", positive=strike > 0, negative=strike < 0), 0.2 * math.sqrt(0.46)
    d = sp.log(s / strike) / width + 0.1
    at, z = Formulas({}, {s: 1.1 * float(strike)}), math.log(1.1) / width + 0.1
    assert at(exact(sp.exp(-(d**2)))) == pytest.approx(math.exp(-z * z), rel=1e-12)
    slope = 2 / math.sqrt(math.pi) * math.exp(-z * z) / (width * at(s))
    assert at(derivative(exact(sp.erf(d)), s)) == pytest.approx(slope, rel=1e-12)


def test_a_root_of_a_polynomial_of_high_degree_is_analysed_without_its_zeros(monkeypatch):
    s = sp.Symbol("s", positive=True)
    sde = SDE(s, -s, sp.sqrt(3 + s**300 - s**151 - s))
    monkeypatch.setattr(sp.Poly, "real_roots", None)
    report = nvsde.analyze(sde)
    assert str(report) and report.commutativity.holds
    assert is_positive(3 + s**300 + s**151) and not is_positive(s**300 - s**151)


def test_plans_that_are_too_much_work_give_their_safe_answers(monkeypatch):
    assert not moments_for(SDE(x, -x * PRODUCT, 1), (x,)).controls
    plain, call = SDE(x, -x, 1), sp.Max(x - K, 0)
    assert smoothing_of(plain, (call,)) and not smoothing_of(plain, (call,) * 5000)
    monkeypatch.setattr("nvsde.flows.template.WORK", 100)
    flow = solve_flow({x: 7 * x - K * x**2}, {})
    assert isinstance(flow, Unsolved) and "budget" in flow.reason


@pytest.mark.slow
def test_the_chance_that_a_long_formula_passes_a_parameter_is_right():
    rising = sum(sp.erf(0.37 * x + 0.11 * k) * np.exp(-0.3 * k) for k in range(12))
    level = float(rising.subs(x, 1.0))
    found = nvsde.expectation(
        SDE(x, 0, 1, x0=0), rising > K, 1, tol=1e-3, params={K: level}, seed=1
    )
    assert found.value == pytest.approx(norm.sf(1), abs=4e-3)


@pytest.mark.slow
def test_the_chance_that_a_sum_of_many_cases_passes_a_level_is_right():
    found = nvsde.expectation(SDE(x, 0, 1, x0=0), STAIRS > 2, 1, tol=1e-3, seed=1)
    assert found.value == pytest.approx(math.erfc(1.5 / math.sqrt(2)) / 2, abs=4e-3)
