"""The paper's theorems, on the experiments that docs/theory.md shows."""

import math

import numpy as np
import nvsde
import pytest

from examples.theory import experiments

# An order is a limit. This allows for the next term of the error at our step counts, and is a
# fifth of the least gap between the orders that are to be told apart.
HIGHER_TERMS = 0.1


def assert_order(result, order):
    study = result.study
    assert result.theory == order
    assert set(study.status) == {"fitted"}, study
    low, high = study.interval
    assert high - low < 0.5, study
    assert low - HIGHER_TERMS < order < high + HIGHER_TERMS, study


def assert_as_predicted(result):
    assert (abs(result.study.errors - result.predicted) < 4 * result.study.stderrs).all()


def test_strong_order_is_one_half_on_clark_cameron():
    result = experiments.strong_orders()["Clark–Cameron"]
    assert_order(result, 0.5)
    assert_as_predicted(result)


def test_strong_order_is_one_with_commuting_noise():
    assert nvsde.analyze(experiments.commuting).strong_order == 1
    assert_order(experiments.strong_orders()["commuting noise"], 1)


def test_the_scheme_is_exact_when_all_fields_commute():
    study = experiments.strong_orders()["Black–Scholes"].study
    assert set(study.status) == {"rounding"}
    assert study.errors.max() < 1e-12


@pytest.mark.parametrize(
    "name", ["V, Clark–Cameron", "V, multiplicative", "U, Ornstein–Uhlenbeck", "U, multiplicative"]
)
@pytest.mark.slow
def test_the_normalised_error_has_the_variance_of_its_limit_equation(name):
    law = experiments.limit_laws()[name]
    (limit, spread), (variance, stderr) = law.limit, np.array(law.scheme)[:, -1]
    assert max(spread, stderr) < 0.03 * law.theory
    assert abs(limit - law.theory) < 4 * spread
    assert abs(variance - law.theory) < 4 * stderr
    assert abs(variance - limit) < 4 * math.hypot(spread, stderr)


def test_the_mean_of_nv_over_both_signs_is_within_order_one_of_giles_szpruch():
    results = experiments.distance_to_giles_szpruch()
    assert_order(results["mean of NV over ±η"], 1)
    assert_order(results["NV with one η"], 0.5)


@pytest.mark.parametrize(("method", "order"), [("RK3", 1), ("RK4", 2), ("RK5", 2)])
@pytest.mark.slow
def test_rk4_adds_a_strong_error_of_order_two_as_rk5_does_and_rk3_of_order_one(method, order):
    assert_order(experiments.runge_kutta_flows()[method], order)


def test_the_h_v_correction_gains_the_factor_that_the_formula_predicts():
    plain, corrected = experiments.correction().values()
    assert_as_predicted(plain)
    assert_as_predicted(corrected)
    assert plain.study.errors[-1] > 20 * corrected.study.errors[-1]


@pytest.mark.parametrize(
    ("name", "order"), [("NV, normal", 2), ("NV, three-point", 2), ("Euler", 1)]
)
def test_weak_order_is_two_with_either_increments_where_euler_has_one(name, order):
    assert_order(experiments.weak_orders()[name], order)


def test_the_bias_on_clark_cameron_is_that_of_the_schemes_own_law():
    assert_as_predicted(experiments.weak_orders()["NV, normal"])


def test_weak_order_is_two_for_an_indicator_under_ellipticity():
    (result,) = experiments.indicator().values()
    assert_order(result, 2)
    assert_as_predicted(result)
