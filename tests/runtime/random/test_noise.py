import math

import numpy as np
import nvsde
import pytest
import sympy as sp
from nvsde.runtime.ir.lanes import as_word
from nvsde.runtime.random.noise import philox, two_normals
from scipy import stats

from tests.assertions import assert_mean

PATHS, STEPS, DRIVERS = 2**17, 6, 3


@pytest.fixture(scope="module")
def module():
    """A model that needs η."""
    x, y, z = sp.symbols("x y z", real=True)
    return nvsde.compile(nvsde.SDE([x, y, z], [0, 0, 0], sp.diag(y, 1, 1)))


@pytest.fixture(params=["normal", "normal32"])
def noise(module, request):
    """Standardised normals."""
    return lambda seed: module.noise(STEPS, STEPS, PATHS, seed=seed, increments=request.param)


def signed(high, low):
    return np.array([high << 32 | low], np.uint64).view(np.int64)


def normal_bits(first, second):
    return [as_word(z) for z in two_normals(first, second)]


def columns(dW, eta):
    """A row for each path. Box-Muller twins share a radius, which only the squares would show."""
    z = dW.reshape(len(dW), -1)
    return np.hstack([z, (z**2 - 1) / math.sqrt(2), np.sign(z), eta])


def assert_uncorrelated(scores):
    """Scores are correlations times √paths: none is large, and together they are not too wide."""
    assert abs(scores).max() < stats.norm.isf(1e-4 / scores.size)
    assert np.mean(scores**2) < 1.25


@pytest.mark.parametrize("width", [1, 32])
@pytest.mark.parametrize(
    ("word", "answer"),  # the known answers of Random123
    [
        (0, (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)),
        (0xFFFFFFFF, (0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD)),
    ],
)
def test_philox_gives_the_known_answers(lanewise, word, answer, width):
    found = lanewise(philox, *[signed(word, word)] * 3, outputs=2, width=width)
    assert tuple(int(x) >> shift & 0xFFFFFFFF for x in found[:, 0] for shift in (0, 32)) == answer


def test_the_extreme_words_give_finite_normals(lanewise):
    pair = lanewise(normal_bits, [0, 0, -1, -1], [0, -1, 0, -1], outputs=2).copy().view(float)
    longest = math.sqrt(2 * 52 * math.log(2))
    assert np.hypot(*pair) == pytest.approx([0, 0, longest, longest])


def test_normals_are_box_muller_s_within_a_relative_1e_11(lanewise):
    first, second = np.random.default_rng(1).integers(0, 2**52, (2, 4096))
    words = [(u << 12).astype(np.int64) for u in (first, second)]
    angle = (second / 2**52 - 0.5) * np.pi / 2
    exact = np.sqrt(-2 * np.log1p(-first / 2**52)) * np.array([np.sin(angle), np.cos(angle)])
    np.testing.assert_allclose(
        lanewise(normal_bits, *words, outputs=2).copy().view(float), exact, 1e-11
    )


def test_normals_have_the_first_eight_moments(noise):
    z, moment = noise(1)[0], stats.norm.moment
    power = np.ones_like(z)
    for k in range(1, 9):
        power *= z
        assert_mean(power, moment(k), variance=moment(2 * k) - moment(k) ** 2)


def test_normals_have_the_right_tails(noise):
    z = noise(2)[0]
    for level in (1, 2, 3, 3.5, 4):
        chance = stats.norm.sf(level)
        assert_mean(z > level, chance, variance=chance * (1 - chance))
        assert_mean(z < -level, chance, variance=chance * (1 - chance))


def test_each_step_and_driver_is_normal_and_each_eta_a_fair_sign(noise):
    dW, eta = noise(3)
    for z in dW.reshape(PATHS, -1).T:
        assert stats.kstest(z, "norm", method="asymp").pvalue > 1e-4
    assert set(np.unique(eta)) == {-1, 1}
    for signs in eta.T:
        assert_mean(signs, 0, variance=1)


def test_steps_drivers_and_eta_are_independent_within_a_path(noise):
    table = columns(*noise(4))
    scores = table.T @ table / math.sqrt(PATHS)
    draw = np.concatenate([np.tile(np.arange(STEPS * DRIVERS), 3), -1 - np.arange(STEPS)])
    assert_uncorrelated(scores[draw[:, None] < draw])


def test_the_two_steps_of_one_counter_fill_the_square_evenly(noise):
    dW, eta = noise(5)
    cell = (stats.norm.cdf(dW[:, :2, -1]) * 16).astype(int) * 2 + (eta[:, :2] > 0)
    assert stats.chisquare(np.bincount(cell @ [32, 1], minlength=1024)).pvalue > 1e-4


@pytest.mark.parametrize("lag", [1, 2, 32, 2**16])
def test_paths_are_independent(noise, lag):
    table = columns(*noise(6))
    assert_uncorrelated(table[lag:].T @ table[:-lag] / math.sqrt(PATHS - lag))


@pytest.mark.parametrize("seeds", [(0, 1), (7, 7 + 2**32), (2**64 - 2, 2**64 - 1)])
def test_adjacent_seeds_are_independent(noise, seeds):
    one, other = (noise(seed) for seed in seeds)
    assert_uncorrelated(columns(*one).T @ columns(*other) / math.sqrt(PATHS))
    assert not np.intersect1d(one[0][:1000], other[0][:1000]).size  # nor is one a shifted copy


def test_three_point_increments_have_their_law_and_are_independent(module):
    dW, eta = module.noise(STEPS, STEPS, PATHS, seed=8, increments="three_point")
    values, counts = np.unique(dW, return_counts=True)
    assert values == pytest.approx([-math.sqrt(3), 0, math.sqrt(3)])
    assert stats.chisquare(counts, np.array([1, 4, 1]) * dW.size / 6).pvalue > 1e-4
    z = dW.reshape(PATHS, -1)
    table = np.hstack([z, (z**2 - 1) / math.sqrt(2), eta])
    assert_uncorrelated((table.T @ table / math.sqrt(PATHS))[np.triu_indices(table.shape[1], 1)])
