"""Euler's scheme for each of the six models, written by hand in Numba. Each gives (paths, n)."""

import math

import numpy as np

from . import peer_cases
from .peer_cases import ASSETS, BASKET_FACTOR, SABR_RHO
from .yardsticks import compiled


@compiled
def black_scholes(paths, steps, rng):
    out, h, root_h = np.empty((paths, 1)), 1 / steps, math.sqrt(1 / steps)
    for i in range(paths):
        S = 100.0
        for _ in range(steps):
            S *= 1 + 0.05 * h + 0.2 * root_h * rng.standard_normal()
        out[i, 0] = S
    return out


@compiled
def heston(paths, steps, rng):
    out, h, root_h = np.empty((paths, 2)), 1 / steps, math.sqrt(1 / steps)
    for i in range(paths):
        S, v = 100.0, 0.04
        for _ in range(steps):
            z, w, positive = rng.standard_normal(), rng.standard_normal(), max(v, 0.0)
            spread = math.sqrt(positive) * root_h
            S *= 1 + 0.02 * h + spread * z
            v += 2 * h * (0.04 - positive) + 0.3 * (math.sqrt(1 - 0.7**2) * w - 0.7 * z) * spread
        out[i, 0], out[i, 1] = S, v
    return out


@compiled
def sabr(paths, steps, rng):
    out, root_h = np.empty((paths, 2)), math.sqrt(1 / steps)
    for i in range(paths):
        F, alpha = 0.5, 0.5
        for _ in range(steps):
            z, w = root_h * rng.standard_normal(), root_h * rng.standard_normal()
            F = max(F + alpha * z * math.sqrt(F), 0.0)
            alpha *= 1 + 0.4 * (SABR_RHO * z + math.sqrt(1 - SABR_RHO**2) * w)
        out[i, 0], out[i, 1] = F, alpha
    return out


@compiled
def duffing(paths, steps, rng):
    out, h, root_h = np.empty((paths, 2)), 1 / steps, math.sqrt(1 / steps)
    for i in range(paths):
        q, p = 1.0, 0.0
        for _ in range(steps):
            kick = 0.5 * root_h * rng.standard_normal()
            q, p = q + h * p, p + kick * q + h * (0.2 * p - q - q * q * (q + p))
        out[i, 0], out[i, 1] = q, p
    return out


@compiled
def runge_kutta(paths, steps, rng):
    """Steps outside: along one path each root and division would wait for the last."""
    x, h, root_h = np.ones(paths), 1 / steps, math.sqrt(1 / steps)
    for _ in range(steps):
        z = rng.standard_normal(paths)
        for i in range(paths):
            x[i] += root_h * z[i] / math.sqrt(1 + x[i] * x[i]) - h * x[i]
    return x.reshape(paths, 1)


@compiled
def basket(paths, steps, rng):
    """A path's increments are mixed by one BLAS product."""
    out, factor = np.ones((paths, ASSETS)), 0.2 * math.sqrt(1 / steps) * BASKET_FACTOR.T
    growth = 1 + 0.05 / steps
    for S in out:
        for shocks in rng.standard_normal((steps, ASSETS)) @ factor:
            for j in range(ASSETS):
                S[j] *= growth + shocks[j]
    return out


LOOPS = {
    peer_cases.BLACK_SCHOLES.name: black_scholes,
    peer_cases.HESTON.name: heston,
    peer_cases.SABR.name: sabr,
    peer_cases.DUFFING.name: duffing,
    peer_cases.RUNGE_KUTTA.name: runge_kutta,
    peer_cases.BASKET.name: basket,
}
