"""Scrambled Sobol points, the inverse normal and the bridge, as the kernel computes them."""

from functools import cache

import numba
import numpy as np
import nvsde
import pytest
import sympy as sp
from nvsde.estimators.sampling import launcher
from nvsde.estimators.sampling.bridge import bridge_increments, bridge_rows
from nvsde.estimators.sampling.design import Design
from nvsde.estimators.sampling.sobol import MOST_DIMENSIONS, digit_tables, scrambling_keys
from nvsde.estimators.variance_reduction.rotation import reflections
from nvsde.runtime.host.jit import staged
from nvsde.runtime.ir.control import repeat
from nvsde.runtime.kernels.walks import Walk
from nvsde.runtime.math.normal import inverse_normal, short_inverse_normal
from nvsde.runtime.random.sobol import scrambled, sobol_word
from nvsde.runtime.targets.backend import varying
from scipy import special, stats

from tests.sampling import grown, run_for

WIDTH = 8


def jitted(body):
    lanes = staged(body)
    return numba.njit(lambda *arguments: lanes(arguments))


@jitted
def _points(tables, keys, replicates, dimensions, first, count, plain, mixed):
    with repeat(replicates * dimensions) as row, repeat(count / WIDTH) as vector:
        dimension = row - row / dimensions * dimensions
        word = sobol_word(tables, dimension, first + vector * WIDTH, varying(WIDTH))
        plain[row * count + vector * WIDTH] = word
        mixed[row * count + vector * WIDTH] = scrambled(word, keys, row)


@jitted
def _normals(x, full, short, count):
    with repeat(count / WIDTH) as vector:
        full[vector * WIDTH] = inverse_normal(x.load(vector * WIDTH, varying(WIDTH)))
        short[vector * WIDTH] = short_inverse_normal(x.load(vector * WIDTH, varying(WIDTH)))


def points(dimensions, count, replicates=1, first=0):
    """Unscrambled and scrambled, each of shape (replicate, point, dimension)."""
    shape = (replicates, dimensions, count)
    words, mixed = np.empty(shape, np.int64), np.empty(shape)
    keys = scrambling_keys(1, 0, replicates, dimensions)
    _points(digit_tables(dimensions), keys, *shape[:2], first, count, words.ravel(), mixed.ravel())
    mirrored = sum((words >> k & 1) / 2.0 ** (k + 1) for k in range(30))
    return mirrored.swapaxes(1, 2), (1 + mixed.swapaxes(1, 2)) / 2


@pytest.mark.parametrize(
    "dimensions, first", [(MOST_DIMENSIONS, 0), (MOST_DIMENSIONS, 2**17), (8, 2**20), (2, 2**26)]
)
def test_the_tables_give_scipys_points(dimensions, first):
    """SciPy's point i is point i xor (i >> 1) of the sequence: it goes in Gray-code order."""
    engine = stats.qmc.Sobol(dimensions, scramble=False)
    theirs = (engine.fast_forward(first) if first else engine).random(256)
    index = np.arange(first, first + 256)
    index ^= index >> 1
    ours = points(dimensions, 256, first=int(index.min()))[0][0]
    assert np.array_equal(ours[index - index.min()], theirs)


def test_scrambling_keeps_one_point_in_each_stratum():
    for sample in points(40, 1024, replicates=4)[1]:
        assert (np.sort(np.floor(sample * 1024), axis=0) == np.arange(1024)[:, None]).all()
        for k in range(11):  # the first two dimensions are a (0, 10, 2)-net
            boxes = np.floor(sample[:, :2] * [2**k, 2 ** (10 - k)])
            assert len(np.unique(boxes, axis=0)) == 1024


def test_each_scrambled_point_is_uniform_on_the_square():
    sample = points(2, 8, replicates=8000)[1]
    for point in sample.transpose(1, 0, 2):
        counts = np.histogram2d(*point.T, bins=8, range=[(0, 1)] * 2)[0]
        assert stats.chisquare(counts.ravel()).pvalue > 1e-4
        assert stats.kstest(point[:, 0] * 2**32 % 1, "uniform").pvalue > 1e-4  # beyond the tables


def test_the_scrambling_is_nested_so_its_errors_have_light_tails():
    """With one point in each of N strata, independently, the mean of u has variance 1/(12 N³)."""
    means = points(1, 256, replicates=4000)[1].mean(axis=(1, 2))
    z = (means - 0.5) * np.sqrt(12 * 256**3)
    assert z.std() == pytest.approx(1, abs=0.1)
    assert stats.kurtosis(z) < 1


