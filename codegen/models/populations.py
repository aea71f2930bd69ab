"""Diffusion limits of finite populations."""

import sympy as sp

from ..model.equations import dt, wiener
from ..model.sde import SDE


def wright_fisher() -> SDE:
    """An allele's frequency under selection s. Without mutation, loss and fixation are final."""
    x, s = sp.symbols("x s", real=True)
    dW = wiener("dW")
    return SDE.from_equations(
        {x: s * x * (1 - x) * dt + sp.sqrt(x * (1 - x)) * dW},
        domain={x: (0, 1)},
        boundary={x: "absorb"},
        x0={x: 0.3},
        params={s: 1},
        name="wright_fisher",
    )


def sir() -> SDE:
    """The chemical Langevin equation of infection and recovery, in numbers of people.

    R is real because the noise of recovery can take it below 0 early on.
    """
    S, I, beta, gamma, N = sp.symbols("S I beta gamma N", positive=True)
    R = sp.Symbol("R", real=True)
    dW1, dW2 = wiener("dW1 dW2")
    infected = beta * S * I / N * dt + sp.sqrt(beta * S * I / N) * dW1
    recovered = gamma * I * dt + sp.sqrt(gamma * I) * dW2
    return SDE.from_equations(
        {S: -infected, I: infected - recovered, R: recovered},
        boundary={S: "absorb", I: "absorb"},
        x0={S: 990, I: 10, R: 0},
        params={beta: 0.5, gamma: 0.25, N: 1000},
        name="sir",
    )
