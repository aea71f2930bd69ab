"""A barrier's controls have the mean 0, and leave the price right."""

import math

import numpy as np
import nvsde
import pytest
import sympy as sp
from nvsde import models, survives

from examples.exact import heston_call
from tests.assertions import assert_converged, assert_slope

S, v = models.heston.state
K, B = sp.symbols("K B", real=True)
x, t = sp.symbols("x t", real=True)
SYMMETRIC = {"r": 0, "rho": 0}


def estimate(sde, payoff, tol, **options):
    return nvsde.expectation(sde, payoff, 1, tol=tol, **{"seed": 1, "threads": 1, **options})


def down_and_in_call(strike, barrier):
    """By put-call symmetry, which holds without drift or correlation."""
    mirrored = barrier**2 / strike
    return strike / barrier * (heston_call(K=mirrored, **SYMMETRIC) - 100 + mirrored)


@pytest.mark.slow
def test_a_strip_of_knock_outs_and_knock_ins_is_right_with_few_paths():
    strikes, call = [95, 100, 110], sp.Max(S - K, 0)
    payoffs = [call * survives(S > B), call * (1 - survives(S > B))]
    found = estimate(models.heston, payoffs, 0.003, params={**SYMMETRIC, K: strikes, B: 90})
    ins = np.array([down_and_in_call(strike, 90) for strike in strikes])
    outs = [heston_call(K=strike, **SYMMETRIC) for strike in strikes] - ins
    assert_converged(found, [outs, ins], tols=3)
    assert "Dynkin control" in found.variance_reduction
    assert found.levels[0].variance.max() < 4  # that of a plain call is about 170


@pytest.mark.slow
@pytest.mark.parametrize("barrier", [80, 99.5])
def test_a_stopped_martingale_keeps_its_mean_under_correlation(barrier):
    payoff, params = (S - B) * survives(S > B), {"r": 0, B: barrier}
    options = {"params": params, "wrt": {S: 0.01}, "bump": {S: 0.1}}
    found = estimate(models.heston, payoff, 0.004, **options)
    assert_converged(found, 100 - barrier, tols=3)
    assert "Dynkin control" in found.variance_reduction
    assert_slope(found.gradient[S], 1, within=0.02)
    assert estimate(models.heston, payoff, 0.004, **options, threads=2) == found


@pytest.mark.slow
def test_a_corridor_under_a_volatility_that_switches_has_its_fourier_series():
    noise = sp.Piecewise((0.7, t < 0.5), (0.9, True))
    found = estimate(nvsde.SDE(x, 0, noise, time=t, x0=0), survives((x > -1) & (x < 1)), 1e-4)
    variance, odd = (0.7**2 + 0.9**2) / 2, np.arange(1, 20, 2)
    modes = (-1) ** (odd // 2) / odd * np.exp(-((odd * math.pi) ** 2) * variance / 8)
    assert_converged(found, 4 / math.pi * modes.sum(), tols=3)
    assert "Dynkin control" in found.variance_reduction
