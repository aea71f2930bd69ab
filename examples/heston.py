"""Heston's stochastic volatility model.

dS = r S dt + √v S dW,  dv = κ(θ − v) dt + ξ √v dZ,  corr(dW, dZ) = ρ
"""

import sympy as sp
from nvsde.models import heston

S, v = heston.state
kappa, r, rho, theta, xi = heston.parameters

# Discounted from T = 1, where it is worth 8.686015.
call = sp.exp(-r) * sp.Max(S - 100, 0)

# Likewise, with a strike that is given at run time.
K = sp.Symbol("K", positive=True)
call_at_K = sp.exp(-r) * sp.Max(S - K, 0)
