"""Numbers for each model, given the horizon T.

Beside the parameters, each draw gives the observed quantity's "middle" and "width", which place
the strike, and the "low" and "high" that hold all but a negligible share of its paths.
"""

from math import ceil, exp, log, sqrt

from ..parts import Dice

Drawn = dict[str, float]
_REACH = 7.5  # widths: a normal law has 1e-13 beyond, and a deep strike is still four inside


def _about(middle: float, width: float, start: float) -> Drawn:
    low, high = min(middle, start) - _REACH * width, max(middle, start) + _REACH * width
    return {"middle": middle, "width": width, "low": low, "high": high}


def stock(dice: Dice, T: float) -> Drawn:
    start, width = dice.unit(), dice.decades(0.08, 0.8)
    # In widths, so that the drift never carries the paths off the mesh. The rate may be negative.
    r, q = dice.uniform(-0.1, 0.7) * width, dice.uniform(0, 0.7) * width * dice.chance(0.7)
    reach = exp((_REACH + 1) * width)
    p = {"S": start, "r": r / T, "q": q / T, "sigma": width / sqrt(T)}
    return p | {"middle": start, "width": width, "low": start / reach, "high": start * reach}


def ratio(dice: Dice, T: float) -> Drawn:
    """A stock, observed through its maximum or the sum of its five fixings, over its price."""
    p = stock(dice, T)
    return p | {"middle": 1.0, "low": p["low"] / p["S"], "high": 5 * p["high"] / p["S"]}


def lookback(dice: Dice, T: float) -> Drawn:
    return ratio(dice, T) | {"low": 1.0}


def dividends(dice: Dice, T: float) -> Drawn:
    p = stock(dice, T)
    return p | {"D": p["S"] * dice.decades(0.01, 0.25) * p["width"], "low": p["low"] / 20}


def elastic(dice: Dice, T: float) -> Drawn:
    p = stock(dice, T)
    power, width = dice.uniform(0.2, 0.9), p["width"] * p["S"]
    p |= {"beta": power, "sigma": p["sigma"] * p["S"] ** (1 - power)}
    return p | {"width": width, "low": 0.0}


def smile(dice: Dice, T: float) -> Drawn:
    p = stock(dice, T)
    for i in range(5):
        p[f"level{i}"] = p["S"] * exp((i - 2) * p["width"] / 2)
        p[f"vol{i}"] = p["sigma"] * dice.decades(0.4, 1.2)
    return p


def jumping(dice: Dice, T: float) -> Drawn:
    """Jumps that are rare and large, or frequent and small. "mu" and "delta" are their sizes."""
    p, count = stock(dice, T), dice.decades(0.02, 8)
    size = min(p["width"] * dice.decades(0.4, 1.5) / sqrt(count), 1)
    p |= {
        "lam": count / T,
        "mu": size * dice.uniform(0.2, 1),
        "delta": size * dice.uniform(0.1, 0.3),
    }
    reach = exp(4 * size * sqrt(1 + count))
    return p | {"low": p["low"] / reach, "high": p["high"] * reach}


def basket(dice: Dice, T: float) -> Drawn:
    p = stock(dice, T)
    starts = {f"S{i}": p["S"] * dice.decades(0.95, 1.05) for i in range(1, 7)}
    return p | starts | {"rho": dice.uniform(0.05, 0.9)}


def pair(dice: Dice, T: float) -> Drawn:
    p = stock(dice, T)
    p |= {"S2": p["S"] * exp(p["width"] * dice.uniform(-1, 1)), "rho": dice.uniform(-0.9, 0.9)}
    p["sigma2"] = p["sigma"] * dice.decades(0.4, 1.2)
    return p | {"q2": dice.uniform(0, 0.7) * p["width"] / T}


