"""Expectations of models with arrays, against Lyapunov's equation and other closed forms."""

import pickle

import numpy as np
import nvsde
import pytest
import scipy.sparse
import sympy as sp
from nvsde import SDE, dt
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.stats import norm

from tests.loops.forms import A, dW, i, j, links, n, numbers, omega, over, s, t, u, v

SIZE, K = 6, sp.Symbol("K")
WEIGHTS, START = links(SIZE), numbers(SIZE)
LINEAR = SDE.from_equations(
    {u[i]: (over(A[i, j] * u[j]) - 2 * u[i]) * dt + s * dW[i]},
    x0={u: START},
    params={A: WEIGHTS, s: 0.5},
)
FREE = SDE.from_equations({u[i]: s * dW[i]}, x0={u: np.zeros(3)}, params={s: 1})
SQUARES = over(u[j] ** 2)


def law(weights=WEIGHTS, start=START, noise=0.5, T=1):
    """The mean and the covariance of LINEAR."""
    rates = weights - 2 * np.eye(SIZE)
    flow, steady = expm(T * rates), solve_continuous_lyapunov(rates, -(noise**2) * np.eye(SIZE))
    return flow @ start, steady - flow @ steady @ flow.T


def squares(**changes):
    mean, covariance = law(**changes)
    return mean @ mean + np.trace(covariance)


def slopes(name, value):
    """The derivative of `squares` in each entry of one argument, by central differences."""
    bumps = 1e-6 * np.eye(np.size(value)).reshape(-1, *np.shape(value))
    gaps = [squares(**{name: value + x}) - squares(**{name: value - x}) for x in bumps]
    return np.reshape(gaps, np.shape(value)) / 2e-6


def estimate(model, payoff, tol, T=1, **options):
    found = nvsde.expectation(model, payoff, T, tol=tol, seed=1, **options)
    assert found.converged and np.all(np.hypot(found.stderr, found.bias) <= found.tol)
    return found


def assert_close(derivative, expected):
    assert np.all(
        abs(derivative.value - expected) <= 4.5 * derivative.stderr + 2 * derivative.bias + 1e-9
    )
    assert np.all(derivative.stderr + derivative.bias < 0.05 * np.max(np.abs(expected)))


def test_a_sum_over_a_graph_and_its_derivatives_are_those_of_lyapunovs_equation():
    found = estimate(LINEAR, SQUARES, 5e-3, wrt=[A, u, s])
    assert abs(found.value - squares()) < 3 * 5e-3
    assert {x.method for x in found.gradient.values()} == {"pathwise"}
    assert_close(found.gradient[A], slopes("weights", WEIGHTS))
    assert_close(found.gradient[u], slopes("start", START))
    assert_close(found.gradient["s"], slopes("noise", 0.5))
    assert pickle.loads(pickle.dumps(found)) == found and "6 x 6 values" in str(found)


def test_the_derivatives_in_a_sparse_matrix_are_those_of_its_links():
    matrix = scipy.sparse.csr_array(WEIGHTS)
    found = estimate(LINEAR, SQUARES, 5e-3, wrt=[A, u, s], params={A: matrix})
    assert_close(found.gradient[A], slopes("weights", WEIGHTS)[matrix.nonzero()])


def test_a_free_index_gives_a_value_for_each_entry():
    found = estimate(LINEAR, {"mean": u, "square": u[i] ** 2}, 5e-3)
    mean, covariance = law()
    assert abs(found.value - [mean, mean**2 + np.diag(covariance)]).max() < 4 * 5e-3
    assert found["mean"].value.shape == (SIZE,) and len(found.to_frame()) == 2 * SIZE


def test_an_extreme_over_entries_has_its_closed_form_and_its_derivative():
    found = estimate(FREE, nvsde.largest(u[j], (j, 0, n - 1)), 5e-3, wrt=[s])
    expected = 1.5 / np.sqrt(np.pi)  # the largest of three normals
    assert abs(found.value - expected) < 3 * 5e-3
    assert_close(found.gradient[s], expected)


def test_an_array_of_strikes_is_one_payoff():
    strikes = np.linspace(-1, 1, 50).reshape(5, 10)
    found = estimate(FREE, sp.Max(over(u[j]) / sp.sqrt(n) - K, 0), 0.01, params={K: strikes})
    assert abs(found.value - (norm.pdf(strikes) - strikes * norm.sf(strikes))).max() < 3 * 0.01


def test_a_payoff_that_jumps_has_derivatives_by_differences():
    found = estimate(FREE, u[0] > 1, 2e-3, wrt=[s])
    assert abs(found.value - norm.sf(1)) < 3 * 2e-3 and found.gradient[s].method == "differences"
    assert abs(found.gradient[s].value - norm.pdf(1)) < 4 * found.gradient[s].stderr < 0.05


def test_integrals_and_fixings_follow_the_path():
    dates = [0, 0.25, 1]
    payoffs = [
        nvsde.integral(SQUARES),
        nvsde.fixings(u[0] + 1, dates).sum(),
        nvsde.at(SQUARES, 0.3),
    ]
    assert abs(estimate(FREE, payoffs, 0.02).value - [1.5, 3, 0.9]).max() < 3 * 0.02


