"""Coefficients that are piecewise in time: their breakpoints, and one piece for each step."""

from collections.abc import Collection, Iterator

import sympy as sp
from sympy.core.relational import Relational

from ..model.tables import Knot, KnotsPassed, TableValue
from ..symbolic.building import replaced
from ..symbolic.derivatives import derivative
from ..symbolic.trees import symbols_in

MIDSTEP = sp.Symbol("t (mid-step)", real=True)
"""The time that picks a piece. It is constant along every flow, and never on a breakpoint."""

_SWITCHES = (Relational, sp.Heaviside, sp.sign, sp.floor, sp.ceiling, sp.Abs, sp.Max, sp.Min)
_SAWTEETH = (sp.Mod, sp.frac)


def freeze_pieces(
    expr: sp.Expr, t: sp.Symbol, state: Collection[sp.Symbol], breakpoints: list[sp.Expr]
) -> sp.Expr:
    """`expr` with its switches in time read at MIDSTEP. Their times are added to `breakpoints`.

    A switch such as sin(t) > 0 or floor(t) is added as an expression of MIDSTEP instead: its
    times are where that changes, and are found at run time.
    """

    def crosses(difference: sp.Expr) -> bool:
        slope = derivative(difference, t)
        if slope == 0 or slope.has(t) or difference.has(MIDSTEP):
            return False
        breakpoints.append(-difference.subs(t, 0) / slope)
        return True

    def in_time_alone(node: sp.Basic) -> bool:
        return t in symbols_in(node) and symbols_in(node).isdisjoint(state)

    def frozen(node: sp.Basic) -> sp.Basic:
        first, last = node.args[0], node.args[-1]
        if isinstance(node, sp.Abs):
            return first * sp.sign(first.subs(t, MIDSTEP)) if crosses(first) else node
        if isinstance(node, sp.Max | sp.Min):
            if len(node.args) > 2 or not crosses(first - last):
                return node
            ahead = (first - last).subs(t, MIDSTEP) * (1 if isinstance(node, sp.Max) else -1) > 0
            return sp.Piecewise((first, ahead), (last, True))
        if isinstance(node, _SAWTEETH):
            period = last if isinstance(node, sp.Mod) else 1
            return first - period * frozen(sp.floor(first / period, evaluate=False))
        difference = first - last if isinstance(node, Relational) else first
        if isinstance(node, sp.floor | sp.ceiling) or not crosses(difference):
            breakpoints.append(node.subs(t, MIDSTEP))
        return node.subs(t, MIDSTEP)

    def by_cells(use: TableValue) -> sp.Expr:
        breakpoints.extend(knot_times(use, t, state, ("monotone", "linear", "previous")))
        return use.read_at(
            x.subs(t, MIDSTEP) if kind == "previous" and symbols_in(x).isdisjoint(state) else x
            for x, kind in zip(use.point, use.interpolation, strict=True)
        )

    if t not in symbols_in(expr):
        return expr
    expr = replaced(expr, _SWITCHES + _SAWTEETH, lambda e: frozen(e) if in_time_alone(e) else e)
    return replaced(expr, TableValue, by_cells)


def knot_times(
    use: TableValue, t: sp.Symbol, state: Collection[sp.Symbol], kinds: Collection[str]
) -> Iterator[sp.Expr]:
    """When arguments in time alone pass the knots of axes of these kinds, as breakpoints."""
    for axis, (x, kind) in enumerate(zip(use.point, use.interpolation, strict=True)):
        if kind in kinds and t in symbols_in(x) and symbols_in(x).isdisjoint(state):
            knot, slope = Knot.of(use.table, axis), derivative(x, t)
            if slope == 0 or slope.has(t) or x.has(MIDSTEP):
                yield KnotsPassed(knot, x.subs(t, MIDSTEP))
            else:
                yield (knot - x.subs(t, 0)) / slope
