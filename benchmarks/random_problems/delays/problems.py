"""From a number to a problem with delays, for `expectation` or for `simulate`, and its answer."""

import math
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import nvsde
import sympy as sp
import xarray as xr
from scipy.integrate import trapezoid

from ..mesh import Array
from ..parts import Dice, Law, Redraw
from ..problems import first_sound, least_hash
from ..truth import Known, verified
from .families import FAMILIES, Family, Values, draw_delay
from .oracles import Process

K, lag, date = sp.symbols("K lag date", real=True)

_TERMS = {
    "mean": lambda e: e,
    "square": lambda e: e**2,
    "call": lambda e: sp.Max(e - K, 0),
    "digital": lambda e: sp.Piecewise((1, e > K), (0, True)),
    "lagged": lambda e: e * nvsde.delayed(e, lag),
    "fixing": lambda e: e * nvsde.at(e, date),
    "integral": lambda e: nvsde.integral(e**2),
}
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(80)
_REACH = 12  # deviations, for the integrals over a normal law
_WORK = 3e5  # the most for pace / (tol / spread)², as in `least_share`
_PATH_WORK = 3e7  # steps of all entries of all paths
_PATHS = (200, 200_000)
_PATHS_PER_KURTOSIS = 30
_MOST_KURTOSIS = 600  # of a variable under `expectation`
_SETTLED = 3e-4  # of a deviation or a variance: a tenth of what the verdicts on paths resolve


@cache
def _payoff(name: str) -> sp.Expr:
    """All the family's terms, so that it compiles once. A problem gives one of them weight."""
    family = FAMILIES[name]
    terms = family.terms.split()
    return sum(sp.Symbol(f"w_{k}", real=True) * _TERMS[k](family.observable) for k in terms)


def _pace(v: Values) -> float:
    return max(2, v["rate"] * v["T"])


def _solved(family: Family, v: Values, level: int, pace: float) -> Process:
    return family.process(v, np.linspace(0, v["T"], (math.ceil(16 * pace) + 64 << level) + 1))


def _normal(mean: float, variance: float, above: float = -math.inf) -> tuple[Array, Array]:
    """Points and weights for the part of a normal law above a level."""
    deviation = math.sqrt(variance)
    low = np.clip((above - mean) / deviation, -_REACH, _REACH)
    points = low + (_REACH - low) * (_NODES + 1) / 2
    density = np.exp(-(points**2) / 2) / math.sqrt(2 * math.pi)
    return mean + deviation * points, _WEIGHTS * (_REACH - low) / 2 * density


@dataclass(frozen=True)
class _Solution:
    """A term's mean. Families that are not normal have only terms that two moments decide."""

    family: Family
    term: str
    values: Values

    def _moments(self, v: Values, level: int) -> tuple[float, float]:
        """The mean, and the variance that it would roughly have under a normal law."""
        process, T = _solved(self.family, v, level, _pace(self.values)), v["T"]
        mean, variance = process.mean(T), process.covariance(T, T)
        if self.term == "integral":
            total = process.integrated_square()
            return total, 2 * total * (total - trapezoid(process.means[:, 0] ** 2, process.times))
        if self.term in ("lagged", "fixing"):
            then = T - v["lag"] if self.term == "lagged" else v["date"]
            rough = variance * process.product(then, then) + mean**2 * process.covariance(
                then, then
            )
            return process.product(then, T), rough
        cut = v["strike"] if self.term in ("call", "digital") else -math.inf
        points, weights = _normal(mean, variance, cut)
        x = self.family.warp(v, points)
        paid = {"mean": x, "square": x**2, "call": x - v["K"], "digital": x**0}[self.term]
        return weights @ paid, weights @ paid**2 - (weights @ paid) ** 2

    def mean(self, values: Any, level: int, wide: bool = False) -> float:
        return self._moments(values, level)[0]

    def variance(self) -> float:
        return self._moments(self.values, 1)[1]


