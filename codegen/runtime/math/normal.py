"""The normal distribution function and its inverse."""

from __future__ import annotations

from ..ir.calls import limited_inlining
from ..ir.control import override
from ..ir.lanes import Lanes, Real, converted, fma, lift, reinterpreted, select
from ..targets.backend import FLOAT, HALF_WORD, SINGLE
from .elementary import LN2, at_least, at_most, exp, horner, log, log_of_normal, sqrt

LEAST_CHANCE = 1e-15  # the quantile's series is fitted this far into each tail
SINGLE_ONE, _ROOT_HALF, _FRACTION = 0x3F800000, 0x3F3504F3, 0x007FFFFF  # as the bits of singles

# P(Z > z) exp(z^2 / 2) / t, in t - 1/2 with t = 4 / (4 + z), for 0 <= z <= 39, within 1e-16
CDF_SERIES = (
    0.0020143056427327478,
    -0.0017266419827369878,
    -0.004030333224451356,
    0.004891207696972269,
    0.00401407585145306,
    -0.008296785028818431,
    -0.0025029887675600635,
    0.012111035974017203,
    0.0007253317962196561,
    -0.017992611246554855,
    -0.00048789548192189667,
    0.02958005583166745,
    0.00853400768517964,
    -0.05218618698464115,
    -0.0556750771109383,
    0.06032151165873346,
    0.24158629955289243,
    0.37304371592000724,
    0.38713740074227554,
    0.3039483209859442,
    0.18882128260393782,
)

# sqrt(2) erfinv(x) / x with w = -log(1 - x^2), interpolated at Chebyshev points within 4e-12:
# in w - 3.125 for w < 6.25, and in sqrt(w) - 4.3 beyond.
QUANTILE_CENTRE = (
    3.3063709463285557e-15,
    -4.465937359082972e-14,
    -2.0893021970505095e-14,
    3.455844374229206e-12,
    -1.9164233405585982e-11,
    -7.395425878184639e-11,
    1.4907248714722204e-09,
    -5.830252698394645e-09,
    -4.112346626546485e-08,
    5.989316382701294e-07,
    -1.9310470072456245e-06,
    -1.96329191883679e-05,
    0.0002640820370496496,
    -0.0010475115228974965,
    -0.00853289917473268,
    0.3396349586916338,
    2.338620710026593,
)
QUANTILE_TAIL = (
    2.1007242666800008e-13,
    -4.478492130910728e-12,
    1.623045153799485e-11,
    3.459786357159429e-11,
    -3.11841713870741e-10,
    5.52861469114762e-10,
    5.30907346059529e-10,
    -4.843348648958258e-09,
    1.4832904656798237e-08,
    -2.8528901732035025e-08,
    1.1999320773910664e-08,
    1.4509667631707626e-07,
    -6.451020332873626e-07,
    1.7310844421536826e-06,
    -3.5834475121908973e-06,
    6.3906868212502855e-06,
    -1.1515322874253372e-05,
    2.65672087881042e-05,
    -8.248094206377268e-05,
    0.00027839330456278064,
    -0.0008018822304152637,
    0.0008834167768669237,
    1.4284194748830095,
    5.858696529213064,
)
SHORT_QUANTILE_CENTRE = (  # the first, within 2e-8
    9.87641593e-10,
    -6.51619624e-09,
    -3.62786457e-08,
    6.01978093e-07,
    -1.95157838e-06,
    -1.96392115e-05,
    0.00026411768,
    -0.00104750616,
    -0.00853291655,
    0.339634957,
    2.33862071,
)
# -4 atanh(s) / s, in s^2, to single precision
SHORT_RADIUS_SERIES = (
    -0.825898184,
    -1.33304533,
    -4.00000047,
)


def minus_two_log(x: Lanes, power: int = 0) -> Lanes:
    """Return -2 log(x / 2^power), in single precision."""
    word = reinterpreted(x, HALF_WORD) + (SINGLE_ONE - _ROOT_HALF)  # as in `split_log`
    k = converted((word >> 23) - (127 + power), SINGLE)
    f = reinterpreted((word & _FRACTION) + _ROOT_HALF, SINGLE) - 1.0
    s = f / (f + 2.0)
    return fma(k, -2 * LN2, s * horner(SHORT_RADIUS_SERIES, s * s))


@limited_inlining
def normal_cdf(z: Real) -> Lanes:
    """Return P(Z <= z) for a standard normal Z."""
    z = lift(z)
    size = at_most(abs(z), 37.0)  # so that the lower tail stays a normal number above 0
    t = 4.0 / (size + 4.0)
    tail = exp(size * size * -0.5) * t * horner(CDF_SERIES, t - 0.5)
    return select(z < 0.0, tail, 1.0 - tail)


def normal_quantile(chance: Real) -> Lanes:
    """Return the standard normal quantile, which is cut off to be finite at 0 and at 1."""
    chance = at_most(at_least(lift(chance), LEAST_CHANCE), 1.0 - LEAST_CHANCE)
    series = _quantile_over_x(-log(chance * (1.0 - chance) * 4.0), QUANTILE_CENTRE)
    return (chance * 2.0 - 1.0) * series


def inverse_normal(x: Lanes) -> Lanes:
    """The normal quantile at (1 + x) / 2."""
    return x * _quantile_over_x(-log_of_normal(1.0 - x * x), QUANTILE_CENTRE)


def short_inverse_normal(x: Lanes) -> Lanes:
    """Return `inverse_normal` to a relative 3e-7.

    The last product is in double precision, and keeps all the bits of x.
    """
    w = minus_two_log(converted(1.0 - x * x, SINGLE)) * 0.5
    return x * converted(_quantile_over_x(w, SHORT_QUANTILE_CENTRE), FLOAT)


def _quantile_over_x(w: Lanes, centre: tuple[float, ...]) -> Lanes:
    """Return sqrt(2) erfinv(x) / x, given w = -log(1 - x^2) and the series for small w."""
    usual = horner(centre, w - 3.125)
    return override(w >= 6.25, lambda: [horner(QUANTILE_TAIL, sqrt(w) - 4.3)], [usual])[0]
