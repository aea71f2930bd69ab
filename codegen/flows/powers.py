"""Scalar equations in powers and exponentials of x, with constant coefficients.

Each function gives the flow for a time `tau`.
"""

import sympy as sp

from ..symbolic.special import Exprel, Logrel
from .solution import FlowFamily, Limit, NoClosedForm, Solution
from .special_flows import (
    SATURATED,
    UNDERFLOW,
    LogisticIntegral,
    PairCross,
    PairDiagonal,
    PowerFlow,
    power_parts,
)

# (c, a, b) for x' = ax + bx^(1 − c). Then p = x^c solves the linear equation p' = c(ap + b).
Bernoulli = tuple[sp.Expr, sp.Expr, sp.Expr]


def as_bernoulli(powers: dict[sp.Expr, sp.Expr] | None) -> Bernoulli | None:
    others = [exponent for exponent in powers or () if exponent != 1]
    if powers is None or len(others) != 1 or others == [0]:
        return None
    return 1 - others[0], powers.get(sp.S.One, sp.S.Zero), powers[others[0]]


def affine(x: sp.Symbol, a: sp.Expr, b: sp.Expr, tau: sp.Expr) -> Solution:
    """x' = ax + b."""
    return Solution({x: x * sp.exp(a * tau) + b * tau * Exprel(a * tau)}, (FlowFamily.LINEAR,))


def bernoulli(x: sp.Symbol, form: Bernoulli, tau: sp.Expr) -> Solution:
    """x' = ax + bx^(1 − c)."""
    c, a, b = form
    if not _is_plain(c):
        return _any_power(x, c, a * tau, b * tau)
    if c > 0 or a == 0:
        return forced_bernoulli(x, c, a * tau, b * tau * Exprel(c * a * tau))
    # Logistic: growth and decay are both divided out, so that a stiff rate cannot overflow.
    growth = -c * a * tau
    scale = sp.Max(growth, 0, evaluate=False)
    floor = sp.exp(-sp.Min(scale, UNDERFLOW, evaluate=False))
    push = b * tau * Exprel(growth - 2 * scale)
    return _reciprocal(x, c, sp.exp((scale - growth) / c), floor, push)


def forced_bernoulli(x: sp.Symbol, c: sp.Expr, growth: sp.Expr, push: sp.Expr) -> Solution:
    """The flow in which x^c becomes x^c·exp(c·growth) + c·push."""
    if not _is_plain(c):
        return _any_power(x, c, sp.S.Zero, push, sp.exp(growth))
    if c < 0:
        return _reciprocal(x, c, sp.S.One, sp.exp(c * growth), push)
    side = _side(x, c)
    parity = side if c.is_odd else sp.S.One
    margin = parity * (x**c * sp.exp(c * growth) + c * push)
    safe = bool((parity * push).is_nonnegative)
    value = side * _mirrored(margin, 1 / c, safe)
    limits = () if safe else (Limit(x, margin, sp.false),)
    return Solution(
        {x: value}, (FlowFamily.SQUARE_ROOT if 2 * c == 1 else FlowFamily.POWER,), limits
    )


def _is_plain(c: sp.Expr) -> bool:
    """Whether (x^c + …)^(1/c) is accurate as it stands: it magnifies rounding by 1/|c|."""
    return bool(c.is_Rational and 8 * abs(c) >= 1)


def _side(x: sp.Symbol, c: sp.Expr) -> sp.Expr:
    """−1 where x < 0, which a whole c allows, and 1 elsewhere, at x = 0 too."""
    if x.is_nonnegative or (c.is_Rational and not c.is_Integer):
        return sp.S.One
    return sp.sign(sp.sign(x) + sp.S.Half, evaluate=False)


def _mirrored(margin: sp.Expr, exponent: sp.Expr, safe: bool) -> sp.Expr:
    return (margin if safe or exponent.is_even else sp.Abs(margin, evaluate=False)) ** exponent


