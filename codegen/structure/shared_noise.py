"""Which expressions of the state are driven by the same noise, or by correlated noise."""

from collections.abc import Mapping

import sympy as sp

from ..model.fields import combine
from ..model.sde import SDE
from ..symbolic.derivatives import derivative
from ..symbolic.trees import symbols_in
from .ends import bounded, finite_ends, noise_rows

MOST_JOINED = 24  # bridges in one copula, whose code grows with the cube of their number


def loadings_of(
    height: sp.Expr, sde: SDE, weights: Mapping[sp.Symbol, sp.Expr] | None = None
) -> dict[int, sp.Expr]:
    """The noise of an expression of the state, by driver. `weights` scale a coordinate's own."""
    rows, weights = noise_rows(sde), weights or {}
    inside = (x for x in sde.state if x in symbols_in(height))
    terms = ((weights.get(x, 1) * derivative(height, x), rows[x]) for x in inside)
    return dict(combine(terms, range(len(sde.drivers))))


def lone_coordinate(height: sp.Expr, sde: SDE) -> sp.Symbol | None:
    """The coordinate from which the height has all its noise, if there is just one."""
    noisy = [x for x, row in noise_rows(sde).items() if row and x in symbols_in(height)]
    return noisy[0] if len(noisy) == 1 else None


def share_noise(one: sp.Expr, other: sp.Expr, sde: SDE) -> bool:
    """Whether two heights have a driver in common, or correlated ones, and are not opposites."""
    rows = loadings_of(one, sde), loadings_of(other, sde)
    return one != -other and any(sde.correlation[j, k] != 0 for j in rows[0] for k in rows[1])


def are_correlated(one: sp.Expr, other: sp.Expr, sde: SDE) -> bool:
    """Whether two heights share noise, other than as two views of a single coordinate or height."""
    lone = lone_coordinate(one, sde)
    if one == other or (lone is not None and lone == lone_coordinate(other, sde)):
        return False
    return share_noise(one, other, sde)


def joined_ends(sde: SDE) -> list[sp.Symbol]:
    """The correlated coordinates whose absorption is decided by bridges with one copula."""
    stopped = [
        x
        for x in bounded(sde)
        if sde.boundary[x] == "absorb" and any(end.is_bridged for end in finite_ends(sde, x))
    ]
    return [x for x in stopped if any(are_correlated(x, y, sde) for y in stopped)][:MOST_JOINED]
