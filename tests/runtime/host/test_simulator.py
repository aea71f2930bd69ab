import math
import re
import tracemalloc
from fractions import Fraction

import numba
import numpy as np
import nvsde
import pytest
import sympy as sp
from numpy.testing import assert_allclose, assert_array_equal
from nvsde import SDE

from examples.heston import S, heston, kappa
from tests.assertions import assert_mean

x, y, k = sp.symbols("x y k", real=True)


@pytest.fixture(scope="module")
def module():
    return nvsde.compile(heston)


@pytest.mark.parametrize("tolerances", [{}, {"rtol": 0.1, "atol": 0.1}])
def test_a_long_step_takes_a_kernel_for_one_path_only_when_that_is_repaid(monkeypatch, tolerances):
    module = nvsde.compile(SDE(x, -sp.sin(x), 1, x0=0, name=f"long_{len(tolerances)}"))
    monkeypatch.setattr(module, "SLOW_TO_COMPILE", 0)
    monkeypatch.setattr(module, "_STEPS_TO_REPAY", 10_000)
    many = module.simulate(1, 1000, 40, seed=1, **tolerances)
    module.simulate(1, 7, 3, seed=1, save_at=[0.3, 1], **tolerances)
    assert module.simulate(1, 1000, 1, seed=1, **tolerances) == many[0]
    assert len(module._SIMULATOR.kernels) == 1
    module.simulate(1, 10_000, 1, seed=1, **tolerances)
    assert module.simulate(1, 1000, 1, seed=1, **tolerances) == many[0]
    assert len(module._SIMULATOR.kernels) == 2


@pytest.mark.parametrize("params", [{}, {"xi": 1.5}])
def test_a_path_has_the_same_bits_for_any_threads_paths_and_width(module, params):
    many = module.simulate(1, 1001, 3001, seed=7, params=params, threads=1)
    assert_array_equal(module.simulate(1, 1001, 3001, seed=7, params=params, threads=3), many)
    for paths in (1, 2, 33):
        assert_array_equal(module.simulate(1, 1001, paths, seed=7, params=params), many[:paths])


@pytest.mark.parametrize(
    "options", [{}, {"eta": "alternate"}, {"increments": "three_point"}, {"increments": "normal32"}]
)
def test_integrate_replays_simulate(module, options):
    noise = module.noise(2, 9, 70, seed=2**64 - 1, **options)
    assert_array_equal(
        module.integrate(2, *noise), module.simulate(2, 9, 70, seed=2**64 - 1, **options)
    )


def test_no_seed_gives_fresh_noise(module):
    assert (module.simulate(1, 2, 5) != module.simulate(1, 2, 5)).all()


def test_step_runs_in_the_user_s_own_numba_code(module):
    step = module.step

    @numba.njit
    def run(dW, eta, p):
        state = np.array([100.0, 0.04])
        for i in range(len(eta)):
            step(state, i / 8, 1 / 8, dW[i], eta[i], p)
        return state

    dW, eta = module.noise(1, 8, 1, seed=1)
    got = run(np.asfortranarray(dW[0]), eta[0], module.pack({"xi": 0.2}))
    assert_allclose(got, module.integrate(1, dW, eta, params={"xi": 0.2})[0], rtol=1e-13)
    with pytest.raises(ValueError, match=r"len\(x\) == 2"):
        step(np.ones(3), 0.0, 0.1, dW[0, 0], 1.0, module.pack())
    with pytest.raises(module.DomainError):
        step(np.array([1.0, -1.0]), 0.0, 0.1, dW[0, 0], 1.0, module.pack())


def test_saving_times_off_the_grid_are_inserted_not_interpolated():
    times = np.array([0.9, 0.0, 0.25, 0.5, 0.9, 1.0])
    paths = nvsde.compile(SDE([x, y], [0, -y], [[1], [0]], x0=[0, 1])).simulate(
        1, 2, 2**16, seed=1, save_at=times
    )
    assert_allclose(paths[0, :, 1], np.exp(-times), rtol=1e-14)
    for column, time in zip(paths[:, :, 0].T, times, strict=True):
        assert_mean(column**2, time)


