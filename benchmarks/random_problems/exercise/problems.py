"""The problem of each number: a model, a reward, dates and a tolerance, with the true answer."""

from dataclasses import dataclass, replace
from itertools import count
from math import exp, sqrt
from typing import Any

import numpy as np
import nvsde
import sympy as sp

from ..parts import Dice, Redraw
from ..symbols import Values, t, y, z
from ..truth import Known, verified
from .claims import SCHEDULE, Claim, Dates
from .families import FAMILIES, S2, Family
from .line import Line
from .planes import Heston
from .rewards import CONTRACTS, Contract

PAIRINGS = [(name, reward) for name, f in FAMILIES.items() for reward in f.rewards.split()]
_STREAM = 5  # keeps these draws apart from those of the other benchmarks
_AMERICAN = 0.225  # of the pairings whose solver allows it, which makes one problem in five
_LEAST_SPREAD = 1e-4  # of a length: below it, the reward is a rare event that no grid here resolves


@dataclass(frozen=True)
class Induction:
    """The payoff's value on grids of each level, as `verified` asks for it."""

    family: Family
    contract: Contract
    dates: Dates

    def mean(self, values: Values, level: int, wide: bool = False) -> float:
        value, contract = self.family.process.value, self.contract
        found = contract.weight * value(contract.claim, self.dates, values, level, wide)
        if contract.ordinary != 0:
            ordinary = Claim(contract.ordinary, contract.claim.kinks)
            found += value(ordinary, [values["T"]], values, level, wide)
        return found

    def spread(self, values: Values) -> float:
        """The standard deviation of the reward on the last date. That of any income is added
        roughly, as if half of the income were fixed on that date."""
        claim, value = self.contract.claim, self.family.process.value
        last = self.dates[-1:] if self.dates else [values["T"]]
        income = (claim.running + claim.coupon * len(SCHEDULE)) * t / 2
        bare, variance = replace(claim, running=sp.S.Zero, coupon=sp.S.Zero), 0.0
        for part in [claim.reward, income][: 1 + (income != 0)]:
            squared = replace(bare, reward=part**2, short_rate=2 * claim.short_rate)
            variance += value(squared, last, values, 0, False)
            variance -= value(replace(bare, reward=part), last, values, 0, False) ** 2
        return sqrt(max(variance, 0))


@dataclass(frozen=True)
class Problem:
    number: int
    family: str
    question: str  # the name of the reward
    values: Values
    dates: Dates
    tol: float
    truth: Known
    derivatives: dict[str, Known]
    redraws: list[str]  # why each earlier draw of this number was dropped

    @property
    def payoff(self) -> sp.Expr:
        contract, names = CONTRACTS[self.question], {z: FAMILIES[self.family].observed, y: S2}
        right = nvsde.exercise(contract.written.subs(names), self.dates)
        return contract.weight * right + contract.ordinary.subs(names)

    def estimate(self, **options: Any) -> nvsde.Estimate:
        """What nvsde answers. `options` go to `expectation`."""
        family, contract, p = FAMILIES[self.family], CONTRACTS[self.question], self.values
        sde, read = family.sde, (contract.written + contract.ordinary).free_symbols
        symbols = {*sde.parameters, *read} - {*sde.state, sde.time, y, z}
        x0, params = ({s.name: p[s.name] for s in some} for some in (sde.state, symbols))
        for name, columns in family.tables.items():
            params[name] = tuple([p[s.name] for s in column] for column in columns)
        options = {"tol": self.tol, "seed": self.number, "wrt": [*self.derivatives]} | options
        return nvsde.expectation(sde, self.payoff, T=p["T"], x0=x0, params=params, **options)

    def derivative_in(self, found: nvsde.Estimate, name: str) -> Known:
        """With the error that nvsde states."""
        derivative = found.gradient[name]
        return Known(derivative.value, derivative.stderr + derivative.bias)

    def __str__(self) -> str:
        dates = self.dates
        when = f"{len(dates)} dates from {dates[0]:.4g} to {dates[-1]:.4g}" if dates else "American"
        values = " ".join(f"{name}={value:.7g}" for name, value in self.values.items())
        return f"{when}, tol={self.tol:.3g} {values}"


