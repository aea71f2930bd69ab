import pytest
import sympy as sp
from nvsde import SDE
from nvsde.steps.orders import assured_order
from nvsde.structure.structure import structure_of

x, y = sp.symbols("x y", nonnegative=True)
u, v, beta = sp.symbols("u v beta", real=True)


def stopped(drift, noise):
    return SDE(x, drift, noise, boundary={x: "absorb"})


def pair(*rules, power=0):
    boundary = dict(zip((x, y), rules, strict=False))
    noise = sp.diag(x**power, y**power)
    return SDE([x, y], [0, 0], noise, correlation=[[1, 0.9], [0.9, 1]], boundary=boundary)


@pytest.mark.parametrize(
    ("model", "heights", "order"),
    [
        (stopped(1 - x, 2 * sp.sqrt(x)), [], 1),
        (stopped(1 / (4 * x) - x, 1), [], 1),
        (stopped(1 / (4 * x) + 1, 1), [], 0.5),
        (stopped(1, x**0.45), [], 0.25),
        (stopped(1, x**beta), [], 0.25),
        (stopped(x, x**beta), [], 1),
        (SDE(u, sp.cot(u), 1), [], 1),
        (SDE(u, 1 / u**3, 1), [], 0.5),
        (SDE([u, v], [-v / (u**2 + v**2), u / (u**2 + v**2)], sp.eye(2)), [], 0.5),
        (SDE([u, v], [-v / (u**2 + v**2 + beta**2), 0], sp.eye(2)), [], 1),
        (pair(), [x, y], 1),
        (pair("absorb", "absorb"), [], 1),
        (pair("absorb", "absorb", power=0.5), [], 1),
        (pair("absorb"), [y], 0.5),
        (pair("reflect", "reflect"), [], 0.5),
    ],
)
def test_an_order_below_one_is_declared_where_no_law_gives_more(model, heights, order):
    assert min(assured_order(structure_of(model), heights, has_flows=True), 1) == order


def test_euler_has_no_law_at_a_pole():
    assert assured_order(structure_of(SDE(u, sp.cot(u), 1)), [], has_flows=False) == 0.5