def _arguments(family: Family, v: Values, *more: sp.Symbol) -> dict[str, Any]:
    names = {str(symbol) for symbol in (*family.sde.parameters, *more)} | {"past", "A", "length"}
    start = {} if family.start is None else {"x0": {family.start: v["start"]}}
    return {"T": v["T"], "params": {k: value for k, value in v.items() if k in names}, **start}


@dataclass(frozen=True)
class Problem:
    """It answers as those without delays do, so that the same report serves."""

    number: int
    family: str
    question: str
    values: Values
    tol: float
    truth: Known
    derivatives: dict[str, Known]
    redraws: list[str]

    @property
    def arguments(self) -> dict[str, Any]:
        given = _arguments(FAMILIES[self.family], self.values, *_payoff(self.family).free_symbols)
        return given | {"tol": self.tol, "seed": self.number, "wrt": list(self.derivatives)}

    def estimate(self, **options: Any) -> nvsde.Estimate:
        sde = FAMILIES[self.family].sde
        return nvsde.expectation(sde, _payoff(self.family), **self.arguments | options)

    def derivative_in(self, found: nvsde.Estimate, name: str) -> Known:
        derivative = found.gradient[name]
        return Known(derivative.value, derivative.stderr + derivative.bias)

    def __str__(self) -> str:
        return " ".join(str(self.arguments).split())


def question_of(number: int) -> tuple[str, str]:
    """The family, and the term of its payoff."""
    return least_hash(number, [(k, term) for k, f in FAMILIES.items() for term in f.terms.split()])


def problem(number: int) -> Problem:
    """Problem `number` of `expectation`, which depends on nothing else."""
    name, term = question_of(number)
    draw = partial(_with_truth, family=FAMILIES[name], term=term)
    drawn, redraws = first_sound(draw, partial(Dice, number), f"{number}, {name} {term}")
    return Problem(number, name, term, *drawn, redraws)


def _law(family: Family, v: Values, process: Process, t: float, entry: int = 0) -> Law:
    """The kurtosis is a normal law's after any warp, or Poisson's. Where that is too low, the
    verdicts are only stricter."""
    if not (variance := process.covariance(t, t, entry)) > 0:
        raise Redraw("a variable has no spread")
    points, weights = _normal(process.mean(t, entry), variance)
    mean = weights @ (x := family.warp(v, points))
    second, fourth = (weights @ (x - mean) ** power for power in (2, 4))
    return Law(mean, second, fourth / second**2 + family.counts / second)


def _with_truth(dice: Dice, family: Family, term: str) -> tuple[Any, ...]:
    v = family.draw(dice)
    T, pace = v["T"], _pace(v)
    process = _solved(family, v, 0, pace)
    if not _law(family, v, process, T).kurtosis < _MOST_KURTOSIS:
        raise Redraw("its tails need too many paths")
    strike = process.mean(T) + dice.uniform(-1.5, 1.5) * math.sqrt(process.covariance(T, T))
    v |= {"strike": strike, "K": float(family.warp(v, strike))}
    v |= {"lag": draw_delay(dice, T, v["rate"]), "date": T * dice.uniform(0.02, 1)}
    v |= {f"w_{k}": float(k == term) for k in family.terms.split()}
    solution = _Solution(family, term, v)
    if not (1e-4 * solution.mean(v, 0)) ** 2 < (variance := solution.variance()) < math.inf:
        raise Redraw("the payoff has no spread")
    least = math.sqrt(pace * process.means.shape[1] / _WORK)
    least *= 3 if family.counts else 1  # events on the grid have weak order 1
    tol = float(f"{math.sqrt(variance) * least * dice.decades(1, 4):.2g}")
    # A mean has a kink at a delay of T, and a share of 0 is no bump.
    wrt = [k for k in family.wrt.split() if dice.chance(0.25) and v[k] not in (0, T)]
    return v, tol, *verified(solution, v, tol, {k: [abs(v[k])] for k in wrt})


