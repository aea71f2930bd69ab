import math

import numpy as np
import nvsde
import pytest
import sympy as sp
from numpy.testing import assert_allclose, assert_array_equal
from nvsde.program.cheapen import cheapened
from nvsde.program.graph import Graph, LoopLevel, apply, exp, override, select, sqrt
from nvsde.program.latency import registers_for
from nvsde.program.traversal import reachable
from scipy.stats import norm


@pytest.fixture
def inputs():
    graph = Graph()
    loop_levels = {
        "x": LoopLevel.STATE,
        "dW": LoopLevel.STATE,
        "b": LoopLevel.PARAMETER,
        "c": LoopLevel.PARAMETER,
    }
    return [graph.input(name, loop_level) for name, loop_level in loop_levels.items()]


def count(op, *roots, small=()):
    return sum(node.op == op for node in reachable(cheapened(roots, small)))


def test_related_powers_of_one_base_share_one_root(inputs):
    x, _, b, c = inputs
    powers = [apply("power", x, y) for y in (2 * b - 1, b, 1 - b, -(1 - b))]
    assert (count("root_power", *powers), count("power", *powers)) == (1, 0)
    for unrelated in (c, b + 0.5, 7 * b):
        assert count("root_power", powers[1], apply("power", x, unrelated)) == 2


def test_a_power_whose_exponent_moves_is_left(inputs):
    x, dW, *_ = inputs
    assert count("power", apply("power", x, dW)) == 1


def test_only_an_exponent_that_vanishes_with_the_step_is_taken_to_be_small(inputs):
    x, dW, b, _ = inputs
    assert count("exp_near_zero", exp(b * dW - x * dW), small=[dW]) == 1
    assert count("exp_near_zero", exp(dW + x), small=[dW]) == 0


def test_a_long_step_keeps_the_forms_that_need_not_be_inlined(inputs):
    _, dW, *_ = inputs
    assert count("exp", *(exp(k * dW) for k in range(2, 102)), small=[dW]) == 100


def test_an_inverse_root_needs_an_argument_that_is_clear_of_zero(inputs):
    x, dW, b, _ = inputs
    root = sqrt(1 + 2 * (x * x) + b * b)
    assert count("inverse_root", dW / root) == 1
    for other in (dW / root + root, 1 / sqrt(1 + x), 1 / sqrt(b * b + x * x)):
        assert count("inverse_root", other) == 0


def test_a_root_undoes_a_square_through_choices(inputs):
    x, dW, *_ = inputs
    square = override(x < 0, {0: select(dW < 0, x * x, math.nan)}, {0: x * x})[0]
    assert count("sqrt", sqrt(select(dW < 1, square, dW * dW))) == 0
    assert count("sqrt", sqrt(select(dW < 1, square, dW))) == 1


def test_a_root_that_is_only_squared_is_not_taken(inputs):
    x, dW, b, c = inputs
    variance = b * (c * sqrt(x)) * (dW * sqrt(x))
    assert count("sqrt", variance) == 0
    assert cheapened([variance, sqrt(x)], ())[0] is variance


def test_a_barrier_reads_its_variance_from_a_squared_root():
    """y is a geometric Brownian motion on the clock ∫x dt, which reaches ½."""
    x, y = sp.symbols("x y", real=True)
    sde = nvsde.SDE([x, y], [-0.5, 0], [[0], [y * sp.sqrt(x)]], x0=[0.75, 1])
    kept = nvsde.expectation(sde, nvsde.survives(y < 2), 1, tol=2e-3, seed=1, method="mc")
    gap, spread = math.log(2), math.sqrt(1 / 2)
    exact = norm.cdf(gap / spread + spread / 2) - norm.cdf(spread / 2 - gap / spread) / 2
    assert abs(kept.value - exact) < 3 * kept.tol


def test_only_a_long_chain_of_few_numbers_gets_more_registers(inputs):
    x, dW, *_ = inputs
    chain = x
    for _ in range(8):
        chain = 1 / (1 + chain)
    assert [registers_for([chain], carried) for carried in (1, 2, 10)] == [8, 4, 0]
    assert registers_for([x / (k + dW) for k in range(1, 9)], 1) == 0


def test_a_swept_power_gives_each_path_the_bits_that_it_has_alone():
    module, betas = nvsde.compile(nvsde.models.sabr), [0.5, 0.7, 0.0, 1.0]
    swept = module.simulate(2, 16, 400, seed=1, params={"beta": betas * 100, "rho": -0.3})
    assert (swept[:, 0] == 0).any()
    for k, beta in enumerate(betas):
        alone = module.simulate(2, 16, 400, seed=1, params={"beta": beta, "rho": -0.3})
        assert_array_equal(swept[k::4], alone[k::4])


@pytest.mark.parametrize("dear", [0, 1])
@pytest.mark.parametrize("eta", ["random", "alternate"])
def test_a_dear_flow_that_is_done_once_keeps_its_place_in_the_order(dear, eta):
    x, y = sp.symbols("x y", real=True)
    columns = [[0, 1], [0, 1]]
    columns[dear] = [sp.sin(y) + sp.cos(2 * y), 0]
    module = nvsde.compile(nvsde.SDE([x, y], [0, 0], sp.Matrix(columns).T, x0=[0, 0]))
    dW, signs = module.noise(1, 4, 50, seed=1, eta=eta)
    after = dW[..., 1 - dear].cumsum(axis=1)
    seen = np.where((signs > 0) == (dear == 0), after - dW[..., 1 - dear], after)
    expected = ((np.sin(seen) + np.cos(2 * seen)) * dW[..., dear]).sum(axis=1)
    assert_allclose(module.simulate(1, 4, 50, seed=1, eta=eta)[:, 0], expected, atol=1e-14)


def test_a_vector_of_many_registers_draws_the_same_noise():
    x = sp.Symbol("x", real=True)
    module = nvsde.compile(nvsde.SDE(x, -x, 1 / sp.sqrt(1 + x**2), x0=1))
    for increments in ("normal", "normal32"):
        noise = module.noise(1, 7, 75, seed=1, increments=increments)
        found = module.simulate(1, 7, 75, seed=1, increments=increments)
        assert_array_equal(found, module.integrate(1, *noise))
