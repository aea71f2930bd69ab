"""Models that reach an end of their domain, each with a mean known exactly."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import sympy as sp
from nvsde import SDE
from scipy import integrate, special, stats

x, u = sp.Symbol("x", nonnegative=True), sp.Symbol("u", real=True)


@dataclass(frozen=True)
class BoundaryCase:
    name: str
    model: SDE
    T: float
    quantity: str
    statistic: Callable[[np.ndarray], np.ndarray]
    exact: float


def half_line(drift: sp.Expr, noise: sp.Expr, rule: str, x0: float) -> SDE:
    return SDE(x, drift, noise, boundary={x: rule}, x0=x0)


def wright_fisher(drift: sp.Expr, rule: str, x0: float) -> SDE:
    return SDE(u, drift, sp.sqrt(u * (1 - u)), domain={u: (0, 1)}, boundary={u: rule}, x0=x0)


def absorbed(name: str, drift: sp.Expr, noise: sp.Expr, T: float, chance: float) -> BoundaryCase:
    model = half_line(drift, noise, "absorb", 1)
    return BoundaryCase(f"{name}, absorbed", model, T, "P(X = 0)", lambda X: X == 0, chance)


def absorbed_cev(beta: sp.Rational) -> BoundaryCase:
    rest = float(1 - beta)
    chance = special.gammaincc(0.5 / rest, 1 / (2 * 1.5**2 * rest**2 * 2))
    return absorbed(f"CEV, β = {beta}", 0, 1.5 * x**beta, 2, chance)


def reflected(name: str, drift: sp.Expr, mean: float) -> BoundaryCase:
    model = half_line(drift, 1, "reflect", 0.5)
    return BoundaryCase(f"{name}, reflected", model, 1, "E X", lambda X: X, mean)


def boundary_cases() -> list[BoundaryCase]:
    normal = special.ndtr

    def above(y: float) -> float:  # P(X > y) for drift −1 from 0.5, by the reflection principle
        return normal(-0.5 - y) + math.exp(-2 * y) * normal(0.5 - y)

    # Reflected OU is the modulus of a free one; absorbed OU is a time-changed Brownian motion.
    spread = math.sqrt(-math.expm1(-2) / 2)
    folded = stats.foldnorm(0.5 / math.e / spread, scale=spread).mean()
    # With mutation rates a and b, (E X²)′ = (2a + 1) E X − (1 + 2a + 2b) E X², and E X stays 1/3.
    a, b = 0.05, 0.1
    limit = (2 * a + 1) / 3 / (1 + 2 * (a + b))
    second = limit + (1 / 9 - limit) * math.exp(-2 * (1 + 2 * (a + b)))
    hit = special.gammaincc(0.25, 0.5 / math.expm1(2))  # CIR is a time-changed Bessel process
    return [
        absorbed("Brownian motion, drift −½", -0.5, 1, 1, normal(-0.5) + math.e * normal(-1.5)),
        absorbed("Ornstein–Uhlenbeck", -x, 1, 1, math.erfc(1 / math.sqrt(math.expm1(2)))),
        reflected("Brownian motion, drift −1", -1, integrate.quad(above, 0, math.inf)[0]),
        reflected("Ornstein–Uhlenbeck", -x, folded),
        absorbed_cev(sp.Rational(1, 4)),
        absorbed_cev(sp.Rational(3, 4)),
        absorbed("CIR, level 3/8 ξ²", 1.5 - x, 2 * sp.sqrt(x), 2, hit),
        BoundaryCase(
            "CEV, β = 1/4, reflected",
            half_line(0, x ** sp.Rational(1, 4), "reflect", 1),
            2,
            "E X^(3/2)",  # a squared Bessel process, whose mean is linear in time
            lambda X: X**1.5,
            1.75,
        ),
        BoundaryCase(
            "Wright–Fisher, absorbed",
            wright_fisher(0, "absorb", 0.3),
            2,
            "E X(1 − X)",
            lambda X: X * (1 - X),
            0.21 * math.exp(-2),
        ),
        BoundaryCase(
            "Wright–Fisher with mutation, reflected",
            wright_fisher(a * (1 - u) - b * u, "reflect", 1 / 3),
            2,
            "E X²",
            np.square,
            second,
        ),
    ]
