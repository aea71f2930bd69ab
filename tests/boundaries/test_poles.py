import math

import numpy as np
import nvsde
import pytest
import sympy as sp
from nvsde import SDE

from tests.assertions import assert_mean

x, y, z, a = sp.symbols("x y z a", real=True)
LATITUDE = SDE(x, a * sp.cot(x), 1, x0=1)


@pytest.mark.parametrize("strength", [0.2, 0.5, 1])
def test_paths_stay_between_the_poles_of_a_cotangent_whose_eigenfunction_is_the_cosine(strength):
    end = nvsde.compile(LATITUDE).simulate(1, 32, 2**18, params={a: strength}, seed=1)
    assert end.min() > 0 and end.max() < math.pi
    assert_mean(np.cos(end), math.cos(1) * math.exp(-strength - 0.5))


def test_an_expectation_across_poles_meets_its_tolerance():
    found = nvsde.expectation(LATITUDE, sp.cos(x), 1, tol=5e-4, params={a: 0.5}, seed=1)
    assert found.converged and abs(found.value - math.cos(1) / math.e) < 3 * 5e-4


def test_a_curved_pole_that_attracts_is_reported_and_one_without_a_residue_is_crossed():
    module = nvsde.compile(LATITUDE)
    with pytest.raises(module.DomainError, match="drift is infinite"):
        module.simulate(1, 32, 1000, params={a: -0.5}, seed=1)
    assert module.simulate(1, 32, 1000, params={a: 0}, seed=1).min() < 0


def test_dyson_particles_keep_their_order_and_spread_as_a_bessel_process():
    state = [x, y, z]
    drift = [sum(1 / (2 * (u - v)) for v in state if v != u) for u in state]
    module = nvsde.compile(SDE(state, drift, sp.eye(3), x0=[0.5, 0, -0.3]))
    end = module.simulate(1, 8, 2**16, seed=1)
    assert (np.diff(end) < 0).all()
    assert_mean((end**2).sum(1), 0.34 + 6)
    assert_mean(end.sum(1), 0.2)


def test_a_wall_on_the_unit_circle_holds_the_paths_in_their_stationary_law():
    """The density is u², where u = 1 − r² is uniform by area. So E u = 3/4."""
    u = 1 - x**2 - y**2
    module = nvsde.compile(SDE([x, y], [-2 * x / u, -2 * y / u], sp.eye(2), x0=[0.3, 0.4]))
    left = 1 - (module.simulate(1, 128, 2**15, seed=1) ** 2).sum(1)
    assert left.min() > 0
    assert_mean(left, 0.75)
