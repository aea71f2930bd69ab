"""An expression's symbols, their order, and its size."""

import re
from functools import lru_cache

import sympy as sp


@lru_cache(maxsize=1 << 16)
def symbols_in(expr: sp.Basic) -> frozenset[sp.Symbol]:
    """The free symbols; SymPy's own property walks the whole tree on every call."""
    if isinstance(expr, sp.Add | sp.Mul | sp.Pow):
        return frozenset().union(*map(symbols_in, expr.args))
    return frozenset(expr.free_symbols)


@lru_cache(maxsize=1 << 16)
def size(expr: sp.Basic) -> int:
    """The number of nodes when written out, found without visiting shared parts twice."""
    return 1 + sum(map(size, expr.args))


def natural_key(name: object) -> tuple[list[str | int], str]:
    """A sort key that puts dW2 before dW10."""
    text = name.name if isinstance(name, sp.Symbol) else str(name)
    parts = re.split(r"([0-9]+)", text)
    return [int(part) if i % 2 else part for i, part in enumerate(parts)], text
