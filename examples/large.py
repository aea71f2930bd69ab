"""Families of models that grow with n."""

import numpy as np
import sympy as sp
from nvsde import SDE


def basket(n: int) -> SDE:
    """Assets with rate 5% and volatility 20%. The parameter rho correlates every pair."""
    assets, rho = sp.symbols(f"S:{n}", positive=True), sp.Symbol("rho")
    correlation = sp.Matrix(n, n, lambda i, j: 1 if i == j else rho)
    noise = sp.diag(*(S / 5 for S in assets))
    return SDE(assets, [S / 20 for S in assets], noise, correlation=correlation, x0=[1] * n)


def lorenz_96(n: int) -> SDE:
    """Forcing 8, and unit noise in each variable."""
    x = sp.symbols(f"x:{n}")
    drift = [(x[(i + 1) % n] - x[i - 2]) * x[i - 1] - x[i] + 8 for i in range(n)]
    return SDE(x, drift, sp.eye(n))


def chain(n: int) -> SDE:
    """A ring of damped quartic oscillators, joined by springs of stiffness k."""
    q, p, k = sp.symbols(f"q:{n}"), sp.symbols(f"p:{n}"), sp.Symbol("k")
    force = [k * (q[i - 1] - 2 * q[i] + q[(i + 1) % n]) - q[i] ** 3 - p[i] for i in range(n)]
    return SDE([*q, *p], [*p, *force], sp.zeros(n).col_join(sp.eye(n)), params={k: 2})


def couplings(n: int) -> np.ndarray:
    """A stable matrix with no zeros."""
    return np.random.default_rng(0).normal(size=(n, n)).round(6) / n**0.5 - 2 * np.eye(n)


def kuramoto(n: int) -> SDE:
    """Phases that all pull on one another, through a matrix A that is given at run time."""
    theta, A, j = (
        sp.IndexedBase("theta", shape=(n,)),
        sp.IndexedBase("A", shape=(n, n)),
        sp.Idx("j"),
    )
    pulls = (sp.Sum(A[i, j] * sp.sin(theta[j] - theta[i]), (j, 0, n - 1)) for i in range(n))
    return SDE(theta, [1 + pull / n for pull in pulls], sp.eye(n))


def dense(n: int) -> SDE:
    """A linear drift in which every variable reads every other, and unit noise."""
    x = sp.symbols(f"x:{n}", real=True)
    rows = [sp.Add(*map(sp.Mul, row, x)) for row in couplings(n).tolist()]
    return SDE(x, rows, sp.eye(n))