def test_it_is_about_as_accurate_as_scipys_scrambling():
    weights = 1 / np.arange(1, 7)

    def error(samples):
        means = np.exp(samples @ weights).mean(axis=1)
        return np.sqrt(np.mean((means - np.prod(np.expm1(weights) / weights)) ** 2))

    theirs = np.array([stats.qmc.Sobol(6, seed=k).random(1024) for k in range(400)])
    random = np.random.default_rng(0).random(theirs.shape)
    assert error(points(6, 1024, replicates=400)[1]) < min(1.5 * error(theirs), error(random) / 30)


def test_the_inverse_normals_are_scipys_to_the_last_interval_and_odd():
    rng = np.random.default_rng(0)
    cells = np.r_[0:64, rng.integers(0, 2**51, 4000), np.floor(2 ** rng.uniform(0, 51, 4000))]
    chances = (cells + 0.5) / 2.0**52
    lower, upper = np.empty((2, 2, len(cells)))
    _normals(2 * chances - 1, *lower, len(cells))
    _normals(1 - 2 * chances, *upper, len(cells))
    np.testing.assert_allclose(lower[0], special.ndtri(chances), rtol=1e-11)
    np.testing.assert_allclose(lower[1], special.ndtri(chances), rtol=3e-7)
    assert np.array_equal(upper, -lower)


GRIDS = [(0, 1.0, 1), (0, 0.25, 8), (0, 0.1, 3, 0.3, 0.45, 4)]


def bridge_matrix(segments):
    """The times, and the path at each as a combination of the normals."""
    times = np.append(0, np.cumsum(np.repeat(segments[1::3], segments[2::3])))
    loadings = np.zeros((len(times), len(times) - 1))
    for node, left, right, a, b, deviation, rank in bridge_rows(segments).reshape(-1, 7)[:-1]:
        loadings[int(node)] = a * loadings[int(left)] + b * loadings[int(right)]
        loadings[int(node), int(rank)] = deviation
    return times, loadings


@pytest.mark.parametrize("segments", GRIDS)
def test_the_bridge_has_the_covariance_of_brownian_motion(segments):
    times, loadings = bridge_matrix(segments)
    np.testing.assert_allclose(loadings @ loadings.T, np.minimum.outer(times, times), atol=1e-15)
    assert not loadings[-1, 1:].any()  # the end takes the first dimension alone


@pytest.mark.parametrize("segments", GRIDS)
def test_the_increments_of_each_normal_are_those_of_the_bridge(segments):
    _, loadings = bridge_matrix(segments)
    found = bridge_increments(segments, loadings.shape[1])
    np.testing.assert_allclose(found, np.diff(loadings, axis=0), atol=1e-15)


@pytest.mark.parametrize("count", [1, 3, 11])
def test_reflections_are_orthogonal_and_take_the_first_axes_to_the_directions(count):
    directions = np.linalg.qr(np.random.default_rng(count).standard_normal((12, count)))[0]
    turned = np.eye(12)
    for vector in reflections(directions):
        turned -= np.outer(vector, vector @ turned)
    np.testing.assert_allclose(turned @ turned.T, np.eye(12), atol=1e-14)
    np.testing.assert_allclose(abs(directions.T @ turned[:, :count]), np.eye(count), atol=1e-3)


@cache
def levy_area():
    a, u, w = sp.symbols("a u w", real=True)
    sde = nvsde.SDE([a, u, w], [0, 0, 0], [[w, 0], [1, 0], [0, 1]], x0=[0, 0, 0])
    return run_for(sde, lambda states: states, ("euler",), 3)


def swapped_and_plain(level, count):
    """The difference is the sum over pairs of steps of ΔW¹ΔW²' − ΔW²ΔW¹'."""
    run = levy_area()
    run.samples.clear()
    design = Design((Walk(), Walk(swap=1)), ((1, -1),), replicates=16)
    return grown(run, run.sample(design, level, 1), count)


@pytest.mark.parametrize("level", [3, 11])
def test_the_finest_increments_are_right_within_the_table_and_beyond(level):
    assert 2 * 2**3 < MOST_DIMENSIONS <= 2**10  # at level 11 no pair is split by a Sobol point
    sample = swapped_and_plain(level, 512)
    assert abs(sample.mean()[0]) < 4 * sample.stderr()[0]
    spread = np.sqrt((sample.kurtosis[0] - 1) / sample.size)
    assert sample.variance()[0] == pytest.approx(2.0**-level, rel=4 * spread)
    assert len(np.unique(sample.moments.mean[0, 0])) == 16


def test_a_long_call_cut_by_replicates_gives_the_same_bits(monkeypatch):
    whole = swapped_and_plain(10, 64).moments
    monkeypatch.setattr(launcher, "_LONG", 0)
    assert np.array_equal(swapped_and_plain(10, 64).moments.mean, whole.mean)
