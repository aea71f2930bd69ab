import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from nvsde.runtime.ir.control import Variable, repeat
from nvsde.runtime.ir.memory import constant_table, rows_of
from nvsde.runtime.math.matrices import cholesky, correlate, exp_derivatives, matrix_exp
from nvsde.runtime.math.memo import Memo
from nvsde.runtime.targets.backend import FLOAT
from scipy.linalg import expm, expm_frechet


def factor_of(*entries):
    return cholesky(entries).read()


def exponential_of(*entries):
    return matrix_exp(entries).read()


def correlations(size, rank, count=200):
    vectors = np.random.default_rng(size).normal(size=(count, size, rank))
    vectors /= np.linalg.norm(vectors, axis=2, keepdims=True)
    return vectors @ vectors.transpose(0, 2, 1)


def factors(lanewise, matrices):
    rows, columns = np.tril_indices(matrices.shape[1])
    lower = np.zeros_like(matrices)
    packed = matrices[:, rows, columns].T
    lower[:, rows, columns] = lanewise(factor_of, *packed, outputs=len(rows), width=8).T
    return lower


def exponentials(lanewise, matrices, width=8):
    entries = matrices.reshape(len(matrices), -1).T
    found = lanewise(exponential_of, *entries, outputs=len(entries), width=width)
    return found.T.reshape(matrices.shape)


@pytest.mark.parametrize("size", [2, 7])
def test_cholesky_agrees_with_numpy(lanewise, size):
    matrices = correlations(size, size + 3)
    assert_allclose(factors(lanewise, matrices), np.linalg.cholesky(matrices), atol=1e-13)


@pytest.mark.parametrize(("size", "rank"), [(2, 1), (7, 1), (7, 2), (7, 3), (7, 6)])
def test_cholesky_factors_a_singular_matrix(lanewise, size, rank):
    matrices = correlations(size, rank, 20_000)
    lower = factors(lanewise, matrices)
    # A pivot under 1e-14 counts as zero, and its root bounds the entries that are then dropped.
    assert_allclose(lower @ lower.transpose(0, 2, 1), matrices, atol=1e-6, rtol=0)


def test_a_repeated_driver_gets_no_noise_of_its_own(lanewise):
    matrix = np.array([[[1, -1, 0.6], [-1, 1, -0.6], [0.6, -0.6, 1]]])
    assert_allclose(factors(lanewise, matrix)[0], [[1, 0, 0], [-1, 0, 0], [0.6, 0, 0.8]])


@pytest.mark.parametrize("size", [3, 4, 9])
def test_correlate_is_the_product_with_the_factor(lanewise, size):
    lower = np.linalg.cholesky(correlations(size, size + 3, 1)[0])
    packed = lower[np.tril_indices(size)].tolist()
    z = np.random.default_rng(1).normal(size=(size, 100))
    mixed = lanewise(lambda *z: correlate(rows_of(packed), z), *z, outputs=size)
    assert_allclose(mixed, lower @ z, atol=1e-14)


@pytest.mark.parametrize("size", [2, 4, pytest.param(7, marks=pytest.mark.slow)])
def test_matrix_exp_agrees_with_scipy_at_every_scale_and_width(lanewise, size):
    rng = np.random.default_rng(size)
    matrices = rng.normal(size=(300, size, size)) * 10 ** rng.uniform(-8, 1, (300, 1, 1))
    found, expected = exponentials(lanewise, matrices), expm(matrices)
    scale = np.maximum(abs(expected).max(axis=(1, 2), keepdims=True), 1)
    assert_allclose(found / scale, expected / scale, atol=1e-11, rtol=0)
    assert_array_equal(exponentials(lanewise, matrices, width=1), found)


def test_exp_derivatives_agree_with_scipy(lanewise):
    directions, wanted = np.array([0, 1, -1, 2, 0, -1, -1, 1, 3]), [1, 3, 8]
    matrices = np.random.default_rng(1).normal(size=(40, 3, 3))

    def derivatives(*entries):
        return exp_derivatives(directions.tolist(), wanted, entries).read()

    found = np.transpose(lanewise(derivatives, *matrices.reshape(-1, 9).T, outputs=12)).reshape(
        -1, 4, 3
    )
    moves = [1.0 * (directions == d).reshape(3, 3) for d in range(4)]
    expected = [[expm_frechet(m, move)[1].ravel()[wanted] for move in moves] for m in matrices]
    assert_allclose(found, expected, atol=1e-11)


def test_a_memo_gives_each_size_its_own_value_after_it_has_overflowed(lanewise):
    sizes = [*range(20), 19, 4, 3, 0, 3]

    def total(x):
        memo, table = Memo(), constant_table(sizes)
        found = Variable(0.0, x.shape, FLOAT)
        with repeat(len(sizes)) as k:
            found.set(found.get() + memo.of(table[k], lambda: rows_of([1.0, x * table[k]]))[1])
        return [found.get()]

    assert_array_equal(lanewise(total, np.arange(32.0)), np.arange(32.0) * sum(sizes))


def test_matrix_exp_handles_defective_oscillating_and_stiff_matrices(lanewise):
    c, s, e = np.cos(100), np.sin(100), np.exp(-1)
    cases = [
        ([[0, 0], [0, 0]], [[1, 0], [0, 1]]),
        ([[-1, 5], [0, -1]], [[e, 5 * e], [0, e]]),
        ([[0, 100], [-100, 0]], [[c, s], [-s, c]]),
        ([[-1e9, 0], [0, -1]], [[0, 0], [0, e]]),
    ]
    matrices, expected = np.array(cases, float).transpose(1, 0, 2, 3)
    assert_allclose(exponentials(lanewise, matrices), expected, atol=1e-13)


def test_matrix_exp_keeps_the_relative_accuracy_of_a_fast_decay(lanewise):
    rates = np.array([5.0, 20, 50, 300])
    matrices = -rates[:, None, None] * np.array([[1.0, 0.5], [0, 1]])
    expected = np.exp(-rates)[:, None, None] * (np.eye(2) + np.triu(matrices, 1))
    assert_allclose(exponentials(lanewise, matrices), expected, rtol=1e-11)


def test_matrix_exp_of_a_bad_entry_is_not_finite_and_spares_other_lanes(lanewise):
    matrices = np.array([[[bad, 0], [1, 0]] for bad in (np.nan, np.inf, 1e308, 0)])
    found = exponentials(lanewise, matrices)
    assert np.isfinite(found).all(axis=(1, 2)).tolist() == [False, False, False, True]
    assert_allclose(found[-1], [[1, 0], [1, 1]])
