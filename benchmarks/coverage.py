"""How often the 95% intervals of `fit` cover the true parameters, for a model of each method.
Exits with 1 if any share is below 90%, or 70% of the few data sets of --quick."""

import argparse
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import nvsde
import pandas as pd
import sympy as sp
from sympy.stats import Normal, Poisson

x, centre = sp.symbols("x centre", real=True)
rate, sigma, noise = sp.symbols("rate sigma noise", positive=True)

# The number of data sets, and the least share. A true share of 95% falls short once in 1000.
FULL, QUICK = (200, 0.9), (10, 0.7)
_SUBSTEPS = 50  # of Heun's scheme in a gap, whose bias is then far below a standard error
_GUESS = 1.3  # times the truth: several standard errors away


@dataclass(frozen=True)
class Case:
    """dx = drift dt + sigma dW from x = 1, read after each gap."""

    drift: sp.Expr
    truth: dict[sp.Symbol, float]
    free: tuple[sp.Symbol, ...]
    law: Any
    read: Callable[[np.ndarray, np.random.Generator], np.ndarray]  # draws from that law
    rows: int
    gap: float
    particles: int | None = None  # few, as so many fits take long: their noise counts against us

    def data(self, seed: int) -> pd.DataFrame:
        """One data set, simulated without nvsde."""
        random, h = np.random.default_rng(seed), self.gap / _SUBSTEPS
        drift, path = sp.lambdify(x, self.drift.subs(self.truth), "math"), [1.0]
        for kick in random.normal(0, self.truth[sigma] * h**0.5, self.rows * _SUBSTEPS).tolist():
            ahead = path[-1] + drift(path[-1]) * h + kick
            path.append(ahead + (drift(ahead) - drift(path[-1])) * h / 2)
        seen = self.read(np.array(path[_SUBSTEPS::_SUBSTEPS]), random)
        return pd.DataFrame({"y": seen}, index=self.gap * np.arange(1, self.rows + 1))


CASES = {
    "noisy Ornstein-Uhlenbeck (kalman)": Case(
        rate * (centre - x),
        {rate: 1, centre: 1, sigma: 1, noise: 0.4},
        (rate, centre, sigma, noise),
        Normal("Y", x, noise),
        lambda path, random: random.normal(path, 0.4),
        rows=1000,
        gap=0.2,
    ),
    "double well, read exactly (density)": Case(
        rate * (x - x**3),
        {rate: 1, sigma: 0.8},
        (rate, sigma),
        x,
        lambda path, random: path,
        rows=300,
        gap=0.2,
        particles=64,
    ),
    "counts of a hidden process (particles)": Case(
        rate * (centre - x),
        {rate: 1, centre: 1, sigma: 0.8},
        (centre, sigma),
        Poisson("Y", 4 * sp.exp(x)),
        lambda path, random: random.poisson(4 * np.exp(path)),
        rows=100,
        gap=1.0,
        particles=512,
    ),
}


def measure(name: str, sets: int) -> float:
    """Prints a case's shares, and returns the least. Every fit counts, converged or not."""
    case, covered, converged, seconds = CASES[name], [], [], []
    model = nvsde.SDE(x, case.drift, sigma, x0=1)
    free = {s: _GUESS * case.truth[s] for s in case.free}
    fixed = {s: value for s, value in case.truth.items() if s not in free}
    given = {"observe": {"y": case.law}, "params": fixed, "free": free, "t0": 0, "threads": 1}
    for seed in range(sets):
        frame, began = case.data(seed), time.perf_counter()
        best = nvsde.fit(model, frame, seed=seed, particles=case.particles, **given)
        seconds.append(time.perf_counter() - began)
        converged.append(best.converged)
        errors = {s.name: abs(best.params[s.name] - case.truth[s]) for s in free}
        covered.append([error <= 1.96 * best.stderr[s] < np.inf for s, error in errors.items()])
    shares = np.mean(covered, axis=0)
    print(f"{name}: {np.mean(converged):.1%} converged, {np.mean(seconds):.2f} s a fit")
    for symbol, share in zip(free, shares, strict=True):
        print(f"  {symbol.name:8}{share:7.1%} covered", flush=True)
    return shares.min()


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.coverage", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="take 10 data sets in place of 200")
    sets, least = QUICK if parser.parse_args(arguments).quick else FULL
    met = min(measure(name, sets) for name in CASES) >= least
    print(f"{sets} data sets; the target of {least:.0%} is {'met' if met else 'MISSED'}")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
