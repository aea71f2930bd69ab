"""Andersen's QE scheme with its martingale correction, step for step as QuantLib takes it.

QuantLib is too slow to resolve its own bias, and cannot randomise its Sobol points. This copy
measures both; `quantlib.check_copy` shows that the two give the same price on the same points.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit


class Heston(NamedTuple):
    """An option with S = K = 100. The defaults are the benchmark's."""

    v: float = 0.04
    kappa: float = 2.0
    theta: float = 0.04
    xi: float = 0.3
    rho: float = -0.7
    r: float = 0.02
    T: float = 1.0


@njit(error_model="numpy")
def final_prices(case: Heston, normals: np.ndarray) -> np.ndarray:
    """S at T from normals of shape (paths, 2 × steps): a step's first for S, its second for v."""
    v0, kappa, theta, xi, rho, r, T = case
    paths, steps = normals.shape[0], normals.shape[1] // 2
    h = T / steps
    decay = math.exp(-kappa * h)
    k2, k3 = h / 2 * (kappa * rho / xi - 0.5) + rho / xi, h / 2 * (1 - rho * rho)
    A = k2 + k3 / 2
    log_S, variance = np.full(paths, r * T), np.full(paths, v0)
    for k in range(steps):
        for i in range(paths):
            v, z = variance[i], normals[i, 2 * k + 1]
            mean = theta + (v - theta) * decay
            psi = xi * xi * (1 - decay) / kappa * (v * decay + theta * (1 - decay) / 2) / mean**2
            if psi < 1.5:
                b2 = 2 / psi - 1 + math.sqrt(2 / psi * (2 / psi - 1))
                a = mean / (1 + b2)
                new = a * (math.sqrt(b2) + z) ** 2
                log_moment = A * b2 * a / (1 - 2 * A * a) - math.log(1 - 2 * A * a) / 2
            else:
                p = (psi - 1) / (psi + 1)
                beta, tail = (1 - p) / mean, math.erfc(z / math.sqrt(2)) / 2
                new = math.log((1 - p) / tail) / beta if tail < 1 - p else 0.0
                log_moment = math.log(p + beta * (1 - p) / (beta - A))
            # log_moment is log E exp(A new), which makes the discounted price a martingale.
            shock = math.sqrt(k3 * (v + new)) * normals[i, 2 * k]
            log_S[i] += k2 * new - k3 * v / 2 - log_moment + shock
            variance[i] = new
    return 100 * np.exp(log_S)


def discounted_calls(case: Heston, S: np.ndarray, by_parity: bool = False) -> np.ndarray:
    """By parity the payoff is bounded, so its standard error can be trusted."""
    discount = math.exp(-case.r * case.T)
    if by_parity:
        return discount * np.maximum(100 - S, 0) + 100 * (1 - discount)
    return discount * np.maximum(S - 100, 0)
