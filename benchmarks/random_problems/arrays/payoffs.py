"""Payoffs on the entries of a family, each with its mean from the moments of those entries."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import nvsde
import sympy as sp
from scipy.integrate import quad
from scipy.stats import norm

from ..mesh import Array
from .families import ArrayDice, ArrayFamily
from .oracles import Moments
from .symbols import ArrayValues, K, early

Law = Callable[[float], Moments]

scale, bonus = sp.symbols("scale bonus", real=True)
_DATES = (0.013, 0.3, 0.77, 1.0)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


class Observed(NamedTuple):
    """Formulas in a family's observable."""

    family: ArrayFamily

    @property
    def each(self) -> sp.Expr:
        return self.family.observable

    @property
    def first(self) -> sp.Expr:
        return self.each.xreplace({index: sp.S.Zero for index, _ in self.family.axes})

    def mean(self, term: sp.Expr) -> sp.Expr:
        limits = [(index, 0, size - 1) for index, size in self.family.axes]
        return sp.Sum(term, *limits) / math.prod(size for _, size in self.family.axes)

    def largest(self) -> sp.Expr:
        [(index, size)] = self.family.axes
        return nvsde.largest(self.each, (index, 0, size - 1))


class ArrayPayoff(NamedTuple):
    expression: Callable[[Observed], sp.Expr]
    mean: Callable[[Law, ArrayValues], Any]
    spread: Callable[[Moments, ArrayValues], float]  # roughly: it only chooses the tolerance
    place: Callable[[ArrayDice, Moments, float], ArrayValues] = lambda *_: {}  # its own parameters
    order: float = 2  # the weak order, if it is less than the model's
    horizon: float | None = None  # if it has dates that are numbers


def _deviations(x: Moments) -> Array:
    return np.sqrt(np.diag(x.covariance))


def _average(x: Moments) -> tuple[float, float]:
    """The mean and the standard deviation of the average entry."""
    return x.mean.mean(), math.sqrt(max(x.covariance.mean(), 0))


def _first(x: Moments) -> tuple[float, float]:
    return x.mean[0], _deviations(x)[0]


def _squares(x: Moments) -> Array:
    return x.mean**2 + np.diag(x.covariance)


def _spread_of_squares(x: Moments, _: ArrayValues) -> float:
    return math.sqrt(2 * (x.covariance**2).sum() + 4 * x.mean @ x.covariance @ x.mean) / len(x.mean)


def _spread_of_square(mean: Any, deviation: Any) -> float:
    return np.max(deviation * np.sqrt(2 * deviation**2 + 4 * mean**2))


def _call(mean: Any, deviation: Any, strike: Any) -> Any:
    z = (mean - strike) / deviation
    return deviation * (norm.pdf(z) + z * norm.cdf(z))


def _integral(law: Law, values: ArrayValues) -> float:
    """By Gauss's rule on panels that are fine at the start, where fast modes die."""
    ends = values["T"] * np.array([0, *np.geomspace(1e-4, 1 / 40, 8), *np.arange(2, 41) / 40])
    return sum(
        weight * half * _squares(law(low + half * (1 + node))).mean()
        for low, half in zip(ends, np.diff(ends) / 2, strict=False)
        for node, weight in zip(_NODES, _WEIGHTS, strict=True)
    )


def _largest(x: Moments) -> float:
    """For independent normal entries plus one that all share, which leaves the mean as it is."""
    own = np.sqrt(np.diag(x.covariance) - x.covariance[0, -1] * (len(x.mean) > 1))
    low, high = (x.mean - 9 * own).max(), (x.mean + 9 * own).max()
    above = quad(lambda z: 1 - norm.cdf(z, x.mean, own).prod(), low, high, epsabs=0, epsrel=1e-11)
    return low + above[0]


def _strike(least: float, most: float, of: Callable[[Moments], Any] = _first) -> Callable:
    """Places K so many standard deviations above the mean."""
    return lambda dice, x, _: {"K": of(x)[0] + dice.uniform(least, most) * of(x)[1]}


def _rare_branch(dice: ArrayDice, x: Moments, _: float) -> ArrayValues:
    """It adds up to half a standard deviation to the mean, with a chance of 1 in 160 to 30,000."""
    (mean, deviation), z = _first(x), dice.uniform(2.5, 4)
    return {"K": mean + z * deviation, "bonus": deviation * dice.decades(0.1, 0.5) / norm.sf(z)}


def _at_end(mean: Callable[[Moments, ArrayValues], Any]) -> Callable[[Law, ArrayValues], Any]:
    return lambda law, values: mean(law(values["T"]), values)


def _above(e: sp.Expr) -> sp.Expr:
    return sp.Piecewise((1, e > K), (0, True))


def _chance(x: Moments, values: ArrayValues) -> float:
    return norm.sf(values["K"], *_first(x))


def _widest(x: Moments, _: ArrayValues) -> float:
    return _deviations(x).max()


