"""Large models with arrays, against values that were found another way."""

import numpy as np
import nvsde
import pytest
import scipy.sparse
import sympy as sp
from nvsde import SDE, dt
from scipy.linalg import expm, solve_continuous_lyapunov
from scipy.special import iv
from scipy.stats import norm

from examples import balanced_network, kuramoto
from tests.assertions import assert_mean, assert_solves
from tests.loops.forms import A, dW, i, j, k, links, m, n, numbers, omega, over, u

pytestmark = pytest.mark.slow


def assert_linear_law(samples, rates, loads, start, T):
    """The samples are those of dx = rates x dt + loads dW at T, by Lyapunov's equation.

    Whitened, they must be independent standard normals. That tests every mean and covariance.
    """
    flow, stationary = expm(rates * T), solve_continuous_lyapunov(rates, -loads @ loads.T)
    root = np.linalg.cholesky(stationary - flow @ stationary @ flow.T)
    white = np.linalg.solve(root, (samples - flow @ start).T)
    size, paths = white.shape
    assert_mean(white**2, 1, variance=2)
    assert_mean(paths * white.mean(1) ** 2, 1, variance=2)
    assert_mean((white @ white.T)[np.triu_indices(size, 1)] ** 2 / paths, 1, variance=2)


def test_a_sparse_directed_graph_has_the_covariance_of_lyapunovs_equation():
    size = 200
    weights, noise, start = links(size, share=0.02), numbers(size), 3 * numbers(size, seed=1)
    pull = over(A[i, j] * (u[j] - u[i]))
    model = SDE.from_equations({u[i]: (pull - u[i] / 2) * dt + omega[i] * dW[i]})
    params = {A: scipy.sparse.csr_array(weights), omega: noise}
    data = nvsde.simulate(model, 2, 100, 4000, x0={u: start}, params=params, save_at=[2], seed=1)
    rates = weights - np.diag(weights.sum(1) + 0.5)
    assert_linear_law(data.u.values[:, 0], rates, np.diag(noise), start, 2)


def test_a_lattice_with_a_wind_and_walls_has_the_covariance_of_lyapunovs_equation():
    f, dF = sp.IndexedBase("f", shape=(n, m)), nvsde.wiener("dF", shape=(n, m))
    around = f[(i + 1) % n, j] + 2 * f[(i - 1) % n, j] - 3 * f[i, j]
    across = f[i, sp.Min(j + 1, m - 1)] + sp.Piecewise((f[i, j - 1], j > 0), (0, True))
    noise = dF[i, j] - dF[(i + 1) % n, j] / 2
    model = SDE.from_equations({f[i, j]: (around + across - 2 * f[i, j]) * dt + noise})
    start = 3 * numbers(11, 19)
    data = nvsde.simulate(model, 1, 100, 4000, x0={f: start}, save_at=[1], seed=1)

    ring, wall = np.roll(np.eye(11), 1, axis=1), np.eye(19, k=1) + np.eye(19, k=-1)
    wall[-1, -1] = 1
    rates = np.kron(ring + 2 * ring.T, np.eye(19)) + np.kron(np.eye(11), wall) - 5 * np.eye(209)
    loads = np.kron(np.eye(11) - ring / 2, np.eye(19))
    assert_linear_law(data.f.values.reshape(4000, -1), rates, loads, start.ravel(), 1)


def test_many_oscillators_settle_in_the_self_consistent_von_mises_law():
    given = {"params": {"n": 10_000, "K": 3}, "save_at": np.arange(8, 17)}
    theta = nvsde.simulate(kuramoto.OSCILLATORS, 16, 400, 16, seed=1, **given).theta
    concentration = 3 * kuramoto.exact(3)
    for harmonic in (1, 2):
        found = abs(np.exp(1j * harmonic * theta).mean("i")).mean("time")
        assert_mean(found.values, iv(harmonic, concentration) / iv(0, concentration))


