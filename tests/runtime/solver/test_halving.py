"""Adaptive steps: one Brownian path at every tolerance, no bias, and a cap on the work."""

import math

import numpy as np
import nvsde
import pytest
import sympy as sp
from nvsde import SDE
from scipy.integrate import quad

from benchmarks import stiff_cases
from examples.exact import siegert_time
from tests.assertions import assert_mean

x, y = sp.symbols("x y", real=True)
WELLS = SDE([x, y], [4 * (x - x**3), 0], [[1.5], [1]], x0=[3, 0])  # y is the Brownian motion


@pytest.fixture(scope="module")
def wells():
    return nvsde.compile(WELLS)


def test_paths_converge_on_one_brownian_path(wells):
    coarse, fine, finest = (
        wells.simulate(1.0, 2, 64, seed=1, atol=atol, save_at=[0.3, 1.0])
        for atol in (1e-2, 1e-4, 1e-6)
    )
    assert coarse[..., 1] == pytest.approx(finest[..., 1], abs=1e-11)
    assert abs(fine - finest).mean() < abs(coarse - finest).mean() / 5


def test_a_path_keeps_its_bits_among_other_paths_and_threads(wells):
    many, few = (
        wells.simulate(1.0, 2, paths, seed=1, rtol=1e-3, atol=1e-3, threads=threads)
        for paths, threads in ((200, 2), (40, 1))
    )
    assert np.array_equal(many[:40], few)


def test_choosing_steps_leaves_the_stationary_law(wells):
    def moment(power):
        return quad(lambda u: u**power * math.exp((4 * u**2 - 2 * u**4) / 1.5**2), -5, 5)[0]

    squares = wells.simulate(3.0, 3, 20_000, seed=1, atol=2e-3)[:, 0] ** 2
    assert_mean(squares, moment(2) / moment(0))


@pytest.mark.slow
def test_choosing_steps_does_not_bias_the_escape_from_a_well():
    """Steps chosen by their own noise would lose 0.003 here, which is seven standard errors."""
    module = nvsde.compile(SDE(x, 4 * (x - x**3) + 0.3, 1.5, x0=-1))
    coarse, fine = (module.simulate(2.0, 4, 8000, seed=5, atol=atol) for atol in (3e-3, 3e-4))
    assert_mean(coarse - fine, 0, errors=3)


def test_van_der_pol_agrees_with_radau():
    sde = stiff_cases.van_der_pol()
    ends = nvsde.compile(sde, scheme="stiff").simulate(1000.0, 10, 32, rtol=1e-6, atol=1e-6, seed=1)
    assert ends[:, 0].mean() == pytest.approx(stiff_cases.radau(sde, 1000)[0], rel=1e-3)


def test_a_neuron_fires_at_siegerts_rate():
    fires = nvsde.event({x: 0, y: y + 1}, when=x >= 1)
    module = nvsde.compile(SDE([x, y], [1.2 - x, 0], [[0.5], [0]], x0=[0, 0], events=[fires]))
    counts = module.simulate(25.0, 5, 1024, seed=1, atol=1e-3, save_at=[5.0, 25.0])[..., 1]
    rates = (counts[:, 1] - counts[:, 0]) / 20
    assert_mean(rates, 1 / siegert_time(mu=1.2, sigma=0.5))


def test_a_tolerance_that_cannot_be_met_ends_in_an_error(wells):
    with pytest.raises(wells.DomainError, match="t = "):
        wells.simulate(1.0, 2, 40, seed=1, atol=1e-300)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"rtol": -1}, "negative"),
        ({"atol": [1, 2, 3]}, "one for each"),
        ({"rtol": 0.1, "eta": "alternate", "increments": "three_point"}, "normal|random"),
    ],
)
def test_bad_tolerances_are_refused(wells, arguments, message):
    with pytest.raises(ValueError, match=message):
        wells.simulate(1.0, 2, 4, **arguments)
