"""Correlated Brownian motions, against the law of a planar one in a wedge."""

import math

import numpy as np
import nvsde
import pytest
import sympy as sp
from nvsde import SDE, expectation, minimum, survives
from scipy.special import erf, ive

from tests.assertions import assert_mean

x, y, z, rho = sp.symbols("x y z rho", real=True)
PAIR = {"drift": [0, 0], "diffusion": sp.eye(2), "correlation": [[1, rho], [rho, 1]], "x0": [1, 1]}


def both_stay_positive(a, b, link):
    """Until time 1, from (a, b): Iyengar's series."""
    across = (a - link * b) / math.sqrt(1 - link**2)
    radius, angle, odd = math.hypot(across, b), math.atan2(b, across), np.arange(1, 200, 2)
    nu, quarter = odd * math.pi / math.acos(-link), radius**2 / 4
    terms = np.sin(nu * angle) / odd * (ive((nu + 1) / 2, quarter) + ive((nu - 1) / 2, quarter))
    return math.sqrt(2 / math.pi) * radius * terms.sum()


@pytest.mark.slow
@pytest.mark.parametrize("link", [-0.7, 0, 0.5, 0.95, 0.999])
def test_correlated_barriers_and_minima_need_few_steps(link):
    payoffs = [survives((x > 0) & (y > 0)), sp.Min(minimum(x), minimum(y)) > 0, survives(y > 0)]
    model, both = SDE([x, y], **PAIR), both_stay_positive(1, 1, link)
    found = expectation(model, payoffs, 1, tol=1e-3, params={rho: link}, seed=1, budget=5e7)
    assert found.converged
    np.testing.assert_allclose(found.value, [both, both, erf(0.5**0.5)], rtol=0, atol=3e-3)


def test_the_joint_chance_has_the_right_derivatives():
    model, payoff = SDE([x, y], **PAIR), survives((x > 0) & (y > 0))
    found = expectation(model, payoff, 1, tol=5e-4, params={rho: 0.9}, wrt=[x, rho], seed=1)
    for symbol, bump in ((x, np.array([1e-4, 0, 0])), (rho, np.array([0, 0, 1e-4]))):
        up, down = (both_stay_positive(*([1, 1, 0.9] + side * bump)) for side in (1, -1))
        slope = found.gradient[symbol]
        assert abs(slope.value - (up - down) / 2e-4) < 4 * (slope.stderr + slope.bias) < 0.05


def test_three_barriers_on_one_driver_are_one_barrier():
    model = SDE([x, y, z], [0, 0, 0], [[1], [2], [-1]], x0=[1, 2, -1])
    found = expectation(model, survives((x > 0) & (y > 0) & (z < 0)), 1, tol=2e-3, seed=1)
    assert found.converged and abs(found.value - erf(0.5**0.5)) < 3 * 2e-3


def test_correlated_coordinates_are_absorbed_together_on_a_coarse_grid():
    ends = {
        "domain": dict.fromkeys((x, y), (0, sp.oo)),
        "boundary": dict.fromkeys((x, y), "absorb"),
    }
    module = nvsde.compile(SDE([x, y], **PAIR, **ends))
    alive = module.simulate(1, 2, 2**18, params={rho: 0.95}, seed=1) > 0
    assert_mean(alive.all(1), both_stay_positive(1, 1, 0.95))
    assert_mean(alive[:, 1], erf(0.5**0.5))
