"""The intervals in which symbols lie."""

from collections.abc import Mapping
from typing import TypeAlias

import sympy as sp

Domain: TypeAlias = Mapping[sp.Symbol, tuple[sp.Expr, sp.Expr]]


def implied_interval(x: sp.Symbol) -> tuple[sp.Expr, sp.Expr]:
    """The interval that a symbol's sign assumption confines it to."""
    return (
        sp.S.Zero if x.is_extended_nonnegative else -sp.oo,
        sp.S.Zero if x.is_extended_nonpositive else sp.oo,
    )
