"""Recognise the family of one autonomous scalar equation."""

from dataclasses import replace

import sympy as sp

from . import powers
from .observables import NO_FAMILY
from .roots import Interval, root_of_quadratic
from .solution import Limit, NoClosedForm, Solution
from .terms import ONE, Monomial, Terms, as_expr, powers_of, split


def scalar_flow(x: sp.Symbol, field: Terms, domain: Interval, tau: sp.Symbol) -> Solution:
    """The flow of x' = field for time tau, where x is all that moves."""
    if (polynomial := _polynomial(x, field, 1)) is not None:
        return powers.affine(x, polynomial[1], polynomial[0], tau)
    if (form := powers.as_bernoulli(powers_of(x, field))) is not None:
        return powers.bernoulli(x, form, tau)
    if (polynomial := _polynomial(x, field, 2)) is not None:
        return powers.riccati(x, polynomial[2], polynomial[1], polynomial[0], tau)
    moving = [monomial for monomial in field if monomial != ONE]
    if len(moving) == 1:
        monomial, constant = moving[0], field.get(ONE, sp.S.Zero)
        (base, exponent), *others = monomial
        if base is sp.E and not others and _line(x, exponent) is not None:
            return powers.exponential(x, exponent, constant, field[monomial], tau)
        if constant == 0:
            return _one_term(x, monomial, field[monomial], domain, tau)
    raise NoClosedForm(NO_FAMILY)


def _one_term(
    x: sp.Symbol, monomial: Monomial, rate: sp.Expr, domain: Interval, tau: sp.Symbol
) -> Solution:
    (base, exponent), *others = monomial
    if not others and (line := _line(x, base)) is not None and line[1].is_Rational:
        return _displaced(x, line, exponent, rate, tau)
    if all(2 * exponent == 1 for _, exponent in monomial):
        square = split(sp.Mul(*(base for base, _ in monomial)), {x})
        if (q := _polynomial(x, square, 2)) is not None:
            return root_of_quadratic(x, as_expr(monomial), (q[0], q[1], q[2]), domain, rate * tau)
    raise NoClosedForm(NO_FAMILY)


def _displaced(
    x: sp.Symbol, line: list[sp.Expr], exponent: sp.Expr, rate: sp.Expr, tau: sp.Symbol
) -> Solution:
    """x' = rate·u^exponent with u = offset + slope·x, which is a power equation for u."""
    offset, slope = line
    u = sp.Symbol("u", real=True)
    flow = powers.bernoulli(u, (1 - exponent, sp.S.Zero, slope * rate), tau)
    back = {u: offset + slope * x}
    limits = tuple(
        Limit(x, limit.margin.xreplace(back), limit.explodes, -offset / slope)
        for limit in flow.limits
    )
    value = (flow.values[u].xreplace(back) - offset) / slope
    return replace(flow, values={x: value}, limits=limits)


def _polynomial(x: sp.Symbol, terms: Terms, degree: int) -> list[sp.Expr] | None:
    """The coefficients from the constant up, if the degree is at most `degree`."""
    found = powers_of(x, terms)
    if found is None or any(exponent not in range(degree + 1) for exponent in found):
        return None
    return [found.get(sp.Integer(k), sp.S.Zero) for k in range(degree + 1)]


def _line(x: sp.Symbol, expr: sp.Expr) -> list[sp.Expr] | None:
    line = _polynomial(x, split(expr, {x}), 1)
    return line if line is not None and line[1] != 0 else None
