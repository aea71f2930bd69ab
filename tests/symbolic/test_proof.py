from contextlib import suppress

import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from nvsde.symbolic.budget import Budget, OutOfBudget
from nvsde.symbolic.enclosure import Enclosure, Undefined
from nvsde.symbolic.proof import find_gap
from sympy import Max, Min, Piecewise, cos, cosh, exp, log, sign, sin, sinh, sqrt, tan, tanh

x, y, u, a, b = sp.symbols("x y u a b")
p, q = sp.symbols("p q", positive=True)
f = sp.Function("f")


def is_proved(expr):
    return find_gap(expr, {u: (sp.S(0), sp.S(1))}, [x, y, u, p, q], Budget(200_000)) is None


@pytest.mark.parametrize(
    "expr",
    [
        1 / (x - 1) - 1 / (x + 1) - 2 / (x**2 - 1),
        (x + y + 1) ** 1000 * (x + y) + (x + y + 1) ** 1000 - (x + y + 1) ** 1001,
        sqrt(1 + x**2) - x**2 / sqrt(1 + x**2) - 1 / sqrt(1 + x**2),
        sqrt(u - u**2) - sqrt(u) * sqrt(1 - u),
        sqrt(2 + 2 * x**2) * sqrt(3) - sqrt(6) * sqrt(1 + x**2),
        sqrt(p**2 + 2 * p * q + q**2) - p - q,
        sqrt(x**2) - abs(x),
        x**a * x ** (1 - a) - x,
        (p * q) ** a * (1 + p) ** b * (1 + p) - p**a * q**a * (1 + p) ** (b + 1),
        exp(a * log(p)) - p**a,
        2**x * 3**x - 6**x,
        log(p * q**2 / (1 + p)) - log(p) - 2 * log(q) + log(1 + p),
        log(exp(x) + exp(2 * x)) - x - log(1 + exp(x)),
        sin(x + y) - sin(x) * cos(y) - cos(x) * sin(y),
        tan(2 * x) * (1 - tan(x) ** 2) - 2 * tan(x),
        sin(x + sp.pi / 4) * sqrt(2) - sin(x) - cos(x),
        sin(2 * sp.atan(x)) - 2 * x / (1 + x**2),
        1 - tanh(x) ** 2 - 1 / cosh(x) ** 2,
        sqrt(1 + sinh(x) ** 2) - cosh(x),
        exp(sp.asinh(x)) - x - sqrt(x**2 + 1),
        abs(x) * sign(x) - x,
        abs(a * x) - abs(a) * abs(x),
        Max(x, y) + Min(x, y) - x - y,
        Max(x, 1, 2) - Max(abs(x - 2) + x + 2, 0) / 2,
        Piecewise((x, x > 1), (1, True)) - Max(x, 1),
        sign(x) ** 2 - 1,
        sign(p - q) ** 2 - 1,
        Max(u, 1) - 1,
        f((x + 1) ** 2) - f(x**2 + 2 * x + 1),
    ],
    ids=str,
)
def test_an_identity_is_proved(expr):
    assert is_proved(expr)


@pytest.mark.parametrize(
    "expr",
    [
        sin(x) ** 2 + cos(x) ** 2 - 1 + sp.Rational(1, 10**30),
        sqrt(x**2) - x,
        sqrt(x**2 + 2 * x * y + y**2) - x - y,
        sqrt(x * y) / sqrt(x / y) - y,
        (x**2) ** a - x ** (2 * a),
        sqrt(x**a) - x ** (a / 2),
        sqrt(1 - sin(x) ** 2) - cos(x),
        sp.asin(sin(x)) - x,
        sp.atan(x) + sp.atan(1 / x) - sp.pi / 2,
        Max(x - 50, 0),
        Piecewise((1, (x > 50) & (x < 50.001)), (0, True)),
        sign(a) ** 2 - 1,  # at a = 0
        sign(a * x) ** 2 - 1,
        sign(Max(x, 0)) ** 2 - 1,
        sign(sqrt(x**2 + 2 * x + 1) - x - 1) ** 2 - 1,
        Piecewise((1, sp.Eq(a, 1)), (0, True)),
        f(x) - f(y),
        f(x).diff(x),
    ],
    ids=str,
)
def test_a_near_identity_is_not_proved(expr):
    assert not is_proved(expr)


def test_work_is_bounded():
    many = sp.symbols("z:30")
    with pytest.raises(OutOfBudget):
        find_gap(sp.prod(1 + z for z in many) - 1, {}, many, Budget(20_000))


UNARY = [sin, exp, tanh, abs, sign, sqrt, log, lambda e: e**2, lambda e: 1 / e, lambda e: e**a]
BINARY = [sp.Add, sp.Mul, lambda c, d: c - d]
# Rewritings that are right only for some signs.
FORCED = [
    lambda e: sp.powdenest(e, force=True),
    lambda e: sp.expand(e, force=True),
    lambda e: sp.powsimp(e, force=True),
    lambda e: e.replace(sp.Abs, lambda v: v),
]


def signs_of(expr):
    """At each point of a grid where it is defined. 0 stands for a sign that is not certain."""
    for values in sp.cartes(["-1.7", "0.3", "2.2"], ["-0.6", "1.9"], ["0.8"], ["2", "0.7"]):
        at = Enclosure(dict(zip((x, y, p, a), map(sp.Rational, values), strict=True)))
        with suppress(Undefined):
            yield at.sign(expr)


@settings(max_examples=150)
@given(
    st.recursive(
        st.sampled_from([x, y, p, x - 1, x * y, x**2, -p]),
        lambda inner: (
            st.builds(lambda g, e: g(e), st.sampled_from(UNARY), inner)
            | st.builds(lambda g, c, d: g(c, d), st.sampled_from(BINARY), inner, inner)
        ),
        max_leaves=5,
    ),
    st.sampled_from(FORCED),
)
def test_nothing_proved_zero_is_non_zero_at_any_point(expr, rewrite):
    difference = sp.Add(expr, -rewrite(expr), evaluate=False)
    if is_proved(difference):
        assert not any(signs_of(difference))


def test_the_points_confirm_a_true_rewriting_and_refute_a_false_one():
    """The search above passes if nothing is proved, or if no point is defined."""
    true, false = sqrt(p * x**2 + p) - sqrt(p) * sqrt(x**2 + 1), sqrt(x**2) - x
    assert is_proved(true) and set(signs_of(true)) == {0}
    assert set(signs_of(false)) == {0, 1}