ARRAY_PAYOFFS = {
    # These need only the first two moments.
    "entries": ArrayPayoff(lambda o: o.each, _at_end(lambda x, _: x.mean), _widest),
    "squares": ArrayPayoff(
        lambda o: o.mean(o.each**2), _at_end(lambda x, _: _squares(x).mean()), _spread_of_squares
    ),
    "each-square": ArrayPayoff(
        lambda o: o.each**2,
        _at_end(lambda x, _: _squares(x)),
        lambda x, _: _spread_of_square(x.mean, _deviations(x)),
    ),
    "square": ArrayPayoff(
        lambda o: o.mean(o.each) ** 2,
        _at_end(lambda x, _: np.hypot(*_average(x)) ** 2),
        lambda x, _: _spread_of_square(*_average(x)),
    ),
    "integral": ArrayPayoff(
        lambda o: nvsde.integral(o.mean(o.each**2)),
        _integral,
        lambda x, values: values["T"] * _spread_of_squares(x, values),
    ),
    "fixings": ArrayPayoff(
        lambda o: nvsde.fixings(o.mean(o.each**2), _DATES).mean(),
        lambda law, values: np.mean([_squares(law(date)) for date in _DATES]),
        _spread_of_squares,
        horizon=1,
    ),
    "at": ArrayPayoff(
        lambda o: nvsde.at(o.each**2, early),
        lambda law, values: _squares(law(values["early"])),
        lambda x, _: _spread_of_square(x.mean, _deviations(x)),
        lambda dice, _, T: {"early": T * dice.decades(1e-3, 1)},
    ),
    # These need normal entries.
    "strikes": ArrayPayoff(
        lambda o: sp.Max(o.mean(o.each) - K, 0),
        _at_end(lambda x, values: _call(*_average(x), values["K"])),
        lambda x, _: _average(x)[1],
        lambda dice, x, _: {"K": _average(x)[0] + _average(x)[1] * dice.normals(dice.whole(2, 50))},
    ),
    "calls": ArrayPayoff(
        lambda o: sp.Max(o.each - K, 0),
        _at_end(lambda x, values: _call(x.mean, _deviations(x), values["K"])),
        _widest,
        _strike(-1, 1),
    ),
    "rare-call": ArrayPayoff(
        lambda o: sp.Max(o.first - K, 0),
        _at_end(lambda x, values: _call(*_first(x), values["K"])),
        lambda x, values: _first(x)[1] * math.sqrt(_chance(x, values)) / 3,
        _strike(2, 3.7),
    ),
    "rare-branch": ArrayPayoff(
        lambda o: o.first + bonus * _above(o.first),
        _at_end(lambda x, values: x.mean[0] + values["bonus"] * _chance(x, values)),
        lambda x, _: _first(x)[1],  # as one would choose who did not know of the branch
        _rare_branch,
        1,
    ),
    "digital": ArrayPayoff(
        lambda o: _above(o.first),
        _at_end(_chance),
        lambda x, values: math.sqrt(_chance(x, values)),
        _strike(-1, 3),
        1,
    ),
    "share": ArrayPayoff(
        lambda o: o.mean(_above(o.each)),
        _at_end(lambda x, values: norm.sf(values["K"], x.mean, _deviations(x)).mean()),
        lambda x, _: 0.5 / math.sqrt(len(x.mean)),
        _strike(-1, 1),
        1,
    ),
    "wave": ArrayPayoff(
        lambda o: sp.cos(o.first / scale),
        _at_end(
            lambda x, values: (
                math.cos(x.mean[0] / values["scale"])
                * math.exp(-x.covariance[0, 0] / values["scale"] ** 2 / 2)
            )
        ),
        lambda *_: 0.5,
        lambda dice, x, _: {"scale": _first(x)[1] * dice.decades(0.5, 2)},
    ),
    "exponential": ArrayPayoff(
        lambda o: sp.exp((o.first - K) / scale),
        _at_end(
            lambda x, values: math.exp(
                (x.mean[0] - values["K"] + x.covariance[0, 0] / values["scale"] / 2)
                / values["scale"]
            )
        ),
        lambda x, values: math.exp(x.covariance[0, 0] / values["scale"] ** 2),
        lambda dice, x, _: {"K": x.mean[0], "scale": _first(x)[1] * dice.decades(0.6, 2)},
    ),
    "largest": ArrayPayoff(Observed.largest, _at_end(lambda x, _: _largest(x)), _widest),
    # These need independent Brownian motions, for the reflection principle.
    "survival": ArrayPayoff(
        lambda o: nvsde.survives(o.largest() < K),
        _at_end(lambda x, values: (2 * norm.cdf(values["K"], x.mean, _deviations(x)) - 1).prod()),
        lambda *_: 0.5,
        lambda dice, x, _: {"K": (x.mean + dice.decades(0.1, 3) * _deviations(x)).max()},
        0.5,
    ),
    "highest": ArrayPayoff(
        lambda o: nvsde.maximum(o.each),
        _at_end(lambda x, _: x.mean + _deviations(x) * math.sqrt(2 / math.pi)),
        _widest,
        order=0.5,
    ),
}
