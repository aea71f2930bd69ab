"""How a random result is compared with the truth."""

import numpy as np
import nvsde


def assert_mean(samples, expected, bias=0.0, *, variance=None, errors=4):
    """Within so many standard errors, plus the bias that the test allows.

    Without a known `variance`, the samples' own is taken.
    """
    mean = np.mean(samples)
    error = np.sqrt((np.var(samples) if variance is None else variance) / np.size(samples))
    assert abs(mean - expected) <= errors * error + bias, (mean, expected, error)


def assert_converged(found, truth, tols):
    """Within `tols` tolerances. A tolerance is a root mean square error, so one is too few."""
    assert found.converged and np.all(np.hypot(found.stderr, found.bias) <= found.tol), found
    assert np.shape(found.value) == np.shape(truth), (found, truth)
    assert np.all(abs(found.value - np.array(truth)) < tols * found.tol), (found, truth)


def assert_solves(truth, sde, payoff, T, tol, *, tols, **options):
    """Estimates with a fixed seed, and returns the estimate."""
    found = nvsde.expectation(sde, payoff, T, tol=tol, seed=1, **options)
    assert found.tol == tol
    assert_converged(found, truth, tols)
    return found


def assert_in_error_bar(found, truth, *, biases, slack=0.0):
    """Within four standard errors and so many biases, plus `slack` for the truth's own error."""
    bar = 4 * found.stderr + biases * found.bias + slack
    assert np.all(abs(found.value - np.array(truth)) < bar), (found, truth)


def assert_slope(found, truth, within, *, biases=4, slack=0.0):
    """Inside its error bar, which is itself `within` that share of the truth."""
    assert_in_error_bar(found, truth, biases=biases, slack=slack)
    assert found.stderr + found.bias < within * abs(truth), (found, truth)
