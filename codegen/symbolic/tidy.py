"""Cheap ways to shorten a formula, without `simplify`."""

from functools import lru_cache
from itertools import product
from math import prod

import sympy as sp

from .budget import REWRITING, WORK, work_to_expand, work_to_rebuild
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


def common_factors(expr: sp.Expr) -> sp.Expr:
    """What `factor_terms` gives. If that is too much work, only the outermost sum is factored."""
    return sp.factor_terms(expr) if work_to_rebuild(expr) <= REWRITING else factor_out(expr)


def multiplied_out(expr: sp.Expr) -> sp.Expr:
    """What `expand_mul` gives, but with the terms that are too much work left as they are."""
    terms, left = [], float(WORK)
    for term in sp.Add.make_args(expr):
        if (work := work_to_expand(term, powers=False)) <= min(left, REWRITING):
            term, left = sp.expand_mul(term), left - work
        terms.append(term)
    return sp.Add(*terms)


def expanded(expr: sp.Expr) -> sp.Expr:
    """What `expand` gives, or the expression itself if that is too much work."""
    return sp.expand(expr) if work_to_expand(expr) <= REWRITING else expr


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
