"""Laws for a step next to the end of a domain."""

from __future__ import annotations

from .control import lane_by_lane, override
from .elementary import at_least, at_most, horner, log, power, sqrt
from .lanes import Lanes, Real, lift, select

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
    """Andersen's QE: the draw, and the same draw standardised, which stays exact for tiny spreads.

    It is a squared shifted normal where deviation^2 <= 1.5 mean^2, and otherwise an atom at 0 with
    an exponential tail. A negative mean comes back as it is, for the domain check to report.
    """
    mean, deviation, z = lift(mean), lift(deviation), lift(z)
    spread = select(deviation.equals(0.0), 0.0, deviation / mean)
    ratio = spread * spread
    shift = sqrt(1.0 - at_most(ratio, 1.5) * 0.5)  # squared, as is the scale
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
    draw, standard = override(ratio > 1.5, atom_and_tail, usual)
    return [select(mean < 0.0, mean, draw), standard]


def bessel_survival(mu: Real, z: Real) -> Lanes:
    """I_mu(z) / I_-mu(z): that a Bessel bridge of index -mu, in (-1, 0), stays off zero.

    z is the product of its ends over the time between them. Past 8 the chance is 1 within 1e-6.
    """
    mu, z = lift(mu), lift(z)

    def ratio() -> list[Lanes]:
        quarter = z * z * 0.25
        above = below = lift(1.0)
        for k in range(16, 0, -1):
            above = above * quarter / ((mu + k) * k) + 1.0
            below = below * quarter / ((k - mu) * k) + 1.0
        gammas = lane_by_lane("tgamma", 1.0 - mu) / lane_by_lane("tgamma", 1.0 + mu)
        return [power(quarter, mu) * gammas * above / below]

    return override((z < 8.0) & (mu > 0.0) & (mu < 1.0), ratio, [1.0])[0]
