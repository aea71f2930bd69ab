"""Families of events, against closed forms and a plain NumPy network."""

import numpy as np
import nvsde
import pytest
import scipy.sparse
import sympy as sp
from nvsde import SDE, dt, event
from scipy.linalg import expm
from sympy.stats import Exponential

from tests.loops.forms import A, c, dW, i, j, links, n, numbers, omega, over, s, t, u, v, w, y


def assert_mean(samples, expected, bias=0.0):
    assert abs(samples.mean() - expected) <= 4 * samples.std() / np.sqrt(samples.size) + bias


@pytest.fixture(scope="module")
def spiking():
    spike = event({u[i]: 0, w[i]: w[i] + 1, u[j]: u[j] + A[j, i]}, when=u[i] > 1)
    model = SDE.from_equations({u[i]: (omega[i] - u[i]) * dt + s * dW[i], w[i]: 0}, events=[spike])
    return nvsde.compile(model, scheme="euler")


def by_numpy(start, drive, weights, increments, h):
    """Euler steps. All that are over the threshold fire in turn, and may set off others."""
    x, counts = start.copy(), np.zeros(len(start))
    for noise in increments:
        x += (drive - x) * h + noise
        while (x > 1).any():
            for neuron in np.flatnonzero(x > 1):
                x += weights[:, neuron]
                x[neuron], counts[neuron] = 0, counts[neuron] + 1
    return np.concatenate([x, counts])


@pytest.mark.parametrize("paths", [1, 9])
@pytest.mark.parametrize("held", [np.asarray, scipy.sparse.coo_array])
def test_a_spiking_network_is_that_of_a_plain_loop(spiking, paths, held):
    size, weights = 37, links(37) * np.where(np.arange(37) % 3, 0.08, -0.2)
    given = {
        "x0": {u: numbers(size), w: 0},
        "params": {A: held(weights), omega: 1 + numbers(size), s: 0.2},
    }
    spiking._SIMULATOR.launcher.kernels.clear()
    found = spiking.simulate(5, 200, paths, seed=2, **given)
    increments, _ = spiking.noise(5, 200, paths, seed=2, **given)
    expected = by_numpy(numbers(size), 1 + numbers(size), weights, 0.2 * increments[-1], 5 / 200)
    assert expected[size:].sum() > 100
    np.testing.assert_allclose(found[-1], expected, atol=1e-12)


def test_the_orders_of_firing_on_the_grid_are_stated(spiking):
    quiet = SDE.from_equations({u[i]: (2 - u[i]) * dt}, events=[event({u[i]: 0}, when=u[i] > 1)])
    dated = SDE.from_equations({u[i]: u[i] * dW[i]}, events=[event({u[i]: u[i] - 1}, at=[0.5])])
    assert [x.WEAK_ORDER for x in (spiking, nvsde.compile(quiet), nvsde.compile(dated))] == [
        0.5,
        1,
        2,
    ]


def test_events_that_never_end_are_an_error(spiking):
    params = {A: np.full((3, 3), 2.0), omega: 2, s: 0}
    with pytest.raises(nvsde.DomainError, match="event 1 fired without end"):
        spiking.simulate(1, 10, 1, x0={u: 0.9, w: 0}, params=params)


@pytest.fixture(scope="module")
def arrivals():
    arrival = event({u[i]: u[i] + 1, v[i]: v[i] + Exponential("J", c)}, rate=omega[i])
    return nvsde.compile(SDE.from_equations({u[i]: 0, v[i]: 0}, events=[arrival], x0={u: 0, v: 0}))


def test_clocks_at_constant_rates_count_poissons_law_on_any_grid(arrivals):
    params = {omega: np.full(4000, 6.0), c: 2}
    [x], [fine] = (arrivals.simulate(1, steps, 1, params=params, seed=1) for steps in (1, 50))
    assert_mean(x[:4000], 6)
    assert_mean((x[:4000] - 6) ** 2, 6)
    assert_mean(x[4000:], 3)
    assert (x == fine).all()


