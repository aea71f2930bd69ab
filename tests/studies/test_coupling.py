import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from nvsde.runtime.solver.description import StepNoise
from nvsde.studies.coupling import coarsen

FINE = np.random.default_rng(1).normal(size=(5, 600, 2))


def increments_and_areas(steps):
    """H is the mean over a step of the path's height above its chord."""
    pieces = FINE.reshape(5, steps, -1, 2)
    middles = pieces.cumsum(axis=2) - pieces / 2
    return pieces.sum(axis=2), middles.mean(axis=2) - pieces.sum(axis=2) / 2


@pytest.mark.parametrize("factor", [2, 3, 12])
def test_joined_areas_are_those_of_the_same_path(factor):
    joined = coarsen(StepNoise(1, areas=True), increments_and_areas(12), factor)
    assert_allclose(joined, increments_and_areas(12 // factor), atol=1e-12)


def test_second_normals_add_and_signs_stay_signs():
    _, normals = coarsen(StepNoise(1, normals=True), (FINE, 2 * FINE), 3)
    assert_allclose(normals, 2 * (FINE[:, ::3] + FINE[:, 1::3] + FINE[:, 2::3]), atol=1e-14)
    signs = np.sign(FINE[:, :, 0])
    assert_array_equal(coarsen(StepNoise(1, signs=True), (FINE, signs), 3)[1], signs[:, ::3])
