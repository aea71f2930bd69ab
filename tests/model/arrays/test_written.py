"""Which models keep their indices, and the notation of arrays in one that is written out."""

import numpy as np
import nvsde
import pytest
import sympy as sp
from nvsde import SDE, ModelError, dt

from tests.assertions import assert_solves
from tests.loops.forms import j, n, y

u, dW = sp.IndexedBase("u", shape=(3,)), nvsde.wiener("dW", shape=(3,))


def linear(rows, columns):
    x, M = sp.MatrixSymbol("x", rows, columns), sp.MatrixSymbol("M", rows, rows)
    return {x: M * x * dt}


@pytest.mark.parametrize(
    "equations, variables",
    [
        ({u[j]: dW[j]}, 1),
        ({u[k]: dW[k] for k in range(3)}, 3),
        (linear(n, 1), 1),
        (linear(6, 6), 36),
        (linear(20, 20), 1),
        (linear(501, 1), 1),
    ],
)
def test_a_symbolic_index_or_a_large_matrix_is_kept_whole(equations, variables):
    assert len(SDE.from_equations(equations).state) == variables


def test_entries_of_an_array_of_drivers_are_plain_drivers_that_may_be_correlated():
    equations = {y: sp.Sum(j * dW[j], (j, 0, 2))}
    model = SDE.from_equations(equations, correlation={(dW[1], dW[2]): 0.5})
    assert model.drivers == ("dW[1]", "dW[2]") and model.parameters == ()
    assert model.diffusion.tolist() == [[1, 2]] and model.correlation[0, 1] == sp.S.Half
    with pytest.raises(ModelError, match=r"dW\[3\] lies outside dW"):
        SDE.from_equations({y: dW[3]})


def test_a_matrix_multiplies_a_column_of_drivers():
    loads = sp.Matrix([[1, 2, 3], [4, 5, 6]])
    model = SDE.from_equations({sp.MatrixSymbol("x", 2, 1): loads * nvsde.wiener("dF", (3, 1))})
    assert model.diffusion == loads


@pytest.mark.parametrize("shape", [(), (0,), (2.5,), "n"])
def test_a_drivers_shape_must_be_whole_and_positive(shape):
    with pytest.raises(ModelError, match="shape"):
        nvsde.wiener("dW", shape=shape)


def test_extremes_in_an_equation_are_written_out():
    spread = nvsde.largest(u[j], (j, 0, 2)) - 2 * nvsde.smallest(u[j], (j, 1, 2))
    model = SDE.from_equations({y: spread * dt}, x0=0)
    assert nvsde.compile(model).simulate(1, 1, 1, params={u: [-5, 7, 3]}) == 7 - 2 * 3


@pytest.mark.slow
def test_the_extremes_of_three_brownian_motions_have_their_means():
    model = SDE.from_equations({u[k]: dW[k] for k in range(3)}, x0={u: np.zeros(3)})
    payoffs = [nvsde.largest(u[j], (j, 0, 2)), nvsde.smallest(u[j], (j, 0, 1))]
    assert_solves(np.array([1.5, -1]) / np.sqrt(np.pi), model, payoffs, 1, 2e-3, tols=3)


def test_an_extreme_needs_its_limits():
    with pytest.raises(ModelError, match="Give an index and its limits"):
        nvsde.largest(u[j], j)
    with pytest.raises(ModelError, match="Give it whole numbers as limits"):
        SDE(y, nvsde.largest(j * y, (j, 1, n)), 1)
