"""From a number to a problem and its answer."""

import hashlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, Self, TypeVar

import numpy as np
import nvsde
import sympy as sp

from .families import FAMILIES
from .parts import Dice, Redraw
from .payoffs import PAYOFFS, SHARES, least_share
from .symbols import Values, number
from .truth import Known, verified

_LEAST_SPREAD = 1e-4  # of the value: nobody asks a sampler for more than seven or eight digits
_ATTEMPTS = 5000  # for some kinds of paths, only one draw in a hundred is cheap enough
_LEVELS = ("K", "low", "high")  # like a start, these have a scale that is not their size

Drawn = TypeVar("Drawn")

QUESTIONS = [(name, question) for name, family in FAMILIES.items() for question in family.questions]

RELATIVE_EVERY = 7  # one problem in so many is asked with rtol, as one of two named payoffs


def numbers_in(formulas: Any, values: Values) -> Any:
    """Nested lists of formulas, as numbers."""
    if isinstance(formulas, list | tuple):
        return [numbers_in(each, values) for each in formulas]
    return number(sp.S(formulas), values)


@dataclass(frozen=True)
class Problem:
    number: int
    family: str
    question: str
    values: Values
    tol: float
    truth: Known
    derivatives: dict[str, Known]
    redraws: list[str]  # why each earlier draw of this number was dropped

    @classmethod
    def restored(cls, entry: dict[str, Any]) -> Self:
        derivatives = {
            name: Known(**derivative) for name, derivative in entry["derivatives"].items()
        }
        return cls(**entry | {"truth": Known(**entry["truth"]), "derivatives": derivatives})

    @property
    def sde(self) -> nvsde.SDE:
        return _contract(self.family, self.question.split()[0])[0]

    @property
    def payoff(self) -> sp.Expr:
        return _contract(self.family, self.question.split()[0])[1]

    def estimate(self, **options: Any) -> nvsde.Estimate:
        """What nvsde answers. `options` go to `expectation`."""
        sde, payoff = self.sde, self.payoff
        symbols = {*sde.parameters, *payoff.free_symbols} - {*sde.state, sde.time}
        wrt = [self._holder(name)[0] for name in self.derivatives]
        options = {"tol": self.tol, "seed": self.number, "wrt": wrt} | options
        x0, params = ({s.name: self.values[s.name] for s in some} for some in (sde.state, symbols))
        for name, parts in FAMILIES[self.family].tables.items():
            params[name] = numbers_in(parts, self.values)
        ask = partial(nvsde.expectation, sde, T=self.values["T"], x0=x0, params=params)
        if self.number % RELATIVE_EVERY or not 10 * self.tol < abs(self.truth.value):
            return ask(payoff, **options)
        options["rtol"] = options.pop("tol") / abs(self.truth.value)
        return ask({"asked": payoff, "in other units": 1000 * payoff}, **options)["asked"]

    def _holder(self, name: str) -> tuple[str, Any]:
        """What `wrt` calls it, and its place in that: a table, if it is one of its values."""
        for table, (*_, values) in FAMILIES[self.family].tables.items():
            if name in (names := list(map(str, values))):
                return table, names.index(name)
        return name, ()

    def derivative_in(self, found: nvsde.Estimate, name: str) -> Known:
        """With the error that nvsde states."""
        key, place = self._holder(name)
        derivative = found.gradient[key]
        return Known(
            *(np.array(x)[place] for x in (derivative.value, derivative.stderr + derivative.bias))
        )

    def __str__(self) -> str:
        values = " ".join(f"{name}={value:.7g}" for name, value in self.values.items())
        equations = f"drift {[*self.sde.drift]}, noise {self.sde.diffusion.tolist()}"
        return f"E[{self.payoff}]; {equations}; {values} tol={self.tol:g}"


@cache
def _contract(family: str, payoff: str) -> tuple[nvsde.SDE, sp.Expr]:
    return PAYOFFS[payoff].contract(FAMILIES[family].sde, FAMILIES[family].observable)


def least_hash(number: int, pairs: Sequence[tuple[str, str]]) -> tuple[str, str]:
    """The pair whose hash with the number is least. So a new pair takes its share of the numbers,
    and every other number keeps its problem."""
    return min(pairs, key=lambda pair: hashlib.sha256(repr((number, *pair)).encode()).digest())


def question_of(number: int) -> tuple[str, str]:
    """The family, and the question."""
    return least_hash(number, QUESTIONS)


def first_sound(
    draw: Callable[[Dice], Drawn], dice: Callable[[int], Dice], name: str
) -> tuple[Drawn, list[str]]:
    """The first draw that has a truth, and why each earlier one was dropped."""
    redraws: list[str] = []
    for attempt in range(_ATTEMPTS):
        try:
            with np.errstate(all="ignore"):  # a truth that is not finite fails its own check
                return draw(dice(attempt)), redraws
        except Redraw as reason:
            redraws.append(str(reason))
    raise RuntimeError(f"Problem {name}, has no truth: {set(redraws)}.")


def problem(number: int) -> Problem:
    """Problem `number`, which depends on nothing else."""
    family, question = question_of(number)
    draw = partial(_attempt, name=family, question=question)
    drawn, redraws = first_sound(draw, partial(Dice, number), f"{number}, {family} {question}")
    return Problem(number, family, question, *drawn, redraws)


def _attempt(dice: Dice, name: str, question: str) -> tuple[Values, float, Known, dict[str, Known]]:
    family, (kind, *wrt) = FAMILIES[name], question.split()
    payoff = PAYOFFS[kind]
    setting = payoff.place(dice, family, family.draw(dice))
    solution = family.solve(payoff.claim, setting)
    variance = solution.variance()
    if not (_LEAST_SPREAD * solution.mean(setting.values, 0)) ** 2 < variance < math.inf:
        raise Redraw("the payoff has no spread")
    share = setting.share or dice.decades(least_share(setting), SHARES[1])
    tol = float(f"{math.sqrt(variance) * share:.2g}")
    places = {*_LEVELS, *(symbol.name for symbol in family.observable.free_symbols)}
    sizes = {n: setting.width if n in places else abs(value) for n, value in setting.values.items()}
    scales = {names: [sizes[n] for n in names.split(",")] for names in wrt}
    return setting.values, tol, *verified(solution, setting.values, tol, scales)
