"""Every kind of kernel gives Numba's bits in C, and as CUDA."""

import numpy as np
import nvsde
import pytest
import scipy.sparse
import sympy as sp
from numpy.testing import assert_allclose, assert_array_equal
from nvsde import SDE, dt, event, models

from tests.kernel_kinds import SAMPLES
from tests.loops import forms
from tests.loops.forms import A, dW, i, j, n, numbers, over, u, v


def quick_or_slow(cases, quick):
    slow = pytest.mark.slow
    return [x if x in quick else pytest.param(x, marks=slow) for x in cases]


def without_table_derivatives(found):
    """Their sums over the paths have no fixed order. They are taken out, and returned."""
    gradient = found[-1].pop("gradient")
    return [np.ravel(x[key]) for x in gradient.values() for key in ("value", "stderr")]


@pytest.mark.slow
@pytest.mark.parametrize("kind", SAMPLES)
def test_each_kind_of_kernel_has_the_bits_of_numbas(kind, target):
    found, expected = SAMPLES[kind](target), SAMPLES[kind]("cpu")
    if kind == "tables":
        assert_allclose(*map(without_table_derivatives, (found, expected)), rtol=1e-9, atol=1e-15)
    assert found == expected


@pytest.mark.filterwarnings("ignore:the result is stable but inaccurate")
@pytest.mark.parametrize("name", quick_or_slow(models.__all__, ["heston"]))
def test_so_does_each_model_of_the_catalogue(name, target):
    call = {"T": 1.0, "steps": 50, "paths": 100, "seed": 2**64 - 5, "save_at": [1, 0, 1 / 3]}
    found = nvsde.compile(getattr(models, name), target=target).simulate(**call)
    assert_array_equal(found, nvsde.compile(getattr(models, name)).simulate(**call))


@pytest.mark.slow
def test_functions_of_the_c_library_agree_to_rounding(target):
    x = sp.Symbol("x", real=True)
    sde = SDE(x, -sp.atan(x) - sp.erf(x) + sp.asinh(x) / 2, 1, x0=0)
    found, expected = (
        nvsde.compile(sde, target=k).simulate(1, 9, 40, seed=1) for k in (target, "cpu")
    )
    assert_allclose(found, expected, rtol=0, atol=1e-13)


FORMS = ["network", "mean_field", "walls", "gathered", "forward_rates", "master_equation"]


@pytest.mark.parametrize("name", quick_or_slow(FORMS, ["network"]))
def test_arrays_have_the_same_bits_across_paths(name, target):
    form = getattr(forms, name)()
    sde = SDE.from_equations(form.equations, **form.keywords)
    call = {"x0": numbers(37, form.entries) / 2, "params": form.values, "save_at": [0, 0.1, 0.2]}
    found, expected = (nvsde.compile(sde, target=each) for each in (target, "cpu"))
    assert_array_equal(*(x.simulate(0.2, 6, 37, seed=1, **call) for x in (found, expected)))


@pytest.mark.slow
def test_so_do_their_events_their_noise_and_one_path_on_two_threads(target):
    spike = event({u[i]: 0, v[i]: v[i] + 1, u[j]: u[j] + A[j, i]}, when=u[i] > 1)
    kick = event({u[i]: u[i] + 0.1}, rate=1 + u[i] ** 2)
    sde = SDE.from_equations({u[i]: (2 - u[i]) * dt + dW[i], v[i]: 0}, events=[spike, kick])

    def results(target, size, paths):
        links = scipy.sparse.diags_array(numbers(size - 1) / 9, offsets=1).tocsr()
        module, call = nvsde.compile(sde, target=target), {"x0": {u: 0, v: 0}, "params": {A: links}}
        found = module.simulate(1, 20, paths, seed=1, threads=2, **call)
        noise = module.noise(1, 20, paths, seed=1, **call)
        return found, *noise, module.integrate(1, *noise, **call)

    for size, paths in [(7, 21), *[(100_001, 1)] * (target == "c")]:
        for found, expected in zip(
            results(target, size, paths), results("cpu", size, paths), strict=True
        ):
            assert_array_equal(found, expected)


@pytest.mark.slow
def test_and_so_does_their_estimate_with_its_reverse_pass(target):
    form = forms.network()
    sde, call = SDE.from_equations(form.equations), {"x0": numbers(5), "params": form.values}
    call |= {"T": 0.5, "tol": 0.01, "seed": 1, "wrt": [A, u]}
    found, expected = (
        nvsde.expectation(sde, over(u[j] ** 2) / n, **call, target=each) for each in (target, "cpu")
    )
    assert found.to_dict() == expected.to_dict()
