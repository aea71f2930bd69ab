"""The symbols of the problems with arrays. Values are keyed by their names."""

from typing import Any

import nvsde
import sympy as sp

ArrayValues = dict[str, Any]

n, m, p = sp.symbols("n m p", integer=True, positive=True)
i, j, k = sp.symbols("i j k", integer=True)
t, s, c, y, K, rho = sp.symbols("t s c y K rho", real=True)
speed, level, omega, when, width = sp.symbols("speed level omega when width", real=True)
early = sp.Symbol("early", positive=True)
u, v, r, b, sigma = (sp.IndexedBase(name, shape=(n,)) for name in ("u", "v", "r", "b", "sigma"))
A, R = (sp.IndexedBase(name, shape=(n, n)) for name in "AR")
C = sp.IndexedBase("C", shape=(n, m))
dW, dZ = nvsde.wiener("dW dZ", shape=(n,))
dF, dB = nvsde.wiener("dF", shape=(m,)), nvsde.wiener("dB")


def over(term: sp.Expr, index: sp.Symbol = j, size: sp.Symbol = n) -> sp.Expr:
    return sp.Sum(term, (index, 0, size - 1))
