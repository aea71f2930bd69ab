"""Quantile functions, which turn one uniform draw into a draw of a law with bounded work."""

from __future__ import annotations

import math
from collections.abc import Callable

from ..ir.calls import call_outlined
from ..ir.control import Variable, override, repeat_while
from ..ir.lanes import Lanes, Real, lift, rounded, select, shape_of
from .elementary import at_least, at_most, exp, expm1, floor, larger, log, log1p, smaller, sqrt
from .incomplete_beta import beta_log_cdf, beta_log_odds
from .normal import normal_quantile

_ENDLESS_SHAPE = 2.0**80  # a gamma variable of this shape is its mean, to 12 digits
_SUMMED_MEAN = 200.0  # up to about here, adding chances from 0 is faster than a search
_SUMMED_CHANCE = 0.05  # of a success: with less, a negative binomial's tail is too long to add up
_MOST_PROBES = 200  # of a search, which doubles its stride and then halves it: enough for 2^100
_FAR_LOG_TAIL = -30.0  # `normal_quantile` is fitted only a little further


def _floats(*operands: Real) -> list[Lanes]:
    return [rounded(lift(x)) for x in operands]


def gamma_quantile(u: Real, shape: Real) -> Lanes:
    """Return the quantile for the scale 1. A beta variable's odds are a ratio of two gammas."""
    return exp(beta_log_odds(*_floats(u, shape, _ENDLESS_SHAPE)) + math.log(_ENDLESS_SHAPE))


def beta_quantile(u: Real, a: Real, b: Real) -> Lanes:
    """Return the beta law's quantile."""
    return 1.0 / (1.0 + exp(-beta_log_odds(*_floats(u, a, b))))


def student_quantile(u: Real, degrees: Real) -> Lanes:
    """Return Student's quantile. degrees / T^2 is the odds of a Beta(degrees / 2, 1 / 2)."""
    u, degrees = _floats(u, degrees)
    both_tails = at_most(smaller(u, 1.0 - u) * 2.0, 1.0 - 2.0**-53)
    size = sqrt(degrees) * exp(beta_log_odds(*_floats(both_tails, degrees * 0.5, 0.5)) * -0.5)
    return select(u < 0.5, -size, size)


def normal_tail_quantile(log_tail: Real) -> Lanes:
    """Return the z at which log P(Z > z) has this value, for a standard normal Z."""
    [level] = _floats(log_tail)
    tail = exp(level)
    lower = normal_quantile(smaller(tail, -expm1(level)))

    def far() -> list[Lanes]:
        z = sqrt(level * -2.0 - log(level * (-4.0 * math.pi)))  # within 0.005
        for _ in range(3):  # Newton's steps
            hazard = z
            for k in range(14, 0, -1):  # Laplace's fraction, which is exact to rounding for z > 7
                hazard = z + float(k) / hazard
            z = z - (z * z * 0.5 + level + log(hazard * math.sqrt(2.0 * math.pi))) / hazard
        return [z]

    return override(level < _FAR_LOG_TAIL, far, [select(tail < 0.5, -lower, lower)])[0]


def _summed_count(
    u: Lanes, log_first: Lanes, ratio: Callable[[Lanes], Lanes], wanted: Lanes
) -> Lanes:
    """Return the quantile, by adding the chances from 0. That of k + 1 is ratio(k) times k's."""
    shape, first = shape_of([u, log_first, wanted]), exp(log_first)
    chance, left, found = (Variable(x, shape) for x in (first, u - first, lift(0.0)))
    is_open, k = Variable(wanted & (u > first), shape), Variable(lift(0.0))
    with repeat_while(is_open.get):
        factor = ratio(k.get())
        chance.set(chance.get() * factor)
        left.set(left.get() - chance.get())
        k.set(k.get() + 1.0)
        found.set(select(is_open.get(), k.get(), found.get()))
        has_more = (chance.get() > 1e-18) | (factor > 1.0)  # rounding may keep the sum below u
        is_open.set(is_open.get() & (left.get() > 0.0) & has_more)
    return found.get()


def _guessed_count(u: Lanes, mean: Lanes, variance: Lanes, lean: Real) -> Lanes:
    """Return Cornish and Fisher's quantile. `lean` is the third cumulant over the variance."""
    z = normal_quantile(u)
    return at_least(floor(mean + sqrt(variance) * z + (z * z - 1.0) * lean / 6.0 + 0.5), 0.0)


