"""Features of a payoff near a repelling pole, or an end where the noise dies, as a variance's does.

No step lands nearer to such an end than the drift carries it in half a step, and the law of a step
is rough for some way beyond. All coarse grids miss a feature in that layer, and so they agree.

The payoff is read at distances from the end that halve. Smooth terms, roots and logarithms matter
less at each halving, so the differences between grids tell what they leave. A feature matters more
than the distance before it did.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from ..model.fields import covariance_rate, derivative, symbols_in
from ..model.functionals import Fixing, Functional, TimeIntegral, functionals_in
from ..model.schedules import MaximumOverDates, ProductOverDates
from ..model.sde import SDE
from ..structure.drifts import ito_drift
from ..structure.ends import noise_rows
from .formulas import Formulas
from .mesh import Demand
from .pilot import Pilot, usual_ends
from .sampler import Sampler

_OCTAVES = 36  # of distance: steps for any nearer feature would be lost to rounding
_BEYOND = 2  # octaves that lie past the paths' mean distance, so that a feature near it shows
_REPELLING = 1e-6  # drift × distance / variance, which vanishes at an ordinary level and not here
_RISE = 1.5  # from one distance to the next: what a logarithm adds does not rise at all
_NEGLIGIBLE = 0.5  # of the tolerance: the chance and the bend of a threshold are both overstated
_ONLY_FEATURE = 1e-9  # likewise, if the payoff is otherwise constant and would get no error bar
_STEP_SHARE = 0.5  # of the time to cross a feature's distance, so that three grids all reach it
_SUMMED = 4  # times that step will do for an integral: the differences between grids then see it
_GRADED_STEPS = 4  # of each length, as they shorten towards a date
_MOST_ROWS = 4  # times at which the paths are read, for a payoff that reads them often


class _End(NamedTuple):
    x: sp.Symbol
    at: sp.Expr
    inward: int  # +1 at the low end
    drift: sp.Expr
    variance: sp.Expr


class _Reading(NamedTuple):
    """A place where the payoffs read a variable."""

    formula: sp.Expr  # of the state
    holders: Sequence[sp.Basic]  # the variables and functions of the path that take it in
    extent: Any = None  # how far a unit of it moves them, if it is added up; else it replaces them


class _Ray(NamedTuple):
    """Points between the paths and an end."""

    x: sp.Symbol
    distances: np.ndarray
    along: Formulas  # of the shape (distance, path)
    inflow: np.ndarray  # the drift away from the end, for each distance
    variance: np.ndarray
    chances: np.ndarray  # of lying within each distance


def by_end_features(pilot: Pilot, tol: float) -> Iterator[Demand]:
    """A date needs short steps only just before it. An integral needs them throughout."""
    sampler, problem = pilot.sampler, pilot.sampler.problem
    read = set(problem.sde.state) if problem.function else _read_at_the_end(sampler.traced)
    longest = np.diff(pilot.times).max()

    for end in _ends(problem.sde):
        ray_at = cache(partial(_ray, pilot, end))  # each strike's functions read the same rows
        step_for = partial(_shortest_step, pilot, ray_at, tol)
        if end.x in read:
            step = step_for(_Reading(end.x, [end.x]), slice(-1, None))
            yield from _graded(problem.T, step, longest)
        integrals = [
            _Reading(rate, [y], problem.T)
            for y, rate in _own_integrals(problem.sde)
            if y in read and not rate.is_polynomial(end.x)
        ]
        for node in (node for node in sampler.functionals if node.argument.has(end.x)):
            if isinstance(node, TimeIntegral) and not node.argument.is_polynomial(end.x):
                integrals.append(_reading_by(pilot, node))
            elif isinstance(node, Fixing):
                step = step_for(_reading_by(pilot, node), pilot.rows_for((node,)))
                for date in map(pilot.at(0), node.dates):
                    yield from _graded(date, step, longest)
        for reading in integrals:
            if (step := _SUMMED * step_for(reading, slice(1, None))) < longest:
                yield Demand(0, problem.T, step)


@lru_cache(maxsize=64)
def _read_at_the_end(payoffs: tuple[sp.Expr, ...]) -> frozenset[sp.Symbol]:
    """The symbols outside all functions of the path."""
    hidden = {node: sp.Dummy(real=True) for node in functionals_in(payoffs)}
    return symbols_in(sp.Tuple(*payoffs).xreplace(hidden))


def _reading_by(pilot: Pilot, node: Functional) -> _Reading:
    if type(node) in (Fixing, MaximumOverDates, ProductOverDates):  # one date can decide these
        return _Reading(node.argument, [node])
    holders = [f for f in pilot.sampler.functionals if f.has(node)]
    return _Reading(node.argument, holders, pilot.extent(node))


def _graded(date: float, step: float, longest: float) -> Iterator[Demand]:
    """A path forgets an error at some distance in about the time that it takes to cross it."""
    while step < longest and date > 0:
        yield Demand(max(date - _GRADED_STEPS * step, 0), date, step)
        step *= 2


@lru_cache(maxsize=64)
def _ends(sde: SDE) -> list[_End]:
    """Those that may have such a layer: where the noise may die but not the drift, and poles."""
    found, correlation = [], sde.correlation.todok()
    for x, row in noise_rows(sde).items():
        if not row:
            continue
        drift = ito_drift(sde).get(x, sp.S.Zero)
        may_die = any(x in symbols_in(loading) for loading in row.values())
        for at, inward in _levels(sde, x, sp.Tuple(drift, *row.values())):
            inflow = drift.xreplace({x: at})
            if inflow.has(sp.zoo, sp.nan) or (may_die and inflow != 0):
                variance = covariance_rate(row, row, correlation)
                found.append(_End(x, at, inward, drift, variance))
    return found


def _levels(sde: SDE, x: sp.Symbol, formulas: sp.Basic) -> list[tuple[sp.Expr, int]]:
    """The domain's ends. Since those need not be declared, also 0 and where roots and poles lie."""
    low, high = sde.domain[x]
    levels = [(sp.S.Zero if low == -sp.oo else low, 1), *([] if high == sp.oo else [(high, -1)])]
    for base, power in (each.args for each in sp.ordered(formulas.atoms(sp.Pow))):
        if (power.is_integer and power.is_positive) or symbols_in(base) & set(sde.state) != {x}:
            continue
        if x not in symbols_in(slope := derivative(base, x)) and slope != 0:
            zero = -base.xreplace({x: sp.S.Zero}) / slope
            levels += [(zero, 1), (zero, -1)]  # the paths show which side is meant
    return list(dict.fromkeys(levels))