@pytest.mark.slow
def test_barriers_and_running_extremes_converge_on_the_grid():
    payoffs = [
        nvsde.survives(u[0] < 1),
        nvsde.maximum(u[1]),
        nvsde.at(u[0], nvsde.exit_time(u[0] < 1)),
    ]
    expected = [1 - 2 * norm.sf(1), np.sqrt(2 / np.pi), 0]
    assert abs(estimate(FREE, payoffs, 0.02).value - expected).max() < 3 * 0.02


def test_a_master_equation_has_the_mean_of_lindblads_exponential():
    rho, H, L = (sp.MatrixSymbol(name, n, n) for name in ("rho", "H", "L"))
    lost = L * rho * L.T - (L.T * L * rho + rho * L.T * L) / 2
    seen = L * rho + rho * L.T - sp.Trace(L * rho + rho * L.T) * rho
    model = SDE.from_equations(
        {rho: (-sp.I * (H * rho - rho * H) + lost) * dt + seen * nvsde.wiener("dB")}
    )
    a, one, start = np.diag(np.sqrt([1, 2]), 1), np.eye(3), np.diag([0, 0, 1.0])
    drive, count = a + a.T, a.T @ a
    generator = -1j * (np.kron(drive, one) - np.kron(one, drive)) + np.kron(a, a)
    generator -= (np.kron(count, one) + np.kron(one, count)) / 2
    found = estimate(model, rho, 0.01, x0={rho: start}, params={H: drive, L: a})
    assert abs(found.value.ravel() - expm(generator) @ start.ravel()).max() < 3.5 * 0.01


def test_a_stiff_ring_starts_from_steps_that_are_stable():
    bend = 100 * (u[(i + 1) % n] + u[(i - 1) % n] - 2 * u[i])
    model = SDE.from_equations({u[i]: (bend - u[i]) * dt + dW[i]}, x0={u: np.zeros(8)})
    rates = 1 + 200 * (1 - np.cos(2 * np.pi * np.arange(8) / 8))
    found = estimate(model, SQUARES, 0.02)
    assert abs(found.value - (-np.expm1(-2 * rates) / (2 * rates)).sum()) < 3 * 0.02


def test_a_period_that_fools_doubled_grids_is_found():
    drift = sp.cos(64 * sp.pi * t) - u[(i + 1) % n] ** 3 / 10**6
    model = SDE.from_equations({u[i]: drift * dt + dW[i] / 100}, time=t, x0={u: [0, 0]})
    assert abs(estimate(model, u[0], 0.01).value) < 3 * 0.01


def test_a_numpy_payoff_and_a_relative_tolerance():
    found = nvsde.expectation(LINEAR, lambda x: (x**2).sum(1), 1, rtol=0.01, seed=1)
    assert found.converged and abs(found.value / squares() - 1) < 3 * 0.01


def test_threads_change_no_bit():
    first, second = (estimate(LINEAR, SQUARES, 2e-3, threads=threads) for threads in (1, 3))
    assert first == second


def test_a_payoff_that_was_never_seen_is_not_converged():
    with pytest.warns(UserWarning, match="took one value"):
        found = nvsde.expectation(FREE, u[0] > 9, 1, tol=1e-3, seed=1)
    assert not found.converged and found.stderr == np.inf


def test_a_tolerance_beyond_the_budget_is_not_converged():
    with pytest.warns(UserWarning, match="beyond the budget"):
        found = nvsde.expectation(LINEAR, SQUARES, 1, tol=1e-5, seed=1, budget=1e6)
    assert not found.converged and found.cost <= 1e6


@pytest.mark.parametrize(
    ("payoff", "options", "reason"),
    [
        (SQUARES, {"method": "qmc"}, "no Sobol points"),
        (SQUARES, {"scheme": "stiff"}, "Jacobian"),
        (SQUARES, {"wrt": [(s, s)]}, "first derivatives"),
        (SQUARES, {"executor": object()}, "threads"),
        (u[0] > 0, {"wrt": [A]}, "at most 16 entries"),
        ([u[i], SQUARES], {}, "different shapes"),
        (nvsde.at(u[0], 2), {}, "date is 2"),
        (u[0] + dW[0], {}, "holds a driver"),
    ],
)
def test_what_cannot_be_done_is_refused_with_the_reason(payoff, options, reason):
    with pytest.raises(ValueError, match=reason):
        nvsde.expectation(LINEAR, payoff, 1, tol=0.1, **options)


def test_a_rare_branch_of_a_payoff_that_varies_otherwise_is_sought():
    payoff = u[0] + sp.Piecewise((2000, u[0] > 3.7), (0, True))
    assert abs(estimate(FREE, payoff, 0.03).value - 2000 * norm.sf(3.7)) < 3 * 0.03
    with pytest.warns(UserWarning):
        found = nvsde.expectation(FREE, payoff, 1, tol=0.03, seed=1, budget=3000)
    assert not found.converged and "branch matters" in found.warnings[-1]


