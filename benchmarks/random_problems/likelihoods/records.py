"""What the truth solvers share: the rows' times, the readings, and the form of an answer."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import sympy as sp
from scipy import stats

from ..mesh import Array
from ..symbols import Values, numeric

Columns = dict[str, Array]  # by name, with an entry for each row

_LAWS = {  # from SymPy's parameters to SciPy's law and parameters
    "Normal": lambda mean, sd: (stats.norm, mean, sd),
    "LogNormal": lambda mean, sd: (stats.lognorm, sd, 0, np.exp(mean)),
    "StudentT": lambda place, scale, freedom: (stats.t, freedom, place, scale),
    "Gamma": lambda shape, scale: (stats.gamma, shape, 0, scale),
    "Poisson": lambda mean: (stats.poisson, mean),
    "Binomial": lambda trials, chance: (stats.binom, trials, chance),
    "NegativeBinomial": lambda size, chance: (stats.nbinom, size, chance),
}


class Schedule(NamedTuple):
    """The rows' times, as the number of ticks before each row."""

    t0: float
    tick: float
    ticks: Array

    @property
    def gaps(self) -> Array:
        return self.tick * self.ticks

    @property
    def times(self) -> Array:
        return self.t0 + self.tick * np.cumsum(self.ticks)


class Reading:
    """A column's law, by SymPy's name and parameters. The law "exact" has one formula."""

    def __init__(self, law: str, *formulas: Any) -> None:
        self.law, self.formulas, self.exact = law, sp.sympify(formulas), law == "exact"

    def parameters(self, p: Values, state: Columns) -> list[Array]:
        return [numeric(formula)(p, **state) for formula in self.formulas]

    def draw(self, p: Values, state: Columns, random: np.random.Generator) -> Array:
        """A reading of each state."""
        if self.exact:
            return np.array(self.parameters(p, state)[0], float)
        law, *parameters = _LAWS[self.law](*self.parameters(p, state))
        return np.array(law.rvs(*parameters, random_state=random), float)

    def density(self, seen: Array, p: Values, state: Columns) -> Array:
        """The density or chance of `seen` in each state. It is 1 where `seen` is missing."""
        if self.exact:
            found = np.isclose(self.parameters(p, state)[0], seen, rtol=1e-12, atol=0)
        else:
            law, *parameters = _LAWS[self.law](*self.parameters(p, state))
            found = (law.pmf if hasattr(law, "pmf") else law.pdf)(seen, *parameters)
        return np.where(np.isnan(seen), 1.0, np.nan_to_num(found))  # NaN: an impossible move


Readings = Mapping[str, Reading]


@dataclass(frozen=True)
class Truth:
    """The log-likelihood, and each variable's mean and standard deviation in each row."""

    loglik: float
    filtered: dict[str, Array] = field(default_factory=dict)  # of shape (2, rows)
    smoothed: dict[str, Array] = field(default_factory=dict)


def moments(values: Array, weights: Array) -> Array:
    """The mean and the standard deviation along the last axis."""
    mean = (weights * values).sum(-1)
    return np.array([mean, np.sqrt((weights * (values - mean[:, None]) ** 2).sum(-1))])
