"""Stiff models from the literature, with values that share no numerics with nvsde."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy as sp
from nvsde import SDE
from scipy.integrate import solve_ivp
from scipy.special import gamma

x, y, z, t = sp.symbols("x y z t", real=True)
FAINT = 1e-4  # noise that moves no figure which is compared


def radau(sde: SDE, T: float) -> np.ndarray:
    """Where the drift alone takes the start."""
    drift = sp.lambdify([sde.time or t, sde.state], list(sde.drift))
    start = [float(sde.x0[name]) for name in sde.state]
    return solve_ivp(drift, (0, T), start, "Radau", rtol=1e-8, atol=1e-12).y[:, -1]


def robertson() -> SDE:
    """Three species whose sum is 1. The noise moves mass from the first to the last."""
    slow, fast, fastest = 0.04 * x, 1e4 * y * z, 3e7 * y**2
    drift = [fast - slow, slow - fast - fastest, fastest]
    return SDE([x, y, z], drift, [[-FAINT * x], [0], [FAINT * x]], x0=[1, 0, 0])


def van_der_pol() -> SDE:
    return SDE([x, y], [y, 1000 * (1 - x**2) * y - x], [[0], [FAINT]], x0=[2, 0])


def heat(nodes: int) -> SDE:
    """On the unit interval with cold ends and white noise. The variance settles to s(1 - s)/2."""
    u, density = sp.symbols(f"u:{nodes}", real=True), nodes + 1
    padded = [0, *u, 0]
    drift = [density**2 * (padded[i] - 2 * u[i] + padded[i + 2]) for i in range(nodes)]
    return SDE(u, drift, sp.eye(nodes) * density**0.5, x0=[1] * nodes)


@dataclass(frozen=True)
class LiftedHeston:
    """A rough kernel as a sum of exponentials, whose rates are a geometric series."""

    factors: int = 10
    ratio: float = 2.5
    hurst: float = 0.1
    variance: float = 0.02  # at the start, and in the long run
    reversion: float = 0.3
    volatility: float = 0.3
    rho: float = -0.7

    @cached_property
    def kernel(self) -> tuple[np.ndarray, np.ndarray]:
        """The weights and the rates."""
        power, r = 0.5 - self.hurst, self.ratio
        edges = r ** (np.arange(self.factors + 1) - self.factors / 2)
        mass = np.diff(edges**power) / power
        rates = np.diff(edges ** (power + 1)) / (power + 1) / mass
        return mass / (gamma(power) * gamma(1 - power)), rates

    def _forward(self, fading: list) -> sp.Expr:
        """The variance when all factors are 0, given exp(-rate·t) for each."""
        parts = (c * (1 - e) / k for c, k, e in zip(*self.kernel, fading, strict=True))
        return self.variance * (1 + self.reversion * sum(parts))

    @property
    def sde(self) -> SDE:
        """The first variable is the logarithm of a price that starts at 1."""
        (weights, rates), u = self.kernel, sp.symbols(f"u:{self.factors}", real=True)
        v = self._forward([sp.exp(-k * t) for k in rates]) + weights @ u
        root = sp.sqrt(sp.Max(v, 0))
        drift = [
            -v / 2,
            *(-k * each - self.reversion * v for k, each in zip(rates, u, strict=True)),
        ]
        noise = [[self.rho * root, (1 - self.rho**2) ** 0.5 * root]]
        noise += [[self.volatility * root, 0]] * self.factors
        return SDE([x, *u], drift, noise, x0=[0] * (self.factors + 1), time=t)

    def call(self) -> float:
        """At the money after a year, by Lewis's integral over the Riccati equations."""
        weights, rates = self.kernel
        nodes, widths = np.polynomial.legendre.leggauss(120)
        frequencies = 100 * (nodes + 1)
        power = 0.5 + 1j * frequencies

        def riccati(s: float, flat: np.ndarray) -> np.ndarray:
            factors = flat.reshape(-1, len(power))[:-1]
            total = weights @ factors
            source = (power**2 - power + (self.volatility * total) ** 2) / 2
            source += (self.rho * self.volatility * power - self.reversion) * total
            forward = self._forward(list(np.exp(-rates * (1 - s))))
            return np.vstack([source - rates[:, None] * factors, source * forward]).ravel()

        start = np.zeros((self.factors + 1) * len(power), complex)
        exponents = solve_ivp(riccati, (0, 1), start, rtol=1e-8, atol=1e-10).y[-len(power) :, -1]
        return float(1 - 100 * widths @ (np.exp(exponents).real / (frequencies**2 + 0.25)) / np.pi)