def heston(dice: Dice, T: float) -> Drawn:
    """Here "high" bounds the variance. Feller's ratio is from 0.5 to 5."""
    p, pace = stock(dice, T), dice.decades(0.5, 5)
    rest, feller = p["sigma"] ** 2, dice.decades(0.5, 5)
    p |= {"v": rest * dice.decades(0.5, 2), "centre": rest, "rate": pace / T}
    p |= {"sigma": sqrt(2 * pace / T * rest / feller), "rho": dice.uniform(-0.8, 0.3)}
    return p | {"high": rest * (5 + 10 / feller)}


def reverting(dice: Dice, T: float) -> Drawn:
    pace, width = dice.decades(0.1, 100), dice.unit()
    centre = dice.origin(width)
    start = centre + width * dice.uniform(-2, 2)
    p = {"x": start, "centre": centre, "rate": pace / T, "r": dice.uniform(0, 0.5) / T}
    p["sigma"] = width * sqrt(2 * pace / T / (1 - exp(-2 * pace)))
    return p | _about(centre + (start - centre) * exp(-pace / 2), width, start)


def seasonal(dice: Dice, T: float) -> Drawn:
    p = reverting(dice, T)
    return p | {"omega": dice.uniform(2, 12) / T, "force": p["width"] * dice.uniform(-1.5, 1.5)}


def short_rate(dice: Dice, T: float) -> Drawn:
    pace, width = dice.decades(0.1, 3), dice.decades(0.02, 0.4) / T
    start, centre = width * dice.uniform(-0.5, 3), width * dice.uniform(1, 3)
    p = {"x": start, "centre": centre, "rate": pace / T}
    p["sigma"] = width * sqrt(2 * pace / T / (1 - exp(-2 * pace)))
    return p | _about((start + centre) / 2, width, start)


def square_root(dice: Dice, T: float) -> Drawn:
    centre, pace, feller = dice.unit(), dice.decades(0.3, 20), dice.decades(0.3, 10)
    p = {"v": centre * dice.decades(0.3, 2), "centre": centre, "rate": pace / T}
    p |= {"sigma": sqrt(2 * pace / T * centre / feller), "r": dice.uniform(0, 0.5) / T}
    width = centre * sqrt((1 - exp(-2 * pace)) / feller)
    return p | {"middle": centre, "width": width, "low": 0.0, "high": centre * (5 + 25 / feller)}


def double_well(dice: Dice, T: float) -> Drawn:
    """Wells at ±"well", and between them a barrier of 0.5 to 4 times the temperature."""
    well, pace, barrier = dice.unit(), dice.decades(1, 20), dice.decades(0.5, 4)
    p = {"x": well * dice.uniform(-1.3, 1.3), "well": well, "rate": pace / T}
    p |= {"sigma": well * sqrt(pace / T / 2 / barrier), "r": dice.uniform(0, 0.5) / T}
    reach = well * sqrt(1 + sqrt(-log(1e-12) / barrier))  # where Gibbs's density is 1e-12
    return p | {"middle": 0.0, "width": well / 2, "low": -reach, "high": reach}


def boxed(dice: Dice, T: float) -> Drawn:
    """Brownian motion with a drift, between walls at 0 and 1."""
    spread = dice.decades(0.2, 1.5)
    p = {"x": dice.uniform(0.05, 0.95), "mu": spread * dice.uniform(-1.5, 1.5) / T}
    p |= {"sigma": spread / sqrt(T), "r": dice.uniform(0, 0.5) / T}
    return p | {"middle": 0.5, "width": 0.2, "low": 0.0, "high": 1.0}


def chain(dice: Dice, T: float) -> Drawn:
    mean, pace = dice.decades(2, 50), dice.decades(0.3, 5)
    p = {"n": max(round(mean + sqrt(mean) * dice.uniform(-1, 1)), 0), "rate": pace / T}
    p |= {"lam": mean * pace / T, "r": dice.uniform(0, 0.5) / T}
    high = ceil(mean + _REACH * sqrt(mean) + 10)  # ten more for the skew of a small mean
    return p | {"middle": mean, "width": sqrt(mean), "low": 0.0, "high": high}
