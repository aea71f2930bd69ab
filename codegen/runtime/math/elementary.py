"""Vector exp, log, pow and circular functions, within 4 ulp, special values included.

Each reduces its argument to a short interval and sums a polynomial there. The coefficients
interpolate the stated function at Chebyshev points of that interval, highest degree first.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from ..ir.calls import lane_by_lane, limited_inlining
from ..ir.control import override
from ..ir.lanes import Lanes, Real, as_float, as_word, fma, instruction, lift, rounded, select

LARGEST = 1.7976931348623157e308
LN2, LN2_TAIL = 0.6931471805599453, 2.3190468138462996e-17
ROUNDER = 1.5 * 2.0**52  # adding it rounds to an integer, left in the low bits

# (exp(r) - 1 - r) / r^2 for |r| <= ln(2)/2
EXP_SERIES = (
    2.0914686968086876e-09,
    2.5105217004720745e-08,
    2.75572736431103e-07,
    2.7557255400206422e-06,
    2.4801587325547743e-05,
    0.00019841269874820627,
    0.0013888888888883748,
    0.008333333333326136,
    0.04166666666666667,
    0.1666666666666667,
    0.5,
)
# (2 atanh(s) - 2s) / s^3, in s^2, for |s| <= 3 - 2 sqrt(2)
LOG_SERIES = (
    0.14617807153417325,
    0.15331611722055008,
    0.1818289243253687,
    0.22222211089379496,
    0.28571428626253836,
    0.3999999999989889,
    0.666666666666667,
)
# (sin(r) - r) / r^3 and (cos(r) - 1) / r^2, in r^2, for |r| <= pi/4
SIN_SERIES = (
    1.5917988979397435e-10,
    -2.5051129896450185e-08,
    2.7557316093198404e-06,
    -0.00019841269836740532,
    0.008333333333330936,
    -0.16666666666666666,
)
COS_SERIES = (
    -1.136789634714201e-11,
    2.0875885001628906e-09,
    -2.7557315555381283e-07,
    2.480158729366189e-05,
    -0.0013888888888880734,
    0.04166666666666664,
    -0.5,
)


def horner(coefficients: Sequence[Real], x: Real) -> Lanes:
    """Return the polynomial at x. Its coefficients start with the highest degree."""
    total = coefficients[0]
    for coefficient in coefficients[1:]:
        total = fma(total, x, coefficient)
    return lift(total)


def sqrt(x: Real) -> Lanes:
    return instruction("sqrt", x)


def floor(x: Real) -> Lanes:
    return instruction("floor", x)


def copysign(x: Real, sign: Real) -> Lanes:
    return instruction("copysign", x, sign)


def at_most(x: Real, high: Real) -> Lanes:
    """min(x, high), which keeps a NaN in x."""
    return select(lift(x) > high, high, x)


def at_least(x: Real, low: Real) -> Lanes:
    """max(x, low), which keeps a NaN in x."""
    return select(lift(x) < low, low, x)


def larger(a: Real, b: Real) -> Lanes:
    """max(a, b), which keeps a NaN in either."""
    return select(lift(b).equals(b), at_least(a, b), b)


def smaller(a: Real, b: Real) -> Lanes:
    """min(a, b), which keeps a NaN in either."""
    return select(lift(b).equals(b), at_most(a, b), b)


def finite(x: Real) -> Lanes:
    """Whether x is neither infinite nor NaN."""
    return abs(lift(x)) <= LARGEST


def split_exp(x: Lanes, tail: Real | None = None) -> tuple[Lanes, Lanes]:
    """e and a word ending in k, with exp(x + tail) = 2^k (1 + e)."""
    shifted = fma(x, 1 / LN2, ROUNDER)
    k = shifted - ROUNDER
    r = fma(k, -LN2_TAIL, fma(k, -LN2, x))
    r = r if tail is None else r + tail
    return fma(r * r, horner(EXP_SERIES, r), r), as_word(shifted)


def two_to_the(k: Lanes) -> Lanes:
    """Return 2^k, for the k in the low bits of a word."""
    return as_float((k + 1023) << 52)


@limited_inlining
def exp(x: Real, tail: Real | None = None) -> Lanes:
    """Return exp(x + tail), for a tail below the last bit of x."""
    e, k = split_exp(at_least(at_most(x, 710.0), -746.0), tail)
    half = k >> 1  # two factors, so that overflow and subnormals round as they should
    scale = two_to_the(half)
    return rounded(fma(e, scale, scale) * two_to_the(k - half))


@limited_inlining
def expm1(x: Real) -> Lanes:
    """Return exp(x) - 1, which stays accurate near 0."""
    e, k = split_exp(at_least(at_most(x, 710.0), -50.0))
    half = two_to_the(k - 1)
    return select(abs(lift(x)) < 1e-17, x, fma(half, e, half - 0.5) * 2.0)


def split_log(x: Lanes) -> tuple[Lanes, Lanes]:
    """k and f with x = 2^k (1 + f) and 1 + f in [sqrt(1/2), sqrt(2)), for a normal x > 0."""
    word = as_word(x) + (0x3FF0000000000000 - 0x3FE6A09E667F3BCD)
    k = as_float((word >> 52) | 0x4330000000000000) - (2.0**52 + 1023)
    return k, as_float((word & 0x000FFFFFFFFFFFFF) + 0x3FE6A09E667F3BCD) - 1.0


def _split_any_log(x: Lanes) -> tuple[Lanes, Lanes]:
    """Return `split_log` of an x that may be subnormal."""
    subnormal = x < 2.0**-1022
    k, f = split_log(select(subnormal, x * 2.0**54, x))
    return select(subnormal, k - 54.0, k), f


def _join_log(k: Lanes, f: Lanes) -> Lanes:
    """Return log(2^k (1 + f))."""
    s = f / (f + 2.0)  # log(1 + f) = 2 atanh(s), and 2s = f - s f
    return fma(k, LN2, fma(s, fma(s * s, horner(LOG_SERIES, s * s), -f), f))


def log_of_normal(x: Lanes) -> Lanes:
    """log(x) where x is known to be positive, finite and not subnormal."""
    return _join_log(*split_log(x))


def _log_or_limit(x: Lanes, usual: Lanes) -> Lanes:
    """Return `usual` for a positive and finite x, and else the special value of log(x)."""
    limit = select(x.equals(0.0), -math.inf, select(x < 0.0, math.nan, x))
    return select((x > 0.0) & (x <= LARGEST), usual, limit)


@limited_inlining
def log(x: Real) -> Lanes:
    x = lift(x)
    return _log_or_limit(x, _join_log(*_split_any_log(x)))


@limited_inlining
def log1p(x: Real) -> Lanes:
    """Return log(1 + x), which stays accurate near 0."""
    x = rounded(lift(x))
    u = x + 1.0
    value = _log_or_limit(u, log_of_normal(u) + (x - (u - 1.0)) / u)
    return select(x.equals(0.0), x, value)


def long_log_of_parts(k: Lanes, f: Lanes) -> tuple[Lanes, Lanes]:
    """log(2^k (1 + f)) as a sum of two doubles, good to about 1e-17 absolutely."""
    inverse = 1.0 / (f + 2.0)
    s = rounded(f * inverse)
    s_tail = fma(-s, f, fma(s, -2.0, f)) * inverse
    whole = rounded(k * LN2)
    head = fma(s, 2.0, whole)
    tail = fma(s, 2.0, whole - head) + fma(k, LN2_TAIL, fma(k, LN2, -whole))
    tail = fma(s * s * s, horner(LOG_SERIES, s * s), fma(s_tail, fma(s + s, s, 2.0), tail))
    total = head + tail
    return total, tail + (head - total)


def any_power(x: Lanes, y: Lanes) -> Lanes:
    """x**y within 4 + |y|/16 ulp."""
    head, tail = long_log_of_parts(*_split_any_log(abs(x)))
    head = _log_or_limit(abs(x), head)
    product = rounded(y * head)
    size = exp(product, select(abs(product) < 800.0, fma(y, tail, fma(y, head, -product)), 0.0))
    whole = floor(y).equals(y)
    odd = whole & ~floor(y * 0.5).equals(y * 0.5)
    value = select(odd, copysign(size, x), size)
    value = select((x < 0.0) & (x >= -LARGEST) & ~whole, math.nan, value)
    one = y.equals(0.0) | x.equals(1.0) | (x.equals(-1.0) & abs(y).equals(math.inf))
    return select(one, 1.0, value)


power = limited_inlining(any_power)


def _circular(x: Lanes, name: str) -> Lanes:
    """Return "sin" or "cos" of x. Beyond 1e9 the reduction loses digits, and C's is called."""
    shifted = fma(x, 2 / math.pi, ROUNDER)
    k, r = shifted - ROUNDER, x
    for part in (1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33):  # pi/2
        r = fma(k, -part, r)
    quadrant = as_word(shifted) + int(name == "cos")
    sine = fma(r * (r * r), horner(SIN_SERIES, r * r), r)
    value = select((quadrant & 1).equals(0), sine, horner((*COS_SERIES, 1.0), r * r))
    value = as_float(as_word(value) ^ ((quadrant >> 1) << 63))
    return override(abs(x) > 1e9, lambda: [lane_by_lane(name, x)], [value])[0]


@limited_inlining
def sin(x: Real) -> Lanes:
    return select(lift(x).equals(0.0), x, _circular(lift(x), "sin"))


@limited_inlining
def cos(x: Real) -> Lanes:
    return _circular(lift(x), "cos")


@limited_inlining
def tanh(x: Real) -> Lanes:
    e = expm1(at_most(abs(lift(x)), 20.0) * 2.0)
    return copysign(e / (e + 2.0), x)