def _searched_count(
    u: Lanes, guess: Lanes, most: Real, log_cdf: Callable[[Lanes, Lanes], Lanes], wanted: Lanes
) -> Lanes:
    """Return the quantile, by strides that double from a guess until they can bisect.

    A right guess takes two probes of log_cdf(count, the lanes that still search).
    """
    shape, log_u = shape_of([u, guess, wanted]), log(u)
    low, high, k = (Variable(lift(x), shape) for x in (-1.0, most, smaller(guess, most - 1.0)))
    is_open, stride = Variable(wanted, shape), Variable(lift(1.0))
    with repeat_while(is_open.get):
        is_enough = log_cdf(k.get(), is_open.get()) >= log_u
        high.set(select(is_open.get() & is_enough, k.get(), high.get()))
        low.set(select(is_open.get() & ~is_enough, k.get(), low.get()))
        middle = floor((low.get() + high.get()) * 0.5)
        down, up = larger(k.get() - stride.get(), middle), smaller(k.get() + stride.get(), middle)
        k.set(select(is_enough, down, up))
        stride.set(stride.get() * 2.0)
        has_room = (low.get() < middle) & (high.get() - low.get() > 1.0 + low.get() * 2.0**-52)
        is_open.set(is_open.get() & has_room & (stride.get() < 2.0**_MOST_PROBES))
    return high.get()


def _failure_count(u: Lanes, r: Lanes, odds: Lanes) -> Lanes:
    """Return the negative binomial quantile, given the odds of a failure."""
    mean, q = r * odds, odds / (1.0 + odds)
    is_short = (mean <= _SUMMED_MEAN) & (q <= 1.0 - _SUMMED_CHANCE)
    is_valid = (r > 0.0) & (odds >= 0.0) & (mean < math.inf)

    def ratio(k: Lanes) -> Lanes:
        return (r + k) * q * (1.0 / (k + 1.0))

    def log_cdf(k: Lanes, wanted: Lanes) -> Lanes:
        return beta_log_cdf(-log(odds), r, k + 1.0, wanted)

    def searched() -> list[Lanes]:
        guess = _guessed_count(u, mean, mean * (1.0 + odds), 1.0 + odds * 2.0)
        return [_searched_count(u, guess, math.inf, log_cdf, is_valid & ~is_short)]

    summed = _summed_count(u, -r * log1p(odds), ratio, is_valid & is_short)
    return override(~is_short, searched, [summed])[0]


def negative_binomial_quantile(u: Real, r: Real, p: Real) -> Lanes:
    """Return the quantile of the number of failures before success r."""
    return call_outlined(_failure_count, *_floats(u, r, (1.0 - lift(p)) / p))


def poisson_quantile(u: Real, mean: Real) -> Lanes:
    """Return the Poisson quantile, which is the negative binomial's for endless successes."""
    return call_outlined(_failure_count, *_floats(u, _ENDLESS_SHAPE, mean / _ENDLESS_SHAPE))


def _success_count(u: Lanes, n: Lanes, p: Lanes) -> Lanes:
    is_likely = p > 0.5  # then the failures are counted, as they are fewer
    u, p = select(is_likely, 1.0 - u, u), smaller(p, 1.0 - p)
    mean, odds = n * p, p / (1.0 - p)
    is_short, is_valid = mean <= _SUMMED_MEAN, (n >= 0.0) & (n < math.inf) & (p >= 0.0)

    def ratio(k: Lanes) -> Lanes:
        return (n - k) * odds * (1.0 / (k + 1.0))

    def log_cdf(k: Lanes, wanted: Lanes) -> Lanes:
        return beta_log_cdf(-log(odds), n - k, k + 1.0, wanted)

    def searched() -> list[Lanes]:
        guess = _guessed_count(u, mean, mean * (1.0 - p), 1.0 - p * 2.0)
        return [_searched_count(u, guess, n, log_cdf, is_valid & ~is_short)]

    summed = smaller(_summed_count(u, n * log1p(-p), ratio, is_valid & is_short), n)
    [count] = override(~is_short, searched, [summed])
    return select(is_likely, n - count, count)


def binomial_quantile(u: Real, n: Real, p: Real) -> Lanes:
    """Return the quantile of the number of successes in n trials."""
    return call_outlined(_success_count, *_floats(u, n, p))
