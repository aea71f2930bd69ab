"""Values that several tests need, and that owe nothing to nvsde."""

import math

from examples.cases import CASES
from examples.literature import HestonCall

# At the defaults of `nvsde.models.heston`.
DEFAULT_HESTON = HestonCall(
    v=0.04, kappa=2, theta=0.04, xi=0.3, rho=-0.7, r=0.02, T=1, price=CASES["Heston"].exact
)

# Discounted from T = 1, at the defaults of `nvsde.models.black_scholes`.
DOWN_AND_OUT_CALL = 9.949270  # struck at 100, with the barrier at 85
FLOATING_LOOKBACK_CALL = 17.216802

# E exp(−X) at T = 1, for dX = 0.1 (0.4 − X) dt + 2 √X dW from 0.3.
CIR_LAPLACE = 0.89153047


def cir_bond(*, start, kappa, theta, xi, T):
    """E exp(−∫r dt), for dr = κ(θ − r) dt + ξ √r dW."""
    gamma = math.hypot(kappa, math.sqrt(2) * xi)
    below = (gamma + kappa) * math.expm1(gamma * T) + 2 * gamma
    scale = (2 * gamma * math.exp((gamma + kappa) * T / 2) / below) ** (2 * kappa * theta / xi**2)
    return scale * math.exp(-2 * math.expm1(gamma * T) / below * start)
