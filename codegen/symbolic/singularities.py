"""How an expression behaves at one value of a symbol: roots, poles and zeros."""

import sympy as sp

from .building import substituted
from .derivatives import multiply
from .rewrites import QUOTIENTS
from .tidy import common_factors, multiplied_out
from .trees import symbols_in

_ROUNDED_PI = 1e-14  # a sine this small is that of a multiple of π given as a float


def over_root(expr: sp.Expr, v: sp.Symbol) -> sp.Expr | None:
    """c if expr = c √v for v > 0, with c free of v."""
    if not any(v in symbols_in(power.base) for power in expr.atoms(sp.Pow)):
        return None
    root = sp.Dummy(positive=True)
    for form in (lambda e: e, common_factors):
        quotient = multiply(form(substituted(expr, {v: root**2})), 1 / root)
        if root not in symbols_in(quotient) and not quotient.has(sp.I):
            return quotient
    return None


def value_at(expr: sp.Expr, x: sp.Symbol, at: sp.Expr) -> sp.Expr:
    """The value of expr at x = `at`, or NaN where SymPy refuses, as for Min(1, 1/x) at 0."""
    try:
        return substituted(expr, {x: at})
    except (ValueError, TypeError):
        return sp.nan


def _vanishes(expr: sp.Expr, x: sp.Symbol, at: sp.Expr) -> bool:
    if x not in symbols_in(expr):
        return False
    value = multiplied_out(value_at(expr, x, at))
    is_wave = isinstance(expr, sp.sin | sp.cos) and value.is_comparable
    return bool(value == 0 or (is_wave and abs(value) < _ROUNDED_PI))


def is_singular(expr: sp.Expr, x: sp.Symbol, at: sp.Expr) -> bool:
    """Whether expr takes a root, a reciprocal or the logarithm of something that vanishes there."""
    if x not in symbols_in(expr):
        return False
    bases = [p.base for p in expr.atoms(sp.Pow) if not (p.exp.is_Integer and p.exp > 0)]
    bases += [f.args[0] for f in expr.atoms(sp.log)]
    bases += [QUOTIENTS[type(f)](*f.args)[1] for f in expr.atoms(*QUOTIENTS)]
    return any(_vanishes(base, x, at) for base in bases)


def vanishing_power(expr: sp.Expr, x: sp.Symbol, at: sp.Expr) -> sp.Expr:
    if expr.is_Mul:
        return sp.Add(*(vanishing_power(factor, x, at) for factor in expr.args))
    if expr.is_Pow and x not in symbols_in(expr.exp):
        return expr.exp * vanishing_power(expr.base, x, at)
    if expr.is_Add and all(powers := [vanishing_power(term, x, at) for term in expr.args]):
        return sp.Min(*powers)
    return sp.Integer(int(_vanishes(expr, x, at)))


def under_ridge(height: sp.Expr) -> sp.Expr | None:
    """u, if the height is −|u|."""
    return (-height).args[0] if isinstance(-height, sp.Abs) else None


def largest_of(term: sp.Expr) -> list[sp.Expr]:
    """What the term is the largest of, if it is c·|u| or c·Max(…), or −c·Min(…), with c > 0."""
    scale, inner = term.as_coeff_Mul()
    if not isinstance(inner, (sp.Abs, sp.Max) if scale > 0 else sp.Min):
        return []
    sides = (inner.args[0], -inner.args[0]) if isinstance(inner, sp.Abs) else inner.args
    return [scale * side for side in sides]
