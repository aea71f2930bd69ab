"""The parts of a model that a law steps alone keep its counters and regimes."""

import nvsde
import pytest
import sympy as sp
from nvsde import SDE, dt, poisson, wiener

from tests.assertions import assert_mean

n, x, v = sp.Symbol("n", integer=True), sp.Symbol("x", real=True), sp.Symbol("v", positive=True)
dW = wiener("dW")
on, off = poisson("on off", rate=[1 - n, 2 * n])  # so that E n tends to 1/3
BY_REGIME = sp.Piecewise((0.1, sp.Eq(n, 0)), (0.3, True))


@pytest.mark.parametrize("scheme", ["nv", "stiff"])
def test_a_counter_may_stand_beside_a_square_root_factor(scheme):
    noise = (BY_REGIME if scheme == "stiff" else 0.3) * sp.sqrt(v)
    model = SDE.from_equations({n: on - off, v: (1 + n - v) * dt + noise * dW}, x0=[0, 1])
    assert_mean(nvsde.compile(model, scheme=scheme).simulate(10, 200, 4000, seed=1)[:, 1], 4 / 3)


def test_a_regime_may_set_the_noise_beside_an_absorbing_end():
    y = sp.Symbol("y", real=True)
    equations = {n: on - off, x: dW, y: BY_REGIME * wiener("dZ")}
    model = SDE.from_equations(
        equations, x0=[0, 0.2, 0], domain={x: (0, 1)}, boundary={x: "absorb"}
    )
    _, stopped, free = nvsde.compile(model).simulate(10, 2000, 2000, seed=1).T
    assert_mean(stopped, 0.2)
    assert_mean(free**2, 0.01 * 10 + 0.08 * (10 / 3 - 1 / 9))
