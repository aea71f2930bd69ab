"""The functions of a module with arrays."""

import numba
import numpy as np
import nvsde
import pytest
import sympy as sp
from numpy.testing import assert_allclose, assert_array_equal
from nvsde import SDE, dt

from tests.assertions import assert_mean
from tests.loops.forms import dW, i, n, numbers, u, y
from tests.runtime.arrays.linear import NETWORK, given, mean_at

HEUN = 0.01**2 / 6  # the relative error of Heun's half steps of 0.01, at a rate and a time of 1


@pytest.fixture(scope="module")
def module():
    return nvsde.compile(NETWORK)


def test_a_new_size_compiles_nothing(module):
    module.simulate(1, 50, 1, **given(3))
    with numba.core.event.install_recorder("numba:compile") as compiles:
        for size in (1, 8, 17, 100):
            [end] = nvsde.compile(NETWORK).simulate(1, 50, 1, **given(size, s=0))
            assert_allclose(end, mean_at(1, **given(size)), rtol=HEUN)
    assert not compiles.buffer


def test_saved_times_may_be_in_any_order_and_off_the_grid(module):
    times = [0.73, 0, 1, 0.2]
    [path] = module.simulate(1, 50, 1, save_at=times, **given(5, s=0))
    assert_allclose(path, [mean_at(T, **given(5)) for T in times], rtol=HEUN)


def test_noise_has_independent_increments_of_variance_h(module):
    increments, _ = module.noise(2, 50, 20, seed=1, **given(33))
    assert increments.shape == (20, 50, 33)
    assert_mean(increments**2, 2 / 50)
    for axis in range(3):
        assert_mean(increments * np.roll(increments, 1, axis), 0)


def test_integrate_and_step_replay_the_seeds_noise(module):
    call = given(5)
    increments, eta = module.noise(1, 8, 3, seed=1, **call)
    expected = module.simulate(1, 8, 3, seed=1, **call)
    assert_array_equal(module.integrate(1, increments, eta, **call), expected)
    x, p = call["x0"]["u"].copy(), module.pack(call["params"])
    for k in range(8):
        assert module.step(x, k / 8, 1 / 8, increments[2, k], eta[2, k], p) is x
    assert_array_equal(x, expected[2])


def test_integrate_follows_given_increments(module):
    call, increments = given(5), numbers(2, 6, 5)
    call["params"]["A"] = np.full((5, 5), 1e-300)  # dense, and too small to matter
    expected = call["x0"]["u"] + 2 * call["params"]["omega"] + 0.3 * increments.sum(1)
    assert_allclose(module.integrate(2, increments, None, **call), expected, rtol=1e-14)


@pytest.mark.parametrize("steps", [3, 4])
def test_first_step_continues_a_run(module, steps):
    call, middle = given(5), steps / 8
    call["x0"] = module.simulate(middle, steps, 3, seed=1, **call)
    rest = {"t0": middle, "first_step": steps, "seed": 1, **call}
    whole = {"seed": 1, **given(5)}
    assert_array_equal(module.simulate(1, 8 - steps, 3, **rest), module.simulate(1, 8, 3, **whole))
    assert_array_equal(
        module.noise(1, 8 - steps, 3, **rest)[0], module.noise(1, 8, 3, **whole)[0][:, steps:]
    )


@pytest.mark.parametrize("paths", [3, pytest.param(11, marks=pytest.mark.slow)])
def test_each_path_of_a_sweep_is_that_of_a_run_with_its_values(module, paths):
    rates = numbers(paths, 4, 4) / 4 - np.eye(4)
    params = {"A": rates, "omega": numbers(paths, 4), "s": numbers(paths)}
    starts = numbers(paths, 4, seed=1)
    found = module.simulate(1, 8, paths, x0={u: starts}, params=params, seed=1)
    for k in range(paths):
        own = {name: values[k] for name, values in params.items()}
        alone = module.simulate(1, 8, paths, x0={u: starts[k]}, params=own, seed=1)
        assert_allclose(found[k], alone[k], rtol=1e-13)


def test_its_arrays_hold_families_by_rows_in_the_order_of_the_equations():
    f, dF = sp.IndexedBase("f", shape=(2, n)), nvsde.wiener("dF", shape=(2, n))
    equations = {u[i]: dW[i], y: dt, f[sp.Idx("k", 2), i]: dF[sp.Idx("k", 2), i]}
    module = nvsde.compile(SDE.from_equations(equations))
    x0 = {f: [[10, 20], [30, 40]], y: 50, u: [60, 70]}
    [end] = module.integrate(1, [[[1, 2, 3, 4, 5, 6]]], None, x0=x0)  # dF, and then dW
    assert module.STATE == ("u", "y", "f") and end.tolist() == [65, 76, 51, 11, 22, 33, 44]


@pytest.mark.parametrize(
    "changes, reason",
    [
        ({"rtol": 1e-3}, "Give a number of steps"),
        ({"increments": "three-point"}, 'increments must be "normal"'),
        ({"t0": 2}, "does not run backwards"),
        ({"first_step": -1}, "first_step"),
    ],
)
def test_options_that_arrays_lack_are_refused(module, changes, reason):
    with pytest.raises(ValueError, match=reason):
        module.simulate(1, 4, 1, **given(3), **changes)


def test_increments_that_do_not_fit_are_refused(module):
    with pytest.raises(ValueError, match=r"must be \(paths, steps, 3\)"):
        module.integrate(1, np.zeros((1, 4, 2)), None, **given(3))
    with pytest.raises(ValueError, match="t = 0.3, a saving time"):
        module.integrate(1, np.zeros((1, 4, 3)), None, save_at=[0.3], **given(3))
    with pytest.raises(ValueError, match=r"p = pack\(params\)"):
        module.step(np.zeros(3), 0, 1, np.zeros(3), 1, given(3)["params"])
    with pytest.raises(ValueError, match="x of floats"):
        module.step(np.arange(3), 0, 1, np.zeros(3), 1, module.pack(given(3)["params"]))
