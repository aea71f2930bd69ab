"""What a problem is made of: a family of models, a setting of its parameters, and a claim."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol, Self

import numpy as np
import nvsde
import sympy as sp

from .symbols import K, Values, z


class Redraw(Exception):
    """This draw has no answer that can be trusted. The message is the reason, which is counted."""


class Dice:
    """Random numbers of three digits, so that a problem is easy to read."""

    def __init__(self, *seed: int) -> None:
        self._generator = np.random.default_rng(seed)

    def uniform(self, least: float, most: float) -> float:
        return float(f"{self._generator.uniform(least, most):.3g}")

    def decades(self, least: float, most: float) -> float:
        """Uniform in the logarithm."""
        return float(f"{least * (most / least) ** self._generator.random():.3g}")

    def chance(self, probability: float) -> bool:
        return bool(self._generator.random() < probability)

    def sign(self) -> int:
        return 1 if self.chance(0.5) else -1

    def unit(self) -> float:
        """A unit of length or time. No answer should depend on it."""
        return self.decades(1e-3, 1e3)

    def origin(self, unit: float) -> float:
        """Zero, or a place far from it, as a membrane rests at -70 mV."""
        return 0.0 if self.chance(0.5) else self.sign() * unit * self.decades(0.1, 100)


@dataclass(frozen=True)
class Setting:
    """One draw of a family's parameters, with its scales. The scales refer to the observable."""

    values: Values
    start: float
    span: tuple[float, float]  # holds all but a negligible share of the paths
    width: float  # the finest scale on which the noise leaves structure
    pace: float  # T over the shortest time that a step must resolve
    sweep: float = 0  # how many widths the drift carries a path, or radians a forcing turns
    share: float | None = None  # tol over the payoff's spread, if the payoff needs its own

    def having(self, **values: float) -> Self:
        return replace(self, values={**self.values, **values})


@dataclass(frozen=True)
class Claim:
    """A payoff as the truth solvers read it, in the observable z.

    It pays terminal(z at T) if no barrier was touched, the integral of running(z) until one is,
    fixing(z at `date`), and scheduled(z) on each of `DATES`. If z is above `called` on one of
    `CALL_DATES`, it pays the prize and nothing more.
    """

    terminal: sp.Expr = sp.S.Zero
    running: sp.Expr = sp.S.Zero
    fixing: sp.Expr = sp.S.Zero
    scheduled: sp.Expr = sp.S.Zero
    below: sp.Symbol | None = None
    above: sp.Symbol | None = None
    called: sp.Symbol | None = None
    kinks: tuple[sp.Symbol, ...] = ()  # the levels at which these functions are not smooth
    averaged: bool = False  # terminal reads the average of z over time, and not its last value
    stops: bool = False  # terminal is paid after a barrier too, on the value of z there

    @property
    def watched(self) -> bool:
        return self.below is not None or self.above is not None


CALL = Claim(sp.Max(z - K, 0), kinks=(K,))
DIGITAL = Claim(sp.Piecewise((1, z > K), (0, True)), kinks=(K,))


class Law(NamedTuple):
    """Of one variable at one time. The kurtosis only gives the standard error of a variance."""

    mean: float
    variance: float
    kurtosis: float = 3


class Solution(Protocol):
    """The moments of one claim, near one setting."""

    def mean(self, values: Values, level: int, wide: bool = False) -> float:
        """Smooth in `values`. Its error falls at least fourfold with each level, and `wide`
        enlarges whatever domain was cut short."""

    def variance(self) -> float:
        """Good to some per cent, which is enough to choose a tolerance."""


class Oracle(Protocol):
    """A source of truth. It shares no numerics with nvsde."""

    def covers(self, claim: Claim) -> bool: ...

    def solve(self, claim: Claim, setting: Setting) -> Solution: ...


@dataclass(frozen=True)
class Family:
    """A model, how to draw its parameters, and the questions to ask of it."""

    name: str
    kind: str
    sde: nvsde.SDE
    observable: sp.Expr
    draw: Callable[[Dice], Setting]
    oracles: tuple[Oracle, ...]  # the first that covers a claim answers it
    questions: tuple[str, ...]  # a payoff's name, then the names for `wrt`; one compilation each
    tables: Mapping[str, tuple[list, ...]] = field(default_factory=dict)  # knots and values

    def solve(self, claim: Claim, setting: Setting) -> Solution:
        for oracle in self.oracles:
            if oracle.covers(claim):
                return oracle.solve(claim, setting)
        raise ValueError(f"No oracle of {self.name} covers {claim}. Add one, or drop the question.")
