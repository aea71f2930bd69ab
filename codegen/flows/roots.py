"""Equations driven by the square root of a quadratic, which are linear in the signed root."""

import sympy as sp

from ..symbolic.special import CoshRoot, SinhcRoot
from .solution import FlowFamily, Limit, Solution

Interval = tuple[sp.Expr, sp.Expr]
# (q0, q1, q2) for q0 + q1·x + q2·x².
Quadratic = tuple[sp.Expr, sp.Expr, sp.Expr]


def root_of_quadratic(
    x: sp.Symbol, root: sp.Expr, quadratic: Quadratic, domain: Interval, tau: sp.Expr
) -> Solution:
    """x' = root, where root² is the quadratic."""
    q0, q1, q2 = quadratic
    if (ends := _ends(quadratic, domain)) is not None:
        return _between_roots(x, ends, sp.sqrt(-q2) * tau / 2)
    # x'' = q2·x + q1/2 is linear.
    z, bend = q2 * tau**2, q2 * x + q1 / 2
    value = x + tau * (root * SinhcRoot(z) + bend * tau * SinhcRoot(z / 4) ** 2 / 2)
    discriminant = sp.expand(q1**2 / 4 - q0 * q2)
    if discriminant.is_nonpositive:
        return Solution({x: value}, (FlowFamily.QUADRATIC_ROOT,))
    margin = root * CoshRoot(z) + bend * tau * SinhcRoot(z)
    if q2 == 0:
        return Solution(
            {x: value}, (FlowFamily.SQUARE_ROOT,), (Limit(x, margin, sp.false, -q0 / q1),)
        )
    # The root falls to zero, so `bend` ends with the sign opposite to τ.
    last = -sp.sign(tau) * sp.sqrt(sp.Abs(discriminant, evaluate=False))
    end = sp.Piecewise((-q0 / (last + q1 / 2), q1 * tau < 0), ((last - q1 / 2) / q2, True))
    margin = sp.Piecewise((margin, z > -(sp.pi**2)), (-1, True))
    return Solution({x: value}, (FlowFamily.QUADRATIC_ROOT,), (Limit(x, margin, sp.false, end),))


def _ends(quadratic: Quadratic, domain: Interval) -> Interval | None:
    """The two roots, if x is known to lie between them."""
    q0, q1, q2 = quadratic
    if q2 == 0:
        return None
    if all(not end.is_infinite and sp.expand(q0 + q1 * end + q2 * end**2) == 0 for end in domain):
        return domain
    middle, product = -q1 / (2 * q2), q0 / q2
    if q2.is_nonpositive and middle.is_Rational and product.is_Rational:
        radius = sp.sqrt(middle**2 - product)
        if radius.is_Rational and radius > 0:
            return middle - radius, middle + radius
    return None


def _turned(u: sp.Expr, w: sp.Expr, angle: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """The signed root that starts at u ≥ 0 and turns towards w ≥ 0, and its margin."""
    root = u * sp.cos(angle) + w * sp.sin(angle)
    # Only a negative angle takes it to zero first, and a quarter turn always does.
    return root, sp.Piecewise((1, angle >= 0), (root, angle > -sp.pi / 2), (-1, True))


def _between_roots(x: sp.Symbol, ends: Interval, angle: sp.Expr) -> Solution:
    """The point (√(x − low), √(high − x)) turns on a circle."""
    low, high = ends
    u, w = sp.sqrt(x - low), sp.sqrt(high - x)
    (lower, lower_margin), (upper, upper_margin) = _turned(u, w, angle), _turned(w, u, -angle)
    # The denominator is high − low, but this ratio stays within [0, 1] whatever the rounding.
    value = low + (high - low) * lower**2 / (lower**2 + upper**2)
    limits = Limit(x, lower_margin, sp.false, low), Limit(x, upper_margin, sp.false, high)
    return Solution({x: value}, (FlowFamily.QUADRATIC_ROOT,), limits)


def exchange(x: sp.Symbol, y: sp.Symbol, rate: sp.Expr, ratio: sp.Expr, tau: sp.Expr) -> Solution:
    """The flow of x when x' = rate·√(xy) and y' = −ratio·x', as in the noise of a reaction."""
    root, margin = _turned(sp.sqrt(x), sp.sqrt(y / ratio), rate * sp.sqrt(ratio) * tau / 2)
    return Solution({x: root**2}, (FlowFamily.SQUARE_ROOT,), (Limit(x, margin, sp.false),))
