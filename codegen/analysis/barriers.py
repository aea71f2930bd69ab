"""Conditions on a path as a list of barriers, each with the coordinate in which to bridge it."""

from collections.abc import Mapping
from dataclasses import dataclass

import sympy as sp
from sympy.logic.boolalg import Boolean, to_nnf

from ..model.errors import ModelError
from ..model.fields import combine, derivative, multiply, symbols_in
from ..model.sde import SDE
from .boundaries import bounded, finite_ends, noise_rows
from .jumps import find_jump

MOST_JOINED = 24  # bridges in one copula, whose code grows with the cube of their number


@dataclass(frozen=True)
class Barrier:
    """`height` must stay below `level`, or may touch it if not `strict`."""

    height: sp.Expr
    level: sp.Expr
    strict: bool


def barriers(condition: Boolean, moving: frozenset[sp.Symbol]) -> list[Barrier]:
    """`moving` holds whatever is random; a level is free of it."""
    condition = to_nnf(condition, simplify=False)
    if isinstance(condition, sp.And):
        parts = sorted(condition.args, key=sp.default_sort_key)
        return [barrier for part in parts for barrier in barriers(part, moving)]
    if condition in (sp.true, sp.false):  # left by a substitution
        return [Barrier(sp.S.Zero, sp.S.One if condition else -sp.S.One, True)]
    if not isinstance(condition, sp.Lt | sp.Le | sp.Gt | sp.Ge):
        raise ModelError(
            f"{condition} cannot be watched in continuous time. Use inequalities joined by &; "
            "write 'a > 0 or b > 0' as Max(a, b) > 0, and a window in time as a Piecewise level."
        )
    strict = isinstance(condition, sp.Lt | sp.Gt)
    return _below(condition.lts - condition.gts, strict, moving)


def _below(excess: sp.Expr, strict: bool, moving: frozenset[sp.Symbol]) -> list[Barrier]:
    rest, height = excess.as_independent(*moving, as_Add=True)
    scale, inner = height.as_coeff_Mul()
    sides = (inner.args[0], -inner.args[0]) if isinstance(inner, sp.Abs) else inner.args
    if isinstance(inner, (sp.Abs, sp.Max) if scale > 0 else sp.Min):
        return [b for side in sides for b in _below(scale * side + rest, strict, moving)]
    size = abs(scale) or 1
    return [Barrier(height / size, -rest / size, strict)]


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


def under_ridge(height: sp.Expr) -> sp.Expr | None:
    """u, if the height is −|u|."""
    return (-height).args[0] if isinstance(-height, sp.Abs) else None


def bridge_order(height: sp.Expr, sde: SDE) -> float:
    """The weak order of watching it. Across a jump or a ridge it is no Brownian bridge."""
    if isinstance(height, sp.Abs) or under_ridge(height) is not None:
        return bridge_order(height.as_coeff_Mul()[1].args[0], sde)
    moving = symbols_in(height) & set(sde.state)
    ridge = any(moving & symbols_in(kink) for kink in height.atoms(sp.Abs))
    return 0.5 if ridge or find_jump(height, moving, sde.domain) else 1


def logarithmic(height: sp.Expr, sde: SDE) -> dict[int, sp.Expr] | None:
    """The noise of log|height|, if it is ± a coordinate whose noise is in proportion to itself."""
    x = height.as_coeff_Mul()[1]
    if x not in sde.state or x in sde.boundary or height not in (x, -x):
        return None
    loads = {m: multiply(loading, 1 / x) for m, loading in noise_rows(sde)[x].items()}
    drift = multiply(sp.factor_terms(sde.drift[sde.state.index(x)]), 1 / x)
    keeps_sign = sde.domain[x][0] == 0 or x not in symbols_in(drift)
    proportional = not any(x in symbols_in(c) for c in loads.values())
    return loads if loads and keeps_sign and proportional else None
