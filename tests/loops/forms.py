"""Small models in every indexed form, each with data."""

from typing import NamedTuple

import numpy as np
import nvsde
import scipy.sparse
import sympy as sp
from nvsde import dt

n, m = sp.symbols("n m", integer=True, positive=True)
i, j, k = sp.symbols("i j k", integer=True)
t, s, c, y = sp.symbols("t s c y", real=True)
u, v, w, omega = (sp.IndexedBase(name, shape=(n,)) for name in ("u", "v", "w", "omega"))
A, B = (sp.IndexedBase(name, shape=(n, n)) for name in "AB")
dW, dZ = nvsde.wiener("dW dZ", shape=(n,))
dB = nvsde.wiener("dB")
N = 5


def over(term, index=j, size=n):
    return sp.Sum(term, (index, 0, size - 1))


def numbers(*shape, seed=0):
    return np.random.default_rng([seed, *shape]).uniform(0.2, 1, shape).round(2)


def links(size, share=0.4, seed=0):
    return numbers(size, size, seed=seed) * (
        np.random.default_rng(seed).random((size, size)) < share
    )


class Form(NamedTuple):
    equations: dict
    values: dict  # of the sizes and the parameters
    entries: int  # of the state
    keywords: dict = {}
    is_the_same_step: bool = True  # as the written-out model's under NV, and not only in law


def network():
    pull = over(A[i, j] * (u[j] - u[i]))
    equations = {u[i]: (u[i] - u[i] ** 3 + pull) * dt + s * dW[i]}
    return Form(equations, {n: N, A: scipy.sparse.csr_array(links(N)), s: 0.3}, N)


def nonlinear_links():
    pull = over(A[j, i] * sp.tanh(u[j] - u[i]) * B[i, j])
    values = {n: N, A: scipy.sparse.csr_array(links(N)), B: numbers(N, N), omega: numbers(N)}
    return Form({u[i]: (omega[i] + pull) * dt + u[i] * dW[i] / 2}, values, N)


def mean_field():
    equations = {
        u[i]: (omega[i] + c / n * over(sp.sin(u[j] - u[i]))) * dt + sp.cos(u[i]) * dW[i] / 2
    }
    return Form(equations, {n: 11, omega: numbers(11), c: 1.5}, 11)


def ring():
    bend = u[(i + 1) % n] + u[(i - 1) % n] - 2 * u[i]
    equations = {u[i]: (bend - u[i] ** 3 + sp.sin(t + i)) * dt + dW[(i + 1) % n] - dW[i]}
    return Form(equations, {n: 19}, 19, {"time": t})


def walls():
    bend = u[i + 1] + u[i - 1] - 2 * u[i]
    mirrored = v[sp.Min(i + 1, n - 1)] + v[sp.Max(i - 1, 0)] - 2 * v[i]
    equations = {
        u[0]: -(u[0] ** 3) * dt + dW[0],
        u[n - 1]: (u[n - 2] - u[n - 1]) * dt + dW[n - 1],
        u[i]: (bend + v[n - 1 - i]) * dt + dW[i],
        v[i]: (mirrored + sp.Piecewise((u[i + 2], i < n - 2), (0, True))) * dt,
    }
    return Form(equations, {n: 18}, 36)


def lattice():
    f, dF = sp.IndexedBase("f", shape=(n, m, 2)), nvsde.wiener("dF", shape=(n, m, 2))
    around = f[(i + 1) % n, j, k] + f[i, (j - 1) % m, k] + f[i, j, 1 - k] - 3 * f[i, j, k]
    level = sp.Sum(f[i, j, k] ** 2, (i, 0, n - 1), (j, 0, m - 1)) / (n * m)
    return Form({f[i, j, k]: (around - level * f[i, j, k]) * dt + dF[i, j, k]}, {n: 2, m: 3}, 12)


def gathered():
    near = sp.IndexedBase("near", shape=(n, 2), integer=True)
    pull = sp.Sum(sp.tanh(u[near[i, j]]), (j, 0, 1)) + sp.Sum(u[(i + j) % n] / (j + 3), (j, -1, 1))
    values = {n: N, near: np.array([[1, 2], [4, 4], [0, 3], [2, 1], [3, 0]])}
    return Form({u[i]: (pull - u[i] ** 3 + u[sp.floor(i / 2)]) * dt + dW[i]}, values, N)


