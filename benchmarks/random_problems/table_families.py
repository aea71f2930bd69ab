"""Models whose coefficients are tables. Their oracles read the same values through formulas."""

from collections.abc import Mapping
from dataclasses import replace
from math import sqrt

import nvsde
import sympy as sp

from . import settings
from .backward import Line
from .parts import Dice, Family, Setting
from .settings import around
from .symbols import DATES, T, centre, length, mu, rate, rate2, sigma, sigma2, switch, t, x, z


def local_noise(dice: Dice) -> Setting:
    T, width, ratio = dice.unit(), dice.unit(), dice.decades(0.3, 3)
    start, travel = dice.origin(width), width * dice.uniform(-1, 1)
    values = {"x": start, "mu": travel / T, "T": T, "centre": start + width * dice.uniform(-1, 1)}
    values |= {"length": width * dice.decades(0.3, 3), "sigma": width / sqrt(T * ratio)}
    values["sigma2"] = values["sigma"] * ratio
    span = around(width * sqrt(max(ratio, 1 / ratio)), start, start + travel)
    return Setting(values, start, span, width * sqrt(min(ratio, 1 / ratio)), 30)


def scheduled(dice: Dice) -> Setting:
    """The same process in a unit of time that makes the horizon the last date."""
    setting = settings.ornstein_uhlenbeck(dice)
    values, unit = setting.values, setting.values["T"] / DATES[-1]
    return setting.having(
        T=DATES[-1], rate=values["rate"] * unit, sigma=values["sigma"] * unit**0.5
    )


def tabulated(originals: Mapping[str, Family]) -> list[Family]:
    pull, noise = (nvsde.table(name, "previous") for name in ("pull", "noise"))
    trap, reverting = originals["trap"], originals["ornstein-uhlenbeck"]
    pillars = Family(
        "pillars",
        "table",
        nvsde.SDE(x, -pull(t) * x, noise(t), time=t),
        x,
        trap.draw,
        trap.oracles,
        ("call sigma sigma2 rate2", "digital sigma2 x,x", "stays-below sigma"),
        tables={"pull": ([0, switch], [rate, rate2]), "noise": ([0, switch], [sigma, sigma2])},
    )
    ends = [centre - length, centre + length]
    share = sp.Piecewise((0, z < ends[0]), (1, z > ends[1]), ((z - ends[0]) / (2 * length), True))
    kinks = tuple((end, length) for end in ends)
    line = Line(mu, sigma + (sigma2 - sigma) * share, x, features=kinks)
    local = Family(
        "local-noise",
        "table",
        nvsde.SDE(x, mu, nvsde.table("noise", "linear")(x)),
        x,
        local_noise,
        (line,),
        ("call sigma sigma2 x", "digital sigma"),
        tables={"noise": (ends, [sigma, sigma2])},
    )
    smooth = nvsde.SDE(x, mu, nvsde.table("noise", "monotone")(x))  # on two knots it is a line
    times = [sp.Rational(k, 10) ** 2 * T for k in range(11)]  # dense at first, as quotes are
    factors = [1 + sp.Rational((-1) ** k, k + 3) for k in range(11)]
    level = sp.Piecewise(*zip(factors, [*(t < time for time in times[1:]), True], strict=True))
    surface = Family(
        "local-surface",
        "table",
        nvsde.SDE(x, mu, nvsde.table("noise", ("previous", "monotone"))(t, x), time=t),
        x,
        local_noise,
        (replace(line, noise=level * line.noise, breaks=tuple(times[1:-1])),),
        ("call mu x", "square"),
        tables={"noise": (times, ends, [[each * sigma, each * sigma2] for each in factors])},
    )
    return [
        pillars,
        local,
        surface,
        replace(local, name="monotone-noise", sde=smooth, questions=("square sigma2 mu",)),
        Family(
            "scheduled",
            "table",
            reverting.sde,
            x,
            scheduled,
            reverting.oracles,
            ("strip rate x,x",),
        ),
    ]
