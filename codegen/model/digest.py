"""A digest of expressions that is the same in every process."""

from collections.abc import Mapping
from hashlib import sha256

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.core.operations import LatticeOp


def digest(value: object) -> str:
    """SHA-256 of nested tuples, mappings, text, floats and SymPy objects."""
    seen: dict[sp.Basic, str] = {}

    def text(item: object) -> str:
        if isinstance(item, sp.MatrixBase):
            return text((item.shape, sorted(item.todok().items())))
        if isinstance(item, sp.Basic):
            if item not in seen:
                seen[item] = node(item)
            return seen[item]
        if isinstance(item, Mapping):
            return text(list(item.items()))
        if isinstance(item, tuple | list):
            return f"({','.join(map(text, item))})"
        return ascii(item)

    def node(expr: sp.Basic) -> str:
        if expr.is_Rational:
            return f"{expr.p:x}/{expr.q:x}"
        if expr.is_Float:
            return f"Float{tuple(map(int, expr._mpf_))}"
        if isinstance(expr, sp.Subs):  # name its bound Dummies by position
            bound = {x: sp.Symbol(f" {i}") for i, x in enumerate(expr.variables)}
            return f"Subs{text((expr.expr.xreplace(bound), expr.point))}"
        parts = [text(arg) for arg in expr.args]
        if isinstance(expr, sp.Add | sp.Mul | LatticeOp):
            parts.sort()
        if isinstance(expr, sp.Symbol | AppliedUndef):
            facts = expr.assumptions0 if expr.is_Symbol else expr.func.default_assumptions
            parts.append(text((expr.name, sorted(f for f in facts.items() if f[1] is not None))))
        kind = type(expr)
        return _hash(text((kind.__module__, kind.__name__, parts)))

    return _hash(text(value))


def _hash(text: str) -> str:
    return sha256(text.encode()).hexdigest()