def particles():
    x, dX = sp.IndexedBase("x", shape=(n, 2)), nvsde.wiener("dX", shape=(n, 2))
    d = sp.Symbol("d", integer=True)
    apart = sp.Sum((x[j, d] - x[i, d]) ** 2, (d, 0, 1))
    push = over(sp.Piecewise((0, sp.Eq(i, j)), ((x[i, k] - x[j, k]) / (1 + apart), True)))
    return Form({x[i, k]: push * dt + dX[i, k]}, {n: 3}, 6)


def forward_rates():
    L, C = sp.IndexedBase("L", shape=(n,), positive=True), sp.IndexedBase("C", shape=(n, m))
    dF = nvsde.wiener("dF", shape=(m,))
    drift = sp.Sum(A[i, j] * L[j] / (1 + L[j]), (j, 0, i))
    equations = {L[i]: L[i] * drift * dt / 5 + L[i] * over(C[i, k] * dF[k], k, m) / 3}
    return Form(equations, {n: N, m: 2, A: numbers(N, N), C: numbers(N, 2)}, N)


def with_plain_variables():
    extreme = nvsde.largest(u[j], (j, 0, n - 1)) + sp.Product(sp.cos(u[j]), (j, 0, n - 1))
    equations = {y: (extreme - y**3) * dt + dB, u[i]: (y - u[i] ** 3) * dt + sp.cos(y) * dW[i] / 2}
    return Form(equations, {n: 3}, 4, is_the_same_step=False)


def two_noises():
    equations = {
        u[i]: (v[i] - u[i] ** 3 + u[(i + 1) % n]) * dt + v[i] * dW[i],
        v[i]: dZ[i] - v[i] * dt,
    }
    return Form(equations, {n: 3}, 6)


def closed_forms():
    equations = {
        u[i]: (omega[i] - u[i]) * dt + s * dW[i],
        v[i]: c * v[i] * dt + v[i] * (dZ[i] + dB) / 3,
    }
    return Form(
        equations, {n: 3, omega: numbers(3), s: 0.4, c: -0.5}, 6, {"calculus": "stratonovich"}
    )


def noise_from_neighbours():
    equations = {u[i]: -u[i] * dt + sp.cos(over(A[i, j] * u[j])) * dW[i]}
    return Form(equations, {n: 3, A: numbers(3, 3)}, 3, is_the_same_step=False)


def stuart_landau():
    z = sp.IndexedBase("z", shape=(n,))
    own = (1 + sp.I * omega[i] - abs(z[i]) ** 2) * z[i]
    equations = {z[i]: (own + over(A[i, j] * (z[j] - z[i]))) * dt + s * (dW[i] + sp.I * dZ[i])}
    return Form(equations, {n: 3, omega: numbers(3), A: numbers(3, 3), s: 0.2}, 3)


def homodyne():
    psi, H, a = sp.MatrixSymbol("psi", n, 1), sp.MatrixSymbol("H", n, n), sp.MatrixSymbol("a", n, n)
    signal = sp.Trace(psi.adjoint() * (a + a.adjoint()) * psi)
    drift = -sp.I * H * psi + signal / 2 * a * psi - a.adjoint() * a * psi / 2 - signal**2 / 8 * psi
    values = {n: 2, H: np.array([[0, 0.5j], [-0.5j, 1]]), a: np.array([[0, 0.5], [0, 0]])}
    return Form({psi: drift * dt + (a * psi - signal / 2 * psi) * dB}, values, 2)


def master_equation():
    rho, H, L = (sp.MatrixSymbol(name, n, n) for name in ("rho", "H", "L"))
    lost = L * rho * L.T - (L.T * L * rho + rho * L.T * L) / 2
    seen = L * rho + rho * L.T - sp.Trace(L * rho + rho * L.T) * rho
    values = {n: 2, H: numbers(2, 2), L: np.array([[0, 0.5], [0.25, 0]])}
    return Form({rho: (-sp.I * (H * rho - rho * H) + lost) * dt + seen * dB / 2}, values, 4)


def linear_system():
    x, M, C = sp.MatrixSymbol("x", n, 1), sp.MatrixSymbol("M", n, n), sp.MatrixSymbol("C", n, m)
    drift = (M - sp.Identity(n)) * x - sp.Trace(x.T * x) * x
    values = {n: 3, m: 2, M: numbers(3, 3), C: numbers(3, 2)}
    return Form({x: drift * dt + C * nvsde.wiener("dF", shape=(m, 1))}, values, 3)


FORMS = [
    network, nonlinear_links, mean_field, ring, walls, lattice, gathered, particles, forward_rates,
    with_plain_variables, two_noises, closed_forms, noise_from_neighbours, stuart_landau, homodyne,
    master_equation, linear_system,
]  # fmt: skip
