"""Coefficients of a family that switch in time, or come from tables."""

import numpy as np
import nvsde
import pytest
import sympy as sp
from numpy.testing import assert_allclose
from nvsde import SDE, dt
from scipy.interpolate import RegularGridInterpolator

from tests.assertions import assert_solves
from tests.loops.forms import c, dW, i, j, n, numbers, omega, over, t, u, v, w


def test_tables_of_one_to_three_arguments_are_read_at_each_entry():
    f, g, h = (nvsde.table(name, interpolation="linear") for name in "fgh")
    equations = {
        u[i]: f(omega[i]) * dt,
        v[i]: over(g(omega[i], omega[j])) * dt,
        w[i]: h(omega[i], c, i / n) * dt,
    }
    a, b, d = [0, 0.3, 0.5, 1], [0, 0.6, 1], [0, 0.2, 0.4, 0.7, 1]
    data = {f: (a, numbers(4)), g: (a, b, numbers(4, 3)), h: (a, b, d, numbers(4, 3, 5))}
    x, module = numbers(11), nvsde.compile(SDE.from_equations(equations, x0={u: 0, v: 0, w: 0}))
    [found] = module.simulate(1, 1, 1, params={omega: x, c: 0.4, **data})
    F, G, H = (RegularGridInterpolator(knots, values) for *knots, values in data.values())
    expected = [F(x), G((x[:, None], x)).sum(1), H((x, 0.4, np.arange(11) / 11))]
    assert_allclose(found.reshape(3, 11), expected, rtol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("paths", [1, 9])
def test_a_cubic_table_of_time_and_the_state_gives_the_step_that_is_written_out(paths):
    vol = nvsde.table("vol")
    params = {vol: ([0, 0.4, 0.7, 1], np.linspace(-6, 6, 5), numbers(4, 5))}
    models = ({u[k]: vol(t, u[k]) * dW[k] for k in ks} for ks in ([i], range(3)))
    kept, plain = (
        nvsde.compile(SDE.from_equations(equations, time=t)).simulate(
            1, 8, paths, x0=numbers(3), params=params, seed=1
        )
        for equations in models
    )
    assert_allclose(kept, plain, atol=1e-13)


def test_switches_that_all_entries_share_are_put_on_the_grid():
    stairs = nvsde.table("stairs", interpolation="previous")
    equations = {
        u[i]: sp.Piecewise((omega[i], t < c), (0, True)) * dt,
        v[i]: over(omega[j] * sp.floor(3 * t)) * dt,
        w[i]: omega[i] * stairs(t) * dt,
    }
    module = nvsde.compile(SDE.from_equations(equations, time=t, x0={u: 0, v: 0, w: 0}))
    x = numbers(5)
    [found] = module.simulate(1, 2, 1, params={omega: x, c: 0.37, stairs: ([0, 0.9, 1], [1, 5, 5])})
    assert_allclose(found.reshape(3, 5), [0.37 * x, np.full(5, x.sum()), 1.4 * x], rtol=1e-12)


@pytest.mark.parametrize(
    "noise, is_exact",
    [
        (sp.Heaviside(c - t), True),
        (sp.Heaviside(omega[i] - t), False),
        (over(sp.Piecewise((1, t < j), (0, True))), False),
        (nvsde.table("stairs", interpolation="previous")(t - i), False),
    ],
)
def test_a_switch_at_each_entrys_own_time_lowers_the_orders(noise, is_exact):
    model = SDE.from_equations({u[i]: noise * dW[i]}, time=t)
    module = nvsde.compile(model)
    assert (module.STRONG_ORDER, module.WEAK_ORDER) == ((np.inf, 2) if is_exact else (0.5, 1))


@pytest.mark.slow
def test_an_expectation_refines_its_steps_for_such_a_switch():
    model = SDE.from_equations({u[i]: sp.Heaviside(omega[i] - t) * dW[i]}, time=t, x0={u: 0})
    ends = [0.1, 0.3, 0.8]
    assert_solves(ends, model, u[i] ** 2, 1, 0.01, tols=3, params={omega: ends})