def test_saving_on_the_grid_changes_nothing(module):
    saved = module.simulate(0.7, 70, 40, seed=1, save_at=np.linspace(0, 0.7, 71))
    assert_array_equal(saved[:, -1], module.simulate(0.7, 70, 40, seed=1))
    single = np.linspace(0, 0.7, 71, dtype=np.float32)
    assert_array_equal(saved, module.simulate(0.7, 70, 40, seed=1, save_at=single))


def test_sweeps_and_starting_arrays_give_each_path_its_own_values(module):
    xi, rho, starts = [0.1, 2.0, 0.5], [-1, 0, 0.9], np.array([[90, 0.1], [100, 0], [110, 0.2]])
    swept = module.simulate(1, 8, 3, seed=1, x0=starts, params={"xi": xi, "rho": rho})
    for i in range(3):
        alone = module.simulate(1, 8, 3, seed=1, x0=starts[i], params={"xi": xi[i], "rho": rho[i]})
        assert_array_equal(swept[i], alone[i])


def test_arguments_as_users_pass_them_give_the_clean_result(module):
    clean = module.simulate(1.0, 4, 100, seed=3, x0=[50.0, 0.25], params={"kappa": 1.5})
    frozen = np.asfortranarray(np.tile(np.float32([50, 0.25]), (100, 1)))
    frozen.flags.writeable = False
    for T, steps, paths, seed, x0, params in [
        (1, 4.0, 1e2, np.int32(3), sp.Matrix([50, Fraction(1, 4)]), {kappa: np.float32(1.5)}),
        (sp.S.One, sp.Integer(4), np.int64(100), 3.0, frozen, {"kappa": sp.Rational(3, 2)}),
        (np.array(1), 4, 100, 3, {S: 50, "v": sp.Float(0.25)}, {"kappa": [1.5] * 100}),
    ]:
        assert_array_equal(module.simulate(T, steps, paths, seed=seed, x0=x0, params=params), clean)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"T": -1}, "later than"),
        ({"T": math.nan}, "finite"),
        ({"T": "1"}, "real number"),
        ({"steps": 0}, "at least 1"),
        ({"steps": 2.5}, "whole number"),
        ({"paths": True}, "whole number"),
        ({"paths": 1e14}, "memory"),
        ({"seed": -1}, "at least 0"),
        ({"threads": 0}, "at least 1"),
        ({"params": {"kapa": 1}}, "Did you mean 'kappa'"),
        ({"params": {"kappa": math.nan}}, "finite"),
        ({"params": {"kappa": 1j}}, "real number"),
        ({"params": {"kappa": [1, 2]}}, "each of the 3 paths"),
        ({"params": {"rho": 1.01}}, "semidefinite"),
        ({"params": [1, 2]}, "by name"),
        ({"x0": [1]}, "needs"),
        ({"x0": {"v": -0.1}}, "outside its domain"),
        ({"save_at": [2]}, "between"),
        ({"save_at": []}, "one or more"),
        ({"increments": "uniform"}, "one of"),
        ({"eta": 1}, "one of"),
    ],
)
def test_bad_arguments_are_refused_with_the_cause(module, change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        module.simulate(**{"T": 1, "steps": 4, "paths": 3, **change})


@pytest.mark.parametrize(
    ("dW", "eta", "message"),
    [
        (np.zeros((3, 4, 1)), np.ones((3, 4)), r"\(paths, steps, 2\)"),
        (np.zeros((3, 4, 2)), None, "depends on it"),
        (np.zeros((3, 4, 2)), np.zeros((3, 4)), "other values"),
        (np.zeros((3, 4, 2)), np.ones((4, 3)), "shape"),
        (np.full((3, 4, 2), np.nan), np.ones((3, 4)), "finite"),
    ],
)
def test_bad_noise_is_refused(module, dW, eta, message):
    with pytest.raises(ValueError, match=message):
        module.integrate(1, dW, eta)


def test_values_must_be_given_and_keep_their_symbols_promises():
    module = nvsde.compile(SDE(x, 0, abs(sp.Symbol("s", positive=True))))
    with pytest.raises(ValueError, match=r"no value for \['s'\]"):
        module.simulate(1, 1, 1, x0=0)
    with pytest.raises(ValueError, match="no starting value"):
        module.simulate(1, 1, 1, params={"s": 1})
    with pytest.raises(ValueError, match="not nonnegative"):
        module.simulate(1, 1, 1, x0=0, params={"s": -1})


def test_a_domain_error_names_the_variable_the_time_and_the_count():
    module = nvsde.compile(SDE([y, x], [0, -1], [], domain={x: (k, sp.oo)}, params={k: 0}))
    starts = np.column_stack([np.zeros(100), np.linspace(0.305, 1.295, 100)])
    with pytest.raises(module.DomainError, match=r"70 of 100 paths.*t = 0\.4: x = .* left its"):
        module.simulate(1, 10, 100, x0=starts)
    assert issubclass(module.DomainError, ArithmeticError)


def test_a_coordinate_carried_as_its_logarithm_still_overflows_loudly():
    module = nvsde.compile(SDE(x, 100 * x, x, x0=1e300))
    with pytest.raises(module.DomainError, match="x exploded"):
        module.simulate(1, 10, 5, seed=1)


@pytest.mark.parametrize("scheme", ["nv", "euler"])
def test_a_stiff_drift_is_reported_with_steps_that_suffice(scheme):
    module = nvsde.compile(SDE(x, -500 * x + sp.sin(x), 1, x0=1), scheme=scheme)
    with pytest.raises(module.DomainError, match="stiff") as caught:
        module.simulate(1, 100, 50, seed=1)
    needed = int(re.search(r"at least (\d+) steps", str(caught.value))[1])
    assert needed < 1000
    assert abs(module.simulate(1, needed, 50, seed=1)).max() < 0.3


def test_an_explosion_under_runge_kutta_is_reported_before_it_overflows():
    """x' ≥ x², so x is infinite by t = 1. These steps would end on a finite number."""
    module = nvsde.compile(SDE(x, x**2 + sp.sin(x) ** 2, [], x0=1))
    with pytest.raises(module.DomainError, match="explodes"):
        module.simulate(1, 8, 1)


def test_a_slow_growth_of_an_undamped_oscillator_is_reported():
    module = nvsde.compile(SDE([x, y], [y, -x], [[0], [1]], x0=[1, 0]), scheme="euler")
    with pytest.raises(module.DomainError, match="unstable"):
        module.simulate(200, 2000, 4, seed=1)


def test_badly_scaled_units_are_not_mistaken_for_stiffness():
    model = SDE([x, y], [1e6 * y, -sp.sin(x) / 1e6], [[1], [0]], x0=[1, 0])
    assert abs(nvsde.compile(model).simulate(1, 16, 50, seed=1)).max() < 10


def test_memory_is_the_output_whatever_the_steps(module):
    module.simulate(1, 2, 1000, seed=1)
    tracemalloc.start()
    out = module.simulate(1, 4000, 1000, seed=1)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < out.nbytes + 200_000


def test_a_closed_form_drift_that_outruns_the_step_gives_a_warning(module):
    with pytest.warns(UserWarning, match="inaccurate.*rate of 50.*at least 100 steps"):
        module.simulate(1, 16, 10, params={"kappa": 50}, seed=1)


def test_a_model_with_narrow_vectors_draws_the_same_noise():
    state = sp.symbols("u:7")
    noise = sp.diag(*(sp.cos(state[i - 1] * state[i]) for i in range(7)))
    module = nvsde.compile(SDE(state, [0] * 7, noise, x0=[1] * 7))
    assert module._SIMULATOR.width < 32
    replayed = module.integrate(1, *module.noise(1, 5, 50, seed=1))
    assert_array_equal(module.simulate(1, 5, 50, seed=1), replayed)