@dataclass(frozen=True)
class PathProblem:
    number: int
    family: str
    stepping: str
    values: Values
    steps: int | str
    paths: int
    options: dict[str, Any]
    truth: Array  # the mean, the variance and the kurtosis, for each saving time and entry
    redraws: list[str]

    least_wrong = 0.0

    @property
    def arguments(self) -> dict[str, Any]:
        return _arguments(FAMILIES[self.family], self.values) | self.options | {"threads": 1}

    @property
    def names(self) -> list[str]:
        return [f"entry {k}" for k in range(self.truth.shape[1])]

    def simulate(self) -> xr.Dataset:
        sde = FAMILIES[self.family].sde
        asked = {"steps": self.steps, "paths": self.paths, "seed": self.number}
        return nvsde.simulate(sde, **asked, **self.arguments)

    def _judged(self, x: Array) -> Array:
        x = x.reshape(*x.shape[:2], -1)
        x = np.concatenate([x.real, x.imag], axis=-1) if np.iscomplexobj(x) else x
        return x[..., -len(self.names) :]

    def states(self, data: xr.Dataset) -> Array:
        """The paths that are judged, by path, time and entry."""
        return self._judged(data[FAMILIES[self.family].variables[-1]].values)

    def rerun(self, steps: int, paths: int, seed: int) -> Array:
        """Likewise. A module's own `simulate` makes no check."""
        module = nvsde.compile(FAMILIES[self.family].sde)
        return self._judged(module.simulate(steps=steps, paths=paths, seed=seed, **self.arguments))

    def __str__(self) -> str:
        return " ".join(f"{self.arguments} steps={self.steps} paths={self.paths}".split())


def stepping_of(number: int) -> tuple[str, str]:
    """The family, and the kind of steps."""
    return least_hash(number, [(k, way) for k in FAMILIES for way in ("fixed", "auto")])


def path_problem(number: int) -> PathProblem:
    """Problem `number` of `simulate`, which depends on nothing else."""
    name, stepping = stepping_of(number)
    draw = partial(_with_laws, family=FAMILIES[name], stepping=stepping)
    drawn, redraws = first_sound(draw, partial(Dice, number), f"{number}, {name} {stepping}")
    return PathProblem(number, name, stepping, *drawn, redraws)


def _settled_laws(family: Family, v: Values, times: list[float]) -> Array:
    """By time and entry, on a grid so fine that halving its step changes little."""
    before = np.inf
    for level in range(1, 8):
        process = _solved(family, v, level, _pace(v))
        entries = range(process.means.shape[1])
        laws = np.array([[_law(family, v, process, t, k) for k in entries] for t in times])
        change, variance = abs(laws - before), laws[..., 1]
        if (
            max((change[..., 0] / variance**0.5).max(), (change[..., 1] / variance).max())
            < _SETTLED
        ):
            return laws
        before = laws
    raise Redraw("the resolutions disagree")


def _with_laws(dice: Dice, family: Family, stepping: str) -> tuple[Any, ...]:
    v = family.draw(dice)
    steps = math.ceil(_pace(v) * dice.decades(0.1, 50))
    earlier = {dice.decades(0.03, 0.99) for _ in range(int(dice.uniform(1, 4)) * dice.chance(0.3))}
    times = [share * v["T"] for share in (*sorted(earlier), 1)]
    truth = _settled_laws(family, v, times)
    work = truth.shape[1] * (10 * _pace(v) if stepping == "auto" else steps)
    least = max(_PATHS[0], _PATHS_PER_KURTOSIS * truth[..., 2].max())
    if not least < (most := min(_PATH_WORK / work, _PATHS[1])):
        raise Redraw("it would take too long")
    paths = int(most) if dice.chance(0.3) else round(dice.decades(least, most))
    return v, "auto" if stepping == "auto" else steps, paths, {"save_at": times}, truth
