"""Oscillators, and the simplest model whose noise does not commute."""

import sympy as sp

from ..model.equations import dt, wiener
from ..model.sde import SDE

q, p, sigma = sp.symbols("q p sigma", real=True)
dW = wiener("dW")


def clark_cameron() -> SDE:
    """The simplest model whose noise does not commute.

    U is an iterated integral: no scheme on the increments alone beats strong order ½.
    """
    U, S, mu = sp.symbols("U S mu", real=True)
    dW1, dW2 = wiener("dW1 dW2")
    return SDE.from_equations(
        {U: S * dW1, S: mu * dt + dW2}, x0={U: 0, S: 0}, params={mu: 1}, name="clark_cameron"
    )


def langevin() -> SDE:
    """An underdamped unit mass in a double well, at inverse temperature β."""
    gamma, beta = sp.symbols("gamma beta", positive=True)
    potential = q**4 / 4 - q**2 / 2
    return SDE.from_equations(
        {q: p * dt, p: (-potential.diff(q) - gamma * p) * dt + sp.sqrt(2 * gamma / beta) * dW},
        x0={q: 1, p: 0},
        params={gamma: 1, beta: 2},
        name="langevin",
    )


def duffing_van_der_pol() -> SDE:
    """The Duffing–van der Pol oscillator, with noise in the stiffness α."""
    alpha, beta = sp.symbols("alpha beta", real=True)
    return SDE.from_equations(
        {q: p * dt, p: (alpha * q + beta * p - q**3 - q**2 * p) * dt + sigma * q * dW},
        x0={q: 1, p: 0},
        params={alpha: -1, beta: 0.2, sigma: 0.5},
        name="duffing_van_der_pol",
    )


def kubo() -> SDE:
    """A rotation with a noisy frequency, which conserves q² + p²."""
    omega = sp.Symbol("omega", real=True)
    angle = omega * dt + sigma * dW
    return SDE.from_equations(
        {q: -p * angle, p: q * angle},
        calculus="stratonovich",
        x0={q: 1, p: 0},
        params={omega: 1, sigma: 0.5},
        name="kubo",
    )
