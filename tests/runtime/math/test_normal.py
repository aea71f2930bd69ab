import numpy as np
from numpy.testing import assert_allclose
from nvsde.runtime.math.normal import normal_cdf, normal_quantile
from scipy.special import ndtr, ndtri


def test_the_normal_distribution_function_keeps_its_digits_in_the_lower_tail(lanewise):
    z = np.linspace(-25, 9, 500)
    assert_allclose(lanewise(normal_cdf, z), ndtr(z), rtol=1e-9)


def test_the_normal_quantile_inverts_it_and_is_finite_at_the_ends(lanewise):
    chance = ndtr(np.linspace(-7.9, 7, 500))
    assert_allclose(lanewise(normal_quantile, chance), ndtri(chance), atol=1e-8)
    assert np.isfinite(lanewise(normal_quantile, [0.0, 1.0])).all()
