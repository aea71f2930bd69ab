"""Ninomiya and Victoir's Asian call by hand: Euler in Numba, Sobol points and a Brownian bridge.

SciPy gives the scrambled points and their normal quantiles. Nothing here uses nvsde.
"""

import math
from collections import deque
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from .yardsticks import KAPPA, START, STRIKE, THETA, XI, R, compiled

BATCH = 256  # paths at a time, so that their numbers stay in the processor's cache
MOST_PATHS = 2**17
LADDER = (128, 112, 96, 80, 72, 64, 56, 48)  # of steps: the finest first, since it surely passes
_HALF_CELL = 2.0**-31  # SciPy's points lie on a grid of 2^-30 that holds 0, whose quantile is -inf


class Plan(NamedTuple):
    steps: int
    paths: int
    error: float  # the root mean square over scramblings, bias included


def bridge_order(steps: int) -> np.ndarray:
    """Rows (left, middle, right) of grid points, the longest spans first."""
    rows, spans = [], deque([(0, steps)])
    while spans:
        left, right = spans.popleft()
        if (middle := (left + right) // 2) > left:
            rows.append((left, middle, right))
            spans += [(left, middle), (middle, right)]
    return np.array(rows).reshape(-1, 3)


@compiled
def total_payoff(z, order):
    """z is (node of the bridge, driver, path), so that the loops over paths vectorise."""
    steps, _, paths = z.shape
    h, W = 1 / steps, np.empty((steps + 1, 2, paths))
    W[0], W[steps] = 0.0, z[0]
    for node, (left, middle, right) in enumerate(order):
        share = (middle - left) / (right - left)
        deviation = math.sqrt(share * (right - middle) * h)
        for j in range(2):
            before, after, new, normal = W[left, j], W[right, j], W[middle, j], z[node + 1, j]
            for i in range(paths):
                new[i] = before[i] + share * (after[i] - before[i]) + deviation * normal[i]
    S, v = np.full(paths, START[0]), np.full(paths, START[1])
    area = 0.5 * S
    for k in range(steps):
        for i in range(paths):
            root = math.sqrt(max(v[i], 0.0))
            S[i] += S[i] * (R * h + root * (W[k + 1, 0, i] - W[k, 0, i]))
            v[i] += KAPPA * (THETA - v[i]) * h + XI * root * (W[k + 1, 1, i] - W[k, 1, i])
            area[i] += S[i]
    return np.maximum((area - 0.5 * S) * h - STRIKE, 0.0).sum()


def running_prices(steps: int, seed: int) -> Iterator[float]:
    """From one scrambling: with BATCH paths, then twice as many, and so on."""
    points, order, total = qmc.Sobol(2 * steps, seed=seed), bridge_order(steps), 0.0
    z = np.empty((2 * steps, BATCH))
    for batches in range(1, MOST_PATHS // BATCH + 1):
        ndtri((points.random(BATCH) + _HALF_CELL).T, out=z)
        total += total_payoff(z.reshape(steps, 2, BATCH), order)
        if batches.bit_count() == 1:
            yield total / (batches * BATCH)


def price(plan: Plan, seed: int) -> float:
    return next(islice(running_prices(plan.steps, seed), int(math.log2(plan.paths / BATCH)), None))


def cheapest(exact: float, tol: float, scramblings: int) -> Plan:
    """The fewest path-steps whose measured error is within tol. Any luck in it favours Euler."""
    best = None
    for steps in LADDER:
        runs, paths = [running_prices(steps, seed) for seed in range(scramblings)], BATCH
        while paths <= MOST_PATHS and not (best and steps * paths >= best.steps * best.paths):
            error = math.sqrt(np.mean([(next(run) - exact) ** 2 for run in runs]))
            if error <= tol:
                best = Plan(steps, paths, error)
            paths *= 2
    if best is None:
        raise SystemExit(f"Sobol Euler does not reach {tol:g} with {MOST_PATHS} paths")
    return best
