"""The normal distribution function and its inverse."""

from __future__ import annotations

from .control import override
from .elementary import at_least, at_most, exp, horner, log, sqrt
from .lanes import Lanes, Real, lift, select
from .laws import TAIL_SERIES
from .quasi import QUANTILE_CENTRE, QUANTILE_TAIL

LEAST_CHANCE = 1e-15  # the quantile's series is fitted this far into each tail


def normal_cdf(z: Real) -> Lanes:
    z = lift(z)
    size = at_most(abs(z), 30.0)  # so that the lower tail stays above 0
    t = 4.0 / (size + 4.0)
    tail = exp(size * size * -0.5) * t * horner(TAIL_SERIES, t)
    return select(z < 0.0, tail, 1.0 - tail)


def normal_quantile(chance: Real) -> Lanes:
    """Finite at 0 and at 1."""
    chance = at_most(at_least(lift(chance), LEAST_CHANCE), 1.0 - LEAST_CHANCE)
    w = -log(chance * (1.0 - chance) * 4.0)
    centre = horner(QUANTILE_CENTRE, w - 3.125)
    series = override(w >= 6.25, lambda: [horner(QUANTILE_TAIL, sqrt(w) - 4.3)], [centre])[0]
    return (chance * 2.0 - 1.0) * series