def _reciprocal(
    x: sp.Symbol, c: sp.Expr, factor: sp.Expr, start: sp.Expr, push: sp.Expr
) -> Solution:
    """The flow of a power equation with c < 0, in a form that is finite at x = 0."""
    change = c * push * x**-c
    safe = bool(change.is_nonnegative)
    value = x * factor * _mirrored(start + change, 1 / c, safe)
    limits = () if safe else (Limit(x, start + change, sp.true),)
    family = FlowFamily.LOGISTIC if c == -1 and start != 1 else FlowFamily.POWER
    return Solution({x: value}, (family,), limits)


def _any_power(
    x: sp.Symbol, c: sp.Expr, a: sp.Expr, b: sp.Expr, factor: sp.Expr = sp.S.One
) -> Solution:
    side = _side(x, c)
    arguments = side * x * factor, c, a, b * side**c
    start, push, _ = power_parts(*arguments)
    limit = Limit(x, start + c * push, c < 0)
    return Solution({x: side * PowerFlow(*arguments)}, (FlowFamily.POWER,), (limit,))


def power_integral(x: sp.Symbol, exponent: sp.Expr, form: Bernoulli, tau: sp.Expr) -> sp.Expr:
    """The integral of x^exponent along x' = ax + bx^(1 − c)."""
    c, a, b = form
    if sp.expand(exponent + c) == 0:
        return tau * LogisticIntegral(x**-c, -c * a * tau, -c * b * tau)
    if a != 0 or not (c.is_Rational and c < 0):
        raise NoClosedForm("it needs an integral that has no known closed form")
    push = b * tau * x**-c
    if exponent == -2 * c:
        return tau * x**exponent / sp.Abs(1 + c * push, evaluate=False)
    slowing = Logrel(c * push)
    return tau * x**exponent * slowing * Exprel((exponent + c) * push * slowing)


def riccati(x: sp.Symbol, a: sp.Expr, b: sp.Expr, c: sp.Expr, tau: sp.Expr) -> Solution:
    """x' = ax² + bx + c, as the ratio u/w where (u, w)' = [[b/2, c], [−a, −b/2]] (u, w)."""
    product = -a * c * tau**2
    z = (b * tau / 2) ** 2 + product
    # A multiple of the identity leaves the ratio alone; this one keeps the entries bounded.
    shift = sp.sqrt(sp.Max(z, 1, evaluate=False)) - 1
    p, s = b * tau / 2 - shift, -b * tau / 2 - shift
    cross = tau * PairCross(p, s, product)
    above = x * PairDiagonal(p, s, product) + c * cross
    # The last term keeps a stiff, unstable equilibrium at 0 from giving 0/0.
    below = PairDiagonal(s, p, product) - a * cross * x + sp.exp(-UNDERFLOW)
    # A tangent has a pole in every half turn, even if `below` has become positive again.
    margin = sp.Piecewise((below, z > -(sp.pi**2)), (-1, True))
    value = above / sp.Abs(below, evaluate=False)
    return Solution({x: value}, (FlowFamily.RICCATI,), (Limit(x, margin, sp.true),))


def exponential(x: sp.Symbol, u: sp.Expr, a: sp.Expr, b: sp.Expr, tau: sp.Expr) -> Solution:
    """x' = a + b·exp(u), with u linear in x. Then exp(u) is logistic."""
    k, y = u.diff(x), sp.exp(u)
    value = x + a * tau + b * tau * LogisticIntegral(y, k * a * tau, k * b * tau)
    margin = 1 - k * b * tau * y * Exprel(
        sp.Min(k * a * tau, SATURATED, evaluate=False) if a else 0
    )
    limits = () if (k * b * tau).is_nonpositive else (Limit(x, margin, sp.true),)
    return Solution({x: value}, (FlowFamily.EXPONENTIAL,), limits)
