"""Conditions on a path as a list of barriers, each with the coordinate in which to bridge it."""

from dataclasses import dataclass

import sympy as sp
from sympy.logic.boolalg import Boolean, to_nnf

from ..model.errors import ModelError
from ..model.fields import combine, derivative, multiply, symbols_in
from ..model.sde import SDE
from .boundaries import noise_rows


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
    if condition in (sp.true, sp.false):
        return [Barrier(sp.S.Zero, sp.S.One if condition else -sp.S.One, True)]
    if not isinstance(condition, sp.Lt | sp.Le | sp.Gt | sp.Ge):
        raise ModelError(
            f"{condition} cannot be watched in continuous time. Use inequalities joined by &; "
            "write 'a > 0 or b > 0' as Max(a, b) > 0."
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


def loadings_of(height: sp.Expr, sde: SDE) -> dict[int, sp.Expr]:
    """The noise of an expression of the state, by driver."""
    rows = noise_rows(sde)
    terms = ((derivative(height, x), rows[x]) for x in sde.state if x in symbols_in(height))
    return dict(combine(terms, range(len(sde.drivers))))


def logarithmic(height: sp.Expr, sde: SDE) -> dict[int, sp.Expr] | None:
    """The noise of log|height|, if it is ± a coordinate whose noise is in proportion to itself."""
    x = height.as_coeff_Mul()[1]
    if x not in sde.state or x in sde.boundary or height not in (x, -x):
        return None
    loads = {m: multiply(loading, 1 / x) for m, loading in noise_rows(sde)[x].items()}
    drift = multiply(sp.factor_terms(sde.drift[sde.state.index(x)]), 1 / x)
    keeps_sign = sde.domain[x][0] == 0 or x not in symbols_in(drift)
    return (
        loads
        if loads and keeps_sign and not any(x in symbols_in(c) for c in loads.values())
        else None
    )
