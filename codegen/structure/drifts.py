"""A model's columns of noise, and its drift in Itô's form and in Stratonovich's."""

from collections import Counter
from functools import lru_cache

import sympy as sp

from ..model.errors import ModelError
from ..model.fields import Field
from ..model.sde import SDE, flowing
from ..symbolic.budget import WORK
from ..symbolic.building import substituted
from ..symbolic.derivatives import derivative, multiply
from ..symbolic.discontinuities import find_discontinuity
from ..symbolic.long_sums import long_sums_in
from ..symbolic.tidy import factor_out
from ..symbolic.trees import symbols_in

_SEARCH = 20 * WORK  # for a jump in the noise: more than usual, as one that is left open is refused


@lru_cache(maxsize=16)
def loadings(sde: SDE) -> tuple[Field, ...]:
    """The columns of the diffusion as given, before the correlation mixes them."""
    columns: list[dict[sp.Symbol, sp.Expr]] = [{} for _ in sde.drivers]
    for (i, j), value in sorted(sde.diffusion.todok().items()):
        columns[j][sde.state[i]] = value
    return tuple(columns)


@lru_cache(maxsize=16)
def noise_discontinuities(sde: SDE) -> list[str]:
    """A description of each entry of the diffusion that is not shown continuous in the state."""
    moving = flowing(sde) if sde.events else sde.state
    return [
        f"the coefficient {value} of {driver} in d{x} may jump {where}"
        for driver, column in zip(sde.drivers, loadings(sde), strict=True)
        for x, value in column.items()
        if (where := find_discontinuity(value, moving, sde.domain, _SEARCH))
    ]


def stratonovich_drift(sde: SDE) -> Field:
    """σ⁰ = b − ½ Σ ρ_jk ∂σᵏ σʲ, over the unmixed columns."""
    return _drift(sde, "stratonovich")


def ito_drift(sde: SDE) -> Field:
    """b = σ⁰ + ½ Σ ρ_jk ∂σᵏ σʲ, over the unmixed columns."""
    return _drift(sde, "ito")


@lru_cache(maxsize=16)
def _drift(sde: SDE, calculus: str) -> Field:
    given = dict(zip(sde.state, sde.drift, strict=True))
    if calculus != sde.calculus:
        half = sp.S.Half if calculus == "ito" else -sp.S.Half
        for x, terms in _correction(sde).items():
            given[x] = factor_out(sp.Add(given[x], *(half * term for term in terms)))
    return {x: value for x, value in given.items() if value != 0}


def _correction(sde: SDE) -> dict[sp.Symbol, list[sp.Expr]]:
    """The terms of Σ ρ_jk ∂σᵏ σʲ in each component."""
    if jumps := noise_discontinuities(sde):
        raise ModelError(
            f"The diffusion is not continuous in the state: {jumps[0]}. The Itô–Stratonovich "
            "correction then holds a Dirac delta (a local time), which no flow can follow. "
            "Smooth the jump, for example with tanh; write a mere kink with Max, Min or Abs. "
            'For an Itô model, scheme="euler" needs no correction.'
        )
    rho = sde.correlation.todok()
    movers: dict[sp.Symbol, list[tuple[int, sp.Expr]]] = {}
    for j, column in enumerate(loadings(sde)):
        for x, value in column.items():
            movers.setdefault(x, []).append((j, value))
    names = _shared_sums(sde)
    for total, name in names.items():
        along: dict[int, list[sp.Expr]] = {}
        for y in symbols_in(total):
            for j, speed in movers.get(y, ()):
                along.setdefault(j, []).append(multiply(derivative(total, y), speed))
        movers[name] = [(j, sp.Add(*along[j])) for j in sorted(along)]
    terms: dict[sp.Symbol, list[sp.Expr]] = {}
    for k, column in enumerate(loadings(sde)):
        for x, value in column.items():
            sums = {names[total]: total for total in long_sums_in(value) if total in names}
            named = substituted(value, {total: name for name, total in sums.items()})
            for y in symbols_in(named):
                partial = substituted(derivative(named, y), sums)
                for j, speed in movers.get(y, ()):
                    if (j, k) in rho:
                        term = multiply(rho[j, k], partial, speed)
                        terms.setdefault(x, []).extend(sp.Add.make_args(term))
    return terms


def _shared_sums(sde: SDE) -> dict[sp.Expr, sp.Symbol]:
    """A name for each long sum that several loadings hold.

    The chain rule stops at those. Otherwise each of n equations would get n terms of its own.
    """
    uses = Counter(total for value in sde.diffusion.values() for total in long_sums_in(value))
    shared = (total for total, count in uses.items() if count > 1)
    return {total: sp.Symbol(f"sum {k} ", real=True) for k, total in enumerate(shared)}
