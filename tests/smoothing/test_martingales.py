"""Exponential martingales as controls: where they are found, and when their means are trusted."""

import numpy as np
import pytest
import sympy as sp
from nvsde import SDE
from nvsde.evaluation.formulas import Formulas
from nvsde.smoothing.moments import moments_for

y, rho = sp.symbols("y rho", real=True)
S = sp.Symbol("S", positive=True)


def martingales(volatility):
    noise, correlation = sp.diag(volatility * S, 1), [[1, rho], [rho, 1]]
    sde = SDE([S, y], [0.05 * S, -2 * y], noise, correlation=correlation)
    return moments_for(sde, (sp.Max(S - 1, 0),)).powers


@pytest.mark.parametrize(
    ("volatility", "correlation", "is_true"),
    [(sp.exp(y), -0.5, True), (sp.exp(y), 0.5, False), (sp.exp(-y), -0.5, False), (y, 0.5, True)],
)
def test_a_mean_is_given_only_for_a_true_martingale(volatility, correlation, is_true):
    """An exponential volatility that rises with the price makes that a strict local martingale."""
    means = martingales(volatility).means(Formulas({"rho": correlation}, {S: 2.0, y: 0.1}), 1.0)
    assert means.tolist() == [2, 4, 8] if is_true else np.isnan(means).all()


@pytest.mark.parametrize("volatility", [1 + y**2, sp.exp(y**2), sp.exp(y) * sp.sqrt(S)])
def test_other_volatilities_have_none(volatility):
    assert martingales(volatility) is None
