"""A problem's linear factors: which are read between the nodes of a grid, and their rates."""

from collections.abc import Collection, Mapping, Sequence
from functools import lru_cache
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from ...evaluation.formulas import Formulas
from ...model.functionals import Functional, TimeIntegral
from ...model.sde import SDE
from ...model.tables import TableValue
from ...payoffs.forms import DATED
from ...structure.splitting import Splitting, splitting_of
from ...symbolic.trees import symbols_in

# At which rates that change are read. The grids' differences show what lies between.
_RATE_TIMES = 33


class FactorReadings(NamedTuple):
    """Sets of free factors, each with the factors that move it."""

    between_nodes: frozenset[sp.Symbol]  # whose exact law at the nodes does not make a step exact
    watched: frozenset[sp.Symbol]  # by a Brownian bridge, which must be short beside their rates


class Modes(NamedTuple):
    """The drift of some factors, at the time at which it is fastest."""

    factors: Sequence[sp.Symbol]
    matrix: np.ndarray
    rates: np.ndarray  # its eigenvalues

    @property
    def fastest(self) -> float:
        return float(abs(self.rates).max(initial=0))

    @property
    def turning(self) -> float:
        """The fastest rate of a mode that rings or grows. Long steps read it at wrong phases."""
        return float(abs(self.rates).max(where=abs(self.rates.imag) > -self.rates.real, initial=0))


@lru_cache(maxsize=64)
def readings_of(sde: SDE, payoffs: tuple[sp.Expr, ...]) -> FactorReadings:
    parts = splitting_of(sde)
    followed = [f for f in sp.Tuple(*payoffs).atoms(Functional) if not isinstance(f, DATED)]
    watched = symbols_in(sp.Tuple(*(f for f in followed if not isinstance(f, TimeIntegral))))
    formulas = (*parts.rest.values(), *sde.diffusion.values(), *followed)
    read = set(symbols_in(sp.Tuple(*formulas)))
    for x, row in parts.matrix.items():
        coefficients = sp.Tuple(*row.values(), *parts.rows[x].values(), parts.forcing.get(x, 0))
        if x not in parts.factors or sde.time in symbols_in(coefficients):
            read |= {x, *row}
    free = frozenset(parts.free_factors)
    return FactorReadings(parts.feeding(read) & free, parts.feeding(watched) & free)


def plain_values(parts: Splitting, given: Mapping[str, Any]) -> dict[str, Any] | None:
    """The parameters of the factors' rates, or None if they are not all plain numbers.

    They need not have been checked: a module will say what is wrong with any of them.
    """
    entries = sp.Tuple(*(a for x in parts.free_factors for a in parts.matrix[x].values()))
    named = {**{p.name: value for p, value in parts.sde.params.items()}, **given}
    found = {p.name: named.get(p.name) for p in symbols_in(entries) - {parts.sde.time}}
    is_plain = all(isinstance(value, Real) for value in found.values())
    return found if is_plain and not entries.has(TableValue) else None


def modes_of(
    parts: Splitting, chosen: Collection[sp.Symbol], params: Mapping[str, Any], T: float
) -> Modes:
    """The modes of these factors. An entry that has no finite value counts as 0."""
    places = {x: k for k, x in enumerate(x for x in parts.factors if x in chosen)}
    if not places:
        return Modes([], np.zeros((0, 0)), np.zeros(0))
    times = np.linspace(0, T, 1 if parts.is_autonomous else _RATE_TIMES)
    value = Formulas(params, {parts.sde.time: times})
    matrices = np.zeros((len(times), len(places), len(places)))
    with np.errstate(all="ignore"):
        for x, i in places.items():
            for y, entry in parts.matrix[x].items():
                matrices[:, i, places[y]] = value(entry)
    matrices = np.nan_to_num(matrices, posinf=0, neginf=0)
    rates = np.linalg.eigvals(matrices)
    fastest = abs(rates).max(1).argmax()
    return Modes(list(places), matrices[fastest], rates[fastest])
