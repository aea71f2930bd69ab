"""The families that get the split scheme: fast linear factors, and Langevin's equation."""

from dataclasses import dataclass
from math import exp, sqrt

import numpy as np
import sympy as sp
from nvsde import SDE

from .closed_forms import Formula, Heston, Moments, Normal, kinks_in_normal, linear_law, quadrature
from .mesh import Array
from .parts import Claim, Dice, Family, Setting
from .settings import around
from .symbols import (
    S,
    Values,
    length,
    mix,
    number,
    numeric,
    omega,
    rate,
    rate2,
    rho,
    sigma,
    sigma2,
    x,
    y,
    z,
)

_KIND = "split"
_PACE = 300  # about the steps that a bias of the first order needs, which sets the tolerance
_SETTLED = 25  # times the slowest relaxation: the start has then left far less than any tolerance


def _draw_volatility(dice: Dice) -> Setting:
    T, start, spread = dice.unit(), dice.unit(), dice.decades(0.05, 0.6)
    fast, usual = dice.decades(70, 1e6) / T, spread / sqrt(T)
    values = {"S": start, "y": usual * dice.sign() * dice.decades(0.1, 10), "rate": fast, "T": T}
    values |= {"sigma": usual * sqrt(2 * fast), "rho": dice.uniform(-0.95, 0.6)}
    span = (start * exp(-6 * spread), start * exp(5 * spread))
    return Setting(values, start, span, start * spread, 10 * _PACE)


class _SteinStein(Heston):
    """The square of an Ornstein-Uhlenbeck volatility about 0 is Heston's variance."""

    @staticmethod
    def transform(values: Values, u: Array) -> Array:
        fast, noise = 2 * values["rate"], values["sigma"]
        squared = {
            "v": values["y"] ** 2,
            "rate": fast,
            "sigma": 2 * noise,
            "centre": noise**2 / fast,
        }
        return Heston.transform({**values, **squared}, u)


def _draw_coloured(dice: Dice) -> Setting:
    """The fast variable stands in for white noise, beside a noise that it is correlated with."""
    T, width, slow, fast = dice.unit(), dice.unit(), dice.decades(0.1, 5), dice.decades(70, 1e7)
    noise = width * sqrt((1 + 2 * slow) / T)
    values = {"x": width * dice.uniform(-2, 2), "y": noise * sqrt(fast / T) * dice.uniform(-3, 3)}
    values |= {"rate": slow / T, "rate2": fast / T, "sigma": noise * dice.decades(0.1, 2), "T": T}
    values |= {"sigma2": noise * fast / T, "mix": dice.uniform(-0.9, 0.9)}
    return Setting(values, values["x"], around(3 * width, 0), width, _PACE)


def _draw_well(dice: Dice) -> Setting:
    T, unit, quality = dice.unit(), dice.unit(), dice.decades(0.7, 4)
    spring, heat = dice.decades(0.5, 1), dice.decades(0.03, 1)
    friction = 2 * _SETTLED * dice.uniform(1.5, 2) / min(1, spring * quality**2) / T
    turning = quality * friction
    values = {"x": unit * dice.uniform(-1, 1), "y": 0, "omega": turning, "rate": friction, "T": T}
    values |= {"length": unit, "mix": spring, "sigma": turning * unit * sqrt(2 * friction * heat)}
    spread = unit * sqrt(heat / spring)
    return Setting(values, 0, around(spread, 0), spread, 4 * turning * T)


@dataclass(frozen=True)
class _Settled:
    """Payoffs of the position z of a unit mass, once it has Gibbs's law."""

    potential: sp.Expr

    def covers(self, claim: Claim) -> bool:
        return claim == Claim(claim.terminal, kinks=claim.kinks)

    def solve(self, claim: Claim, setting: Setting) -> Formula:
        def moments(values: Values, points: int, reach: float) -> Moments:
            edges = reach * np.linspace(*setting.span, 24 * points)
            kinks = kinks_in_normal(claim, values, False).clip(edges[0], edges[-1])
            nodes, weights = quadrature(np.union1d(edges, kinks))
            energy = numeric(self.potential)(values, z=nodes)
            weights *= np.exp((energy.min() - energy) / number(sigma**2 / (2 * rate), values))
            paid = 0 * nodes + numeric(claim.terminal)(values, z=nodes)
            mean = np.average(paid, weights=weights)
            return mean, np.average((paid - mean) ** 2, weights=weights)

        return Formula(moments, setting.values)


def split() -> list[Family]:
    noises = sp.diag(y * S, sigma)
    stein = SDE([S, y], [0, -rate * y], noises, correlation=[[1, rho], [rho, 1]])

    loadings = [[sigma * mix, sigma * sp.sqrt(1 - mix**2)], [sigma2, 0]]
    pair = SDE([x, y], [y - rate * x, -rate2 * y], loadings)

    well = omega**2 * (mix * z**2 / 2 - length**2 * sp.cos(z / length))
    langevin = SDE([x, y], [y, -well.diff(z).subs(z, x) - rate * y], [[0], [sigma]])
    rows = [
        (
            "fast volatility",
            stein,
            S,
            _draw_volatility,
            _SteinStein(),
            ("call", "digital", "call S"),
        ),
        (
            "coloured noise",
            pair,
            x,
            _draw_coloured,
            Normal(linear_law(pair, x)),
            ("early-call rate", "asian", "digital"),
        ),
        ("langevin", langevin, x, _draw_well, _Settled(well), ("call", "digital", "call sigma")),
    ]
    return [
        Family(name, _KIND, sde, read, draw, (oracle,), questions)
        for name, sde, read, draw, oracle, questions in rows
    ]
