"""Conditions on a path as a list of barriers, each with the coordinate in which to bridge it."""

from dataclasses import dataclass

import sympy as sp
from sympy.logic.boolalg import Boolean, to_nnf

from ..model.errors import ModelError
from ..structure.structure import Structure
from ..symbolic.derivatives import derivative, multiply
from ..symbolic.singularities import largest_of, under_ridge
from ..symbolic.tidy import common_factors
from ..symbolic.trees import symbols_in


@dataclass(frozen=True)
class Barrier:
    """The condition that `height` stays below `level`, which it may touch if not `strict`."""

    height: sp.Expr
    level: sp.Expr
    strict: bool


def barriers(condition: Boolean, moving: frozenset[sp.Symbol]) -> list[Barrier]:
    """The barriers that must all hold for the condition to hold.

    `moving` holds whatever is random; a level is free of it.
    """
    condition = to_nnf(condition, simplify=False)
    if isinstance(condition, sp.And):
        parts = sorted(condition.args, key=sp.default_sort_key)
        return [barrier for part in parts for barrier in barriers(part, moving)]
    if condition in (sp.true, sp.false):  # left by a substitution
        return [Barrier(sp.S.Zero, sp.S.One if condition else -sp.S.One, True)]
    if not isinstance(condition, sp.Lt | sp.Le | sp.Gt | sp.Ge):
        raise ModelError(
            f"{condition} cannot be monitored in continuous time. Use inequalities joined by &; "
            "write 'a > 0 or b > 0' as Max(a, b) > 0, and a window in time as a Piecewise level."
        )
    strict = isinstance(condition, sp.Lt | sp.Gt)
    return _below(condition.lts - condition.gts, strict, moving)


def _below(excess: sp.Expr, strict: bool, moving: frozenset[sp.Symbol]) -> list[Barrier]:
    rest, height = excess.as_independent(*moving, as_Add=True)
    if sides := largest_of(height):
        return [barrier for side in sides for barrier in _below(side + rest, strict, moving)]
    size = abs(height.as_coeff_Mul()[0]) or 1
    return [Barrier(height / size, -rest / size, strict)]


def monitored_barriers(
    condition: Boolean, moving: frozenset[sp.Symbol], time: sp.Symbol | None
) -> list[Barrier]:
    """The barriers of a payoff's condition.

    A band that must be avoided is written as a ridge, −|u − centre| < level, which a bridge follows
    on the side where it starts, so that no step can pass over it.
    """
    found = barriers(condition, moving)
    return [_between_sides(b, moving) or _between_roots(b, moving, time) or b for b in found]


def _between_sides(barrier: Barrier, moving: frozenset[sp.Symbol]) -> Barrier | None:
    """The barrier as a ridge if it says that u < a or u > b, else None."""
    if len(sides := largest_of(-barrier.height)) != 2 or under_ridge(barrier.height) is not None:
        return None
    either = [b for side in sides for b in _below(-side - barrier.level, barrier.strict, moving)]
    if len(either) != 2 or either[0].height != -either[1].height:
        return None
    one, other = either
    distance = sp.Abs(one.height - (one.level - other.level) / 2)
    return Barrier(-distance, (one.level + other.level) / 2, barrier.strict)


def _between_roots(
    barrier: Barrier, moving: frozenset[sp.Symbol], time: sp.Symbol | None
) -> Barrier | None:
    """The barrier as a ridge if its height is a parabola in one variable with a crest, or None."""
    height, read = barrier.height, symbols_in(barrier.height) & moving
    if len(read) != 1 or time in symbols_in(height - barrier.level):
        return None
    [x] = read
    slope = derivative(height, x)
    bend = derivative(slope, x) / 2
    if not (height.is_polynomial(x) and bend.is_negative) or bend.has(x):
        return None
    centre = -slope.xreplace({x: sp.S.Zero}) / (2 * bend)
    square = (barrier.level - height.xreplace({x: centre})) / bend  # of the band's half width
    return Barrier(-sp.Abs(x - centre), -sp.sign(square) * sp.sqrt(abs(square)), barrier.strict)


def logarithmic(height: sp.Expr, structure: Structure) -> dict[int, sp.Expr] | None:
    """The noise of log|height|, if it is ± a coordinate whose noise is in proportion to itself."""
    sde, x = structure.sde, height.as_coeff_Mul()[1]
    if x not in sde.state or x in sde.boundary or height not in (x, -x):
        return None
    loads = {m: multiply(loading, 1 / x) for m, loading in structure.rows[x].items()}
    drift = multiply(common_factors(sde.drift[sde.state.index(x)]), 1 / x)
    keeps_sign = sde.domain[x][0] == 0 or x not in symbols_in(drift)
    proportional = not any(x in symbols_in(c) for c in loads.values())
    return loads if loads and keeps_sign and proportional else None
