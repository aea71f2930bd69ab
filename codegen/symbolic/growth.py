"""Whether an expression is bounded, or smooth, on a domain. A True or a place is proved."""

from collections.abc import Mapping
from functools import partial

import sympy as sp

from .asymptotics import BOUNDED, EXPLOSIVE, LARGE, Term, leading
from .budget import Budget, within_budget, work_to_rebuild
from .building import built, substituted
from .derivatives import derivative
from .domain import Domain
from .enclosure import Enclosure, Point, Undefined
from .signs import has_long_sum, sign_in
from .trees import natural_key, size, symbols_in

_STEPS = (sp.sign, sp.Heaviside)


def is_bounded(expr: sp.Expr, domain: Domain) -> bool:
    """Whether expr is proved bounded over the domain's symbols, the others being fixed.

    >>> x = sp.Symbol("x", real=True)
    >>> is_bounded(x / (1 + x**2), {x: (-sp.oo, sp.oo)})
    True
    """
    variables = [x for x in symbols_in(expr) if x in domain]
    if not variables or isinstance(expr, (*BOUNDED, *_STEPS)):
        return True
    if expr.is_Symbol:
        return not any(end.is_infinite for end in domain[expr])
    if isinstance(expr, sp.Piecewise):
        return all(is_bounded(piece, domain) for piece, _ in expr.args)
    if isinstance(expr, sp.exp) and sign_in(expr.args[0], domain, strict=False) == -1:
        return True
    if expr.is_Pow and expr.exp.is_negative and _is_away_from_zero(expr.base, domain):
        return is_bounded(expr.exp, domain)
    keeps_bounds = isinstance(expr, (sp.Add, sp.Mul, sp.Abs, sp.Max, sp.Min, *EXPLOSIVE)) or (
        expr.is_Pow and expr.exp.is_nonnegative
    )
    if keeps_bounds and all(is_bounded(arg, domain) for arg in expr.args):
        return True
    if len(variables) == 1 and not has_long_sum(expr) and _is_continuous(expr, domain):
        orders = [
            leading(substituted(expr, {variables[0]: x})) for x in _rays(domain[variables[0]])
        ]
        if all(term is not None and term.order <= (0, 0) for term in orders):
            return True
    if expr.is_Mul:
        rest = [factor for factor in expr.args if not is_bounded(factor, domain)]
        groups: dict[frozenset[sp.Symbol], list[sp.Expr]] = {}
        for factor in rest:
            groups.setdefault(symbols_in(factor).intersection(variables), []).append(factor)
        if len(groups) > 1 or len(rest) < len(expr.args):
            return all(is_bounded(sp.Mul(*group), domain) for group in groups.values())
    return False


def _is_away_from_zero(expr: sp.Expr, domain: Domain) -> bool:
    if symbols_in(expr).isdisjoint(domain):
        return sign_in(expr, {}) is not None
    if expr.is_Symbol:
        low, high = domain[expr]
        return bool(low.is_extended_positive or high.is_extended_negative)
    if expr.is_Add:
        signs = {sign_in(term, domain, strict=False) for term in expr.args}
        if signs in ({1}, {-1}):
            return any(_is_away_from_zero(term, domain) for term in expr.args)
        level, rest = expr.as_coeff_Add()
        waves = [term.as_coeff_Mul() for term in sp.Add.make_args(rest)]
        within_one = all(isinstance(f, sp.sin | sp.cos | sp.tanh | sp.erf) for _, f in waves)
        return within_one and bool(abs(level) > sum(abs(c) for c, _ in waves))
    if expr.is_Mul:
        return all(_is_away_from_zero(factor, domain) for factor in expr.args)
    if expr.is_Pow and expr.exp.is_positive and expr.exp.is_number:
        return _is_away_from_zero(expr.base, domain)
    return isinstance(expr, sp.cosh) or (isinstance(expr, sp.exp) and is_bounded(expr.exp, domain))


def _is_continuous(expr: sp.Expr, domain: Domain) -> bool:
    """Whether expr is proved continuous in the interior of the domain."""
    if expr.is_Atom or symbols_in(expr).isdisjoint(domain):
        return True
    if isinstance(expr, sp.log) or (expr.is_Pow and not expr.exp.is_positive):
        if not sign_in(expr.args[0], domain):
            return False
    elif not isinstance(expr, (sp.Add, sp.Mul, sp.Pow, sp.Abs, *BOUNDED, *EXPLOSIVE)):
        return False
    return all(_is_continuous(arg, domain) for arg in expr.args)


