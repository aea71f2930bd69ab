"""Expressions as sums of constant × monomial: the normal form in which families are matched.

A monomial is a product of powers. A base is a moving coordinate, a function such as sin(ωt), or
a sum that cannot be multiplied out, as in √(1 − x). The factor exp(u) has base E and exponent u.
"""

from collections.abc import Iterable
from functools import cmp_to_key

import sympy as sp

from ..symbolic.signs import is_positive, is_short
from ..symbolic.tidy import common_factors, expanded
from .solution import NoClosedForm

Monomial = tuple[tuple[sp.Expr, sp.Expr], ...]
Terms = dict[Monomial, sp.Expr]
Keys = set[sp.Symbol]

ONE: Monomial = ()
FUNCTIONS = (sp.sin, sp.cos, sp.sinh, sp.cosh, sp.log)
_LARGEST_PRODUCT = 128
_ORDER = cmp_to_key(sp.Basic.compare)


def power(base: sp.Expr, exponent: sp.Expr = sp.S.One) -> Monomial:
    return ((base, exponent),)


def as_expr(monomial: Monomial) -> sp.Expr:
    return sp.Mul(*(base**exponent for base, exponent in monomial))


def is_natural(exponent: sp.Expr) -> bool:
    return bool(exponent.is_Integer and exponent > 0)


def add(summands: Iterable[Terms]) -> Terms:
    collected: dict[Monomial, list[sp.Expr]] = {}
    for terms in summands:
        for monomial, coefficient in terms.items():
            collected.setdefault(monomial, []).append(coefficient)
    sums = {monomial: sp.Add(*parts) for monomial, parts in collected.items()}
    return {monomial: total for monomial, total in sums.items() if total != 0}


def multiply(left: Terms, right: Terms, keys: Keys) -> Terms:
    if min(len(left), len(right)) > 1 and len(left) * len(right) > _LARGEST_PRODUCT:
        raise NoClosedForm("it has too many terms")
    return add(_product(m, n, a * b, keys) for m, a in left.items() for n, b in right.items())


def _product(left: Monomial, right: Monomial, coefficient: sp.Expr, keys: Keys) -> Terms:
    exponents = dict(left)
    for base, exponent in right:
        exponents[base] = exponents.get(base, 0) + exponent
    kept, reopened = [], []
    for base, exponent in exponents.items():
        if base is sp.E and not exponent.has_xfree(keys):
            coefficient *= sp.exp(exponent)
        elif (base.is_Add or base.is_Mul) and is_natural(exponent):
            reopened.append(base**exponent)
        elif exponent != 0:
            kept.append((base, exponent))
    product = {tuple(sorted(kept, key=lambda factor: _ORDER(factor[0]))): coefficient}
    for factor in reopened:
        product = multiply(product, split(factor, keys), keys)
    return product


def split(expr: sp.Expr, keys: Keys) -> Terms:
    """The terms of `expr`, in which whatever is free of `keys` is a constant."""
    if not expr.has_xfree(keys):
        return {ONE: expr} if expr != 0 else {}
    if expr.is_Add:
        return add(split(term, keys) for term in expr.args)
    if expr.is_Mul:
        constants = [factor for factor in expr.args if not factor.has_xfree(keys)]
        moving = [factor for factor in expr.args if factor.has_xfree(keys)]
        return _split_product(sp.Mul(*constants), moving, keys)
    if expr.is_Symbol or isinstance(expr, FUNCTIONS):
        return {power(expr): sp.S.One}
    if isinstance(expr, sp.exp):
        return {power(sp.E, expr.exp): sp.S.One}
    if expr.is_Pow and not expr.exp.has_xfree(keys):
        return _split_power(expr.base, expanded(expr.exp), keys)
    if expr.is_Pow and expr.base.is_Rational and expr.base > 0:
        return {power(sp.E, expr.exp * sp.log(expr.base)): sp.S.One}
    raise NoClosedForm(f"no family has {type(expr).__name__} of a moving coordinate")


def _split_product(constant: sp.Expr, factors: Iterable[sp.Expr], keys: Keys) -> Terms:
    product = {ONE: constant}
    for factor in factors:
        product = multiply(product, split(factor, keys), keys)
    return product


def _split_power(base: sp.Expr, exponent: sp.Expr, keys: Keys) -> Terms:
    if base.is_Symbol or isinstance(base, FUNCTIONS):
        return {power(base, exponent): sp.S.One}
    if is_natural(exponent):
        if exponent > 8:
            raise NoClosedForm("it has too many terms")
        return _split_product(sp.S.One, [base] * int(exponent), keys)
    # (ab)^p = a^p b^p needs a ≥ 0, unless p is an integer.
    free, bound = [], []
    for factor in sp.Mul.make_args(common_factors(base)):
        inner, times = factor.as_base_exp()
        if not (exponent.is_Integer or is_positive(factor, strict=False)):
            bound.append(factor)
        elif not factor.has_xfree(keys):
            free.append({ONE: factor**exponent})
        elif exponent.is_Integer or is_positive(inner, strict=False):
            free.append({power(inner, expanded(times * exponent)): sp.S.One})
        else:
            bound.append(factor)
    rest = sp.Mul(*bound)
    product = {power(rest, exponent): sp.S.One} if rest.has_xfree(keys) else {ONE: rest**exponent}
    for terms in free:
        product = multiply(product, terms, keys)
    return product


def normal_form(expr: sp.Expr, keys: Keys) -> Terms:
    """`split`, which also cancels what expansion has torn apart, as in x/(1 − x) − x²/(1 − x)."""
    terms = split(expr, keys)
    exponents = [e for monomial in terms for base, e in monomial if base.is_Add]
    if len(terms) > 1 and -1 in exponents and is_short(expr):
        return min(terms, split(sp.cancel(expr), keys), key=len)
    return terms


def powers_of(x: sp.Symbol, terms: Terms) -> dict[sp.Expr, sp.Expr] | None:
    """{exponent: coefficient}, if every monomial is a power of x."""
    if any(base != x for monomial in terms for base, _ in monomial):
        return None
    return {monomial[0][1] if monomial else sp.S.Zero: c for monomial, c in terms.items()}