def ends_in(sampler: Sampler) -> Iterator[tuple[sp.Symbol, sp.Expr]]:
    """Each variable with such an end, and its place."""
    for end in _ends(sampler.problem.sde):
        if _ray(usual_ends(sampler), end, -1):
            yield end.x, end.at


@lru_cache(maxsize=64)
def _own_integrals(sde: SDE) -> list[tuple[sp.Symbol, sp.Expr]]:
    """The variables that only add up a function of others, each with that function."""
    drifts = zip(sde.state, sde.drift, strict=True)
    return [(y, b) for y, b in drifts if not noise_rows(sde)[y] and y not in symbols_in(b)]


def _ray(pilot: Pilot, end: _End, row: int) -> _Ray | None:
    """At this row of the pilot. None if the level proves to be an ordinary one."""
    here = pilot.at(row)
    gaps = end.inward * (here(end.x) - here(end.at))
    gaps = gaps[np.isfinite(gaps)]
    if not gaps.size or gaps.min() < 0 or gaps.mean() == 0:
        return None
    # Powers of 2, so that the next pilot finds the same distances and asks for no more.
    distances = 2.0 ** (math.floor(math.log2(gaps.mean())) + _BEYOND - np.arange(_OCTAVES))
    places = here(end.at) + end.inward * distances[:, None] + 0 * here(end.x)
    along = here.given({end.x: places})
    inflow, variance = (
        np.median(np.nan_to_num(along(e) + 0 * places), axis=1)
        for e in (end.inward * end.drift, end.variance)
    )
    if not (inflow[-1] * distances[-1] > _REPELLING * variance[-1] and variance[_BEYOND] > 0):
        return None
    chances = _chances_within(distances, inflow, variance, pilot.times[pilot.nodes[row]])
    return _Ray(end.x, distances, along, inflow, variance, chances)


