"""Prices known in closed form or by Fourier inversion. Nothing here uses nvsde.

Calls are discounted. The defaults are those of the models in `nvsde.models`.
"""

import cmath
import math
from collections.abc import Callable

from scipy.integrate import quad
from scipy.special import erfcx, ndtr


def black_scholes_call(
    *, S: float = 100, K: float = 100, T: float = 1, r: float = 0.05, sigma: float = 0.2
) -> float:
    spread = sigma * math.sqrt(T)
    d = (math.log(S / K) + r * T) / spread + spread / 2
    return float(S * ndtr(d) - K * math.exp(-r * T) * ndtr(d - spread))


def fourier_call(
    characteristic: Callable[[complex], complex], *, S: float, K: float, T: float, r: float
) -> float:
    """Lewis's formula, from u -> E exp(iuX) with X = log(S_T / S) - rT."""
    moneyness = math.log(S / K) + r * T

    def integrand(u: float) -> float:
        return (cmath.exp(1j * u * moneyness) * characteristic(u - 0.5j)).real / (u * u + 0.25)

    integral, _ = quad(integrand, 0, math.inf, epsabs=1e-11, epsrel=1e-11, limit=2000)
    return S - math.sqrt(S * K) * math.exp(-r * T / 2) * integral / math.pi


def heston_characteristic(
    u: complex, *, T: float, v: float, kappa: float, theta: float, xi: float, rho: float
) -> complex:
    """E exp(iuX), written with exp(-dT) so that the logarithm stays on its principal branch."""
    b = kappa - 1j * rho * xi * u
    d = cmath.sqrt(b * b + xi**2 * u * (u + 1j))
    g, decay = (b - d) / (b + d), cmath.exp(-d * T)
    constant = kappa * theta * ((b - d) * T - 2 * cmath.log((1 - g * decay) / (1 - g)))
    slope = (b - d) * (1 - decay) / (1 - g * decay)
    return cmath.exp((constant + slope * v) / xi**2)


def heston_call(
    *,
    S: float = 100,
    K: float = 100,
    T: float = 1,
    v: float = 0.04,
    r: float = 0.02,
    kappa: float = 2,
    theta: float = 0.04,
    xi: float = 0.3,
    rho: float = -0.7,
) -> float:
    def characteristic(u: complex) -> complex:
        return heston_characteristic(u, T=T, v=v, kappa=kappa, theta=theta, xi=xi, rho=rho)

    return fourier_call(characteristic, S=S, K=K, T=T, r=r)


def merton_call(
    *,
    S: float = 100,
    K: float = 100,
    T: float = 1,
    r: float = 0.05,
    sigma: float = 0.2,
    lam: float = 1,
    mu: float = -0.1,
    delta: float = 0.15,
) -> float:
    """Merton's series: given the number of jumps, the price is lognormal."""
    gain, total, chance = math.exp(mu + delta**2 / 2), 0.0, math.exp(-lam * T)
    for jumps in range(100):
        spot = S * gain**jumps * math.exp(-lam * T * (gain - 1))
        volatility = math.sqrt(sigma**2 + jumps * delta**2 / T)
        total += chance * black_scholes_call(S=spot, K=K, T=T, r=r, sigma=volatility)
        chance *= lam * T / (jumps + 1)
    return total


def siegert_time(*, mu: float = 1.2, sigma: float = 0.3) -> float:
    """The mean time that dV = (mu - V) dt + sigma dW takes from 0 to 1."""
    return math.sqrt(math.pi) * quad(lambda u: erfcx(-u), -mu / sigma, (1 - mu) / sigma)[0]
