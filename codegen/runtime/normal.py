"""The normal distribution function and its inverse."""

from __future__ import annotations

from .control import override, shared
from .elementary import at_least, at_most, exp, horner, log, sqrt
from .lanes import Lanes, Real, lift, select
from .quasi import QUANTILE_CENTRE, QUANTILE_TAIL

LEAST_CHANCE = 1e-15  # the quantile's series is fitted this far into each tail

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


@shared
def normal_cdf(z: Real) -> Lanes:
    z = lift(z)
    size = at_most(abs(z), 37.0)  # so that the lower tail stays a normal number above 0
    t = 4.0 / (size + 4.0)
    tail = exp(size * size * -0.5) * t * horner(CDF_SERIES, t - 0.5)
    return select(z < 0.0, tail, 1.0 - tail)


def normal_quantile(chance: Real) -> Lanes:
    """Finite at 0 and at 1."""
    chance = at_most(at_least(lift(chance), LEAST_CHANCE), 1.0 - LEAST_CHANCE)
    w = -log(chance * (1.0 - chance) * 4.0)
    centre = horner(QUANTILE_CENTRE, w - 3.125)
    series = override(w >= 6.25, lambda: [horner(QUANTILE_TAIL, sqrt(w) - 4.3)], [centre])[0]
    return (chance * 2.0 - 1.0) * series
