"""From a number to a call of `simulate`, and the laws that its paths should have."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
import nvsde
import xarray as xr

from .mesh import Array
from .parts import Dice, Law, Redraw
from .path_families import PATH_FAMILIES, PathFamily
from .problems import first_sound, least_hash
from .symbols import Values

STEPPED = [(name, way) for name, family in PATH_FAMILIES.items() for way in family.steppings]

PATHS = (200, 20_000)
_TOLERANCES = (1e-5, 0.1)  # rtol, and atol over the true deviation
_WORK = 2e8  # nanoseconds that a problem may take, by its family's rough cost
_PATHS_PER_KURTOSIS = 30  # with fewer, a sample's variance is too skewed for a normal error bar
_LEAST_SPREAD = 1e-4  # of the mean: below it, the truths lose a variance to rounding


class _WideDice(Dice):
    def unit(self) -> float:
        return self.decades(1e-6, 1e6)


@dataclass(frozen=True)
class PathProblem:
    number: int
    family: str
    stepping: str
    values: Values
    steps: int | str
    paths: int
    options: dict[str, Any]  # of `simulate`: save_at, and any tolerances
    truth: list[list[Law]]  # by saving time and variable
    redraws: list[str]

    least_wrong = 0.0  # no miss is excused beyond the usual limit

    @classmethod
    def restored(cls, entry: dict[str, Any]) -> Self:
        return cls(**entry | {"truth": [[Law(*law) for law in row] for row in entry["truth"]]})

    @property
    def sde(self) -> nvsde.SDE:
        return PATH_FAMILIES[self.family].sde

    @property
    def scheme(self) -> str:
        return self.stepping if self.stepping in ("stiff", "split") else "nv"

    @property
    def arguments(self) -> dict[str, Any]:
        symbols = {"x0": self.sde.state, "params": self.sde.parameters}
        named = {key: {s.name: self.values[s.name] for s in some} for key, some in symbols.items()}
        return {"T": self.values["T"], **named, **self.options, "threads": 1}

    def simulate(self, **options: Any) -> xr.Dataset:
        """What nvsde answers, with its check. `options` go to `simulate`."""
        asked = {"steps": self.steps, "paths": self.paths, "seed": self.number, **options}
        return nvsde.simulate(self.sde, scheme=self.scheme, **asked, **self.arguments)

    @property
    def names(self) -> list[str]:
        return [symbol.name for symbol in self.sde.state]

    def states(self, data: xr.Dataset) -> Array:
        """The paths that are judged, by path, time and variable."""
        return np.stack([data[name] for name in self.names], axis=-1)

    def rerun(self, steps: int, paths: int, seed: int) -> Array:
        """By path, time and variable. A module's own `simulate` makes no check."""
        module = nvsde.compile(self.sde, scheme=self.scheme)
        return module.simulate(steps=steps, paths=paths, seed=seed, **self.arguments)

    def __str__(self) -> str:
        asked = {"steps": self.steps, "paths": self.paths, "seed": self.number}
        arguments = asked | {"scheme": self.scheme} | self.arguments
        listed = ", ".join(f"{name}={value!r}" for name, value in arguments.items())
        return f"simulate(PATH_FAMILIES[{self.family!r}].sde, {listed})"


def stepping_of(number: int) -> tuple[str, str]:
    """The family, and the kind of steps."""
    return least_hash(number, STEPPED)


def path_problem(number: int) -> PathProblem:
    """Problem `number` of `simulate`, which depends on nothing else."""
    family, stepping = stepping_of(number)
    draw = partial(_attempt, family=PATH_FAMILIES[family], stepping=stepping)
    drawn, redraws = first_sound(draw, partial(_WideDice, number), f"{number}, {family} {stepping}")
    return PathProblem(number, family, stepping, *drawn, redraws)


def _steps(
    dice: Dice, family: PathFamily, stepping: str, pace: float
) -> tuple[int | str, float | None, float]:
    """The steps, any tolerance, and about how many plain steps a path then costs."""
    if stepping == "auto":
        return "auto", None, 10 * pace
    if stepping == "fixed":
        steps = math.ceil(pace * dice.decades(0.03, 30))
        return steps, None, steps + pace  # jumps and crossings cost the same on any grid
    if stepping == "split":  # often over a fast factor, and else on a fixed grid like any other
        steps = math.ceil(min(pace, 1000) * dice.decades(0.01, 30))
        return steps, None, steps + pace * bool(family.sde.events)
    if stepping == "adaptive":
        trials = 8 * pace  # each step is tried whole and in halves, and on two noises
        affordable = (trials * family.cost * PATHS[0] / _WORK) ** family.local_order
        tolerance = dice.decades(float(np.clip(affordable, *_TOLERANCES)), _TOLERANCES[1])
        steps = math.ceil(pace * dice.decades(1e-3, 1))
        return steps, tolerance, trials / tolerance ** (1 / family.local_order)
    steps = math.ceil(pace * dice.decades(1e-3, 10))
    # A stiff step has a part for each doubling of the fastest time scale, and follows some rates.
    return steps, None, 4 * steps * math.log2(2 + pace / steps) + pace / 4


def _attempt(dice: Dice, family: PathFamily, stepping: str) -> tuple[Any, ...]:
    setting = family.draw(dice)
    steps, tolerance, work = _steps(dice, family, stepping, max(setting.pace, 2))
    most = min(int(_WORK / (work * family.cost)), PATHS[1])
    if most < PATHS[0]:
        raise Redraw("it would take too long")
    earlier = {dice.decades(0.03, 0.99) for _ in range(int(dice.uniform(1, 4)) * dice.chance(0.3))}
    times = [share * setting.values["T"] for share in (*sorted(earlier), 1)]
    truth = [[Law(*map(float, law)) for law in family.laws(setting.having(T=t))] for t in times]
    laws = [law for row in truth for law in row]
    if not all((_LEAST_SPREAD * law.mean) ** 2 < law.variance < math.inf for law in laws):
        raise Redraw("a variable has no spread")
    if not all(_PATHS_PER_KURTOSIS * law.kurtosis < most for law in laws):
        raise Redraw("its tails need too many paths")
    least = max(PATHS[0], _PATHS_PER_KURTOSIS * max(law.kurtosis for law in laws))
    options: dict[str, Any] = {"save_at": times}
    if tolerance:
        atol = [float(f"{tolerance * math.sqrt(law.variance):.2g}") for law in truth[-1]]
        options |= {"rtol": tolerance, "atol": atol}
    paths = most if dice.chance(0.3) else round(dice.decades(least, most))  # more show more
    return setting.values, steps, paths, options, truth
