"""The paper's three multilevel estimators on Clark–Cameron, at tolerances that need many levels.

Given S, U is normal with variance ∫S² dt. So the Cameron–Martin formula gives its characteristic
function, and with it every truth here.
"""

import math

import numpy as np
import nvsde
import pytest
import sympy as sp
from scipy.integrate import quad
from scipy.stats import chi2

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.*kurtosis")]

SDE = nvsde.models.clark_cameron
U, S = SDE.state
METHODS = ["mlmc-gs", "mlmc-nv", "mlmc-gs-nv"]
SEEDS = 24


def mean_cosine(u):
    """E cos(uU) at T = 1, with μ = 1."""
    return math.exp((math.tanh(u) / u - 1) / 2) / math.sqrt(math.cosh(min(u, 700)))


PAYOFFS = {  # each with its mean and a tolerance
    "cos U": (sp.cos(U), mean_cosine(1), 3e-4),
    "U²": (U**2, 5 / 6, 1.5e-3),
    # U is symmetric, and |U| = (2/π) ∫ (1 − cos uU)/u² du.
    "U⁺": (sp.Max(U, 0), quad(lambda u: (1 - mean_cosine(u)) / u**2, 0, np.inf)[0] / np.pi, 5e-4),
}


def estimate(payoff, method, tol, seed):
    return nvsde.expectation(
        SDE, payoff, 1, tol=tol, method=method, params={"mu": 1}, seed=seed, threads=1
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", PAYOFFS)
def test_the_tolerance_is_met_and_the_standard_error_is_the_spread_of_the_seeds(name, method):
    """Each bound is that of χ² at the 0.1% level."""
    payoff, exact, tol = PAYOFFS[name]
    found = [estimate(payoff, method, tol, seed) for seed in range(SEEDS)]
    assert all(each.converged and each.method == method for each in found)
    assert min(len(each.levels) for each in found) >= 3
    errors = np.array([each.value - exact for each in found])
    assert np.sum((errors / tol) ** 2) < chi2.ppf(0.999, SEEDS)
    spread = np.sum(((errors - errors.mean()) / [each.stderr for each in found]) ** 2)
    assert chi2.ppf(0.001, SEEDS - 1) < spread < chi2.ppf(0.999, SEEDS - 1)
