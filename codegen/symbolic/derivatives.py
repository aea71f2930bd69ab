"""Derivatives that treat every symbol as real, and products in which powers cancel."""

from collections.abc import Mapping
from functools import lru_cache

import sympy as sp

from .building import built, first_that_holds
from .trees import symbols_in

_STEPS = (sp.sign, sp.Heaviside, sp.floor, sp.ceiling)


@lru_cache(maxsize=1 << 16)
def derivative(expr: sp.Expr, x: sp.Symbol) -> sp.Expr:
    """∂expr/∂x almost everywhere: a kink or a jump contributes no Dirac delta.

    >>> x, beta = sp.symbols("x beta")
    >>> derivative(abs(x) + x**beta, x)
    beta*x**(beta - 1) + sign(x)
    """
    if x not in symbols_in(expr) or isinstance(expr, (*_STEPS, sp.im)):
        return sp.S.Zero
    if expr == x:
        return sp.S.One
    args = expr.args
    if expr.is_Add:
        return sp.Add(*(derivative(term, x) for term in _terms_by_symbol(expr)[x]))
    if expr.is_Mul:
        if args[1:] == (x,) and args[0].is_Number:  # most terms of a long linear sum
            return args[0]
        return sp.Add(
            *(
                multiply(*args[:i], derivative(factor, x), *args[i + 1 :])
                for i, factor in enumerate(args)
                if x in symbols_in(factor)
            )
        )
    if expr.is_Pow:
        base, power = args
        result = multiply(power, base ** (power - 1), derivative(base, x))
        if x in symbols_in(power):
            result += multiply(expr, sp.log(base), derivative(power, x))
        return result
    if isinstance(expr, sp.Abs):
        return multiply(built(sp.sign, args[0]), derivative(args[0], x))
    if isinstance(expr, sp.re | sp.conjugate | sp.frac | sp.UnevaluatedExpr):
        return derivative(args[0], x)
    if isinstance(expr, sp.Mod):
        return derivative(args[0], x) - sp.floor(args[0] / args[1]) * derivative(args[1], x)
    if isinstance(expr, sp.Max | sp.Min):
        return _extremum_derivative(expr, x)
    if isinstance(expr, sp.Piecewise):
        return sp.Piecewise(*((derivative(piece, x), where) for piece, where in args))
    if isinstance(expr, sp.Subs):
        return _substituted_derivative(expr, x)
    if isinstance(expr, sp.erf | sp.erfc):
        slope = 2 / sp.sqrt(sp.pi) * built(sp.exp, -(args[0] ** 2))
        return multiply(slope if isinstance(expr, sp.erf) else -slope, derivative(args[0], x))
    if isinstance(expr, sp.Function) and all(isinstance(arg, sp.Expr) for arg in args):
        return sp.Add(
            *(
                multiply(expr.fdiff(i + 1), derivative(arg, x))
                for i, arg in enumerate(args)
                if x in symbols_in(arg)
            )
        )
    return expr.diff(x)


@lru_cache(maxsize=1 << 10)
def _terms_by_symbol(total: sp.Add) -> Mapping[sp.Symbol, list[sp.Expr]]:
    """The terms that hold each symbol, so that a long sum's gradient takes one pass over it."""
    terms: dict[sp.Symbol, list[sp.Expr]] = {}
    for term in total.args:
        for x in symbols_in(term):
            terms.setdefault(x, []).append(term)
    return terms


def _extremum_derivative(expr: sp.Expr, x: sp.Symbol) -> sp.Expr:
    # A tie goes to an argument free of x, so that √Max(x, 0) has a finite derivative at 0.
    args = sorted(expr.args, key=lambda arg: x not in symbols_in(arg))
    beats = sp.Gt if isinstance(expr, sp.Max) else sp.Lt
    pieces = [
        (derivative(arg, x), built(beats, arg, built(expr.func, *args[i + 1 :])))
        for i, arg in enumerate(args[:-1])
    ]
    return first_that_holds(*pieces, (derivative(args[-1], x), sp.true))


def _substituted_derivative(expr: sp.Subs, x: sp.Symbol) -> sp.Expr:
    inner, variables, point = expr.args
    terms = [
        multiply(sp.Subs(derivative(inner, variable), variables, point), derivative(value, x))
        for variable, value in zip(variables, point, strict=True)
    ]
    if x not in variables and x in symbols_in(inner):
        terms.append(sp.Subs(derivative(inner, x), variables, point))
    return sp.Add(*terms)


def multiply(*factors: sp.Expr) -> sp.Expr:
    """A product in which powers of one base cancel, so that no 0/0 is left at a boundary.

    >>> x, beta = sp.symbols("x beta")
    >>> multiply(x**beta, x ** (beta - 1)), multiply(sp.sqrt(x), 1 + 1 / sp.sqrt(x))
    (x**(2*beta - 1), sqrt(x) + 1)
    """
    if any(factor is sp.S.Zero for factor in factors):
        return sp.S.Zero
    flat = [part for factor in factors for part in sp.Mul.make_args(factor)]
    bases = {_base(part) for part in flat if not part.is_Number}
    for i, part in enumerate(flat):
        if part.is_Add and not bases.isdisjoint(_divisors(part)):
            return sp.Add(*(multiply(*flat[:i], term, *flat[i + 1 :]) for term in part.args))
        # Where a piece is 0 the other factors may be infinite, as in ∂√Max(x, 0).
        if isinstance(part, sp.Piecewise) and any(_divisors(other) for other in flat):
            rest = flat[:i] + flat[i + 1 :]
            return sp.Piecewise(*((multiply(piece, *rest), where) for piece, where in part.args))
    powers: dict[sp.Expr, list[sp.Expr]] = {}
    for part in flat:
        powers.setdefault(_base(part), []).append(part)
    return sp.Mul(
        *(
            parts[0]
            if len(parts) == 1
            else base ** sp.Add(*(part.exp if part.is_Pow else 1 for part in parts))
            for base, parts in powers.items()
        )
    )


def _base(factor: sp.Expr) -> sp.Expr:
    return factor.base if factor.is_Pow else factor


@lru_cache(maxsize=1 << 16)
def _divisors(expr: sp.Expr) -> frozenset[sp.Expr]:
    """The bases that the terms of expr may raise to a negative power."""
    if expr.is_Add or expr.is_Mul:
        return frozenset().union(*map(_divisors, expr.args))
    if isinstance(expr, sp.Piecewise):
        return frozenset().union(*(_divisors(piece) for piece, _ in expr.args))
    if expr.is_Pow and not expr.base.is_number and not (expr.exp.is_Number and expr.exp > 0):
        return frozenset([expr.base])
    return frozenset()
