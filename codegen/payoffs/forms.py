"""How a payoff is put together from functions of the path, and what may not be nested."""

from collections.abc import Sequence

import sympy as sp

from ..model.errors import ModelError
from ..model.functionals import (
    ExitTime,
    Fixing,
    Functional,
    Maximum,
    Stopped,
    Survival,
)
from ..model.schedules import Previous
from .stopped import check_stopped

_MONITORED = (Maximum, Survival, ExitTime)
DATED = (Fixing, Previous)


def is_followed(payoffs: Sequence[sp.Expr]) -> bool:
    """Whether they read the path between dates. Then even an exact step must be short."""
    return any(not isinstance(f, DATED) for payoff in payoffs for f in payoff.atoms(Functional))


def lone_barrier(payoff: sp.Expr) -> Functional | None:
    """Its only function that needs a bridge, unless that is a maximum or inside another."""
    monitored = payoff.atoms(*_MONITORED)
    if len(monitored) != 1 or any(
        outer.args[0].has(*_MONITORED) for outer in payoff.atoms(Functional)
    ):
        return None
    return None if payoff.has(Maximum, Stopped) else monitored.pop()


def is_affine_in(expr: sp.Expr, x: sp.Expr) -> bool:
    if expr == x or not expr.has(x):
        return True
    parts = [arg for arg in expr.args if arg.has(x)]
    is_linear = expr.is_Add or (expr.is_Mul and len(parts) == 1)
    return is_linear and all(is_affine_in(part, x) for part in parts)


def check_nesting(node: Functional) -> None:
    inner = node.args[0]
    if isinstance(node, Stopped):
        check_stopped(node)
    if inner.has(Fixing, Stopped):
        raise ModelError(
            f"{node} holds `at` or `fixings`, whose value is not known all along the path. "
            "Move it outside, as in integral(S) / at(S, 0.5)."
        )
    if isinstance(node, _MONITORED) and inner.has(*_MONITORED):
        raise ModelError(
            f"{node} monitors something that is itself monitored in continuous time, and one "
            "Brownian bridge cannot correct for both."
        )
