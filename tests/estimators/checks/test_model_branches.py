"""A rare branch of the model is found like one of the payoff. x and z are Brownian motions."""

import math

import pytest
import sympy as sp
from nvsde import SDE, dt, event, expectation, poisson, wiener
from scipy import stats
from scipy.integrate import quad

from tests.assertions import assert_converged

x, y, z, level = sp.symbols("x y z level", real=True)
n = sp.Symbol("n", integer=True)
dW, dZ = wiener("dW dZ")


def model(equations, **options):
    return SDE.from_equations(equations, x0=[0] * len(equations), **options)


def above(height, t):
    return stats.norm.sf(height / math.sqrt(t))


def excess(height, t):
    """E max(x − height, 0)"""
    return math.sqrt(t) * stats.norm.pdf(height / math.sqrt(t)) - height * above(height, t)


def in_time(f):
    return quad(f, 0, 1)[0]


KINKED = model({x: dW, y: 1e6 * sp.Max(x - level, 0) * dt}, params={level: 4.5})
RARE = {  # a model, and its mean of y at time 1
    "kink": (KINKED, 1e6 * in_time(lambda t: excess(4.5, t))),
    "dated value": (
        model({x: dW, y: 0}, events=[event({y: 1e6 * sp.Max(x - 3.2, 0)}, at=[0.5])]),
        1e6 * excess(3.2, 0.5),
    ),
}
SLOW = {
    "undefined outside": (
        model({x: dW, y: sp.Piecewise((1e6 * sp.sqrt(x - 4.5), x > 4.5), (0, True)) * dt}),
        1e6 * in_time(lambda t: quad(lambda u: above(4.5 + u * u, t), 0, 3)[0]),
    ),
    "through a fast variable": (
        model({x: dW, z: (1e8 * sp.Heaviside(x - 4.5) - 50 * z) * dt, y: z * dt}),
        2e6 * in_time(lambda t: above(4.5, t) * -math.expm1(-50 * (1 - t))),
    ),
    "two at once": (
        model({x: dW, z: dZ, y: 1e6 * sp.Heaviside(x - 3) * sp.Heaviside(z - 3) * dt}),
        1e6 * in_time(lambda t: above(3, t) ** 2),
    ),
    "rate": (
        model({x: dW, y: poisson("dN", rate=1e4 * sp.Heaviside(x - 3.6) + 1) - dt}),
        1e4 * in_time(lambda t: above(3.6, t)),
    ),
    "count": (
        model(
            {x: dW, n: poisson("dN", rate=2), y: sp.Piecewise((1e4, sp.Eq(n, 9)), (0, True)) * dt}
        ),
        1e4 * stats.poisson.sf(9, 2) / 2,
    ),
}


@pytest.mark.parametrize("name", [*RARE, *(pytest.param(k, marks=pytest.mark.slow) for k in SLOW)])
def test_a_rare_branch_of_the_model_is_sampled(name):
    sde, truth = (RARE | SLOW)[name]
    assert_converged(expectation(sde, x + y, 1, tol=truth / 8, seed=1), truth, tols=4)


def test_a_rare_branch_of_the_noise_is_sampled():
    sde = model({x: dW, y: 1e3 * sp.Max(x - 4, 0) * dZ})
    truth = 2e6 * in_time(lambda t: quad(lambda u: excess(4 + u, t), 0, 4)[0])
    assert_converged(expectation(sde, x + y**2, 1, tol=truth / 8, seed=1), truth, tols=4)


def test_one_that_the_budget_cannot_reach_is_named():
    with pytest.warns(UserWarning, match="level.* in the model"):
        found = expectation(KINKED, x + y, 1, tol=0.01, seed=1, budget=3e5, params={level: 5})
    assert not found.converged and not found.checks["branches"]


def test_one_that_is_out_of_reach_costs_little():
    found = expectation(KINKED, x + y, 1, tol=0.01, seed=1, params={level: 1e4})
    assert found.converged and found.levels[0].samples <= 2**12
