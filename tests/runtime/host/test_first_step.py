"""A run that is continued from its last state."""

import numpy as np
import nvsde
import pytest
import sympy as sp
from nvsde.generated import heston

from tests.assertions import assert_mean

x = sp.Symbol("x", real=True)


@pytest.mark.parametrize(
    ("paths", "options"),
    [(40, {}), (1, {}), (40, {"increments": "normal32"}), (40, {"eta": "alternate"})],
)
def test_two_legs_are_the_one_long_run(paths, options):
    h, run = 2.0**-10, {"paths": paths, "seed": 3, **options}
    middle = heston.simulate(1037 * h, 1037, **run)
    end = heston.simulate(2048 * h, 1011, t0=1037 * h, x0=middle, first_step=1037, **run)
    assert end == pytest.approx(heston.simulate(2048 * h, 2048, **run), rel=1e-11)


@pytest.mark.parametrize("options", [{}, {"increments": "normal32"}, {"eta": "alternate"}])
def test_the_noise_of_a_later_leg_is_the_rest_of_the_long_runs(options):
    whole = heston.noise(8.0, 8, 5, seed=3, **options)
    rest = heston.noise(8.0, 5, 5, seed=3, t0=3.0, first_step=3, **options)
    assert all(np.array_equal(a[:, 3:], b) for a, b in zip(whole, rest, strict=True))


def test_a_later_leg_has_jumps_of_its_own_and_the_dataset_says_where_it_starts():
    counting = nvsde.SDE.from_equations({x: nvsde.poisson("dN", rate=4)}, x0=0)
    first = nvsde.simulate(counting, 1, 2, 5000, seed=1, save_at=[0.3, 1])
    assert first.attrs["next_step"] == 3  # with the step that 0.3 adds
    leg = {"t0": 1.0, "seed": 1, "first_step": first.attrs["next_step"]}
    second = nvsde.simulate(counting, 2, 2, 5000, x0={x: first.x[:, -1]}, **leg).x[:, -1]
    assert_mean((second - 8) ** 2, 8)
    module = nvsde.compile(counting)
    replayed = module.integrate(2.0, *module.noise(2.0, 2, 5000, **leg), t0=1.0)
    assert np.array_equal(replayed[:, 0], second - first.x[:, -1])


@pytest.mark.parametrize("first_step", [-1, 2**32, 0.5])
def test_a_step_that_the_noise_does_not_have_is_refused(first_step):
    with pytest.raises(ValueError, match="first_step"):
        heston.simulate(1.0, 4, 1, first_step=first_step)