def pairing_of(number: int) -> tuple[str, str]:
    """The names of the family and the reward."""
    return PAIRINGS[number % len(PAIRINGS)]


def _dates(dice: Dice, family: Family, T: float) -> list[float]:
    """Dates that are even or uneven, and may begin at 0 or end before T."""
    most = 100 if isinstance(family.process, Line) else 16  # a date costs far more on a plane
    many = round(dice.decades(1, most))
    gaps = np.ones(many)
    if dice.chance(0.35) and not isinstance(family.process, Heston):  # an exponential for each gap
        gaps = np.array([dice.decades(0.1, 1) for _ in gaps])
    ends, last = np.cumsum(gaps), T * dice.uniform(0.4, 0.95) if dice.chance(0.2) else T
    return [0.0] * (many < most and dice.chance(0.3)) + (last * (ends / ends[-1])).tolist()


def _terms(dice: Dice, family: Family, p: Values) -> Values:
    """The numbers in the rewards. One strike in five is deep in or out of the money."""
    away = dice.sign() * dice.uniform(2, 3.3) if dice.chance(0.2) else dice.uniform(-1, 1)
    middle, width = p["middle"], p["width"]
    if getattr(family.process, "logarithmic", True):
        strike = middle * exp(away * width)
        length = strike * width * dice.uniform(0.3, 1)
    else:
        strike = max(middle + away * width, 0.9 * p["low"] + 0.1 * middle)  # inside the domain
        length = width * dice.uniform(0.4, 1.5)
    terms = {"K": strike, "length": length, "fee": length * dice.decades(0.1, 2) / p["T"]}
    terms["maturity"] = p["T"] * dice.uniform(1.05, 2)
    if "knock-out" in family.rewards:
        terms["B"] = min(strike, middle) * exp(-width * dice.uniform(0.2, 1.5))
    return terms


def _scale(name: str, p: Values) -> float:
    """The size of a large change in a start or a parameter."""
    if name in ("x", "force"):
        return p["width"]
    return 1 / p["T"] if name in ("r", "mu") else p[name]


def problem(number: int) -> Problem:
    """The problem of this number: the first of its draws whose truth passes the checks."""
    name, reward = pairing_of(number)
    family, contract, redraws = FAMILIES[name], CONTRACTS[reward], []
    on_line = isinstance(family.process, Line)
    scheduled = on_line and (family.process.reset is not None or contract.claim.coupon != 0)
    # Drawn once, so that the kinds whose truth is harder to find are not thinned out.
    kind = Dice(_STREAM, number)
    american = kind.chance(_AMERICAN) and on_line and reward != "average"
    asked = family.wrt.split()
    wrt = [asked[number // len(PAIRINGS) % len(asked)]] if kind.chance(1 / 6) else []
    # Watching a jump or a barrier all the time converges slowly, and a plane's grid is coarse.
    least = 5e-3 if american and contract.rough else 5e-4 if on_line else 2e-3
    for attempt in count(1):
        dice = Dice(_STREAM, number, attempt)
        T = 1.0 if scheduled else dice.unit()
        p = {"T": T} | family.draw(dice, T)
        p |= _terms(dice, family, p)
        induction = Induction(family, contract, None if american else _dates(dice, family, T))
        try:
            spread = induction.spread(p)
            if spread < _LEAST_SPREAD * p["length"]:
                raise Redraw("the reward hardly varies")
            tol = float(f"{spread * dice.decades(least, 0.02):.3g}")
            truths = verified(induction, p, tol, {each: [_scale(each, p)] for each in wrt})
        except Redraw as reason:
            redraws.append(str(reason))
        else:
            return Problem(number, name, reward, p, induction.dates, tol, *truths, redraws)
