"""Interval arithmetic on arrays, and as a proof."""

import operator
from functools import partial

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from nvsde.evaluation.formulas import Formulas
from nvsde.symbolic.ranges import LEAST, UNKNOWN, Range, Ranges, SureRanges

x, y, k = sp.symbols("x y k", real=True)
TIGHT = [
    (x - 1) ** 2,
    x**3 - y,
    -2 * x * y,
    sp.sin(3 * x),
    sp.cos(x + y),
    sp.exp(-(x**2)),
    sp.Max(abs(x), y),
    sp.cosh(x),
]
LOOSE = [
    1 / x,
    y / x**2,
    sp.log(x),
    sp.sqrt(x) * y,
    sp.tan(x),
    sp.Mod(x, 2),
    x**2 - x,
    sp.Piecewise((x, (x > 0) & (y < 1)), (y**2, True)),
]


@pytest.mark.parametrize("e", TIGHT + LOOSE, ids=str)
def test_a_range_holds_every_value_in_its_box(e):
    ends = np.sort(np.random.default_rng(1).normal(0, 1.5, (2, 2, 40)), axis=1)
    share = np.linspace(0, 1, 151)
    xs, ys = (low[:, None] + (high - low)[:, None] * share for low, high in ends)
    with np.errstate(all="ignore"):
        box = {x: Range(*ends[0]), y: Range(*ends[1])}
        low, high = Ranges(box, partial(Formulas, {}), np.where)(e)
        values = sp.lambdify((x, y), e)(*np.broadcast_arrays(xs[:, :, None], ys[:, None, :]))
    least, most = np.fmin.reduce(values, (1, 2)), np.fmax.reduce(values, (1, 2))
    assert np.array_equal(np.isnan(low), np.isnan(least))
    assert not (least < low - 1e-12).any() and not (most > high + 1e-12).any()
    if e in TIGHT:
        assert (low, high) == (pytest.approx(least, abs=0.03), pytest.approx(most, abs=0.03))


def _chosen(test):
    return lambda a, b: sp.Piecewise((a, test(a, b)), (b - 1, True))


UNARY = [sp.exp, sp.log, sp.sqrt, sp.Abs, sp.cosh, sp.tanh, sp.atan, sp.sin, sp.cos, sp.tan]
UNARY += [sp.sign, sp.Heaviside, sp.floor, sp.ceiling, sp.frac, operator.neg]
UNARY += [lambda a, n=n: a**n for n in (2, 3, -1, -2, -3, k)]
BINARY = [operator.add, operator.sub, operator.mul, operator.truediv, sp.Max, sp.Min]
BINARY += map(_chosen, (sp.Gt, sp.Le, sp.Eq, sp.Ne, lambda a, b: (a >= 0) & ~((b < 1) | (b > 2))))
UNRULY = [sp.sinc, sp.gamma, sp.asin, lambda a: (-1) ** sp.floor(a), lambda a: a**y]
ENDS = [-30, -2, -1, -0.3, 0, 0.3, 1, 2, 30]


def _applied(function, *arguments):
    try:
        e = function(*arguments)
    except (TypeError, ValueError, NotImplementedError):  # SymPy cannot compare them
        return x
    return x if e.has(sp.I, sp.zoo, sp.nan, sp.re, sp.im, sp.arg) else e


def problems(unary, ends):
    """An expression, a box, and the value of k."""
    expressions = st.recursive(
        st.sampled_from([x, y, x - 1, k * y, x + y]),
        lambda inner: (
            st.builds(_applied, st.sampled_from(unary), inner)
            | st.builds(_applied, st.sampled_from(BINARY), inner, inner)
        ),
        max_leaves=4,
    )
    side = st.lists(st.sampled_from(ends), min_size=2, max_size=2).map(sorted)
    side = side.filter(lambda ends: ends[0] < np.inf and ends[1] > -np.inf)
    box = st.fixed_dictionaries({x: side, y: side})
    return st.tuples(expressions, box, st.sampled_from([0, -1, 2, 0.5]))


def check_sampled_values(ranges_over, e, box, value_of_k):
    """At the points where every part is finite."""
    at = partial(Formulas, {"k": value_of_k})
    inside = np.r_[ENDS, -1e6, 1e6, np.random.default_rng(1).normal(0, [[0.3], [3]], (2, 15)).flat]
    axes = (np.unique(inside.clip(*side)) for side in box.values())
    value = at(dict(zip(box, np.meshgrid(*axes), strict=True)))
    sides = {s: Range(*np.array(side, float)) for s, side in box.items()}
    with np.errstate(all="ignore"):
        low, high = ranges_over(sides, at)(e)
        parts = [value(p) for p in sp.preorder_traversal(e) if isinstance(p, sp.Expr)]
        values, *parts = np.broadcast_arrays(value(e), *parts)
        values = values[np.isfinite(parts).all(0)]
        slack = 1e-9 * (1 + abs(values))
        assert ((low <= values + slack) & (values - slack <= high)).all()


@settings(max_examples=300)
@given(problems(UNARY, ENDS))
def test_ranges_hold_the_sampled_values_of_random_expressions(problem):
    check_sampled_values(partial(Ranges, select=np.where), *problem)


@settings(max_examples=300)
@given(problems(UNARY + UNRULY, [*ENDS, -np.inf, np.inf]))
def test_sure_ranges_hold_them_with_infinite_ends_and_any_function(problem):
    check_sampled_values(SureRanges, *problem)


@pytest.mark.parametrize(
    ("e", "side", "expected"),
    [
        (sp.sinc(x), (-np.pi, np.pi), UNKNOWN),
        (sp.sinc(x), (0, 0), (1, 1)),
        ((-1) ** sp.floor(x), (0, 2), UNKNOWN),
        (sp.sqrt(x), (-1, 1), UNKNOWN),
        (sp.Piecewise((1, x > 0)), (-1, 1), UNKNOWN),
        (k * x, UNKNOWN, (0, 0)),
        (x * sp.Heaviside(-1 - x**2, evaluate=False), UNKNOWN, (0, 0)),
        (sp.sin(x), UNKNOWN, (-1, 1)),
        (1 / x, (0, 2), (0.5, np.inf)),
        (x > 0, (0, 1), (0, 1)),
        (x >= 0, (0, 1), (1, 1)),
        (sp.Gt(sp.exp(x) * sp.sqrt(x**2 + 1) / 9, 0, evaluate=False), UNKNOWN, (1, 1)),
        (sp.exp(x) > 1e-200, UNKNOWN, (0, 1)),
        (x**5 < 0, (-np.inf, -LEAST), (1, 1)),
    ],
    ids=str,
)
def test_a_sure_range_claims_just_what_is_proved(e, side, expected):
    with np.errstate(all="ignore"):
        assert SureRanges({x: Range(*side)}, partial(Formulas, {"k": 0}))(e) == expected


@pytest.mark.parametrize("e", [sp.sin(1 / x), sp.cos(sp.log(abs(x))), k / x**3 + x], ids=str)
def test_a_pole_hides_no_values_from_a_wave_or_from_a_product_with_zero(e):
    with np.errstate(all="ignore"):
        box = {x: Range(*np.array([-1.0, 1.0]))}
        assert Ranges(box, partial(Formulas, {"k": 0}), np.where)(e) == (-1, 1)
