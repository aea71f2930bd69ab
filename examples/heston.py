"""Heston's stochastic volatility model."""

import sympy as sp

import nvsde
from nvsde import dt

S, v = sp.symbols("S v", positive=True)
r, kappa, theta, xi, rho = sp.symbols("r kappa theta xi rho", real=True)
dW, dZ = nvsde.wiener("dW dZ")

heston = nvsde.SDE.from_equations(
    {
        S: r * S * dt + sp.sqrt(v) * S * dW,
        v: kappa * (theta - v) * dt + xi * sp.sqrt(v) * dZ,
    },
    correlation={(dW, dZ): rho},
    x0={S: 100, v: 0.04},
    params={r: 0.02, kappa: 2, theta: 0.04, xi: 0.3, rho: -0.7},
    name="heston",
)

call = sp.exp(-r) * sp.Max(S - 100, 0)
