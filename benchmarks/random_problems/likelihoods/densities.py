"""Transition densities in closed form, for one variable that is read exactly."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats

from ..mesh import Array
from ..parts import Redraw
from ..symbols import Values
from .records import Columns, Readings, Schedule, Truth

_JUMPS = np.arange(30)  # in one gap: at most about 5 are expected
_EULER_STEPS = 16  # the data need only resemble the model's


def merton(p: Values, old: Array, new: Array, gap: Array) -> Array:
    """A Poisson mixture of lognormal densities. With lam = 0, it is geometric Brownian motion's."""
    change, gap = np.log(new / old)[..., None], np.asarray(gap)[..., None]
    mean = (p["mu"] - p["sigma"] ** 2 / 2) * gap + _JUMPS * p["leap"]
    variance = p["sigma"] ** 2 * gap + _JUMPS * p["delta"] ** 2
    normal = np.exp(-((change - mean) ** 2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
    return (stats.poisson.pmf(_JUMPS, p["lam"] * gap) * normal).sum(-1) / new


def merton_step(p: Values, old: float, gap: float, random: np.random.Generator) -> float:
    jumps = random.normal(p["leap"], p["delta"], random.poisson(p["lam"] * gap)).sum()
    drift = (p["mu"] - p["sigma"] ** 2 / 2) * gap
    return old * np.exp(random.normal(drift, p["sigma"] * np.sqrt(gap)) + jumps)


def _chi_square(p: Values, old: Array | float, gap: Array | float) -> tuple:
    """The degrees of freedom, the noncentrality and the scale of a square-root process."""
    scale = -(p["sigma"] ** 2) * np.expm1(-p["rate"] * gap) / (4 * p["rate"])
    freedom = 4 * p["rate"] * p["length"] / p["sigma"] ** 2
    return freedom, old * np.exp(-p["rate"] * gap) / scale, scale


def cir(p: Values, old: Array, new: Array, gap: Array) -> Array:
    freedom, shift, scale = _chi_square(p, old, gap)
    return stats.ncx2.pdf(new, freedom, shift, scale=scale)


def cir_step(p: Values, old: float, gap: float, random: np.random.Generator) -> float:
    freedom, shift, scale = _chi_square(p, old, gap)
    return scale * random.noncentral_chisquare(freedom, shift)


def cev(p: Values, old: Array, new: Array, gap: Array) -> Array:
    """S^(2 - 2 beta) is an absorbed squared Bessel process of some dimension d, on another clock.
    Its density from a to b is that of dimension 4 - d from b to a."""
    power = 2 - 2 * p["beta"]
    growth = p["mu"] * power * gap
    k = 4 * p["mu"] / (p["sigma"] ** 2 * power * np.expm1(growth))
    a, b = k * old**power * np.exp(growth), k * new**power
    return stats.ncx2.pdf(a, 2 + 2 / power, b) * power * b / new


def cev_step(p: Values, old: float, gap: float, random: np.random.Generator) -> float:
    for dW in random.normal(0, np.sqrt(gap / _EULER_STEPS), _EULER_STEPS):
        old += p["mu"] * old * gap / _EULER_STEPS + p["sigma"] * old ** p["beta"] * dW
        if old <= 0:
            raise Redraw("the price was absorbed")
    return old


def _walk(p: Values, gap: Array | float) -> tuple:
    """The mean and the deviation of a free move, and the rate of the drift's exponential tilt."""
    return p["mu"] * gap, p["sigma"] * np.sqrt(gap), 2 * p["mu"] / p["sigma"] ** 2


def reflected(p: Values, old: Array, new: Array, gap: Array) -> Array:
    """A Brownian motion with a drift, which 0 reflects."""
    mean, sd, tilt = _walk(p, gap)
    image = stats.norm.pdf(new, -old - mean, sd) - tilt * stats.norm.sf(new, -old - mean, sd)
    return stats.norm.pdf(new, old + mean, sd) + np.exp(tilt * new) * image


def absorbed(p: Values, old: Array, new: Array, gap: Array) -> Array:
    """The same if 0 absorbs it. There it is a chance."""
    mean, sd, tilt = _walk(p, gap)
    ends = stats.norm.cdf(0, old + mean, sd) + np.exp(-tilt * old) * stats.norm.sf(old, mean, sd)
    survives = stats.norm.pdf(new, old + mean, sd) * -np.expm1(-2 * old * new / sd**2)
    return np.where(new > 0, survives, ends)


def _move_and_lowest(p: Values, gap: float, random: np.random.Generator) -> tuple[float, float]:
    mean, sd, _ = _walk(p, gap)
    move = random.normal(mean, sd)
    return move, (move - np.sqrt(move**2 + 2 * sd**2 * random.exponential())) / 2


def reflected_step(p: Values, old: float, gap: float, random: np.random.Generator) -> float:
    move, lowest = _move_and_lowest(p, gap, random)
    return move + max(old, -lowest)


def absorbed_step(p: Values, old: float, gap: float, random: np.random.Generator) -> float:
    move, lowest = _move_and_lowest(p, gap, random)
    return old + move if old + lowest > 0 else 0.0


@dataclass(frozen=True)
class Closed:
    """A variable that starts at `length`, with its transition density and a sampler of it."""

    name: str
    density: Callable[[Values, Array, Array, Array], Array]
    step: Callable[[Values, float, float, np.random.Generator], float]
    logged: bool = False  # the column holds its logarithm

    def start(self, p: Values, t0: float) -> Columns:
        return {self.name: np.array(p["length"])}

    def simulate(self, p: Values, when: Schedule, random: np.random.Generator) -> Columns:
        path = [p["length"]]
        for gap in when.gaps:
            path.append(self.step(p, path[-1], gap, random) if gap else path[-1])
        return {self.name: np.array(path[1:])}

    def solve(
        self, p: Values, when: Schedule, readings: Readings, data: Columns, tol: float
    ) -> Truth:
        (seen,) = data.values()
        kept = ~np.isnan(seen) & (when.ticks > 0)
        path = np.r_[p["length"], np.exp(seen[kept]) if self.logged else seen[kept]]
        density = self.density(p, path[:-1], path[1:], np.diff(when.times[kept], prepend=when.t0))
        return Truth(np.log(density * path[1:] ** self.logged).sum())
