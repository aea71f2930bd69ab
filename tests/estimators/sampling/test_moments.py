from functools import reduce

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nvsde.estimators.sampling.moments import merged, moments_of


def streamed(features, cuts, covariances=True):
    parts = zip(*(np.split(x, cuts, axis=-1) for x in features), strict=True)
    return reduce(merged, (moments_of(list(part), covariances) for part in parts), None)


@given(st.sets(st.integers(1, 199), max_size=8), st.booleans())
def test_merged_moments_are_those_of_the_whole_sample(cuts, covariances):
    rng = np.random.default_rng(len(cuts))
    features = np.cumsum(rng.exponential(size=(3, 2, 4, 200)), axis=0)
    before = features.copy()
    found = streamed(features, sorted(cuts), covariances)
    assert np.array_equal(features, before) and found.count == 200
    deviations = features - features.mean(-1, keepdims=True)
    products, known = (deviations * deviations[:, None]).sum(-1), slice(3 if covariances else 1)
    np.testing.assert_allclose(found.mean, features.mean(-1), rtol=1e-13)
    np.testing.assert_allclose(found.products[known, known], products[known, known], rtol=1e-12)
    np.testing.assert_allclose(found.third, (deviations[0] ** 3).sum(-1), rtol=1e-11)
    np.testing.assert_allclose(found.fourth, (deviations[0] ** 4).sum(-1), rtol=1e-11)


def test_a_mean_of_1e9_keeps_a_variance_of_one():
    x = 1e9 + np.random.default_rng(0).normal(size=(1, 1, 100_000))
    exact = x - 1e9  # no rounding: the two are within a factor of 2
    found = streamed([x], range(1000, 100_000, 1000))
    assert found.mean.item() - 1e9 == pytest.approx(exact.mean(), abs=2e-6)
    assert found.products.item() / found.count == pytest.approx(exact.var(), rel=1e-7)


def test_a_constant_has_exactly_its_value_and_no_variance():
    found = streamed([np.full((1, 1, 1000), 0.1)], [3, 77, 500])
    assert (found.mean.item(), found.products.item(), found.fourth.item()) == (0.1, 0, 0)
