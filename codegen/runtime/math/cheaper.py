"""Cheaper forms of exp, powers and roots, for arguments of which the compiler knows something.

Each is right for any argument that its docstring allows, and the knowledge decides only how fast.
A lane's bits never depend on its neighbours.
"""

from __future__ import annotations

import math

from ..ir.calls import call_outlined, limited_inlining
from ..ir.control import either, override
from ..ir.lanes import Lanes, Real, as_float, as_word, fma, lift, rounded, select
from ..targets.backend import WORD
from .elementary import (
    EXP_SERIES,
    ROUNDER,
    any_power,
    at_least,
    exp,
    expm1,
    floor,
    horner,
    larger,
    long_log_of_parts,
    split_exp,
    split_log,
    sqrt,
    two_to_the,
)

_UNREDUCED = 0.34  # below ln(2)/2, so `exp` would sum its series at the argument itself
_BINADES = 1000.0  # a product between 2^-1000 and 2^1000 is a normal double, with room to round

# Halving a double's bits and subtracting them from this gives 1/sqrt(x) within 3.5%.
_ROOT_GUESS = 0x5FE6EB50C7B537A9
# 1/sqrt(t) for the t = x guess^2 that this leaves, 0.93 to 1.07, within 1e-6
ROOT_SERIES = (
    -0.31371027656133116,
    1.3174754301058689,
    -2.193819288846607,
    2.190053311317848,
)


def _is_reduced(x: Lanes) -> Lanes:
    """Whether `exp` would reduce this argument to a shorter range."""
    return abs(x) > _UNREDUCED


def exp_near_zero(x: Real) -> Lanes:
    """Return the bits of `exp`, without its range reduction while no lane needs that."""
    z = rounded(lift(x))

    def short() -> list[Lanes]:
        return [fma(z * z, horner(EXP_SERIES, z), z) + 1.0]

    return either(_is_reduced(z), lambda: [exp(z)], short)[0]


def exp_and_exprel(x: Real) -> list[Lanes]:
    """exp(x) and (exp(x) - 1) / x, which near 0 come from one series."""
    z = rounded(lift(x))
    series = horner(EXP_SERIES, z)
    near = [fma(z * z, series, z) + 1.0, fma(z, series, 1.0)]

    def far() -> list[Lanes]:
        return [exp(z), select(_is_reduced(z), expm1(z) / z, near[1])]

    return either(_is_reduced(z), far, lambda: near)


def inverse_root(x: Real) -> Lanes:
    """1 / sqrt(x) within 4 ulp, by multiply-adds alone. x must be NaN or at least 2^-1022."""
    x = rounded(lift(x))
    guess = as_float(_ROOT_GUESS - (as_word(x) >> 1))
    t = x * guess * guess
    factor = fma(horner(ROOT_SERIES[:2], t), t * t, horner(ROOT_SERIES[2:], t))
    y, miss = guess * factor, fma(t * factor, -factor, 1.0)  # miss = 1 - x y^2
    # 1/sqrt(x) = y (1 + miss/2 + 3 miss^2/8 + ...). An infinite x makes this -inf, and so 0.
    return at_least(fma(y * miss, fma(miss, 0.375, 0.5), y), 0.0)


@limited_inlining
def root_power(x: Lanes, b: Lanes, factors: Lanes) -> Lanes:
    """|x|^b, for `related_power`. It is NaN unless that many factors of it and of x stay in range.

    Where b is 1/2 it is a square root.
    """
    size = abs(x)
    most = _BINADES / (factors * larger(abs(b), 1.0))
    bound = two_to_the(as_word(floor(most) + ROUNDER))
    safe, is_root = (size < bound) & (size > 1.0 / bound) & (most >= 1.0), b.equals(0.5)

    def by_logarithm() -> list[Lanes]:
        head, tail = long_log_of_parts(*split_log(size))
        product = rounded(b * head)
        e, k = split_exp(product, fma(b, tail, fma(b, head, -product)))
        return override(is_root, lambda: [sqrt(size)], [fma(e, two_to_the(k), two_to_the(k))])

    return select(safe, either(~is_root, by_logarithm, lambda: [sqrt(size)])[0], math.nan)


def related_power(x: Real, y: Real, root: Lanes, multiples: tuple[int, int]) -> Lanes:
    """x**y for y = m b + n, from the `root_power` |x|^b. Special values are those of `power`."""
    x, y, (m, n) = rounded(lift(x)), rounded(lift(y)), multiples
    above = math.prod([root] * m + [abs(x)] * n, start=lift(1.0))
    size = rounded(above / math.prod([root] * -m + [abs(x)] * -n, start=lift(1.0)))
    size = select(x.equals(0.0), select(y < 0.0, math.inf, select(y > 0.0, 0.0, y)), size)
    whole = floor(y).equals(y)
    sign = select(whole & ~floor(y * 0.5).equals(y * 0.5), lift(-(2**63), WORD), 0)
    value = as_float(as_word(size) ^ (as_word(x) & sign))
    value = select(x < select(whole, -math.inf, 0.0), math.nan, value)
    value = select(y.equals(0.0), 1.0, value)
    extreme = ~root.equals(root) & (abs(x) > 0.0)

    def in_full() -> list[Lanes]:
        return [select(extreme, call_outlined(any_power, x, y), value)]

    return either(extreme, in_full, lambda: [value], likely=False)[0]