def firing_rates(synapses, per_ms):
    """Each neuron's rate in Hz, at a drive of 30 mV and with delays of 1 ms."""
    params = {"J": synapses, "drive": 30, "lag": np.ones(synapses.shape[0])}
    given = {"params": params, "save_at": [200, 600], "check": False}
    data = nvsde.simulate(balanced_network.NEURONS, 600, 600 * per_ms, 1, seed=1, **given)
    return data.spikes.diff("time").values.ravel() / 0.4


def test_unlinked_neurons_fire_at_siegerts_rate_for_a_threshold_seen_on_the_grid(monkeypatch):
    """The grid raises the threshold by 0.5826 of a step's noise, and delays a reset by h/2."""
    rates, h = firing_rates(scipy.sparse.csr_array((2000, 2000)), 50), 0.02
    raised = 0.5826 * balanced_network.NOISE * np.sqrt(h / balanced_network.TAU)
    monkeypatch.setattr(balanced_network, "THRESHOLD", balanced_network.THRESHOLD + raised)
    expected = balanced_network.exact(30, 0)
    assert_mean(rates, expected, bias=expected**2 * h / 2000)


def test_a_balanced_network_fires_at_its_mean_field_rate():
    """The theory takes 200 inputs for white noise, which costs it a few per cent."""
    rates = firing_rates(balanced_network.synapses(5000, 200), 50)
    expected = balanced_network.exact(30, 200)
    assert expected < 0.6 * balanced_network.exact(30, 0)  # so the links decide it
    assert_mean(rates, expected, bias=0.025 * expected)


TENOR, RESETS = 0.25, 0.25 * np.arange(1, 41)
CURVE = 0.04 + 0.02 * (1 - np.exp(-RESETS / 3))
VOLATILITIES = 0.15 + 0.1 * np.exp(-RESETS / 4)
LOADS = VOLATILITIES[:, None] * np.stack([np.cos(RESETS / 8), np.sin(RESETS / 8)], 1)
BONDS = np.cumprod(1 / (1 + TENOR * CURVE))  # in units of the one that ends at the first reset
L, C = sp.IndexedBase("L", shape=(n,), positive=True), sp.IndexedBase("C", shape=(n, m))


@pytest.fixture(scope="module")
def market():
    """Lognormal forward rates, in the measure of the last bond."""
    dF = nvsde.wiener("dF", shape=(m,))
    drift = -sp.Sum(TENOR * L[j] / (1 + TENOR * L[j]) * C[j, k], (j, i + 1, n - 1))
    change = L[i] * over(C[i, k] * (drift * dt + dF[k]), k, m)
    return SDE.from_equations({L[i]: change}, x0={L: CURVE}, params={C: LOADS})


def black_caplets(strike):
    spread = VOLATILITIES * np.sqrt(RESETS)
    d = np.log(CURVE / strike) / spread + spread / 2
    return TENOR * BONDS * (CURVE * norm.cdf(d) - strike * norm.cdf(d - spread))


def test_a_market_model_of_40_rates_has_martingales_for_bonds_and_blacks_caplets(market):
    rates = nvsde.simulate(market, 10, 40, 20_000, save_at=RESETS, seed=1).L.values
    for reset, caplet in enumerate(black_caplets(0.045)):
        rate, later = rates[:, reset, reset], rates[:, reset, reset + 1 :]
        bond = BONDS[-1] * np.prod(1 + TENOR * later, axis=-1)  # that ends when the rate is paid
        assert_mean(bond, BONDS[reset], bias=1e-15)
        assert_mean(bond * TENOR * np.maximum(rate - 0.045, 0), caplet)


def test_expectation_gives_blacks_price_for_a_caplet_of_that_model(market):
    bond = BONDS[-1] * sp.Product(1 + TENOR * L[j], (j, 20, n - 1))
    caplet = bond * TENOR * sp.Max(L[19] - 0.045, 0)
    assert_solves(black_caplets(0.045)[19], market, caplet, RESETS[19], 3e-5, tols=3)
