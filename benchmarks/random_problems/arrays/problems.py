"""From a number to a problem on arrays, for `expectation` or for `simulate`, and its answer."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import nvsde
import xarray as xr

from ..mesh import Array
from ..parts import Redraw
from ..problems import RELATIVE_EVERY, first_sound, least_hash
from ..truth import Known
from .families import ARRAY_FAMILIES, ArrayDice, ArrayFamily
from .oracles import ACCURACY, Dynamics
from .payoffs import ARRAY_PAYOFFS, Observed
from .symbols import ArrayValues

QUESTIONS = [(name, x) for name, family in ARRAY_FAMILIES.items() for x in family.questions]
ARRAY_STEPPINGS = ("fixed", "auto", "few")  # the last checks a few paths, and is judged on more
STEPPED = [
    (name, way) for name, x in ARRAY_FAMILIES.items() for way in ARRAY_STEPPINGS if x.has_paths
]

_WORK = 5e6  # steps of one entry that a problem may take, by a rough count: a fraction of a second
_LOOSEST = 0.2  # a tolerance, over the payoff's spread
_MOST_PACE = 300  # beyond it the moment equations take seconds
_LEAST_SPREAD = 1e-4  # of the value: below it, the truths lose a variance to rounding
_BUMP = 1e-4  # of an array's largest entry, for the true derivatives
_PATHS = (200, 20_000)
_PATHS_PER_KURTOSIS = 30  # with fewer, a sample's variance is too skewed for a normal error bar
_WRONG_IF_FEW = 0.15  # in an entry: a few paths are cleared or failed on all the entries together


def _arguments(family: ArrayFamily, values: ArrayValues, *payoff: Any) -> dict[str, Any]:
    names = {x.name for x in family.sde.parameters}
    names |= {x.name for e in payoff for x in e.free_symbols if x.is_Symbol and x.name in values}
    params = {name: values[name] for name in sorted(names - {*family.variables})}
    return {"T": values["T"], "x0": {x: values[x] for x in family.variables}, "params": params}


def _described(values: ArrayValues) -> str:
    def text(value: Any) -> str:
        if not np.ndim(value):
            return f"{value:.3g}"
        return f"{'sparse' * hasattr(value, 'nnz')}[{abs(value).min():.2g}..{abs(value).max():.2g}]"

    return " ".join(f"{name}={text(value)}" for name, value in values.items())


def _drawn(
    dice: ArrayDice, family: ArrayFamily, T: float | None = None
) -> tuple[ArrayValues, Dynamics]:
    T = T or dice.unit()
    values = family.draw(dice, dice.unit(), dice.decades(0.2, 8) / T) | {"T": T}
    if np.max(values.get("r", 0)) * values["T"] > _MOST_PACE:
        raise Redraw("it would take too long")
    if (dynamics := family.dynamics(values)).pace > _MOST_PACE:
        raise Redraw("it would take too long")
    return values, dynamics


@dataclass(frozen=True)
class ArrayProblem:
    number: int
    family: str
    question: str
    values: ArrayValues
    tol: float
    truth: Known  # its value is flat, if the payoff has entries
    derivatives: dict[str, Known]  # "A:3" is the fourth of the numbers that A holds
    redraws: list[str]

    def estimate(self, **options: Any) -> nvsde.Estimate:
        """What nvsde answers. `options` go to `expectation`."""
        family, (kind, *wrt) = ARRAY_FAMILIES[self.family], self.question.split()
        payoff = ARRAY_PAYOFFS[kind].expression(Observed(family))
        size = 0 if np.ndim(self.truth.value) else abs(self.truth.value)
        is_relative = self.number % RELATIVE_EVERY == 0 and 10 * self.tol < size
        asked = {"rtol": self.tol / size} if is_relative else {"tol": self.tol}
        asked |= _arguments(family, self.values, payoff) | {"seed": self.number, "wrt": wrt}
        return nvsde.expectation(family.sde, payoff, **asked | options)

    def derivative_in(self, found: nvsde.Estimate, name: str) -> Known:
        """With the error that nvsde states."""
        key, place = name.split(":")
        own = found.gradient[key]
        return Known(*(np.ravel(x)[int(place)] for x in (own.value, own.stderr + own.bias)))

    def __str__(self) -> str:
        return f"{_described(self.values)} tol={self.tol:g}"


def array_question_of(number: int) -> tuple[str, str]:
    """The family, and the question."""
    return least_hash(number, QUESTIONS)


def array_problem(number: int) -> ArrayProblem:
    """Problem `number` of `expectation`, which depends on nothing else."""
    name, question = array_question_of(number)
    draw = partial(_answered, family=ARRAY_FAMILIES[name], question=question)
    drawn, redraws = first_sound(draw, partial(ArrayDice, number), f"{number}, {name} {question}")
    return ArrayProblem(number, name, question, *drawn, redraws)


def _answered(dice: ArrayDice, family: ArrayFamily, question: str) -> tuple[Any, ...]:
    kind, *wrt = question.split()
    values, dynamics = _drawn(dice, family, ARRAY_PAYOFFS[kind].horizon)
    payoff, count = ARRAY_PAYOFFS[kind], math.prod(values[size.name] for _, size in family.axes)
    end = dynamics.at(values["T"]).first(count)
    values |= payoff.place(dice, end, values["T"])

    def mean(law: Dynamics, at: ArrayValues) -> Any:
        return payoff.mean(lambda time: law.at(time).first(count), at)

    truth, spread = mean(dynamics, values), payoff.spread(end, values)
    if not _LEAST_SPREAD * np.max(np.abs(truth)) < spread < math.inf:
        raise Redraw("the payoff has no spread")
    # A share ε of the spread takes 1/ε² paths, of about pace/ε^(1/order) steps at low orders.
    power = 2 + (1 / order - 0.5 if (order := min(family.order, payoff.order)) < 2 else 0)
    least = (count * max(3 * dynamics.pace, 10) * (1 + 3 * bool(wrt)) / _WORK) ** (1 / power)
    if least > _LOOSEST:
        raise Redraw("it would take too long")
    tol = float(f"{spread * dice.decades(least, min(4 * least, _LOOSEST)):.2g}")

    def slope(name: str, place: int, bump: float) -> float:
        up, down = (values | {name: _moved(values[name], place, by)} for by in (bump, -bump))
        return (mean(family.dynamics(up), up) - mean(family.dynamics(down), down)) / (2 * bump)

    derivatives = {}
    for name in wrt:
        numbers = np.ravel(values[name].data if hasattr(values[name], "nnz") else values[name])
        place, bump = (
            int(dice.uniform(0, 0.99) * len(numbers)),
            _BUMP * (abs(numbers).max() or _widest(end)),
        )
        found = slope(name, place, bump)
        error = abs(slope(name, place, 2 * bump) - found) + ACCURACY * (abs(truth) + spread) / bump
        derivatives[f"{name}:{place}"] = Known(found, error)
    return values, tol, Known(truth, 0), derivatives


def _widest(x: Any) -> float:
    return math.sqrt(x.covariance.max())


def _moved(value: Any, place: int, by: float) -> Any:
    """A copy, with one of the numbers that it holds changed."""
    if np.isscalar(value):
        return value + by
    found = value.copy()
    (found.data if hasattr(found, "nnz") else found.reshape(-1))[place] += by
    return found


@dataclass(frozen=True)
class ArrayPathProblem:
    number: int
    family: str
    stepping: str
    values: ArrayValues
    steps: int | str
    paths: int  # that are judged
    checked: int  # that `simulate` is asked for
    options: dict[str, Any]
    truth: Array  # the mean, the variance and the kurtosis, for each saving time and entry
    redraws: list[str]

    @property
    def arguments(self) -> dict[str, Any]:
        return {
            **_arguments(ARRAY_FAMILIES[self.family], self.values),
            **self.options,
            "threads": 1,
        }

    @property
    def names(self) -> list[str]:
        return [f"entry {k}" for k in range(self.truth.shape[1])]

    @property
    def least_wrong(self) -> float:
        return _WRONG_IF_FEW * (self.stepping == "few")

    def simulate(self, **options: Any) -> xr.Dataset:
        """What nvsde answers, with its check. `options` go to `simulate`."""
        asked = {"steps": self.steps, "paths": self.checked, "seed": self.number, **options}
        return nvsde.simulate(ARRAY_FAMILIES[self.family].sde, **asked, **self.arguments)

    def states(self, data: xr.Dataset) -> Array:
        """The paths that are judged, by path, time and entry."""
        if self.checked < self.paths:
            return self.rerun(int(data.attrs["steps"]), self.paths, self.number)
        parts = (data[x].values for x in ARRAY_FAMILIES[self.family].variables)
        return np.concatenate([x.reshape(*x.shape[:2], -1) for x in parts], -1)

    def rerun(self, steps: int, paths: int, seed: int) -> Array:
        """Likewise. A module's own `simulate` makes no check."""
        module = nvsde.compile(ARRAY_FAMILIES[self.family].sde)
        return module.simulate(steps=steps, paths=paths, seed=seed, **self.arguments)

    def __str__(self) -> str:
        return f"{_described(self.values)} steps={self.steps} paths={self.checked}"


