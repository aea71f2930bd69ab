"""From a number to a problem with several horizons or of a tail, and its answer.

The families and their oracles are those of `expectation`. A quantile is the root of a digital's
price, and a shortfall is that root plus the price of a call there, over the chance of passing it.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import nvsde
import sympy as sp

from ..families import FAMILIES
from ..parts import CALL, DIGITAL, Claim, Dice, Family, Redraw, Setting
from ..payoffs import PAYOFFS, SHARES, least_share
from ..problems import first_sound, least_hash, numbers_in
from ..symbols import K, Values, date
from ..truth import Known, verified
from .atoms import ATOMIC, Atomic

_GENTLE = 60  # the most pace for a problem that takes several runs
_LEAST_TAIL = {False: 0.003, True: 1e-8}  # by whether it is far
_NEWTON_STEPS = 6
_NUDGE = 0.02  # of a setting's width, for a density

KINDS = (
    *("horizons", "maturities", "profile"),
    *("quantile", "far-quantile", "shortfall", "far-shortfall"),
)


def _kinds_of(family: Family) -> list[str]:
    """The questions whose truths its oracles are known to give. A family that is stiff has none."""
    if min(family.draw(Dice(seed)).pace for seed in range(10)) > _GENTLE:
        return []
    asked = {question.split()[0].removeprefix("fine-") for question in family.questions}
    kinds = ["horizons", "maturities"] if "call" in asked else []
    kinds += ["quantile", "shortfall", "profile"] if asked & {"call", "digital"} else []
    return kinds + ["far-quantile", "far-shortfall"] * bool(asked & {"far-digital", "far-call"})


LAWS: dict[str, Family | Atomic] = {k: f for k, f in FAMILIES.items() if _kinds_of(f)} | ATOMIC
_QUESTIONS = [
    (name, kind) for name in LAWS if name in FAMILIES for kind in _kinds_of(FAMILIES[name])
]
_QUESTIONS += [(name, kind) for name in ATOMIC for kind in ("quantile", "shortfall")]


@dataclass(frozen=True)
class Problem:
    """It answers as those of `expectation` do, so that the same report serves."""

    number: int
    family: str
    question: str
    values: Values
    horizons: list[float]
    q: float | None
    tol: float
    truth: Known
    redraws: list[str]

    @property
    def derivatives(self) -> dict[str, Known]:
        return {}

    def estimate(self, **options: Any) -> nvsde.Estimate:
        law = LAWS[self.family]
        sde, e = law.sde, sp.Max(law.observable - K, 0) if self.q is None else law.observable
        symbols = {*sde.parameters, *e.free_symbols} - {*sde.state, sde.time}
        x0, params = ({s.name: self.values[s.name] for s in some} for some in (sde.state, symbols))
        for name, parts in getattr(law, "tables", {}).items():
            params[name] = numbers_in(parts, self.values)
        options = {"tol": self.tol, "seed": self.number, "x0": x0, "params": params} | options
        if self.question == "maturities":
            params[date.name] = self.horizons
            return nvsde.expectation(sde, nvsde.at(e, date), max(self.horizons), **options)
        if self.q is None:
            return nvsde.expectation(sde, e, self.horizons, **options)
        measure = nvsde.shortfall if "shortfall" in self.question else nvsde.quantile
        return measure(sde, e, self.horizons, self.q, **options)

    def __str__(self) -> str:
        law = LAWS[self.family]
        values = " ".join(f"{name}={value:.7g}" for name, value in self.values.items())
        equations = f"drift {[*law.sde.drift]}, noise {law.sde.diffusion.tolist()}"
        asked = f"q={self.q}, {len(self.horizons)} horizons from {min(self.horizons):g}"
        return f"{law.observable}; {asked}; {equations}; {values} tol={self.tol:g}"


Drawn = tuple[Values, list[float], float | None, float, Known]


def question_of(number: int) -> tuple[str, str]:
    return least_hash(number, _QUESTIONS)


def problem(number: int) -> Problem:
    """Problem `number`, which depends on nothing else."""
    name, kind = question_of(number)
    law = LAWS[name]
    if isinstance(law, Atomic):
        draw = partial(_with_atoms, law=law, kind=kind)
    else:
        draw = partial(_calls if kind in KINDS[:2] else _tail, family=law, kind=kind)
    drawn, redraws = first_sound(draw, partial(Dice, number), f"{number}, {name} {kind}")
    return Problem(number, name, kind, *drawn, redraws)


def _setting(dice: Dice, family: Family) -> Setting:
    if (setting := family.draw(dice)).pace > _GENTLE:
        raise Redraw("too stiff for so many runs")
    return setting


def _horizons(dice: Dice, last: float, most: int) -> list[float]:
    """Evenly spaced, so that they may share paths, or else in proportion."""
    count = int(dice.uniform(2, most + 1))
    spaced = np.linspace if dice.chance(0.7) else np.geomspace
    return (last * spaced(dice.decades(0.05, 0.7), 1, count)).tolist()


def _price(family: Family, claim: Claim, setting: Setting, tol: float) -> float:
    return verified(family.solve(claim, setting), setting.values, tol, {})[0].value


def _calls(dice: Dice, family: Family, kind: str) -> Drawn:
    setting = PAYOFFS["call"].place(dice, family, _setting(dice, family))
    if not 0 < (variance := family.solve(CALL, setting).variance()) < math.inf:
        raise Redraw("the payoff has no spread")
    tol = float(f"{math.sqrt(variance) * dice.decades(least_share(setting), SHARES[1]):.2g}")
    horizons = _horizons(dice, setting.values["T"], 12)
    truths = [_price(family, CALL, setting.having(T=T), tol) for T in horizons]
    return setting.values, horizons, None, tol, Known(np.array(truths), 0)


def _draw_level(dice: Dice, kind: str) -> float:
    """q. Oracles hold a small chance to its own size only on the upper side."""
    is_far = kind.startswith("far")
    tail = dice.decades(_LEAST_TAIL[is_far], 1e-4 if is_far else 0.5)
    return tail if not is_far and dice.chance(0.3) else 1 - tail


def _root(family: Family, setting: Setting, q: float, share: float) -> tuple[float, float]:
    """The q-quantile, and how far it moves if its chance is off by this share of the tail."""
    tail, (low, high) = min(q, 1 - q), setting.span

    def rough(strike: float) -> float:
        trial = setting.having(K=strike)
        return family.solve(DIGITAL, trial).mean(trial.values, 0)

    for _ in range(40):
        place = low + (high - low) * 0.47
        if abs((chance := rough(place)) - (1 - q)) < 0.2 * tail:
            break
        low, high = (place, high) if chance > 1 - q else (low, place)
    else:
        raise Redraw("no level has the chance that was drawn")
    nudge = _NUDGE * min(setting.width, high - low)
    for _ in range(_NEWTON_STEPS):
        if not (density := (rough(place - nudge) - rough(place + nudge)) / (2 * nudge)) > 0:
            break
        gap = _price(family, DIGITAL, setting.having(K=place), share * tail) - (1 - q)
        place += gap / density
        if abs(gap) < 0.3 * share * tail:  # and the step just taken leaves far less
            return place, share * tail / density
    raise Redraw("the quantile did not settle")


def _tail(dice: Dice, family: Family, kind: str) -> Drawn:
    setting, q = _setting(dice, family), _draw_level(dice, kind)
    tail, last = min(q, 1 - q), setting.values["T"]
    share = min(
        dice.decades(least_share(setting), SHARES[1]) / math.sqrt(tail), dice.decades(0.01, 0.1)
    )
    horizons = _horizons(dice, last, 7) if kind == "profile" else [last]
    roots, moves = zip(
        *(_root(family, setting.having(T=T), q, share) for T in horizons), strict=True
    )
    tol, truths = float(f"{max(moves):.2g}"), list(roots)
    if "shortfall" in kind:
        at_root = setting.having(K=roots[0])
        excess = family.solve(CALL, at_root).mean(at_root.values, 0) / (1 - q)
        tol = float(f"{share * excess:.2g}")
        truths = [roots[0] + _price(family, CALL, at_root, tol * (1 - q)) / (1 - q)]
    if not 0 < tol < math.inf:
        raise Redraw("the payoff has no spread")
    return setting.values, horizons, q, tol, Known(np.array(truths), 0)


def _with_atoms(dice: Dice, law: Atomic, kind: str) -> Drawn:
    values, q = law.draw(dice), _draw_level(dice, kind)
    quantile, shortfall, scale = law.truth(values, q)
    truth = shortfall if kind == "shortfall" else quantile
    tol = float(f"{scale * dice.decades(0.01, 0.3):.2g}")
    return values, [values["T"]], q, tol, Known(np.array([truth]), 0)
