"""Laws with atoms, whose quantiles and shortfalls SciPy gives."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import nvsde
import sympy as sp
from scipy.stats import binom, norm, poisson

from ..parts import Dice, Redraw
from ..symbols import K, Values, high, length, n, rate, sigma, x

_CLEAR = 0.03  # of the tail: a level nearer than this to the chance of an atom is all but a gap

Truth = tuple[float, float, float]  # the quantile, the shortfall, and the payoff's scale


@dataclass(frozen=True)
class Atomic:
    sde: nvsde.SDE
    observable: sp.Expr
    draw: Callable[[Dice], Values]
    truth: Callable[[Values, float], Truth]
    kind: str = "atoms"


def _counted(law, unit: float, q: float) -> Truth:
    count, tail = law.ppf(q), min(q, 1 - q)
    if min(law.cdf(count) - q, q - law.cdf(count - 1)) < _CLEAR * tail:
        raise Redraw("the level is nearly that of a gap")
    beyond = np.arange(count, count + 40 * law.std() + 40)
    excess = ((beyond - count) * law.pmf(beyond)).sum()
    return unit * count, unit * (count + excess / (1 - q)), unit * law.std()


def _draw_arrivals(dice: Dice) -> Values:
    T = dice.unit()
    return {"n": 0, "T": T, "rate": dice.decades(0.1, 50) / T, "length": dice.unit()}


def _draw_deaths(dice: Dice) -> Values:
    T = dice.unit()
    return {"n": int(dice.decades(3, 60)), "T": T, "rate": dice.decades(0.1, 3) / T}


def _draw_collar(dice: Dice) -> Values:
    T, width = dice.unit(), dice.unit()
    values = {"x": 0.0, "T": T, "sigma": width / math.sqrt(T), "K": width * dice.uniform(-2, 2)}
    return values | {"high": width * dice.decades(0.3, 5)}


def _collared(p: Values, q: float) -> Truth:
    """Of a normal less a strike, held between 0 and a cap."""
    width = p["sigma"] * math.sqrt(p["T"])

    def call(strike: float) -> float:
        return width * norm.pdf(strike / width) - strike * norm.sf(strike / width)

    place = float(np.clip(width * norm.ppf(q) - p["K"], 0, p["high"]))
    return place, place + (call(p["K"] + place) - call(p["K"] + p["high"])) / (1 - q), width


ATOMIC = {
    "arrivals": Atomic(
        nvsde.SDE(n, 0, [], events=[nvsde.event({n: n + 1}, rate=rate)]),
        length * n,
        _draw_arrivals,
        lambda p, q: _counted(poisson(p["rate"] * p["T"]), p["length"], q),
    ),
    "deaths": Atomic(
        nvsde.SDE(n, 0, [], events=[nvsde.event({n: n - 1}, rate=rate * n)]),
        n,
        _draw_deaths,
        lambda p, q: _counted(binom(p["n"], math.exp(-p["rate"] * p["T"])), 1, q),
    ),
    "collar": Atomic(
        nvsde.SDE(x, 0, sigma), sp.Min(sp.Max(x - K, 0), high), _draw_collar, _collared
    ),
}
