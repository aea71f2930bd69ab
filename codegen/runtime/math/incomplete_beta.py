"""The beta law's distribution function and its inverse, in the log-odds t = log(x / (1 - x)).

In t neither tail underflows, and the log of the distribution function is concave. The gamma,
Student, Poisson, binomial and negative binomial laws are all read from it.
"""

from __future__ import annotations

import math

from ..ir.calls import call_outlined
from ..ir.control import Variable, override, repeat_while
from ..ir.lanes import Lanes, lift, select, shape_of
from .elementary import at_least, at_most, exp, expm1, horner, larger, log, log1p, smaller, sqrt
from .normal import normal_cdf, normal_quantile

_SADDLE_FROM = 1e4  # of both shapes: from here the saddle point is within 1e-9 of the chance
_MOST_FRACTIONS = 500  # below that, the continued fraction needs about 200 terms at most
_MOST_CORRECTIONS = 40  # of a quantile; 2 are usual, and shapes of 1e-5 take about 10
_LAST_MISS = 1e-6  # in the log of the chance: a step of third order then leaves only rounding
_STIRLING_SERIES = (-691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)
_DEVIANCE_SERIES = (-1 / 9, 1 / 8, -1 / 7, 1 / 6, -1 / 5, 1 / 4, -1 / 3, 1 / 2)


def _factorial_excess(x: Lanes) -> Lanes:
    """Return log x! - (x log x - x), by Stirling's series at x + 10 if x is below 10."""
    is_small = x < 10.0
    z, small, rising = select(is_small, x + 10.0, x), at_most(x, 10.0), lift(1.0)
    for k in range(1, 11):
        rising = rising * (small + float(k))
    rest = log(z * (2.0 * math.pi)) * 0.5 + horner(_STIRLING_SERIES, 1.0 / (z * z)) / z
    return rest + select(is_small, z * log(z) - x * log(x) - log(rising) - 10.0, 0.0)


def _log_peak(a: Lanes, b: Lanes) -> Lanes:
    """Return the log of the density of t at its mode, where x = a / (a + b)."""
    rests = [call_outlined(_factorial_excess, shape) for shape in (a, b, a + b)]
    return log(a * b / (a + b)) + rests[2] - rests[0] - rests[1]


def _deviance_part(gap: Lanes, log_ratio: Lanes) -> Lanes:
    """Return gap - log(1 + gap), given that logarithm for use where 1 + gap has lost its digits."""
    usual = gap - select(gap > -0.5, log1p(gap), log_ratio)
    return select(abs(gap) < 0.01, gap * gap * horner(_DEVIANCE_SERIES, gap), usual)


def _beta_fraction(a: Lanes, b: Lanes, x: Lanes, score: Lanes, wanted: Lanes) -> Lanes:
    """Return the density of t over its lower tail, by Didonato and Morris's continued fraction.

    It is summed by Lentz's method. No term cancels, as the score a - (a + b) x is given.
    """
    shape, first = shape_of([a, b, x, score, wanted]), a * (score + 1.0) / (a + 1.0)
    total, above, below = (Variable(start, shape) for start in (first, first, lift(0.0)))
    is_open, terms = Variable(wanted, shape), Variable(lift(1.0))
    with repeat_while(is_open.get):
        m = terms.get()
        part = m * (b - m) * x / (a + (m * 2.0 - 1.0))
        numerator = part * (a + (m - 1.0)) * (a + b + (m - 1.0)) * x / (a + (m * 2.0 - 1.0))
        denominator = m + part + (a + m) * (score + 1.0 + m * (2.0 - x)) / (a + (m * 2.0 + 1.0))
        above.set(denominator + numerator / above.get())
        below.set(1.0 / (denominator + numerator * below.get()))
        factor = above.get() * below.get()
        total.set(select(is_open.get(), total.get() * factor, total.get()))
        is_open.set(is_open.get() & (abs(factor - 1.0) > 1e-14) & (m < float(_MOST_FRACTIONS)))
        terms.set(m + 1.0)
    return total.get()


def _saddle_log_cdf(a: Lanes, b: Lanes, score: Lanes, deviance: Lanes) -> Lanes:
    """Return the log of the lower tail by Barndorff-Nielsen's r* = w + log(q / w) / w."""
    spread, size = sqrt(a * b / (a + b)), sqrt(deviance * 2.0)
    w, at_mode = select(score > 0.0, -size, size), (b - a) / ((a + b) * spread * 3.0)
    z = w + select(size < 1e-5, at_mode, log(-score / (spread * w)) / w)  # which is 0/0 there
    tail = normal_cdf(-abs(z))
    return select(z < 0.0, log(tail), log1p(-tail))


