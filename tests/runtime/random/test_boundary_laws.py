import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from nvsde.runtime.random.boundary_laws import positive_law
from scipy import stats

Z, SPACING = np.linspace(-12, 12, 240_001, retstep=True)
WEIGHTS = stats.norm.pdf(Z) * SPACING


@pytest.mark.parametrize("mean", [1e-100, 0.04, 1e6])
@pytest.mark.parametrize("spread", [1e-30, 1e-3, 0.5, 1.2247, 1.2248, 3, 100, 1e4])
def test_the_law_is_never_negative_and_has_the_mean_and_variance_asked(lanewise, mean, spread):
    deviation = mean * spread
    draw, standard = lanewise(positive_law, mean, deviation, Z, outputs=2)
    assert draw.min() >= 0
    assert_allclose(draw, mean + deviation * standard, rtol=1e-13, atol=1e-14 * mean)
    # The tolerance is the trapezium rule's error at the kink, where the atom ends.
    assert WEIGHTS @ draw == pytest.approx(mean, rel=1e-7, abs=0)
    assert WEIGHTS @ standard == pytest.approx(0, abs=1e-7)
    assert WEIGHTS @ standard**2 == pytest.approx(1, rel=1e-7)


def test_the_wide_law_is_an_atom_and_an_exponential_tail(lanewise):
    z, ratio = np.linspace(-35, 35, 2001), 9
    above = 2 / (1 + ratio)
    expected = np.maximum(np.log(above) - stats.norm.logsf(z), 0) / above
    assert_allclose(lanewise(positive_law, 1.0, 3.0, z, outputs=2)[0], expected, atol=1e-9)


def test_no_spread_or_a_negative_mean_gives_the_mean(lanewise):
    mean = [0.0, 2.0, -1.0]
    assert_array_equal(lanewise(positive_law, mean, [0, 0, 0.5], 1.3, outputs=2)[0], mean)