def array_stepping_of(number: int) -> tuple[str, str]:
    """The family, and the kind of steps."""
    return least_hash(number, STEPPED)


def array_path_problem(number: int) -> ArrayPathProblem:
    """Problem `number` of `simulate`, which depends on nothing else."""
    name, stepping = array_stepping_of(number)
    draw = partial(_with_laws, family=ARRAY_FAMILIES[name], stepping=stepping)
    drawn, redraws = first_sound(draw, partial(ArrayDice, number), f"{number}, {name} {stepping}")
    return ArrayPathProblem(number, name, stepping, *drawn, redraws)


def _with_laws(dice: ArrayDice, family: ArrayFamily, stepping: str) -> tuple[Any, ...]:
    values, dynamics = _drawn(dice, family)
    steps = math.ceil(dynamics.pace * dice.decades(0.2, 10 if family.order == 2 else 100))
    earlier = {dice.decades(0.03, 0.99) for _ in range(int(dice.uniform(1, 4)) * dice.chance(0.3))}
    times = [share * values["T"] for share in (*sorted(earlier), 1)]
    laws = [(x.mean, np.diag(x.covariance), x.kurtosis) for x in map(dynamics.at, times)]
    truth = np.array([np.stack(np.broadcast_arrays(*law), -1) for law in laws])
    mean, variance, kurtosis = truth.T
    if not ((_LEAST_SPREAD * mean) ** 2 < variance).all():
        raise Redraw("a variable has no spread")
    work = len(mean) * (10 * dynamics.pace if stepping == "auto" else steps)
    least, most = max(_PATHS[0], _PATHS_PER_KURTOSIS * kurtosis.max()), min(_WORK / work, _PATHS[1])
    if not least < most:
        raise Redraw("it would take too long")
    paths = int(most) if stepping == "few" or dice.chance(0.3) else round(dice.decades(least, most))
    checked = dice.whole(1, 20) if stepping == "few" else paths
    return (
        values,
        "auto" if stepping == "auto" else steps,
        paths,
        checked,
        {"save_at": times},
        truth,
    )
