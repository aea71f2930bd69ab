"""Itô's formula and changes of variables, against textbook results and mapped paths."""

import numpy as np
import nvsde
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from nvsde import SDE, ModelError, dt, ito, wiener
from nvsde.models import heston, merton

x, y, t, a = sp.symbols("x y t a", real=True)
S, r = sp.symbols("S r", positive=True)
dW1, dW2 = wiener("dW1 dW2")


def test_a_product_gains_the_covariation_and_time_its_slope():
    model = SDE([x, y], [1, 0], sp.diag(2, y), correlation=[[1, a], [a, 1]], time=t)
    expected = (y + 2 * a * y + 2 * t) * dt + 2 * y * dW1 + x * y * dW2
    assert sp.expand(ito(model, x * y + t**2) - expected) == 0


def test_a_stratonovich_model_gets_itos_form():
    assert sp.expand(ito(SDE(S, 0, S, calculus="stratonovich"), S**2) - 2 * S**2 * (dt + dW1)) == 0


def test_the_differential_with_jumps_is_an_equation_that_follows_the_function():
    (price,) = merton.state
    both = {price: ito(merton, price), y: ito(merton, sp.log(price))}
    model = SDE.from_equations(both, x0=[1, 0], params=merton.params)
    ends = nvsde.compile(model).simulate(1, 4, 64, seed=1)
    assert np.log(ends[:, 0]) == pytest.approx(ends[:, 1], abs=1e-12)


def test_a_transformed_model_keeps_its_start_jumps_and_paths():
    logged = merton.transform({y: sp.log(merton.state[0])})
    assert (logged.x0[y], logged.domain[y]) == (sp.log(100), (-sp.oo, sp.oo))
    old, new = (nvsde.compile(each).simulate(1, 4, 64, seed=1) for each in (merton, logged))
    assert new == pytest.approx(np.log(old), abs=1e-12)


def test_one_variable_may_change_and_a_boundary_follows_its_end():
    price, v = heston.state
    rooted = heston.transform({y: sp.sqrt(v)})
    assert (rooted.state, rooted.diffusion[0, 0]) == ((price, y), price * y)
    assert rooted.diffusion[1, 1] == heston.diffusion[1, 1].subs(v, 1) / 2
    walled = SDE(x, 0, 1, domain={x: (1, 2)}, boundary={x: "reflect"}).transform({y: 1 / x})
    assert (walled.domain[y], walled.boundary[y]) == ((sp.S.Half, 1), "reflect")


def test_polar_coordinates_take_a_given_inverse():
    plane = SDE([x, y], [0, 0], sp.eye(2), x0=[3, 4])
    polar = {r: sp.sqrt(x**2 + y**2), a: sp.atan2(y, x)}
    found = plane.transform(polar, inverse={x: r * sp.cos(a), y: r * sp.sin(a)})
    assert (list(found.drift), found.x0[r]) == ([1 / (2 * r), 0], 5)


CHANGES = [lambda e: sp.exp(e / 2), sp.sinh, lambda e: 3 - 2 * e, lambda e: e * sp.exp(t)]


@pytest.mark.slow
@settings(max_examples=4)
@given(st.sampled_from(CHANGES), st.sampled_from(["ito", "stratonovich"]))
def test_transforming_a_model_maps_its_paths(change, calculus):
    model = SDE(x, sp.sin(t) - x, 0.3 + sp.cos(x) / 10, x0=0.2, time=t, calculus=calculus)
    old, new = (
        nvsde.compile(each).simulate(1, 400, 16, seed=1)
        for each in (model, model.transform({y: change(x)}))
    )
    assert new == pytest.approx(sp.lambdify(x, change(x).subs(t, 1))(old), abs=1e-3)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: ito(SDE(x, 0, 1), abs(x)), "local time"),
        (lambda: ito(SDE(S, 0, 1, boundary={S: "reflect"}), S), "reflects"),
        (lambda: ito(SDE(x, 0, 1, events=[nvsde.event({x: 0}, at=1)]), x), "no differential"),
        (lambda: SDE(x, 0, 1).transform({y: x**2}), "one-to-one"),
        (lambda: SDE(x, 0, 1).transform({y: sp.sin(x)}), "one-to-one"),
        (lambda: SDE(x, 0, 1).transform({y: x, a: 2 * x}), "singular"),
        (lambda: SDE(x, 0, 1).transform({y: 2 * x}, inverse={x: y}), "does not give"),
        (lambda: SDE(S, 0, 1, boundary={S: "absorb"}).transform({y: sp.log(S)}), "boundary"),
    ],
)
def test_what_has_no_answer_is_refused(attempt, message):
    with pytest.raises(ModelError, match=message):
        attempt()


@pytest.mark.parametrize(
    "f", [sp.sqrt(x**2 - 2 * x + 1), sp.acos(sp.cos(x)), sp.sqrt(x**2 + y**2), nvsde.table("f")(x)]
)
def test_a_kink_that_no_switch_shows_is_refused(f):
    with pytest.raises(ModelError, match="local time"):
        ito(SDE([x, y], [0, 0], [[1], [0]]), f)


def test_a_change_that_is_singular_or_folds_beyond_the_trial_points_is_refused():
    with pytest.raises(ModelError, match="singular where x = 0"):
        SDE(x, 0, 1).transform({y: x**3}, inverse={x: sp.real_root(y, 3)})
    with pytest.raises(ModelError, match="No formula"):
        SDE(S, S, 0, x0=3e12).transform({y: (S - 2e12) ** 2})


def test_a_share_of_a_total_lies_between_0_and_1():
    shares = SDE([S, r], [0, 0], sp.diag(S, r)).transform({x: S + r, y: S / (S + r)})
    assert shares.domain[y] == (0, 1)
