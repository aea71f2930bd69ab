"""Coefficients with a kink or a jump in the state."""

import nvsde
import pytest
import sympy as sp
from nvsde import SDE

from tests.assertions import assert_mean

x = sp.Symbol("x", real=True)


def test_a_discontinuous_drift_reaches_its_stationary_law():
    end = nvsde.compile(SDE(x, -sp.sign(x), 1, x0=0)).simulate(16, 1024, 2**15, seed=1)
    assert_mean(abs(end), 0.5, bias=1 / 64)  # Laplace


@pytest.mark.parametrize(
    "noise", [1 + abs(x) / 2, sp.Max(1, x), sp.Piecewise((1, x < 0), (1 + x / 2, True))]
)
def test_a_kinked_diffusion_stays_a_martingale(noise):
    assert_mean(nvsde.compile(SDE(x, 0, noise, x0=0.2)).simulate(1, 128, 2**17, seed=1), 0.2)


def test_a_diffusion_that_jumps_is_refused_except_by_euler():
    model = SDE(x, 0, sp.Piecewise((1, x < 0), (2, True)), x0=0)
    with pytest.raises(nvsde.ModelError, match="Dirac"):
        nvsde.compile(model)
    assert_mean(nvsde.compile(model, scheme="euler").simulate(1, 32, 2**16, seed=1), 0)
