"""The places where a formula picks one of two branches, and how far a path is from each."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp

from ..model.events import Event
from ..model.functionals import ExitTime, Functional, Survival
from ..model.marks import Mark
from ..model.sde import SDE
from .formulas import Formulas

SHAPE = 0.25  # of the Pareto tail assumed for the approach to a branch: heavier than most prices'
OVERSHOOT = SHAPE / (1 - SHAPE)  # how far that tail passes a switch, over the distance to it
_SWITCHING = (sp.Piecewise, sp.Max, sp.Min, sp.Heaviside, sp.sign, sp.Abs)
_Choice = tuple[sp.Basic, sp.Basic, sp.Basic, sp.Basic]  # the first four fields of a `Switch`


@dataclass(frozen=True)
class Switch:
    """A choice in a formula: `node` is `on` where the condition holds, and `off` elsewhere."""

    node: sp.Basic
    condition: sp.Basic
    on: sp.Basic
    off: sp.Basic
    within: tuple[Functional, ...] = ()  # the functions of the path that hold it, innermost first

    @property
    def inside(self) -> Functional | None:
        """The function of the path that holds it, if it is met along the path."""
        return self.within[0] if self.within else None

    @property
    def is_along(self) -> bool:
        return bool(self.within)

    def must_endure(self, on: bool) -> bool:
        """Whether that side must hold all along the path, and not just once."""
        return on and isinstance(self.inside, Survival | ExitTime)

    @property
    def is_kink(self) -> bool:
        return isinstance(self.node, sp.Max | sp.Min | sp.Abs)


@dataclass(frozen=True)
class ModelSwitch(Switch):
    """A switch in the drift or the noise, or else in the rate or the new values of an event."""

    event: Event | None = None
    is_in_rate: bool = False

    @property
    def is_along(self) -> bool:
        return True


@lru_cache(maxsize=64)
def switches_of(sde: SDE) -> tuple[ModelSwitch, ...]:
    """The model's switches on the state. Those on a jump's random size are left out."""
    places: list[tuple[Sequence[sp.Expr], Event | None, bool]]
    places = [([*sde.drift, *sde.diffusion.values()], None, False)]
    for event in sde.events:
        places += [([sp.S(event.rate or 0)], event, True), (event.new_values, event, False)]
    found = (
        ModelSwitch(*choice, event=event, is_in_rate=is_in_rate)
        for formulas, event, is_in_rate in places
        for formula in formulas
        if formula.has(*_SWITCHING)
        for node in sp.preorder_traversal(formula)
        for choice in (*_choices(node), *_joint_choice(node))
    )
    return tuple(
        s for s in dict.fromkeys(found) if s.condition.has(*sde.state) and not s.condition.has(Mark)
    )


def _joint_choice(e: sp.Basic) -> Iterator[_Choice]:
    """The choice of a term that is 0 unless several conditions hold, which may be rare together."""
    conditions, value = _gated(e)
    if len(conditions) > 1:
        yield e, sp.And(*conditions), value, sp.S.Zero


def _gated(e: sp.Basic) -> tuple[list[sp.Basic], sp.Basic]:
    """The conditions without which it is 0, and its value where they all hold."""
    if e.is_Mul and e.has(*_SWITCHING):
        conditions, values = zip(*map(_gated, e.args), strict=True)
        return [condition for each in conditions for condition in each], sp.Mul(*values)
    if isinstance(e, sp.Piecewise) and len(e.args) == 2 and e.args[1].args == (0, sp.true):
        inner, value = _gated(e.args[0].expr)
        return [e.args[0].cond, *inner], value
    return next((([test], on) for _, test, on, off in _choices(e) if off is sp.S.Zero), ([], e))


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


def _choices(e: sp.Basic) -> Iterator[_Choice]:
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
    """A number that is positive where the condition holds, and small where that may change."""
    if isinstance(condition, sp.And | sp.Or):
        parts = np.broadcast_arrays(*(margin(part, at) for part in condition.args))
        return (np.min if isinstance(condition, sp.And) else np.max)(parts, axis=0)
    if isinstance(condition, sp.Not):
        return -margin(condition.args[0], at)
    if isinstance(condition, sp.Gt | sp.Ge | sp.Lt | sp.Le):
        return at(condition.gts) - at(condition.lts)
    if isinstance(condition, sp.Eq | sp.Ne):
        gap = abs(at(condition.lhs) - at(condition.rhs))
        return np.where(gap == 0, 1.0, -gap) * (1 if isinstance(condition, sp.Eq) else -1)
    return np.where(at(condition), 1.0, -1.0)


def margins_by_chance(chances: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """Margins for an event that each path has a chance of: positive as often as it happens."""
    happens = np.diff(np.floor(np.cumsum(chances)), prepend=0) > 0
    return np.where(happens, np.finfo(float).tiny, -distances)
