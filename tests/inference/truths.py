"""Likelihoods and states that owe nothing to nvsde, and how a filter is compared with them."""

from typing import NamedTuple

import numpy as np
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats
from statsmodels.tools.numdiff import approx_hess3


class Truth(NamedTuple):
    """The laws are of one variable, over (row, mean or sd)."""

    loglik: float
    filtered: np.ndarray
    smoothed: np.ndarray


def normal_loglik(readings, mean, covariance):
    """The joint density of all the readings that are not missing."""
    seen = ~np.isnan(readings)
    misses = (readings - mean)[seen]
    return stats.multivariate_normal.logpdf(misses, cov=covariance[np.ix_(seen, seen)])


def conditioned(readings, mean, covariance, loadings, noises):
    """A Gaussian path read as loading · x + noise in each column, solved with no recursion."""
    readings = np.reshape(np.asarray(readings, float), (len(covariance), -1))
    mean = np.broadcast_to(mean, len(covariance))
    H = np.kron(np.eye(len(mean)), np.reshape(loadings, (-1, 1)))
    joint = H @ covariance @ H.T + np.diag(np.tile(np.square(noises), len(mean)))
    misses = readings.ravel() - H @ mean

    def law(row, last):
        seen = np.flatnonzero(~np.isnan(readings[: last + 1]))
        cross = H[seen] @ covariance[row]
        gain = np.linalg.solve(joint[np.ix_(seen, seen)], cross)
        return mean[row] + gain @ misses[seen], np.sqrt(covariance[row, row] - gain @ cross)

    rows = range(len(mean))
    return Truth(
        normal_loglik(misses, 0, joint),
        np.array([law(k, k) for k in rows]),
        np.array([law(k, rows[-1]) for k in rows]),
    )


def walk_covariance(times, sigma, spread):
    """Of σW, from a start with this deviation at time 0."""
    return spread**2 + sigma**2 * np.minimum.outer(times, times)


def reverting_covariance(times, kappa, sigma, spread):
    """Of an Ornstein-Uhlenbeck process, from a start with this deviation at time 0."""
    settled = sigma**2 / (2 * kappa)
    lags, sums = abs(np.subtract.outer(times, times)), np.add.outer(times, times)
    return settled * np.exp(-kappa * lags) + (spread**2 - settled) * np.exp(-kappa * sums)


def on_chain(nodes, first, moves, weights):
    """The forward and backward recursions. Each row has a matrix, and a weight for each state."""
    steps = [move * weight for move, weight in zip(moves, weights, strict=True)]
    laws, loglik = [first / first.sum()], 0.0
    for step in steps:
        law = laws[-1] @ step
        laws.append(law / law.sum())
        loglik += np.log(law.sum())
    later = [np.ones(len(nodes))]
    for step in steps[:0:-1]:
        later.append(step @ later[-1] / later[-1].max())

    def moments(laws):
        laws = laws / laws.sum(1, keepdims=True)
        means = laws @ nodes
        return np.column_stack([means, np.sqrt((laws * (nodes - means[:, None]) ** 2).sum(1))])

    return Truth(loglik, moments(np.array(laws[1:])), moments(np.multiply(laws[1:], later[::-1])))


def master_moves(rates, gaps):
    """Each gap's transition matrix, from the rates between different states."""
    moves = {gap: linalg.expm(gap * (rates - np.diag(rates.sum(1)))).clip(0) for gap in set(gaps)}
    return [moves[gap] for gap in gaps]


def maximum(loglik, guess):
    """The top of a function of positional parameters."""
    options = {"xatol": 1e-7, "fatol": 1e-10}
    found = optimize.minimize(lambda p: -loglik(*p), guess, method="Nelder-Mead", options=options)
    assert found.success
    return found.x


def covariance_at(loglik, point):
    """The inverse of minus the numerical Hessian."""
    point = np.array(point, float)
    return np.linalg.inv(-approx_hess3(point, lambda p: loglik(*p), 1e-3 * abs(point)))


def assert_loglik(run, truth):
    """Within four tolerances, since one is a root mean square error."""
    assert run.converged and not run.warnings and np.hypot(run.stderr, run.bias) <= run.tol, run
    assert abs(run.loglik - truth) < 4 * run.tol, (run, truth)


def assert_states(found, truth, effective):
    """Means and deviations within four standard errors of so many independent draws."""
    errors = (np.asarray(found)[:, :2] - truth) / np.maximum(truth[:, 1:], 1e-9)
    assert_allclose(errors, 0, atol=4 / np.sqrt(effective))
