"""The places where a payoff picks one of two branches, and how far a path is from each."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from ..model.functionals import ExitTime, Functional, Survival
from .formulas import Formulas


@dataclass(frozen=True)
class Switch:
    """`node` is worth `on` where the condition holds, and `off` elsewhere."""

    node: sp.Basic
    condition: sp.Basic
    on: sp.Basic
    off: sp.Basic
    within: tuple[Functional, ...] = ()  # the functions of the path that hold it, innermost first

    @property
    def inside(self) -> Functional | None:
        """If there is one, the switch is met along the path, and not at the end."""
        return self.within[0] if self.within else None

    def must_endure(self, on: bool) -> bool:
        """Whether that side must hold all along the path, and not just once."""
        return on and isinstance(self.inside, Survival | ExitTime)

    @property
    def is_kink(self) -> bool:
        return isinstance(self.node, sp.Max | sp.Min | sp.Abs)


@lru_cache(maxsize=64)
def switches_in(payoffs: tuple[sp.Expr, ...]) -> tuple[Switch, ...]:
    return tuple(dict.fromkeys(switch for e in payoffs for switch in _switches(e, ())))


def _switches(e: sp.Basic, within: tuple[Functional, ...]) -> Iterator[Switch]:
    if isinstance(e, Survival | ExitTime):
        yield Switch(e, e.argument, sp.S.One, sp.S.Zero, (e, *within))
        held = (part for part in _switches(e.argument, (e, *within)) if part.inside != e)
        yield from held  # its own `Abs` or `Max` only shapes the barrier
    elif isinstance(e, Functional):
        yield from _switches(e.argument, (e, *within))
    else:
        yield from (Switch(*parts, within) for parts in _choices(e))
        for arg in e.args:
            yield from _switches(arg, within)


def _choices(e: sp.Basic) -> Iterator[tuple[sp.Basic, sp.Basic, sp.Basic, sp.Basic]]:
    if isinstance(e, sp.Piecewise):
        yield from ((test, test, sp.true, sp.false) for _, test in e.args if test != sp.true)
    elif isinstance(e, sp.Max | sp.Min):
        beats = sp.Gt if isinstance(e, sp.Max) else sp.Lt
        for arg in e.args[len(e.args) == 2 :]:  # of two, each is the other's `off`
            rest = e.func(*(other for other in e.args if other != arg), evaluate=False)
            yield e, beats(arg, rest, evaluate=False), arg, rest
    elif isinstance(e, sp.Heaviside | sp.sign | sp.Abs):
        on = e.args[0] if isinstance(e, sp.Abs) else sp.S.One
        off = sp.S.Zero if isinstance(e, sp.Heaviside) else -on
        yield e, sp.Gt(e.args[0], 0, evaluate=False), on, off


def margin(condition: sp.Basic, at: Formulas) -> Any:
    """Positive where the condition holds, and small where it is about to change."""
    if isinstance(condition, sp.And | sp.Or):
        parts = np.broadcast_arrays(*(margin(part, at) for part in condition.args))
        return (np.min if isinstance(condition, sp.And) else np.max)(parts, axis=0)
    if isinstance(condition, sp.Not):
        return -margin(condition.args[0], at)
    if isinstance(condition, sp.Gt | sp.Ge | sp.Lt | sp.Le):
        return at(condition.gts) - at(condition.lts)
    return np.where(at(condition), 1.0, -1.0)
