"""A price that is read exactly, under a hidden volatility, needs no bridge."""

import numpy as np
import nvsde
import pandas as pd
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from nvsde import SDE

from tests.inference.truths import assert_loglik

S, v = sp.symbols("S v", positive=True)
rho = sp.Symbol("rho", real=True)
KAPPA, THETA, XI, RHO, MONTH = 2, 0.04, 1, -0.7, 1 / 12  # 2κθ/ξ² is only 0.16
HESTON = SDE(
    [S, v],
    [0, KAPPA * (THETA - v)],
    sp.diag(S * sp.sqrt(v), XI * sp.sqrt(v)),
    correlation=[[1, rho], [rho, 1]],
)
SEEN = {"observe": {"S": S}, "x0": {v: THETA}, "params": {rho: RHO}, "seed": 1}


def riccati(u, last):
    """A and B in E exp(iu·return + last·v) = exp(A + B·v₀), over a month."""
    b = KAPPA - 1j * RHO * XI * u
    d = np.sqrt(b**2 + XI**2 * (1j * u + u**2))
    low, high = (b - d) / XI**2, (b + d) / XI**2
    g = (low - last) / (high - last)
    decayed = g * np.exp(-d * MONTH)
    constant = KAPPA * THETA * (low * MONTH - 2 / XI**2 * np.log((1 - decayed) / (1 - g)))
    return constant, (low - high * decayed) / (1 - decayed)


def two_returns(first, second):
    """Their joint density, by Fourier's inversion."""
    u = np.arange(-1500, 1500, 4.0) + 2
    later, weight = riccati(u, 0)
    earlier, start = riccati(u[:, None], weight)
    exponent = later + earlier + start * THETA - 1j * (u[:, None] * first + u * second)
    return np.exp(exponent).sum().real * (4 / (2 * np.pi)) ** 2


def test_hestons_likelihood_holds_where_the_variance_keeps_reaching_zero():
    logs = np.array([0, 0.04, 0.01])
    run = nvsde.filter(HESTON, pd.Series(np.exp(logs), np.arange(3) * MONTH), tol=0.02, **SEEN)
    assert_loglik(run, np.log(two_returns(*np.diff(logs))) - logs.sum())
    assert list(run.states.data_vars) == ["S", "v"]


def test_a_correlation_is_still_checked():
    with pytest.raises(ValueError, match="between -1 and 1"):
        nvsde.filter(HESTON, pd.Series([1, 1.1]), **SEEN | {"params": {rho: 1.2}})


@pytest.mark.parametrize(("smooth", "mean", "variance"), [(False, 0, 1), (True, 1, 1 / 2)])
def test_a_missing_reading_has_the_law_of_the_walk_or_of_its_bridge(smooth, mean, variance):
    prices = pd.Series(np.exp([0, np.nan, 0.2]))
    model = SDE(S, S / 200, S / 10)
    run = nvsde.filter(model, prices, observe={"S": S}, smooth=smooth, seed=1)
    quantiles = 10 * np.log(run.states["S"].values[1, 2:])
    assert_allclose(quantiles, mean + np.sqrt(variance) * np.array([-1.645, 0, 1.645]), atol=0.07)
    assert run.stderr == 0
    assert run.residuals.to_numpy().ravel()[2] == pytest.approx(2 / np.sqrt(2), abs=0.15)
