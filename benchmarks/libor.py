"""A LIBOR market model that is written out rate by rate, under the terminal measure.

The forward rates are quarterly, and the first is fixed at time 1, so all are alive until then.
"""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
import sympy as sp
from nvsde import SDE

ACCRUAL, FORWARD, VOLATILITY = 0.25, 0.04, 0.2
DECORRELATION = 0.1  # for each year between two fixing dates


def model(n: int) -> SDE:
    """dLᵢ/Lᵢ = σ dWᵢ − σ² Σ ρᵢⱼ δLⱼ/(1 + δLⱼ) dt, with the sum over j > i."""
    rates, fixings = sp.symbols(f"L:{n}", positive=True), ACCRUAL * np.arange(n)
    rho = np.exp(-DECORRELATION * abs(fixings[:, None] - fixings))
    weights = [ACCRUAL * L / (1 + ACCRUAL * L) for L in rates]
    drift = [
        -(VOLATILITY**2) * L * sp.Add(*(rho[i, j] * weights[j] for j in range(i + 1, n)))
        for i, L in enumerate(rates)
    ]
    noise = sp.diag(*(VOLATILITY * L for L in rates))
    return SDE(rates, drift, noise, correlation=rho, x0=[FORWARD] * n)


def first_bond(rates: Sequence[Any]) -> Any:
    """The bond that matures at the first rate's fixing, in units of the last bond: a martingale."""
    return math.prod(1 + ACCRUAL * L for L in rates)


def caplet(rates: Sequence[sp.Symbol]) -> sp.Expr:
    """The payoff at time 1 whose mean is the forward price of a caplet on the first rate."""
    first, *later = rates
    change_of_measure = first_bond(later) / first_bond([FORWARD] * len(later))
    return ACCRUAL * sp.Max(first - FORWARD, 0) * change_of_measure


def black_caplet() -> float:
    """That mean, by Black's formula at the money."""
    return ACCRUAL * FORWARD * (2 * NormalDist().cdf(VOLATILITY / 2) - 1)
