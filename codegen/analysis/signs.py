"""The sign of an expression in the interior of a domain."""

from functools import lru_cache

import sympy as sp

from ..model.domain import Domain
from ..model.fields import symbols_in

Ends = tuple[sp.Expr, sp.Expr]


def sign_in(expr: sp.Expr, domain: Domain, *, strict: bool = True) -> int | None:
    """+1 or -1 if expr is proved to keep that sign, else None. Unless strict, it may touch 0.

    >>> x = sp.Symbol("x")
    >>> sign_in(x * (x - 1), {x: (sp.S(0), sp.S(1))})
    -1
    """
    return _sign(expr, frozenset((x, domain[x]) for x in symbols_in(expr) if x in domain), strict)


@lru_cache(maxsize=1 << 14)
def _sign(expr: sp.Expr, intervals: frozenset[tuple[sp.Symbol, Ends]], strict: bool) -> int | None:
    domain = dict(intervals)
    if expr.is_Mul:
        signs = [sign_in(factor, domain, strict=strict) for factor in expr.args]
        if all(signs):
            return -1 if signs.count(-1) % 2 else 1
    if expr.is_Pow and sign_in(expr.base, domain, strict=strict) == 1:
        return 1
    inside = expr.xreplace({x: _inside(x, domain.get(x)) for x in symbols_in(expr)})
    sign = _known_sign(inside, strict)
    if sign is None and domain and expr.is_Add and sp.count_ops(expr) < 30:
        sign = _known_sign(sp.factor_terms(sp.together(inside).expand(multinomial=False)), strict)
    return sign


def _known_sign(expr: sp.Expr, strict: bool) -> int | None:
    if expr.is_positive or (not strict and expr.is_nonnegative):
        return 1
    if expr.is_negative or (not strict and expr.is_nonpositive):
        return -1
    return None


@lru_cache(maxsize=1 << 12)
def _inside(x: sp.Symbol, ends: Ends | None) -> sp.Expr:
    """An expression that ranges over the open interval, in symbols whose signs SymPy knows."""
    if ends is None or ends == (-sp.oo, sp.oo):
        return x if x.is_real else sp.Dummy(x.name, real=True)
    low, high = (end.xreplace({p: _inside(p, None) for p in symbols_in(end)}) for end in ends)
    gap = sp.Dummy(x.name, positive=True)
    if high == sp.oo:
        return low + gap
    if low == -sp.oo:
        return high - gap
    return (low + high * gap) / (1 + gap)
