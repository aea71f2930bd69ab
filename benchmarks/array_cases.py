"""The large models of `benchmarks.arrays`, each with its data."""

from typing import Any, NamedTuple

import numpy as np
import nvsde
import scipy.sparse
import sympy as sp
from nvsde import SDE, dt

n = sp.Symbol("n", integer=True, positive=True)
i, j = sp.symbols("i j", integer=True)
A = sp.IndexedBase("A", shape=(n, n))
NOISE = 0.3


class Case(NamedTuple):
    sde: SDE
    h: float
    x0: dict[str, Any]
    params: dict[str, Any]


def random_links(nodes: int, links: int, weight: float) -> scipy.sparse.csr_array:
    rng = np.random.default_rng(1)
    places = rng.integers(nodes, size=(2, links), dtype=np.int32)
    return scipy.sparse.csr_array((weight * rng.random(links), places), shape=(nodes, nodes))


def network(nodes: int) -> Case:
    """Bistable nodes, each pulled towards ten others on average."""
    u, dW = sp.IndexedBase("u", shape=(n,)), nvsde.wiener("dW", shape=(n,))
    pull = sp.Sum(A[i, j] * (u[j] - u[i]), (j, 0, n - 1))
    sde = SDE.from_equations({u[i]: (u[i] - u[i] ** 3 + pull) * dt + NOISE * dW[i]})
    return Case(sde, 0.01, {"u": np.zeros(nodes)}, {"A": random_links(nodes, 10 * nodes, 0.2)})


def lattice(side: int) -> Case:
    """Allen and Cahn's equation on a torus."""
    u, dW = sp.IndexedBase("u", shape=(n, n)), nvsde.wiener("dW", shape=(n, n))
    around = u[(i + 1) % n, j] + u[(i - 1) % n, j] + u[i, (j + 1) % n] + u[i, (j - 1) % n]
    sde = SDE.from_equations(
        {u[i, j]: (around - 3 * u[i, j] - u[i, j] ** 3) * dt + NOISE * dW[i, j]}
    )
    return Case(sde, 0.01, {"u": np.zeros((side, side))}, {})


def oscillators(nodes: int) -> Case:
    """Stuart-Landau nodes, with a link between every pair."""
    z, omega = sp.IndexedBase("z", shape=(n,)), sp.IndexedBase("omega", shape=(n,))
    dW, dZ = nvsde.wiener("dW dZ", shape=(n,))
    own = (0.25 + sp.I * omega[i] - abs(z[i]) ** 2) * z[i]
    pull = sp.Sum(A[i, j] * (z[j] - z[i]), (j, 0, n - 1))
    sde = SDE.from_equations({z[i]: (own + pull) * dt + NOISE * (dW[i] + sp.I * dZ[i])})
    rng = np.random.default_rng(1)
    params = {"A": rng.random((nodes, nodes)) / nodes, "omega": rng.uniform(0.5, 1.5, nodes)}
    return Case(sde, 0.01, {"z": np.full(nodes, 0.5 + 0j)}, params)


def neurons(count: int) -> Case:
    """Vogels and Abbott's current-based network in ms and mV, with 2% of the links."""
    t, E, I = sp.Symbol("t"), *(sp.IndexedBase(name, shape=(n, n)) for name in "EI")
    v, ge, gi, last, spikes = (
        sp.IndexedBase(x, shape=(n,)) for x in ("v", "ge", "gi", "last", "spikes")
    )
    is_free = t > last[i] + 4.95  # refractory for 50 steps
    equations = {
        v[i]: sp.Piecewise(((ge[i] + gi[i] - v[i] - 49) / 20, is_free), (0, True)) * dt,
        ge[i]: -ge[i] / 5 * dt,
        gi[i]: -gi[i] / 10 * dt,
        last[i]: 0,
        spikes[i]: 0,
    }
    own = {v[i]: -60, last[i]: t, spikes[i]: spikes[i] + 1}
    spike = nvsde.event({**own, ge[j]: ge[j] + E[j, i], gi[j]: gi[j] + I[j, i]}, when=v[i] > -50)
    rng = np.random.default_rng(1)
    links = scipy.sparse.csr_array(rng.random((count, count)) < 0.02)
    excites = np.arange(count) < 0.8 * count
    params = {"E": (links * (1.62 * excites)).tocsr(), "I": (links * (-9.0 * ~excites)).tocsr()}
    for matrix in params.values():
        matrix.eliminate_zeros()
    x0 = {"v": rng.uniform(-60, -50, count), "ge": 0, "gi": 0, "last": -10, "spikes": 0}
    return Case(SDE.from_equations(equations, events=[spike], time=t), 0.1, x0, params)


def kerr_cavity(levels: int) -> dict[str, np.ndarray]:
    """The Hamiltonian and the lowering operator of a driven cavity."""
    a = np.diag(np.sqrt(np.arange(1, levels)), 1)
    return {"H": 1.5 * (a + a.T) + 0.1 * a.T @ a.T @ a @ a, "a": a}


def homodyne(levels: int) -> Case:
    """The state vector of that cavity under homodyne detection."""
    psi, H, a = sp.MatrixSymbol("psi", n, 1), sp.MatrixSymbol("H", n, n), sp.MatrixSymbol("a", n, n)
    signal = 2 * sp.re(sp.Trace(psi.adjoint() * a * psi))
    drift = -sp.I * H * psi - a.adjoint() * a * psi / 2 + signal / 2 * a * psi - signal**2 / 8 * psi
    sde = SDE.from_equations({psi: drift * dt + (a * psi - signal / 2 * psi) * nvsde.wiener("dW")})
    return Case(sde, 0.002, {"psi": np.eye(levels)[2]}, kerr_cavity(levels))


def master_equation(levels: int) -> Case:
    """The density matrix of that cavity under homodyne detection."""
    rho, H, a = (sp.MatrixSymbol(name, n, n) for name in ("rho", "H", "a"))
    count, seen = a.adjoint() * a, a * rho + rho * a.adjoint()
    drift = -sp.I * (H * rho - rho * H) + a * rho * a.adjoint() - (count * rho + rho * count) / 2
    sde = SDE.from_equations({rho: drift * dt + (seen - sp.Trace(seen) * rho) * nvsde.wiener("dW")})
    return Case(sde, 0.002, {"rho": np.diag(np.eye(levels)[2])}, kerr_cavity(levels))
