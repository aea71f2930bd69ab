"""Operations whose result is known from their arguments' form. Each gives it, or None."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .graph import Node, Operand


def of_sum(a: Node, b: Node) -> Operand | None:
    if a.is_constant(0) or b.is_constant(0):
        return b if a.is_constant(0) else a
    if b.op == "neg":
        return a - b.args[0]
    return b - a.args[0] if a.op == "neg" else None


def of_difference(a: Node, b: Node) -> Operand | None:
    return a if b.is_constant(0) else -b if a.is_constant(0) else None


def of_product(a: Node, b: Node) -> Operand | None:
    for x, y in ((a, b), (b, a)):
        if x.op == "constant" and x.value in (0, 1, -1):
            return x if x.value == 0 else y if x.value == 1 else -y
    return None


def of_quotient(a: Node, b: Node) -> Operand | None:
    if a.is_constant(0) or b.is_constant(1):
        return a
    if b.is_constant(0):  # Python's own division would raise
        return a * math.inf
    return float(a.value / b.value) if a.op == b.op == "constant" else None


def of_negation(a: Node) -> Operand | None:
    return a.args[0] if a.op in ("neg", "not") else None


def of_both(a: Node, b: Node) -> Operand | None:
    for x, y in ((a, b), (b, a)):
        if x.op == "constant":
            return y if x.value else x
    return ~(a.args[0] | b.args[0]) if a.op == b.op == "not" else None


def of_either(a: Node, b: Node) -> Operand | None:
    for x, y in ((a, b), (b, a)):
        if x.op == "constant":
            return x if x.value else y
    return None


def of_root(a: Node) -> Operand | None:
    return abs(a.args[0]) if a.op == "mul" and a.args[0] is a.args[1] else None


def of_choice(condition: Node, a: Node, b: Node) -> Operand | None:
    if condition.op == "constant":
        return a if condition.value else b
    return a if a is b else None
