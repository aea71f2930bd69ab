"""Variables whose own drift can blow them up, and which a condition stops on the way.

The voltage of an exponential or quadratic integrate-and-fire neuron is one. No grid can follow its
rate, so the step that meets the event's condition follows it instead.
"""

from collections.abc import Mapping, Set
from functools import lru_cache
from typing import NamedTuple

import sympy as sp
from sympy.core.relational import Relational

from ..model.fields import with_readers
from ..model.sde import SDE
from ..symbolic.derivatives import derivative
from ..symbolic.signs import sign_in
from ..symbolic.trees import symbols_in

_EXPONENTIAL = 1000  # stands for the degree of exp, so that a quotient of two has the degree 0


class Runaway(NamedTuple):
    rate: sp.Expr  # the derivative of the variable's drift in itself
    is_exponential: bool


@lru_cache(maxsize=64)
def runaways(sde: SDE) -> Mapping[sp.Symbol, Runaway]:
    """The variables that can blow up into an event which changes them, or changes their drift."""
    return {
        x: runaway
        for event in sde.events
        for x, runaway in (runaways_into(sde, event.when) if event.when is not None else {}).items()
        if sde.drift[sde.state.index(x)].has(*dict(event.changes))
    }


def runaways_into(sde: SDE, condition: sp.Basic) -> dict[sp.Symbol, Runaway]:
    """The variables that can blow up in the direction of this condition."""
    found = {}
    for x, drift in zip(sde.state, sde.drift, strict=True):
        degree = _degree(drift, {x}) if x in symbols_in(condition) else 0
        if degree > 1 and any(_may_escape(sde, x, drift, side) for side in _sides(condition, x)):
            found[x] = Runaway(derivative(drift, x), degree > _EXPONENTIAL / 2)
    return found


@lru_cache(maxsize=1024)
def may_blow_up(sde: SDE, x: sp.Symbol) -> bool:
    """Whether its drift has a pole, or it feeds itself faster than linearly by any route."""
    drifts = dict(zip(sde.state, sde.drift, strict=True))
    divisors = (p.base for p in drifts[x].atoms(sp.Pow) if p.exp.is_negative and p.base.has(x))
    if any(sign_in(divisor, sde.domain) is None for divisor in divisors):
        return True
    reads = {y: symbols_in(drift) for y, drift in drifts.items()}
    read_by = {y: [z for z in drifts if y in reads[z]] for y in drifts}
    cycle = with_readers([x], reads) & with_readers([x], read_by)
    if all(_degree(drifts[y], cycle) <= 1 for y in cycle):
        return False
    return len(cycle) > 1 or any(_may_escape(sde, x, drifts[x], side) for side in (1, -1))


def _degree(e: sp.Basic, large: Set[sp.Symbol]) -> float:
    """The power, roughly, with which e grows as these symbols grow together."""
    if large.isdisjoint(symbols_in(e)):
        return 0
    if e.is_Symbol:
        return 1
    if e.is_Mul:
        return sum(_degree(arg, large) for arg in e.args)
    if e.is_Add or isinstance(e, sp.Abs | sp.Max | sp.Min):
        return max(_degree(arg, large) for arg in e.args)
    if isinstance(e, sp.Piecewise):
        return max(_degree(piece, large) for piece, _ in e.args)
    if e.is_Pow and large.isdisjoint(symbols_in(e.exp)):  # an unknown power may be any above 1
        return _degree(e.base, large) * (float(e.exp) if e.exp.is_number else 2)
    if e.is_Pow or isinstance(e, sp.exp | sp.sinh | sp.cosh):
        is_bell = isinstance(e, sp.exp) and e.exp.is_nonpositive
        return _EXPONENTIAL if _degree(e.args[-1], large) > 0 and not is_bell else 0
    return 0


def _sides(condition: sp.Basic, x: sp.Symbol) -> set[int]:
    """The directions, as ±1, in which x may move into the condition."""
    tests = (test for test in sp.to_nnf(condition, False).atoms(Relational) if test.has(x))
    partials = [derivative(t.gts - t.lts, x) for t in tests if not isinstance(t, sp.Eq | sp.Ne)]
    return {side for side in (1, -1) for partial in partials if not (side * partial).is_nonpositive}


def _may_escape(sde: SDE, x: sp.Symbol, drift: sp.Expr, side: int) -> bool:
    """Whether x may blow up on this side.

    It cannot if the domain ends on that side, or if a polynomial drift turns it back.
    """
    if not sde.domain[x][side > 0].is_infinite:
        return False
    if not drift.is_polynomial(x):
        return True
    polynomial = sp.Poly(drift, x)
    return not (polynomial.LC() * side ** (polynomial.degree() + 1)).is_nonpositive
