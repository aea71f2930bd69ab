"""A small equation for each feature of a model, with its exact solution.

The parts are independent, so any of them make one model, and the law of their sum is known.
In a model with arrays, each is written as a family of equations.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import nvsde
import sympy as sp
from nvsde import dt

t, a = sp.symbols("t a", real=True)  # every part depends on a, which is 1 by default
n, i = sp.Symbol("n", integer=True, positive=True), sp.Symbol("i", integer=True)
DRAWS, ENTRIES = 200_000, 3
ARRAYS, DELAYS = "arrays", "delays"


@dataclass(frozen=True)
class Part:
    """dx from x = start. solution(t, a, rng) draws the real part of x(t) from its exact law."""

    dx: sp.Expr
    start: complex
    solution: Callable
    events: list = field(default_factory=list)
    params: dict = field(default_factory=dict)
    domain: tuple | None = None
    boundary: str | None = None


def brownian(t, rng):
    return rng.normal(0, t**0.5, DRAWS)


def relaxation(x, dW):
    """It is in every model, so that the stiff and split schemes have a linear drift to treat."""

    def solution(t, a, rng):
        return a * (1 - np.exp(-t)) + brownian((1 - np.exp(-2 * t)) / 2, rng) / 2

    return Part((a - x) * dt + dW / 2, 0, solution)


def jumps(x, dW):
    def solution(t, a, rng):
        return a * rng.poisson(t, DRAWS) / 2 + (t >= 0.125) + brownian(t, rng) / 2

    events = [nvsde.event({x: x + a / 2}, rate=1), nvsde.event({x: x + 1}, at=[0.125])]
    return Part(dW / 2, 0, solution, events=events)


def boundaries(x, dW):
    def solution(t, a, rng):
        return abs(0.1 + a * brownian(t, rng))

    return Part(a * dW, 0.1, solution, domain=(0, sp.oo), boundary="reflect")


def tables(x, dW):
    def solution(t, a, rng):
        return a * (2 * t - t**2 if t < 0.5 else 0.25 + t) + brownian(t, rng) / 2

    rate = nvsde.table("rate", interpolation="linear")
    return Part(a * rate(t) * dt + dW / 2, 0, solution, params={rate: ([0, 0.5], [2, 1])})


def complex_numbers(z, dW):
    def solution(t, a, rng):
        return np.sin(a * t) + brownian(t / 2 + np.sin(2 * a * t) / (4 * a), rng) / 2

    return Part(sp.I * a * z * dt + dW / 2, -1j, solution)


def arrays(x, dW):
    """A ring whose entries start equal, and so stay equal."""
    neighbour = x.base[(i + 1) % n]
    return Part(a * neighbour / 2 * dt, 1, lambda t, a, rng: np.exp(a * t / 2))


def delays(x, dW):
    """Up to t = 1, the delayed value is the start, or a Brownian motion with a drift."""

    def solution(t, a, rng):
        u = max(t - 0.5, 0)
        return 1 + a * t + (a * u) ** 2 / 2 + brownian(t + a * u**2 + a**2 * u**3 / 3, rng) / 2

    return Part(a * nvsde.delayed(x, 0.5) * dt + dW / 2, 1, solution)


# By their names in docs/features.md.
PARTS = {
    "jumps": jumps,
    "boundaries": boundaries,
    "tables": tables,
    "complex numbers": complex_numbers,
    ARRAYS: arrays,
    DELAYS: delays,
}


class Model:
    """The parts that are among some names, and a Brownian motion w, as one SDE."""

    def __init__(self, names):
        def variable(name):
            return sp.IndexedBase(name, shape=(n,))[i] if ARRAYS in names else sp.Symbol(name)

        def driver(name):
            return nvsde.wiener(name, shape=(n,))[i] if ARRAYS in names else nvsde.wiener(name)

        def key(x):
            return x.base if ARRAYS in names else x

        self.parts = parts = {}
        for k, write in enumerate([relaxation, *(PARTS[x] for x in PARTS if x in names)]):
            parts[variable(f"x{k}")] = write(variable(f"x{k}"), driver(f"dW{k}"))
        self.w = sp.Symbol("w", real=True)
        params = {a: 1, n: ENTRIES} if ARRAYS in names else {a: 1}
        self.sde = nvsde.SDE.from_equations(
            {x: part.dx for x, part in parts.items()} | {self.w: nvsde.wiener("dB")},
            time=t,
            x0={key(x): part.start for x, part in parts.items()} | {self.w: 0},
            params=params | {k: x for part in parts.values() for k, x in part.params.items()},
            events=[event for part in parts.values() for event in part.events],
            domain={key(x): part.domain for x, part in parts.items() if part.domain},
            boundary={key(x): part.boundary for x, part in parts.items() if part.boundary},
        )
        real = (sp.re(x) if part.dx.has(sp.I) else x for x, part in parts.items())
        self.total = sum(real).subs(i, 0)
        self.names = [str(key(x)) for x in parts]

    def exact(self, t, a=1.0):
        """Draws of the total at t, from the same random numbers for any a."""
        rng = np.random.default_rng(1)
        return sum(part.solution(t, a, rng) for part in self.parts.values())