def is_smooth(expr: sp.Expr, domain: Domain) -> bool:
    """Whether expr is proved to have derivatives of every order, each of polynomial growth."""
    if expr.is_Atom or symbols_in(expr).isdisjoint(domain):
        return True
    if not all(isinstance(arg, sp.Expr) and is_smooth(arg, domain) for arg in expr.args):
        return False
    if expr.is_Pow and expr.exp.is_integer and expr.exp.is_nonnegative:
        return True
    if expr.is_Pow or isinstance(expr, sp.log):
        is_fixed = all(symbols_in(arg).isdisjoint(domain) for arg in expr.args[1:])
        return is_fixed and _is_away_from_zero(expr.args[0], domain)
    if isinstance(expr, EXPLOSIVE):
        return is_bounded(expr, domain)
    return isinstance(expr, (sp.Add, sp.Mul, sp.asinh, *BOUNDED))


def unbounded_as(
    expr: sp.Expr, domain: Domain, point: Point, *, finite_only: bool = False
) -> str | None:
    """A line through the point along which expr tends to infinity, such as "v → 0"."""
    if size(expr) > 400 or has_long_sum(expr) or expr.has(sp.Derivative, sp.Subs):
        return None
    for x in sorted((x for x in symbols_in(expr) if x in domain), key=natural_key):
        others = {s: value for s, value in point.items() if s != x}
        ends = [end.xreplace(others) for end in domain[x]]
        targets = list(zip(domain[x], _rays(ends), strict=True))
        if ends[0] < 0 < ends[1]:
            targets += [(sp.S.Zero, 1 / LARGE), (sp.S.Zero, -1 / LARGE)]
        for end, ray in targets:
            if finite_only and end.is_infinite:
                continue
            term = leading(_at(expr, {**others, x: ray}))
            if term is not None and term.order > (0, 0) and _is_real_nonzero(term.coefficient):
                return f"{x} → {str(end).replace('oo', '∞')}"
    return None


def is_certain_jump(expr: sp.Expr, domain: Domain, point: Point) -> bool:
    """Whether expr has two different one-sided limits, on a line through the point."""
    return within_budget(partial(_shows_a_jump, expr, domain, point), False)


def _shows_a_jump(expr: sp.Expr, domain: Domain, point: Point, budget: Budget) -> bool:
    switches = [r.lhs - r.rhs for r in expr.atoms(sp.Rel)]
    switches += [node.args[0] for node in expr.atoms(sp.Abs, *_STEPS)]
    for switch in sp.ordered(switches):
        for x in (x for x in symbols_in(switch) if x in domain and switch.is_polynomial(x)):
            others = {s: value for s, value in point.items() if s != x}
            slope = derivative(switch, x).xreplace(others)
            if not slope.is_Rational or slope == 0:
                continue
            root = -switch.xreplace({**others, x: sp.S.Zero}) / slope
            low, high = (end.xreplace(others) for end in domain[x])
            if root.is_comparable and low < root < high:
                budget.spend(4 * work_to_rebuild(expr))  # each side is built, and its limit taken
                left, right = (_limit(_at(expr, {**others, x: root + k / LARGE})) for k in (-1, 1))
                if left is not None and right is not None and _is_real_nonzero(left - right):
                    return True
    return False


def _limit(expr: sp.Expr) -> sp.Expr | None:
    term = Term(expr) if expr == 0 else leading(expr)
    if term is None or term.order > (0, 0):
        return None
    return term.coefficient if term.order == (0, 0) else sp.S.Zero


def _at(expr: sp.Expr, values: Mapping[sp.Symbol, sp.Expr]) -> sp.Expr:
    """expr at the values, with powers of numbers left as they are: SymPy would factor them."""
    if expr.is_Atom:
        return values.get(expr, expr)
    try:
        args = [_at(arg, values) for arg in expr.args]
        if expr.is_Pow and not args[1].is_Integer:
            return sp.Pow(*args, evaluate=False)
        return built(expr.func, *args)
    except (TypeError, ValueError):  # a comparison of values that are not real
        return sp.nan


def _is_real_nonzero(number: sp.Expr) -> bool:
    try:
        return Enclosure({}).sign(number) != 0
    except Undefined:
        return False


def _rays(ends: tuple[sp.Expr, sp.Expr] | list[sp.Expr]) -> list[sp.Expr]:
    """Paths that reach each end as s → ∞."""
    low, high = ends
    return [
        -LARGE if low.is_infinite else low + 1 / LARGE,
        LARGE if high.is_infinite else high - 1 / LARGE,
    ]
