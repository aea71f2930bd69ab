"""What is particular to `increments="normal32"`. Its law is tested in `test_randomness.py` too."""

import math

import numpy as np
import nvsde
import pytest
import sympy as sp
from numpy.testing import assert_array_equal
from nvsde.runtime.ir.lanes import as_word
from nvsde.runtime.random.noise import uniform_from
from nvsde.runtime.random.short_normals import four_normals
from scipy import stats

from tests.assertions import assert_mean

SHORT = {"increments": "normal32"}
LONGEST = math.sqrt(64 * math.log(2))  # the radius at u = 2^-32


def normal_bits(first, second):
    return [as_word(z) for z in four_normals(first, second)]


@pytest.fixture(scope="module")
def brownian():
    return nvsde.compile(nvsde.SDE(sp.Symbol("x", real=True), 0, 1, x0=0))


def test_the_extreme_words_give_the_stated_range(lanewise):
    z = lanewise(normal_bits, [0, 0, -1, -1], [0, -1, 0, -1], outputs=4).copy().view(float)
    for pair in (z[:2], z[2:]):
        assert np.hypot(*pair) == pytest.approx([LONGEST, LONGEST, 0, 0])


def test_they_are_box_muller_s_to_single_precision(lanewise):
    rng, size = np.random.default_rng(1), 2**16
    first, second = rng.integers(0, 2**32, (2, 2, size))
    first >>= rng.integers(0, 32, first.shape)  # as many in the far tail as in the middle
    words = [low | high << 32 for low, high in (first, second)]
    found = lanewise(normal_bits, *words, outputs=4).copy().view(float).reshape(2, 2, size)
    u = ((first >> 1).astype(np.float32) + np.float32(0.5)).astype(float) / 2**31
    radius = np.sqrt(-2 * np.log(u)) * np.where(second & 1, -1, 1)
    angle = (((second >> 9) + 0.5) / 2**23 - 0.5) * np.pi / 2
    sine, cosine = radius * np.sin(angle), radius * np.cos(angle)
    exact = np.where(second & 2, [cosine, sine], [sine, cosine]).swapaxes(0, 1)
    np.testing.assert_allclose(found, exact, rtol=5e-7)


def test_the_far_tails_have_their_mass(brownian):
    levels, blocks, shape = np.array([4, 4.5, 5]), 16, (64, 2**16)
    counts = np.zeros(len(levels))
    for seed in range(blocks):
        z = abs(brownian.noise(shape[0], *shape, seed=seed, **SHORT)[0])
        counts += (z[z > levels[0]][:, None] > levels).sum(axis=0)
    expected = 2 * stats.norm.sf(levels) * blocks * math.prod(shape)
    assert (abs(counts - expected) < 4 * np.sqrt(expected)).all()


def test_no_increment_repeats_and_the_uniform_hashed_from_it_is_independent(brownian, lanewise):
    z = brownian.noise(16, 16, 2**14, seed=1, **SHORT)[0].ravel()
    assert len(np.unique(z)) == len(z)  # rounded to single precision, some 500 would
    u = lanewise(hashed, z)
    cell = (stats.norm.cdf(z) * 16).astype(int) * 16 + ((1 - u) * 16).astype(int)
    assert stats.chisquare(np.bincount(cell, minlength=256)).pvalue > 1e-4


def hashed(z):
    return uniform_from(z, 0)


def test_brownian_motion_is_absorbed_with_the_reflection_principle_s_chance():
    x = sp.Symbol("x", positive=True)
    module = nvsde.compile(nvsde.SDE(x, 0, 1, x0=0.5, boundary={x: "absorb"}))
    end, chance = module.simulate(1, 3, 2**20, seed=1, **SHORT), 2 * stats.norm.sf(0.5)
    assert_mean(end == 0, chance, variance=chance * (1 - chance))
    assert_array_equal(module.integrate(1, *module.noise(1, 3, 999, seed=1, **SHORT)), end[:999])


@pytest.mark.parametrize("scheme", ["nv", "nn", "strang32"])
def test_a_path_has_the_same_bits_at_any_width_and_from_its_noise(scheme):
    model = nvsde.models.langevin if scheme == "strang32" else nvsde.models.heston
    module = nvsde.compile(model, scheme=scheme)
    many = module.simulate(1, 1001, 701, seed=7, threads=1, **SHORT)
    assert_array_equal(module.simulate(1, 1001, 701, seed=7, threads=3, **SHORT), many)
    for paths in (1, 33):
        assert_array_equal(module.simulate(1, 1001, paths, seed=7, **SHORT), many[:paths])
    assert_array_equal(module.integrate(1, *module.noise(1, 1001, 35, seed=7, **SHORT)), many[:35])


@pytest.mark.parametrize(("scheme", "variance"), [("nn", 1), ("strang32", 1 / 12)])
def test_second_draws_have_their_variance_and_are_independent(scheme, variance):
    module = nvsde.compile(nvsde.models.langevin, scheme=scheme)
    dW, second = module.noise(8, 8, 2**14, seed=2, **SHORT)
    assert_mean(second**2 / variance, 1, variance=2)
    assert_mean(dW * second, 0, variance=variance)


@pytest.mark.parametrize("width", [4, 8])
def test_a_narrow_vector_that_takes_its_draws_in_groups_gets_the_same(width):
    state = sp.symbols("x:5", real=True)
    sde = nvsde.SDE(state, [0] * 5, sp.diag(state[1], 1, 1, 1, 1), x0=[0] * 5)
    module = nvsde.compile(sde)
    narrow = module.Simulator(module._MODEL, module._MACHINE)
    narrow.width = width
    call = {"x0": None, "params": None, "save_at": None, "t0": 0.0, "threads": 1, "eta": "random"}
    found = narrow.simulate(
        T=1,
        steps=9,
        paths=37,
        increments="normal32",
        seed=3,
        rtol=None,
        atol=None,
        first_step=0,
        **call,
    )
    assert_array_equal(found, module.simulate(1, 9, 37, seed=3, **SHORT))
