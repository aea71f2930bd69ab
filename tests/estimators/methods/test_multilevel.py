"""What the multilevel driver notices about its levels."""

import itertools
import math

import nvsde
import pytest
import sympy as sp

SDE = nvsde.models.clark_cameron
U, S = SDE.state


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", ["mlmc-gs", "mlmc-nv", "mlmc-gs-nv"])
def test_the_levels_halve_their_steps_and_add_up_to_the_estimate(method):
    found = nvsde.expectation(SDE, sp.cos(U), 1, tol=2e-3, method=method, seed=1)
    levels = found.levels
    assert found.converged and abs(found.value - 0.7145564079635788) < 4 * found.tol
    assert [level.steps for level in levels] == [levels[0].steps << k for k in range(len(levels))]
    assert found.value == pytest.approx(sum(level.mean for level in levels))
    assert found.stderr**2 == pytest.approx(sum(l.variance / l.samples for l in levels))
    assert sum(level.cost for level in levels) <= found.cost


def test_coarse_levels_that_say_nothing_of_the_fine_ones_are_left_out():
    """dX = −aX dt + dW forgets in a time 1/a, and has variance (1 − e^(−2aT))/(2a)."""
    x = sp.Symbol("x")
    sde = nvsde.SDE(x, -16 * x, 1, x0=0)
    found = nvsde.expectation(sde, 32 * x**2, 1, tol=0.01, method="mlmc-nv", seed=1)
    assert found.levels[0].steps >= 8 and abs(found.value + math.expm1(-32)) < 4 * found.tol


def test_a_level_that_rare_paths_carry_has_enough_of_them_or_cannot_matter():
    found = nvsde.expectation(SDE, lambda s: s[:, 0] > 4, 1, tol=3e-4, method="mlmc-nv", seed=1)
    assert found.converged and max(level.kurtosis for level in found.levels) > 100
    for level in found.levels:
        carriers, stderr = level.samples / level.kurtosis, math.sqrt(level.variance / level.samples)
        assert carriers >= 25 or stderr**2 * 25 <= carriers * found.tol**2


def test_levels_that_do_not_telescope_are_warned_of():
    calls = itertools.count()
    with pytest.warns(UserWarning, match="telescoping check failed"):
        nvsde.expectation(
            SDE, lambda s: s[:, 1] + min(next(calls), 3), 1, tol=0.1, method="mlmc-nv", seed=1
        )
