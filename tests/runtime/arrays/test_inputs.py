"""The data of a model with arrays: the forms that it takes, and what is refused."""

import re

import numpy as np
import nvsde
import pytest
import scipy.sparse
import sympy as sp
from numpy.testing import assert_allclose, assert_array_equal
from nvsde import SDE, dt

from tests.loops.forms import A, c, dW, i, j, links, n, numbers, u
from tests.runtime.arrays.linear import NETWORK, given


def end(**call):
    return nvsde.compile(NETWORK).simulate(1, 4, 2, seed=1, **call)


def test_a_matrix_gives_the_same_bits_in_any_format():
    weights = links(9)
    halves = scipy.sparse.coo_array(weights / 2)
    repeated = np.tile(halves.data, 2), (np.tile(halves.row, 2), np.tile(halves.col, 2))
    forms = [scipy.sparse.csr_matrix, scipy.sparse.csc_array, scipy.sparse.dok_array]
    matrices = [scipy.sparse.coo_array(repeated, (9, 9)), *(form(weights) for form in forms)]
    for matrix in [*matrices, np.asfortranarray(weights), weights.tolist()]:
        assert_array_equal(end(**given(9, A=matrix)), end(**given(9, A=weights)))


def test_one_number_fills_an_array_whose_size_is_given():
    filled = {"A": np.full((3, 3), -0.5), "omega": np.full(3, 2), "s": 1}
    numbers = {"A": -0.5, "omega": 2, "s": 1, n: 3}
    assert_array_equal(end(x0=1, params=numbers), end(x0={u: np.ones(3)}, params=filled))


@pytest.mark.parametrize(
    "call, reason",
    [
        (given(3) | {"x0": None}, "no starting value for 'u'"),
        (given(3) | {"x0": np.ones(4)}, "x0 of 'u' has shape (4,), but needs the shape (3,)"),
        (given(3) | {"x0": {"v": 1}}, "unknown state variable 'v'"),
        (given(3) | {"params": {"A": np.eye(3)}}, "no value for ['omega', 's']"),
        (given(3, A=1, omega=1) | {"x0": 1}, "no value for ['n'], and no array shows it"),
        (given(3, A=np.ones((2, 3))), "'A' has shape (2, 3), but needs the shape (3, 3)"),
        (given(3, s=[1, 2, 3]), "needs one number, or (2,) for a value on each path"),
        (given(3, n=2.5), "must be a whole number"),
        (given(3, n=0), "would have the shape (0,)"),
        (given(3, omega=[1, np.inf, 1]), "must be finite"),
        (given(3, A=scipy.sparse.eye_array(3) * np.nan), "must be finite"),
        (given(3, omega=[1, 1j, 1]), "is complex, but real in this model"),
    ],
)
def test_data_that_do_not_fit_are_refused(call, reason):
    with pytest.raises((ValueError, TypeError), match=re.escape(reason)):
        end(**call)


@pytest.mark.parametrize(
    "params, x0, reason",
    [
        ({"near": [0, 2]}, 1, "holds indices into 'u', which run from 0 to 1"),
        ({"near": [0, 0.5]}, 1, "holds a number that is not integer"),
        ({"near": [[0, 1], [1, 0]]}, 1, "which all paths must share"),
        ({"near": [0, 1], "c": [2, 3]}, 1, "so it cannot differ between paths"),
        ({"near": [0, 1]}, [1, 3], "runs from 1.0 to 3.0, but its domain is [0.0, 2.0]"),
    ],
)
def test_indices_and_domains_are_checked(params, x0, reason):
    near = sp.IndexedBase("near", shape=(n,))
    model = SDE.from_equations({u[i]: -u[near[i]] * dt}, domain={u: (0, c)}, params={c: 2})
    with pytest.raises(ValueError, match=re.escape(reason)):
        nvsde.compile(model).simulate(1, 1, 2, x0={u: x0}, params=params)


def correlated(rho):
    return nvsde.compile(SDE.from_equations({u[i]: dW[i]}, correlation={(dW[i], dW[j]): rho}))


RHO = np.array([[1, 0.5, 0.5], [0.5, 1, 0.5], [0.5, 0.5, 1]])


@pytest.mark.parametrize(
    "rho, params", [(0.5, {}), (RHO, {}), pytest.param(A[i, j], {A: RHO}, marks=pytest.mark.slow)]
)
def test_a_correlation_may_be_a_number_a_matrix_or_a_parameter(rho, params):
    loads = correlated(rho).integrate(1, np.eye(3)[:, None], None, x0=np.zeros(3), params=params)
    assert_allclose(loads.T @ loads, RHO)


def test_a_lone_familys_correlation_may_be_a_bare_matrix():
    expected = SDE.from_equations({u[i]: dW[i]}, correlation={(dW[i], dW[j]): RHO})
    for form in (np.array, sp.Matrix, scipy.sparse.dok_array):
        assert SDE.from_equations({u[i]: dW[i]}, correlation=form(RHO)) == expected


@pytest.mark.parametrize(
    "rho, params, size, reason",
    [
        (RHO, {}, 2, "has the shape (3, 3), but its drivers need (2, 2)"),
        (RHO, {}, 4, "has the shape (3, 3), but its drivers need (4, 4)"),
        (A[i, j], {A: RHO / 4}, 3, "If it is a covariance"),
        (A[i, j], {A: np.tril(RHO)}, 3, "must be finite and symmetric"),
        (A[i, j], {A: 2.5 * np.eye(3) - 1.5 * RHO}, 3, "not positive semidefinite"),
    ],
)
def test_a_correlation_that_does_not_fit_is_refused(rho, params, size, reason):
    with pytest.raises(ValueError, match=re.escape(reason)):
        correlated(rho).simulate(1, 1, 1, x0=numbers(size), params=params)


def test_a_correlation_matrix_beyond_the_limit_is_refused_before_it_is_built():
    model = SDE.from_equations({u[i]: dW[i]}, correlation={(dW[i], dW[j]): 0.3})
    with pytest.raises(ValueError, match="may have 10,000 rows, and not 100,000. Use a few common"):
        nvsde.compile(model).simulate(1, 1, 1, x0=np.zeros(100_000))
