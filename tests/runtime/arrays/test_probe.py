"""The probe for unstable steps, on either side of the limit that theory gives."""

import numpy as np
import nvsde
import pytest
import scipy.sparse

from tests.loops.forms import numbers
from tests.runtime.arrays.linear import NETWORK

RING = np.roll(np.eye(32), 1, 0) + np.roll(np.eye(32), -1, 0) - 2 * np.eye(32)  # rates from 0 to 4
LIMITS = {"euler": 2, "nv": 4}  # of h times a rate. NV takes two half steps of Heun's method


def walk(rates, h, scheme="nv", noise=0.1, start=None):
    params = {"A": scipy.sparse.csr_array(rates), "omega": 0, "s": noise}
    module, x0 = nvsde.compile(NETWORK, scheme=scheme), numbers(32) if start is None else start
    return module.simulate(40 * h, 40, 1, x0=x0, params=params, seed=1)


@pytest.mark.parametrize("scheme", LIMITS)
@pytest.mark.parametrize("noise", [0, 0.1])
def test_steps_just_beyond_the_limit_are_an_error_although_the_path_is_finite(scheme, noise):
    assert abs(walk(RING, 0.95 * LIMITS[scheme] / 4, scheme, noise)).max() < 3
    with pytest.raises(nvsde.DomainError, match="are unstable for u: each magnifies an error"):
        walk(RING, 1.05 * LIMITS[scheme] / 4, scheme, noise)


def test_a_models_own_growth_passes():
    assert walk(RING + 2 * np.eye(32), 0.5).min() > 1e16  # e⁴⁰ times the mean


def test_a_path_that_rests_passes_on_any_steps():
    assert (walk(RING, 100, noise=0, start=np.ones(32)) == 1).all()
