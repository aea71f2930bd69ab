import numpy as np
import pytest
from numpy.testing import assert_allclose
from nvsde.studies.fit import Means, fit, means_of

STEPS = np.array([2, 4, 8, 16])


def fitted(errors, stderr):
    return fit("", STEPS, Means(np.array(errors), stderr**2 * np.eye(4)), rounding=1e-14)


def test_batches_give_the_mean_and_covariance_of_the_whole_far_from_zero():
    sample = 1e9 + np.random.default_rng(1).normal(size=(3, 1000))
    means = means_of(np.array_split(sample, 7, axis=1))
    assert_allclose(means.values, sample.mean(axis=1), rtol=1e-15)
    assert_allclose(means.covariance, np.cov(sample) / 1000, rtol=1e-9)


@pytest.mark.parametrize("shared", [0, 0.97])
def test_the_interval_covers_95_percent_however_the_errors_are_correlated(shared):
    rng, covered = np.random.default_rng(2), []
    for _ in range(600):
        noise = shared * rng.normal(size=400) + np.sqrt(1 - shared**2) * rng.normal(size=(4, 400))
        low, high = fit("", STEPS, means_of([(1 + noise) / STEPS[:, None]]), 0).interval
        covered.append(low < 1 < high)
    assert abs(np.mean(covered) - 0.95) < 4 * np.sqrt(0.95 * 0.05 / 600)


def test_noise_is_named_and_left_out_of_the_fit():
    study = fitted([0.16, 0.04, 0.003, -0.002], 1e-3)
    assert study.status == ("fitted", "fitted", "noise", "noise")
    assert study.slope == pytest.approx(2)
    assert str(study).count("only noise") == 2


def test_one_clear_error_gives_no_slope():
    study = fitted([0.16, 0.003, 0.001, 0], 1e-3)
    assert (study.slope, study.interval) == (None, None)
    assert "more paths" in str(study)


def test_errors_before_a_change_of_sign_are_not_fitted():
    study = fitted([-0.5, 0.01, -0.04, -0.02], 0)
    assert study.status == ("sign", "sign", "fitted", "fitted")
    assert study.slope == pytest.approx(1)