def _shortest_step(
    pilot: Pilot,
    ray_at: Callable[[int], _Ray | None],
    tol: float,
    reading: _Reading,
    rows: slice | np.ndarray,
) -> float:
    """That any of a few of these rows needs."""
    every = np.arange(len(pilot.nodes))[rows]
    some = np.unique(np.quantile(every, np.linspace(0, 1, _MOST_ROWS), method="nearest"))
    steps = (_step(pilot, ray, reading, row, tol) for row in some if (ray := ray_at(row)))
    return min(steps, default=math.inf)


def _step(pilot: Pilot, ray: _Ray, reading: _Reading, row: int, tol: float) -> float:
    """What the nearest feature needs, at this row of the pilot."""
    x, distances, along, inflow, variance, chances = ray
    values = along(reading.formula) + 0 * along(x)
    if reading.extent is None and isinstance(holder := reading.holders[0], ProductOverDates):
        values = values * pilot.at(-1)(holder) / pilot.at(row)(reading.formula)  # other dates stay
    changes = _changes(pilot, reading, values)
    weights = np.nan_to_num(changes, posinf=0).mean(-1) * chances[1:-1]  # (payoff, bend)
    negligible = np.full((len(weights), 1), _NEGLIGIBLE * tol)
    if reading.extent is None:  # so the short steps are few
        negligible[np.ptp(pilot.payoffs, axis=1) == 0] = _ONLY_FEATURE * tol
    rises = (weights[:, 1:] > _RISE * weights[:, :-1]) & (weights[:, 1:] > negligible)
    if not rises.any():
        return math.inf
    k = np.flatnonzero(rises.any(0))[-1] + 3  # the nearest of the last rising bend's three points
    return float(_STEP_SHARE * distances[k] / np.fmax(inflow[k], variance[k] / distances[k]))


def _bends(values: np.ndarray) -> np.ndarray:
    """Of each three neighbouring distances, on the last axis but one. A straight line has none."""
    return np.asarray(abs(values[..., :-2, :] - 3 * values[..., 1:-1, :] + 2 * values[..., 2:, :]))


def _changes(pilot: Pilot, reading: _Reading, values: np.ndarray) -> np.ndarray:
    """(payoff, bend, path): what each bend is worth, given the formula's values along the ray."""
    if reading.extent is None:
        return _bends(pilot.payoffs_with(dict.fromkeys(reading.holders, values)))
    shift, now = _bends(values) * reading.extent, pilot.at(-1)
    shifted, usual = (
        pilot.payoffs_with({holder: now(holder) + share * shift for holder in reading.holders})
        for share in (1, 0)
    )
    return np.asarray(abs(shifted - usual))


def _chances_within(
    distances: np.ndarray, inflow: np.ndarray, variance: np.ndarray, time: float
) -> np.ndarray:
    """Generous chances of lying within each distance, which no coarse pilot could count.

    Paths that come from farther off are rarer near the end than in equilibrium, where the density
    is exp(∫2b/σ²)/σ². Early on they are rarer still, since the noise has to bring them there.
    """
    d, b, v = (each[_BEYOND:] for each in (distances, inflow, variance))

    def integrated(density: np.ndarray) -> np.ndarray:
        """From each distance out to the first, by the trapezoid rule in log d."""
        return np.append(0, np.cumsum((density * d)[1:] + (density * d)[:-1]) * math.log(2) / 2)

    power = 2 * b[-1] * d[-1] / v[-1]  # of the distance, in the chance, beyond the last octave
    logs = np.nan_to_num(np.log(d / v) - integrated(2 * b / v), nan=-np.inf, posinf=-np.inf)
    shells = np.exp(logs - logs.max())
    shells[-1] /= -math.expm1(-power * math.log(2))
    settled = np.cumsum(shells[::-1])[::-1] / shells.sum()
    reached = np.exp(-(integrated(v**-0.5) ** 2) / (2 * time))
    return np.append(np.ones(_BEYOND), np.nan_to_num(np.fmin(settled, reached)))
