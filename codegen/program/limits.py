"""A formula that is 0/0 somewhere is computed as written, and near there by its series."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import sympy as sp

from ..symbolic.removable import Removal
from .graph import LoopLevel, Node, apply, largest, select

if TYPE_CHECKING:
    from .translate import Translator


def separate_sums(expr: sp.Add, found: Sequence[Removal]) -> list[sp.Expr]:
    """The sum in pieces, so that terms that must cancel stay together and no others join them."""
    groups: list[frozenset[sp.Expr]] = []
    for removal in found:
        joined = removal.parts.union(*(group for group in groups if group & removal.parts))
        groups = [*(group for group in groups if not group & joined), joined]
    others = [term for term in expr.args if not any(term in group for group in groups)]
    return [*others, *(sp.Add(*group) for group in groups)]


def with_limit(value: Translator, expr: sp.Expr, removal: Removal, usual: Node) -> Node:
    graph, offset = usual.graph, value(removal.offset)
    inner = value.within_series(removal.names)
    series = graph.lift(0)
    for coefficient in reversed(removal.coefficients):
        series = inner(coefficient) + offset * series
    rest = value(expr.func(*(arg for arg in expr.args if arg not in removal.parts)))
    rare = rest + series if expr.is_Add else rest * series
    steady, moving = _speeds(inner, removal)
    # The usual branch pays for one comparison; rates that change with the state are checked after.
    near = [_is_near(offset, removal.radius, group) for group in (steady, moving) if group]
    if usual.op == "override":  # at another zero, where this series may have a pole
        rare = select(apply("finite", rare), rare, usual)
    if len(near) > 1:
        rare = select(near[1], rare, usual)
    return graph.apply("override", near[0], rare, usual, value=usual.serial)


def _speeds(value: Callable[[sp.Expr], Node], removal: Removal) -> tuple[list[Node], list[Node]]:
    """The inverse distances over which parts of the formula change: shared by paths, and not."""
    numbers = [float(abs(rate)) ** (1 / k) for rate, k in removal.rates if rate.is_number]
    speeds = [value(sp.Float(max(numbers)))] if numbers else []
    for rate, k in removal.rates:
        if not rate.is_number:
            size = abs(value(rate))
            root = apply("sqrt", size) if k == 2 else apply("power", size, 1 / k)
            speeds.append(size if k == 1 else root)
    steady = [speed for speed in speeds if speed.loop_level < LoopLevel.STATE]
    return steady, [speed for speed in speeds if speed.loop_level == LoopLevel.STATE]


def _is_near(offset: Node, radius: float, speeds: Sequence[Node]) -> Node:
    speed = largest(sorted(speeds, key=_slowest_first))
    if speed.loop_level < LoopLevel.TIME:  # the division leaves the loop
        return abs(offset) < radius / speed
    return abs(offset) * speed < radius


def _slowest_first(node: Node) -> tuple[LoopLevel, int]:
    return node.loop_level, node.serial
