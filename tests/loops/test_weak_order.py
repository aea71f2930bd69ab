"""NV keeps weak order 2 on arrays whose fields do not commute."""

import numpy as np
import nvsde
import pytest
import sympy as sp
from nvsde import SDE, dt
from scipy.linalg import block_diag, expm

from benchmarks.random_problems.arrays.oracles import closed_moments
from tests.loops.forms import dB, dW, dZ, i, n, u, v, y

PATHS = 2**21
AHEAD, BEHIND = (i + 1) % n, (i - 1) % n


def turn(size, a, b):
    """The matrix that turns entry b into entry a."""
    found = np.zeros((size, size))
    found[a, b], found[b, a] = 1, -1
    return found


def squares_after_turns(turns, start):
    """E[x²] at time 1, for dx = Σ G x ∘ dW."""
    one = np.eye(len(start))
    generator = sum(np.linalg.matrix_power(np.kron(G, one) + np.kron(one, G), 2) for G in turns) / 2
    return (expm(generator) @ np.kron(start, start))[:: len(start) + 1]


def one_family():
    """Each driver turns two neighbours on a ring, so it does not commute with the next."""
    equations = {u[i]: u[AHEAD] * dW[i] - u[BEHIND] * dW[BEHIND]}
    start, turns = np.eye(4)[0], [turn(4, k, (k + 1) % 4) for k in range(4)]
    return (
        SDE.from_equations(equations, calculus="stratonovich"),
        start,
        squares_after_turns(turns, start),
    )


def two_families():
    """Each family commutes with itself, but not with the other."""
    equations = {u[i]: v[i] * dW[i] - v[BEHIND] * dZ[BEHIND], v[i]: u[AHEAD] * dZ[i] - u[i] * dW[i]}
    turns = [turn(4, 0, 2), turn(4, 1, 3), turn(4, 2, 1), turn(4, 3, 0)]
    start = np.eye(4)[0]
    return (
        SDE.from_equations(equations, calculus="stratonovich"),
        start,
        squares_after_turns(turns, start),
    )


def common_factor():
    """A square-root factor, far from Feller's condition, scales the noise of a ring."""
    equations = {
        u[i]: (u[AHEAD] - 2 * u[i]) * dt + sp.sqrt(y) * dW[i],
        y: (1 - 3 * y) * dt + 1.8 * sp.sqrt(y) * dB,
    }
    rates, start = block_diag(np.roll(np.eye(2), 1, 1) - 2 * np.eye(2), -3), np.array([0.1, 0.1, 3])
    noise = np.diag([1, 1, 1.8**2])
    end = closed_moments(1, start, rates, lambda mean, _: noise * mean[-1], np.eye(3)[-1]).at(1)
    return (
        SDE.from_equations(equations, domain={y: (0, sp.oo)}),
        start,
        end.mean**2 + np.diag(end.covariance),
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "size", "steps"), [(one_family, 4, 3), (two_families, 2, 2), (common_factor, 2, 2)]
)
def test_halving_the_step_quarters_the_error_in_the_mean_squares(make, size, steps):
    model, start, truth = make()
    module = nvsde.compile(model)
    assert module.WEAK_ORDER == 2 and nvsde.analyze(model).commutativity.holds is False
    squares = [
        module.simulate(1, k, PATHS, x0=start, params={n: size}, seed=k) ** 2
        for k in (steps, 2 * steps)
    ]
    worst = (abs(squares[0].mean(0) - truth) / squares[0].std(0)).argmax()
    coarse, fine = (abs(x[:, worst].mean() - truth[worst]) for x in squares)
    noise = 3 * squares[1][:, worst].std() / PATHS**0.5
    assert fine < coarse / 2**1.6 + noise < coarse / 2 - noise  # so order 1 would fail
