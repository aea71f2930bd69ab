"""Models of other families, written in other ways. Their truths are those of the originals."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from math import log

import sympy as sp
from nvsde import SDE

from .parts import Dice, Family, Setting
from .symbols import S, Values, length, omega, rate, sigma, y


def _renamed(family: Family, starts: Callable[[Values], Values]) -> Callable[[Dice], Setting]:
    def draw(dice: Dice) -> Setting:
        setting = family.draw(dice)
        return setting.having(**starts(setting.values))

    return draw


def rewritten(originals: Mapping[str, Family]) -> list[Family]:
    cycle, logistic = originals["limit-cycle"], originals["logistic"]
    w = sp.IndexedBase("w", shape=(1,))
    growth = rate * (1 - abs(w[0]) ** 2 / length**2) + sp.I * omega
    amplitude = SDE(w, growth * w[0], [[sigma, sp.I * sigma]])
    return [
        replace(
            cycle,
            name="complex-cycle",
            sde=amplitude,
            observable=sum(part**2 for part in amplitude.state),
            draw=_renamed(cycle, lambda p: {"re(w[0])": p["x"], "im(w[0])": p["y"]}),
            questions=("square sigma", "digital"),
        ),
        replace(
            logistic,
            name="logged",
            sde=logistic.sde.transform({y: sp.log(S)}),
            observable=sp.exp(y),
            draw=_renamed(logistic, lambda p: {"y": log(p["S"])}),
            questions=("call rate", "square"),
        ),
    ]
