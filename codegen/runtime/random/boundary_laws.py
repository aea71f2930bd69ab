"""Laws for a step next to the end of a domain."""

from __future__ import annotations

import math

from ..ir.control import Variable, override, repeat_while
from ..ir.lanes import Lanes, Real, lift, select, shape_of
from ..math.elementary import at_least, at_most, cos, exp, horner, log, sqrt
from .noise import uniform_from

LAW_SALT = 2**32  # hashed draws are numbered from here, clear of those of ends and barriers
TAIL_RATIO = 1.5  # of the variance to the squared mean, from which QE takes its second form

# P(Z > z) exp(z^2 / 2) / t, in t = 4 / (4 + z), for -1 <= z <= 40, within 2e-11
TAIL_SERIES = (
    0.0017409955717635564,
    -0.02067480561573361,
    0.10915988278267441,
    -0.3345828030663587,
    0.6525361463890259,
    -0.8416975976975539,
    0.7461675655386263,
    -0.4951960491852266,
    0.24462545666537766,
    -0.0613393876440751,
    0.06541634031639647,
    0.059337277928537775,
    0.0815775377471995,
    0.0934560813238997,
    0.09973783766804789,
    0.0997355212771824,
)


def positive_law(mean: Real, deviation: Real, z: Real) -> list[Lanes]:
    """Return a draw of Andersen's QE law, and that standardised, which is exact for tiny spreads.

    It is a squared shifted normal where deviation^2 <= 1.5 mean^2, and otherwise an atom at 0 with
    an exponential tail. A negative mean comes back as it is, for the domain check to report.
    """
    mean, deviation, z = lift(mean), lift(deviation), lift(z)
    spread = select(deviation.equals(0.0), 0.0, deviation / mean)
    ratio = spread * spread
    shift = sqrt(1.0 - at_most(ratio, TAIL_RATIO) * 0.5)  # squared, as is the scale
    scale = 0.5 / (1.0 + shift)
    linear = sqrt(shift * scale) * 2.0
    standard = scale * spread * (z * z - 1.0) + linear * z

    def atom_and_tail() -> list[Lanes]:
        upper = at_least(z, -1.0)  # all below lies in the atom, whose mass is at least 0.2
        t = 4.0 / (upper + 4.0)
        share = (ratio + 1.0) * 0.5  # 1 / P(draw > 0)
        excess = upper * upper * 0.5 - log(share * t * horner(TAIL_SERIES, t))
        draw = select(excess > 0.0, mean * share * excess, 0.0)
        return [draw, (draw - mean) / deviation]

    usual = [at_least(mean + deviation * standard, 0.0), standard]
    draw, standard = override(ratio > TAIL_RATIO, atom_and_tail, usual)
    return [select(mean < 0.0, mean, draw), standard]


def hashed_normal(increment: Lanes, salt: Lanes | int) -> Lanes:
    """A standard normal from two hashes of an increment, at this salt and the next."""
    radius = sqrt(log(uniform_from(increment, salt)) * -2.0)
    return radius * cos(uniform_from(increment, salt + 1) * (2.0 * math.pi))


def hashed_gamma(shape: Real, increment: Lanes, salt: int) -> Lanes:
    """Return a gamma variate, hashed from an increment.

    It takes Marsaglia and Tsang's rejection for shape + 1, scaled down by a power of a uniform.
    """
    shape = lift(shape)
    centre = shape + 2.0 / 3.0
    scale = 1.0 / sqrt(centre * 9.0)
    draw, used = Variable(lift(-1.0), shape_of([shape, increment])), Variable(salt + 1)
    with repeat_while(lambda: draw.get() < 0.0):  # 19 tries in 20 succeed, and NaN ends the loop
        z = hashed_normal(increment, used.get())
        root = z * scale + 1.0
        cube = root * root * root
        bound = z * z * 0.5 + centre * (1.0 - cube + log(cube))
        refused = (cube <= 0.0) | (log(uniform_from(increment, used.get() + 2)) > bound)
        draw.set(select((draw.get() < 0.0) & ~refused, abs(centre * cube), draw.get()))
        used.set(used.get() + 3)
    return draw.get() * exp(log(uniform_from(increment, salt)) / shape)


def absorbed_bessel(index: Real, square: Real, z: Real, increment: Lanes) -> Lanes:
    """A squared Bessel process of dimension 2 - 2 index after unit time, stopped at 0. Exact.

    It reaches 0 at the time square / 2G, where G is gamma with shape `index`. If that is later,
    it ends as a planar Brownian motion would from a squared distance of square - 2G.
    """
    left = lift(square) - hashed_gamma(index, increment, LAW_SALT + 2) * 2.0
    along, across = sqrt(at_least(left, 0.0)) + z, hashed_normal(increment, LAW_SALT)
    return select(left <= 0.0, 0.0, along * along + across * across)