def _beta_at(t: Lanes, a: Lanes, b: Lanes, log_peak: Lanes, wanted: Lanes) -> list[Lanes]:
    """Return the logs of the distribution function and the density of t, and the latter's slope."""
    excess = log1p(exp(-abs(t)))
    log_x, log_y = at_most(t, 0.0) - excess, at_most(-t, 0.0) - excess
    x, y = exp(log_x), exp(log_y)
    score = a * y - b * x
    deviance = a * _deviance_part(-score / a, log1p(b / a) + log_x)
    deviance = deviance + b * _deviance_part(score / b, log1p(a / b) + log_y)
    log_density, is_large = log_peak - deviance, smaller(a, b) >= _SADDLE_FROM
    # The fraction is fastest for the tail that score + y - x points to. With 0.9 of y - x, its
    # first term, which holds score + 1, also stays clear of 0.
    is_lower = score + (y - x) * 0.9 > 0.0
    sides = (select(is_lower, *pair) for pair in ((a, b), (b, a), (x, y), (score, -score)))
    near, far, point, slope = sides
    log_tail = log_density - log(_beta_fraction(near, far, point, slope, wanted & ~is_large))
    other = select(log_tail < -1.0, log1p(-exp(log_tail)), log(-expm1(log_tail)))
    usual = [select(is_lower, log_tail, other)]
    [log_cdf] = override(is_large, lambda: [_saddle_log_cdf(a, b, score, deviance)], usual)
    return [log_cdf, log_density, score]


def beta_log_cdf(t: Lanes, a: Lanes, b: Lanes, wanted: Lanes) -> Lanes:
    """Return the log of the chance that the log-odds are below t, in the lanes that are wanted."""
    return _beta_at(t, a, b, _log_peak(a, b), wanted)[0]


def _first_log_odds(u: Lanes, a: Lanes, b: Lanes, log_peak: Lanes) -> Lanes:
    """Return a guess at the quantile: a ratio of two of Wilson and Hilferty's gamma quantiles.

    Small shapes spoil it. But the density is below exp(a t) / B(a, b) and exp(-b t) / B(a, b),
    which bounds the quantile, and closely for those shapes.
    """
    z = normal_quantile(u) / sqrt(a + b)

    def log_gamma(shape: Lanes, normal: Lanes) -> Lanes:
        root = 1.0 - 1.0 / (shape * 9.0) + normal / sqrt(shape * 9.0)
        return log(shape) + log(at_least(root, 1e-100)) * 3.0

    guess = log_gamma(a, z * sqrt(b)) - log_gamma(b, -z * sqrt(a))
    log_beta = -(a * log1p(b / a) + b * log1p(a / b) + log_peak)
    least, most = (log(u * a) + log_beta) / a, -(log((1.0 - u) * b) + log_beta) / b
    return smaller(larger(guess, least), most)


def _beta_log_odds(u: Lanes, a: Lanes, b: Lanes) -> Lanes:
    is_upper, shape = u > 0.5, shape_of([u, a, b])  # the smaller tail has the digits
    u, a, b = select(is_upper, 1.0 - u, u), select(is_upper, b, a), select(is_upper, a, b)
    log_peak, log_u = _log_peak(a, b), log(u)
    t, rounds = Variable(_first_log_odds(u, a, b, log_peak), shape), Variable(1)
    is_open = Variable((a > 0.0) & (b > 0.0), shape)
    with repeat_while(is_open.get):
        log_cdf, log_density, score = _beta_at(t.get(), a, b, log_peak, is_open.get())
        miss, slope = log_u - log_cdf, exp(log_density - log_cdf)
        newton = miss / slope
        # The step is exact if the slope is exponential in t, as it is in a gamma law's upper tail.
        # The floor keeps it within about three of Newton's steps, which never pass the root.
        bend = at_least(at_most(score - slope, 0.0) * newton, -0.95)
        step = newton * select(abs(bend) < 1e-10, 1.0, log1p(bend) / bend)
        t.set(select(is_open.get(), t.get() + step, t.get()))
        is_open.set(is_open.get() & (abs(miss) > _LAST_MISS) & (rounds.get() < _MOST_CORRECTIONS))
        rounds.set(rounds.get() + 1)
    return select(is_upper, -t.get(), t.get())


def beta_log_odds(u: Lanes, a: Lanes, b: Lanes) -> Lanes:
    """Return the log-odds of the beta law's quantile at u."""
    return call_outlined(_beta_log_odds, u, a, b)