def test_integrate_replays_the_jumps(arrivals):
    params = {omega: numbers(5), c: 2}
    noise = arrivals.noise(3, 4, 2, params=params, seed=7)
    expected = arrivals.simulate(3, 4, 2, params=params, seed=7)
    assert expected.any() and (arrivals.integrate(3, *noise, params=params) == expected).all()


def test_a_negative_rate_is_an_error(arrivals):
    with pytest.raises(nvsde.DomainError, match="a rate of event 1 was negative"):
        arrivals.simulate(1, 4, 1, params={omega: [1, -1], c: 1})


def test_an_epidemic_on_a_graph_has_the_law_of_its_markov_chain():
    weights = np.array([[0, 2, 0], [1, 0, 3], [0, 1.5, 0]])
    caught = event({u[i]: 1}, rate=(1 - u[i]) * over(A[i, j] * u[j]))
    model = SDE.from_equations({u[i]: 0}, events=[caught, event({u[i]: 0}, rate=u[i])])
    x = nvsde.compile(model).simulate(1, 200, 8000, x0=[1, 0, 0], params={A: weights}, seed=1)
    states, generator = np.array(list(np.ndindex(2, 2, 2))), np.zeros((8, 8))
    for k, state in enumerate(states):
        for node, rate in enumerate(np.where(state, 1, weights @ state)):
            generator[k, k ^ (4 >> node)] += rate
            generator[k, k] -= rate
    for node, expected in enumerate(expm(generator)[4] @ states):
        assert_mean(x[:, node], expected, bias=2 / 200)


def test_two_clocks_that_compete_for_an_agent_never_both_fire():
    ends = [event({u[i]: 0, x[i]: x[i] + 1}, rate=5 * u[i]) for x in (v, w)]
    model = SDE.from_equations({u[i]: 0, v[i]: 0, w[i]: 0}, events=ends, x0={u: 1, v: 0, w: 0})
    [x] = nvsde.compile(model).simulate(4, 4, 1, params={n: 500}, seed=1)
    assert (x.reshape(3, -1).sum(0) == 1).all()


def test_new_values_read_the_state_before_and_the_first_key_wins():
    turn = event({u[0]: -1, u[j]: u[(j + 1) % n] / over(u[i], i), y: t}, at=[0.3])
    model = SDE.from_equations({u[i]: 0, y: 0}, events=[turn], time=t)
    x = nvsde.compile(model).simulate(1, 2, 1, x0={u: [1, 2, 3, 4], y: 0}, save_at=[0.2, 0.3])
    np.testing.assert_allclose(x[0], [[1, 2, 3, 4, 0], [-1, 0.3, 0.4, 0.1, 0.3]])


def test_a_poisson_term_with_an_index_in_its_rate_is_a_family_of_clocks():
    model = SDE.from_equations({u[i]: -u[i] * dt + 2 * nvsde.poisson("dN", omega[i])}, x0={u: 0})
    x = nvsde.compile(model).simulate(1, 500, 1, params={omega: np.full(4000, 3.0)}, seed=1)
    assert_mean(x, 6 * (1 - np.exp(-1)), bias=6 / 500)


def test_a_quantum_jump_is_a_matrix_product():
    psi, a = sp.MatrixSymbol("psi", n, 1), sp.MatrixSymbol("a", n, n)
    count = sp.Trace(psi.T * a.T * a * psi)
    jump = event({psi: a * psi / sp.sqrt(count)}, rate=count)
    model = SDE.from_equations({psi: (count * psi - a.T * a * psi) / 2 * dt}, events=[jump])
    lowering = np.diag(np.sqrt([1, 2, 3]), 1)
    x = nvsde.compile(model).simulate(1, 200, 2000, x0=[0, 0, 0, 1], params={a: lowering}, seed=1)
    assert_mean(x**2 @ np.arange(4), 3 / np.e, bias=3 / 200)
