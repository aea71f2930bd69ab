"""Each indexed form against the same small model written out."""

import numpy as np
import nvsde
import pytest
import sympy as sp

from benchmarks.written_out import written_out
from tests.loops.forms import FORMS, dB, dt, i, n, numbers, u, v


def paths_of(form, scheme, paths):
    """Paths by a kernel that is laid out for their number, whatever was compiled before."""
    module = nvsde.compile(nvsde.SDE.from_equations(form.equations, **form.keywords), scheme=scheme)
    module._SIMULATOR.launcher.kernels.clear()
    return module.simulate(0.5, 8, paths, x0=numbers(form.entries), params=form.values, seed=1)


def plain_paths_of(form, scheme, paths):
    plain = nvsde.compile(written_out(form.equations, form.values, **form.keywords), scheme=scheme)
    return plain.simulate(0.5, 8, paths, x0=numbers(form.entries), seed=1)


@pytest.mark.parametrize("make", FORMS)
def test_eulers_path_is_that_of_the_model_written_out(make):
    np.testing.assert_allclose(
        paths_of(make(), "euler", 1), plain_paths_of(make(), "euler", 1), atol=1e-13
    )


@pytest.mark.slow
@pytest.mark.parametrize("make", FORMS)
def test_nv_has_the_same_bits_across_entries_and_paths_and_is_the_written_out_step(make):
    form = make()
    few, many = paths_of(form, "nv", 2), paths_of(form, "nv", 11)
    assert (few == many[:2]).all()
    if form.is_the_same_step:
        np.testing.assert_allclose(many, plain_paths_of(form, "nv", 11), atol=1e-13)


@pytest.mark.parametrize("flows", ["rk3", "rk5", "rk4h"])
def test_each_integrator_gives_the_written_out_flow(flows):
    equations = {u[i]: -u[i] * dt + u[i] * u[(i + 1) % n] * dB / 2}
    models = nvsde.SDE.from_equations(equations), written_out(equations, {n: 2})
    kept, plain = (
        nvsde.compile(x, flows=flows).simulate(1, 4, 3, x0=[1, 0.5], seed=1) for x in models
    )
    np.testing.assert_allclose(kept, plain, atol=1e-13)


def test_keys_for_the_ends_and_for_a_range_between_them_cover_a_family():
    x, inner = sp.IndexedBase("x", shape=(5,)), sp.Idx("k", (1, 3))
    model = nvsde.SDE.from_equations({x[0]: dt, x[4]: 2 * dt, x[inner]: inner * 10 * dt})
    assert nvsde.compile(model).simulate(1, 1, 1, x0=0).tolist() == [[1, 10, 20, 30, 2]]


def test_a_ratio_of_indices_is_exact_where_it_is_whole():
    equations = {u[i]: (i + 49) // 49 * dt, v[i]: sp.Piecewise((dt, i / n < 0.8), (0, True))}
    module = nvsde.compile(nvsde.SDE.from_equations(equations))
    [end], index = module.simulate(1, 1, 1, x0={u: np.zeros(245), v: 0}), np.arange(245)
    assert end.tolist() == [*(index // 49 + 1), *(index < 196)]
