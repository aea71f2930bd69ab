"""The stiff families: something in each relaxes 10⁴ to 10⁸ times within the horizon."""

import cmath
from math import exp, expm1, log, sqrt

import sympy as sp
from nvsde import SDE

from .closed_forms import Moments, Normal, linear_law
from .parts import Dice, Family, Setting
from .settings import around, around_log
from .symbols import S, Values, centre, force, length, omega, rate, rate2, sigma, sigma2, t, x, y

_KIND = "stiff"
_PACE = 300  # the steps that the slow part and the initial layer take, which sets the tolerance


def _draw_pair(dice: Dice) -> Setting:
    """A slow and a fast variable, whose spreads and starts differ by decades."""
    T, width, fast = dice.unit(), dice.unit(), dice.decades(1e4, 1e8)
    slow, jitter = dice.decades(0.1, 10), width * dice.decades(0.01, 3)
    values = {"x": width * dice.uniform(-3, 3), "y": jitter * dice.sign() * dice.decades(0.1, 100)}
    values |= {"rate": slow / T, "sigma": width * sqrt((1 + 2 * slow) / T), "T": T}
    values |= {"rate2": fast / T, "sigma2": jitter * sqrt(2 * fast / T)}
    values |= {"length": width * dice.decades(0.5, 5), "force": width * dice.decades(0.1, 3)}
    values["omega"] = dice.decades(0.1, 3) * sqrt(fast) / T  # so that the fast one moves the slow
    return Setting(values, values["x"], around(4 * (width + jitter), 0), width, _PACE)


def _manifold_law(p: Values, time: float, _: bool) -> Moments:
    """The sum of two independent Ornstein-Uhlenbeck variables, the fast one long settled."""
    slow = p["sigma"] ** 2 * -expm1(-2 * p["rate"] * time) / (2 * p["rate"])
    return p["x"] * exp(-p["rate"] * time), slow + p["sigma2"] ** 2 / (2 * p["rate2"])


def _draw_dragged(dice: Dice) -> Setting:
    T, width, fast = dice.unit(), dice.unit(), dice.decades(1e4, 1e8)
    pull, turns = width * dice.decades(0.1, 30), dice.decades(0.3, 30)
    values = {"x": width * dice.sign() * dice.decades(0.1, 100), "force": pull, "T": T}
    values |= {"rate": fast / T, "sigma": width * sqrt(2 * fast / T), "omega": turns / T}
    return Setting(values, values["x"], around(width, -pull, pull), width, _PACE)


def _dragged_law(p: Values, time: float, _: bool) -> Moments:
    fading, gain = exp(-p["rate"] * time), p["rate"] / (p["rate"] + 1j * p["omega"])
    response = p["force"] * gain * (cmath.exp(1j * p["omega"] * time) - fading)
    return p["x"] * fading + response.imag, p["sigma"] ** 2 * (1 - fading**2) / (2 * p["rate"])


def _draw_spot(dice: Dice) -> Setting:
    """A price whose logarithm reverts fast: the wider its spread, the less linear it is."""
    T, level, fast = dice.unit(), dice.unit(), dice.decades(3e3, 1e5)
    spread = dice.decades(1e-4, 0.3)
    values = {"S": level * exp(spread * dice.uniform(-5, 5)), "centre": level, "T": T}
    values |= {"rate": fast / T, "sigma": spread * sqrt(2 * fast / T)}
    return Setting(values, values["S"], around_log(level, spread, 0), level * spread, fast)


def _spot_law(p: Values, time: float, _: bool) -> Moments:
    fading, level = exp(-p["rate"] * time), log(p["centre"])
    mean = level + (log(p["S"]) - level) * fading
    return mean, p["sigma"] ** 2 * (1 - fading**2) / (2 * p["rate"])


def stiff() -> list[Family]:
    pair = SDE([x, y], [omega * y - rate * x, -rate2 * y], sp.diag(sigma, sigma2))
    dragged = SDE(x, rate * (force * sp.sin(omega * t) - x), sigma, time=t)
    spot = SDE(S, (rate * sp.log(centre / S) + sigma**2 / 2) * S, sigma * S)

    # y follows a curve in x. Its distance from the curve is linear, by Itô's formula.
    curve = force * sp.sin(x / length)
    carried = -rate * x * curve.diff(x) + sigma**2 * curve.diff(x, 2) / 2
    loadings = [[sigma, 0], [sigma * curve.diff(x), sigma2]]
    manifold = SDE([x, y], [-rate * x, carried - rate2 * (y - curve)], loadings)

    summed, lognormal = Normal(linear_law(pair, x + y)), Normal(_spot_law, exponential=True)
    rows = [
        ("fast pair", pair, x + y, _draw_pair, summed, ("early-call sigma2", "asian")),
        ("dragged", dragged, x, _draw_dragged, Normal(_dragged_law), ("early-call force",)),
        (
            "manifold",
            manifold,
            x + y - curve,
            _draw_pair,
            Normal(_manifold_law),
            ("call sigma", "digital"),
        ),
        ("spot", spot, S, _draw_spot, lognormal, ("digital", "call")),
    ]
    return [
        Family(name, _KIND, sde, read, draw, (oracle,), questions)
        for name, sde, read, draw, oracle, questions in rows
    ]
