"""The leading term of an expression as one symbol tends to infinity."""

from dataclasses import dataclass

import sympy as sp

from .trees import symbols_in

BOUNDED = (sp.sin, sp.cos, sp.tanh, sp.sech, sp.atan, sp.erf, sp.erfc)
EXPLOSIVE = (sp.exp, sp.sinh, sp.cosh)
_LINEAR_AT_ZERO = (sp.sin, sp.tan, sp.sinh, sp.tanh, sp.asin, sp.atan, sp.asinh, sp.atanh)
LARGE = sp.Dummy("s", positive=True)


@dataclass(frozen=True)
class Term:
    """coefficient · s^power · (log s)^logs. An infinite power is exponential growth or decay.

    If parameters make the coefficient vanish, the order is still an upper bound.
    """

    coefficient: sp.Expr
    power: sp.Expr = sp.S.Zero
    logs: sp.Expr = sp.S.Zero

    @property
    def order(self) -> tuple[sp.Expr, sp.Expr]:
        return self.power, self.logs


def leading(expr: sp.Expr) -> Term | None:
    """The leading behaviour as s → ∞, or None where that needs more than one term."""
    if expr.has(sp.nan, sp.zoo):
        return None
    if LARGE not in symbols_in(expr):
        return Term(expr) if expr != 0 else None
    if expr == LARGE:
        return Term(sp.S.One, sp.S.One)
    if isinstance(expr, sp.Piecewise):
        return _leading_piece(expr)
    terms = [term for arg in expr.args if (term := leading(arg)) is not None]
    if len(terms) < len(expr.args) or not terms:
        return None
    if expr.is_Add:
        order = max(term.order for term in terms)
        top = [term.coefficient for term in terms if term.order == order]
        if order[0].is_infinite and len(top) > 1:  # exponentials of unknown rates
            same_sign = all(c.is_positive for c in top) or all(c.is_negative for c in top)
            return Term(top[0], *order) if same_sign else None
        return Term(sp.Add(*top), *order) if sp.Add(*top) != 0 else None
    if expr.is_Mul:
        power = sp.Add(*(term.power for term in terms))
        logs = sp.Add(*(term.logs for term in terms))
        coefficient = sp.Mul(*(term.coefficient for term in terms))
        return None if power is sp.nan else Term(coefficient, power, logs)
    first = terms[0]
    if not first.coefficient.is_nonzero:
        return None
    if expr.is_Pow:
        k = expr.exp
        if not k.is_comparable or not (k.is_Integer or first.coefficient.is_positive):
            return None
        coefficient = sp.Pow(first.coefficient, k, evaluate=bool(k.is_Integer))
        return Term(coefficient, first.power * k, first.logs * k)
    return _leading_of_function(expr, first) if len(terms) == 1 else None


def _leading_piece(expr: sp.Piecewise) -> Term | None:
    for piece, where in expr.args:
        values = {}
        for relation in where.atoms(sp.Rel):
            term = leading(relation.lhs - relation.rhs)
            if term is None or not term.coefficient.is_comparable:
                return None
            values[relation] = relation.func(term.coefficient, 0)
        if (holds := where.xreplace(values)) != sp.false:
            return leading(piece) if holds == sp.true else None
    return None


def _leading_of_function(expr: sp.Expr, u: Term) -> Term | None:
    c = u.coefficient
    if isinstance(expr, sp.Abs):
        return Term(abs(c), *u.order)
    if isinstance(expr, sp.sign):
        return Term(sp.sign(c))
    if isinstance(expr, sp.log) and u.power != 0:
        return Term(u.power, logs=sp.S.One) if u.power.is_finite and c.is_positive else None
    if u.order < (0, 0):
        if isinstance(expr, _LINEAR_AT_ZERO):
            return u
        return Term(sp.S.One) if isinstance(expr, sp.exp | sp.cos | sp.cosh) else None
    if u.order == (0, 0):
        is_regular = isinstance(expr, (*BOUNDED, *EXPLOSIVE, sp.log))
        return Term(expr.func(c)) if is_regular and expr.func(c) != 0 else None
    if u.power <= 0 or not (c.is_positive or c.is_negative):
        return None
    side = sp.S.One if c.is_positive else -sp.S.One
    if isinstance(expr, EXPLOSIVE):
        rate = side if isinstance(expr, sp.exp) else 1
        return Term(side if isinstance(expr, sp.sinh) else sp.S.One, rate * sp.oo)
    return Term(expr.func(side * sp.oo)) if isinstance(expr, sp.tanh | sp.atan | sp.erf) else None
