"""Cheap ways to shorten a formula, without `simplify`."""

from functools import lru_cache
from itertools import product
from math import prod

import sympy as sp

from .derivatives import multiply
from .trees import size

_MOST_TERMS = 200  # that a formula may multiply out to: more is slow, and seldom shorter


def factor_out(total: sp.Expr) -> sp.Expr:
    """S·a + S·b as S·(a + b)."""
    if not total.is_Add:
        return total
    products = [sp.Mul.make_args(term) for term in total.args]
    shared = {f for f in products[0] if not f.is_Number}.intersection(*products[1:])
    rest = sp.Add(*(sp.Mul(*(f for f in factors if f not in shared)) for factors in products))
    return sp.Mul(*shared, rest)


def tidy(expr: sp.Expr) -> sp.Expr:
    """Products of sums multiplied out and like terms joined, where that is cheap and shorter."""
    if _term_count(expr) > _MOST_TERMS:
        return expr
    joined = factor_out(sp.Add(*_terms(expr)))
    return joined if size(joined) <= size(expr) else expr


def _terms(expr: sp.Expr) -> list[sp.Expr]:
    if expr.is_Add:
        return [term for arg in expr.args for term in _terms(arg)]
    if expr.is_Mul:
        return [multiply(*choice) for choice in product(*map(_terms, expr.args))]
    return [expr]


@lru_cache(maxsize=1 << 14)
def _term_count(expr: sp.Expr) -> int:
    counts = map(_term_count, expr.args)
    return sum(counts) if expr.is_Add else prod(counts) if expr.is_Mul else 1