def test_a_strike_that_no_path_reaches_is_bounded_by_the_nearer_ones():
    strikes = np.array([0, 4, 9])
    found = estimate(FREE, sp.Max(over(u[j]) / sp.sqrt(n) - K, 0), 0.01, params={K: strikes})
    assert abs(found.value - (norm.pdf(strikes) - strikes * norm.sf(strikes))).max() < 3 * 0.01
    assert found.cost < 1e5


@pytest.mark.slow
def test_entries_that_tie_for_the_largest_share_its_derivative():
    found = estimate(FREE, nvsde.largest(u[sp.Min(j, 1)], (j, 0, n - 1)), 5e-3, wrt=[s])
    assert_close(found.gradient[s], 1 / np.sqrt(np.pi))  # the larger of two normals


@pytest.mark.slow
def test_a_rare_clock_that_matters_is_waited_for():
    model = SDE.from_equations({u[i]: dW[i] + s * nvsde.poisson("dN", 1e-4)}, x0={u: [0, 0]})
    assert abs(estimate(model, u[0], 0.05, params={s: 3000}).value - 0.3) < 3 * 0.05
    assert estimate(model, u[0], 0.05, params={s: 1}).cost < 1e5


@pytest.mark.slow
def test_so_is_one_among_a_family_of_common_clocks():
    default = nvsde.event({u[i]: 1}, rate=omega[i] * (1 - u[i]))
    book = SDE.from_equations({u[i]: 0}, events=[default], x0={u: 0})
    rates, sizes = np.array([0.1] * 10 + [1e-4]), np.array([1] * 10 + [5e3])
    found = estimate(book, over(v[j] * u[j]), 0.1, params={omega: rates, v: sizes})
    assert abs(found.value - sizes @ -np.expm1(-rates)) < 3 * 0.1


@pytest.mark.slow
def test_a_flat_start_and_a_numpy_payoff_know_only_the_models_own_variables():
    model = SDE.from_equations({u[i]: nvsde.poisson("dN", 2)})
    assert abs(estimate(model, lambda x: x, 0.05, x0=[1, 5]).value - [3, 7]).max() < 3 * 0.05
    assert abs(estimate(FREE, nvsde.integral(u[1]), 0.05, x0=[1, 5]).value - 5) < 3 * 0.05


def test_strikes_and_a_free_index_label_their_own_values():
    found = estimate(FREE, u[i] + K + 10 * i, 0.1, params={K: [1, 2, 3]})
    frame = found.to_frame().reset_index()
    np.testing.assert_allclose(frame["value"], frame["K"] + 10 * frame["index 1"], atol=0.3)
    assert "K = 3, index 1 = 2" in str(found)


def test_derivatives_follow_the_order_of_a_matrixs_own_links():
    ordered = scipy.sparse.csr_array(WEIGHTS)
    rows = np.repeat(np.arange(SIZE), np.diff(ordered.indptr))
    order = np.lexsort((-ordered.indices, rows))
    mixed = scipy.sparse.csr_array((ordered.data[order], ordered.indices[order], ordered.indptr))
    one, other = (
        estimate(LINEAR, SQUARES, 0.05, params={A: x}, wrt=[A]).gradient[A].value
        for x in (ordered, mixed)
    )
    assert other.tolist() == one[order].tolist() != one.tolist()


@pytest.mark.slow
def test_a_pulse_that_a_thousand_steps_miss_is_found():
    pulse = 1e5 * sp.exp(-((1e5 * (t - 0.3737)) ** 2))
    model = SDE.from_equations({u[i]: pulse * dt + dW[i] / 10}, time=t, x0={u: [0, 0]})
    assert abs(estimate(model, u[0], 0.01).value - np.sqrt(np.pi)) < 3 * 0.01


@pytest.mark.slow
def test_a_tolerance_holds_for_each_entry_of_a_derivative():
    found = estimate(LINEAR, SQUARES, 0.1, wrt={u: 2e-3, s: None})
    slope = found.gradient[u]
    assert found.checks["derivatives"] and np.all(np.hypot(slope.stderr, slope.bias) <= slope.tol)
    assert abs(slope.value - slopes("start", START)).max() < 4 * 2e-3


@pytest.mark.slow
def test_a_fixed_bump_is_taken_and_its_error_counts():
    """The chance that s·W(1) passes 1, by a bump of 0.45 about s = 1."""
    with pytest.warns(UserWarning, match="smaller bump"):
        found = nvsde.expectation(FREE, u[0] > 1, 1, tol=0.1, wrt={s: 2e-3}, bump={s: 0.45}, seed=1)
    difference = (norm.sf(1 / 1.45) - norm.sf(1 / 0.55)) / 0.9
    assert not found.converged and abs(found.gradient[s].value - difference) < 4 * 2e-3
    assert abs(estimate(FREE, u[0] > 1, 0.1, wrt={s: 0.02}).gradient[s].value - norm.pdf(1)) < 0.08
