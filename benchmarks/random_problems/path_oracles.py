"""The law of each variable at T: from a family's own oracles, Gibbs's law and renewal theory."""

from collections.abc import Callable
from dataclasses import dataclass
from math import pi, sqrt

import numpy as np
import nvsde
import sympy as sp
from scipy.integrate import cumulative_trapezoid
from scipy.linalg import solve_banded
from scipy.special import exprel

from .closed_forms import linear_law
from .mesh import Array
from .parts import Claim, Family, Law, Redraw, Setting
from .symbols import K, number, numeric, z
from .truth import verified

Laws = Callable[[Setting], list[Law]]

FORGOTTEN = 10  # relaxation times, after which a start has left e⁻¹⁰ of its trace
_TOL = 0.02  # `verified` keeps to a twentieth of it, which is a tenth of the 1% that is judged
_NODES = 20_001  # of a quadrature


def by_oracle(family: Family) -> Laws:
    """Of a model of one variable, from its payoffs z, (z − mean)² and (z − mean)⁴."""

    def laws(setting: Setting) -> list[Law]:
        first = family.solve(Claim(z), setting)
        rough = first.variance()
        if not rough > 0:
            raise Redraw("a variable has no spread")
        mean = verified(first, setting.values, _TOL * sqrt(rough), {})[0].value
        centred = setting.having(K=mean)
        second, fourth = (family.solve(Claim((z - K) ** k), centred) for k in (2, 4))
        variance = verified(second, centred.values, _TOL * rough, {})[0].value
        return [Law(mean, variance, fourth.mean(centred.values, 1) / variance**2)]

    return laws


def normal(sde: nvsde.SDE) -> Laws:
    """Of a linear model with additive noise."""

    def laws(setting: Setting) -> list[Law]:
        return [Law(*law(setting.values, setting.values["T"], False)) for law in each]

    each = [linear_law(sde, symbol) for symbol in sde.state]
    return laws


def _law_of(nodes: Array, density: Array) -> Law:
    """From a density on even nodes, of any mass."""
    weights = density * np.r_[0.5, np.ones(len(nodes) - 2), 0.5]
    mean = np.average(nodes, weights=weights)
    variance, fourth = (np.average((nodes - mean) ** k, weights=weights) for k in (2, 4))
    return Law(mean, variance, fourth / variance**2)


@dataclass(frozen=True)
class Gibbs:
    """The position z and the velocity of a unit mass in one well, once it has settled."""

    potential: sp.Expr
    friction: sp.Expr
    noise: sp.Expr

    def __call__(self, setting: Setting) -> list[Law]:
        values, nodes = setting.values, np.linspace(*setting.span, _NODES)
        if number(self.friction, values) * values["T"] < FORGOTTEN:
            raise Redraw("the start is not forgotten")
        temperature = number(self.noise**2 / (2 * self.friction), values)
        energy = numeric(self.potential)(values, z=nodes)
        return [_law_of(nodes, np.exp((energy.min() - energy) / temperature)), Law(0, temperature)]


def _renewals(T: float, first: float, second: float, third: float) -> Law:
    """The count at a late T, from the raw moments of an interval, by Smith's expansions.

    Its kurtosis is that of a Poisson count, which is near enough for a standard error."""
    scatter = second / first**2 - 1  # the squared coefficient of variation
    # Regular intervals lose their phase at the rate 2π² scatter, for each interval.
    if T / first * min(1, 2 * pi**2 * scatter) < FORGOTTEN:
        raise Redraw("the start is not forgotten")
    a, b = second / first**2, third / first**3
    variance = scatter * T / first + 5 * a**2 / 4 - 2 * b / 3 - a / 2
    return Law(T / first + a / 2 - 1, variance, 3 + first / T)


@dataclass(frozen=True)
class Ageing:
    """The age z and the count of a part that is renewed at the rate `hazard`, and starts new."""

    hazard: sp.Expr

    def __call__(self, setting: Setting) -> list[Law]:
        ages = np.linspace(*setting.span, _NODES)
        hazard = numeric(self.hazard)(setting.values, z=ages)
        survival = np.exp(-cumulative_trapezoid(hazard, ages, initial=0))
        raw = (cumulative_trapezoid(k * ages ** (k - 1) * survival, ages)[-1] for k in (1, 2, 3))
        return [_law_of(ages, survival), _renewals(setting.values["T"], *raw)]


def _relaxed(decays: Array, sources: Array) -> Array:
    """Solves g' = source − decay·g from g = 0, with both constant in each cell of length 1."""
    bands = np.stack([np.ones_like(decays), -np.exp(-np.roll(decays, -1))])
    return np.append(0, solve_banded((1, 0), bands, sources * exprel(-decays)))


@dataclass(frozen=True)
class Firing:
    """The voltage z and the spikes of a neuron that is reset to its start from the top of the span.

    With D = noise²/2, the k-th moment of the time to fire solves D m'' + drift·m' = −k·(the one
    before). The stationary density solves drift·p − D p' = the flux, which is 0 below the reset.
    """

    drift: sp.Expr
    noise: sp.Expr

    def __call__(self, setting: Setting) -> list[Law]:
        values = setting.values
        nodes, cell = np.linspace(*setting.span, _NODES, retstep=True)
        reach = cell / number(self.noise**2 / 2, values)
        middles = nodes[1:] - cell / 2
        decays = reach * numeric(self.drift)(values, z=middles) + 0 * middles
        moment, raw = np.ones(_NODES), []
        for k in (1, 2, 3):
            fall = _relaxed(decays, k * reach * (moment[1:] + moment[:-1]) / 2)
            moment = cumulative_trapezoid(fall[::-1], dx=cell, initial=0)[::-1]
            raw.append(np.interp(setting.start, nodes, moment))
        flux = np.clip((nodes[1:] - setting.start) / cell, 0, 1)
        density = _relaxed(decays[::-1], flux[::-1])[::-1]
        return [_law_of(nodes, density), _renewals(values["T"], *raw)]
