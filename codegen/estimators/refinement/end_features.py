"""Features of a payoff near a repelling pole, or an end where the noise dies, as a variance's does.

The payoff is read along the end's profile, and its bend at each distance is weighed by the chance
of coming so near. That is about what steps which cannot resolve the distance get wrong.

- If the weights rise, as at a threshold, all coarse grids miss the feature, and so they agree.
- If they fall slowly, as for a root or a logarithm, the bias has a lower order than is assumed.
- If they fall fast, the differences between grids tell what is left.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from ...model.functionals import Fixing, Functional, TimeIntegral
from ...model.schedules import MaximumOverDates, ProductOverDates
from ...model.sde import SDE
from ...structure.ends import noise_rows
from ...symbolic.trees import symbols_in
from ..pilot.boundary_profiles import BoundaryProfile, possible_ends, profile_of, slow_order
from ..pilot.paths import Pilot
from .scales import CROSSED_ONCE, Feature, LowOrder

_RISE = 1.5  # from one distance to the next: what a logarithm adds does not rise at all
_OVERSTATED = 0.5  # of the tolerance: the chance and the bend of a threshold are both overstated
_ONLY_FEATURE = 1e-9  # likewise, if the payoff is otherwise constant and would get no error bar
_REMEMBERED = 2  # crossing times before a date, within which an error at that distance still shows
_MOST_ROWS = 4  # times at which the paths are read, for a payoff that reads them often


class _Reading(NamedTuple):
    """A place where the payoffs read a variable."""

    formula: sp.Expr  # of the state
    holders: Sequence[sp.Basic]  # the variables and functions of the path that take it in
    extent: Any = None  # how far a unit of it moves them, if it is added up; else it replaces them


class _Need(NamedTuple):
    """What a reading asks of the steps."""

    for_rise: float = math.inf  # the time to cross its nearest feature
    for_fall: float = math.inf  # and to cross the layer where slowly falling weights are slight
    order: float = math.inf  # at which those fall


def end_features(pilot: Pilot) -> Iterator[Feature | LowOrder]:
    """The features that the payoffs have near each end, on dates and in integrals.

    A date needs short steps only just before it, so it gets all that could matter. An integral
    needs them throughout, so a slow fall is left to the differences between grids.
    """
    compiled, problem = pilot.compiled, pilot.compiled.problem
    read = problem.sde.state if problem.function else compiled.readers
    for end in possible_ends(problem.sde):
        # Each strike's functions read the same rows.
        need_of = partial(_greatest_need, pilot, cache(partial(profile_of, end, pilot)))
        if end.x in read:
            yield from _graded(pilot, problem.T, need_of(_Reading(end.x, [end.x]), slice(-1, None)))
        integrals = [
            _Reading(rate, [y], problem.T)
            for y, rate in _own_integrals(problem.sde)
            if y in read and not rate.is_polynomial(end.x)
        ]
        for node in (node for node in compiled.functionals if node.argument.has(end.x)):
            if isinstance(node, TimeIntegral) and not node.argument.is_polynomial(end.x):
                integrals.append(_reading_by(pilot, node))
            elif isinstance(node, Fixing):
                need = need_of(_reading_by(pilot, node), pilot.rows_for((node,)))
                for date in map(pilot.at(0), node.dates):
                    yield from _graded(pilot, date, need)
        for need in (need_of(reading, slice(1, None)) for reading in integrals):
            yield Feature(0, problem.T, need.for_rise, recurs=True)
            yield LowOrder(need.order)


def _reading_by(pilot: Pilot, node: Functional) -> _Reading:
    if type(node) in (Fixing, MaximumOverDates, ProductOverDates):  # one date can decide these
        return _Reading(node.argument, [node])
    holders = [f for f in pilot.compiled.functionals if f.has(node)]
    return _Reading(node.argument, holders, pilot.extent(node))


def _graded(pilot: Pilot, date: float, need: _Need) -> Iterator[Feature]:
    """Ever wider features before a date: a path forgets an error in about the time to cross it."""
    feature = Feature(date, date, min(need.for_rise, need.for_fall))
    while feature.step < pilot.steps.max() and date > 0:
        yield feature._replace(start=max(date - _REMEMBERED * feature.crossing, 0))
        feature = feature._replace(crossing=2 * feature.crossing)


@lru_cache(maxsize=64)
def _own_integrals(sde: SDE) -> list[tuple[sp.Symbol, sp.Expr]]:
    """The variables that only add up a function of others, each with that function."""
    drifts = zip(sde.state, sde.drift, strict=True)
    return [(y, b) for y, b in drifts if not noise_rows(sde)[y] and y not in symbols_in(b)]


def _greatest_need(
    pilot: Pilot,
    profile_at: Callable[[int], BoundaryProfile | None],
    reading: _Reading,
    rows: slice | np.ndarray,
) -> _Need:
    """The greatest need of a reading, over a few of these rows."""
    every = np.arange(len(pilot.nodes))[rows]
    some = np.unique(np.quantile(every, np.linspace(0, 1, _MOST_ROWS), method="nearest"))
    needs = (_need(pilot, profile, reading, row) for row in some if (profile := profile_at(row)))
    return _Need(*map(min, zip(*needs, strict=True)))


def _need(pilot: Pilot, profile: BoundaryProfile, reading: _Reading, row: int) -> _Need:
    """What a reading needs at this row of the pilot."""
    tol, values = pilot.run.tol, profile.along(reading.formula) + 0 * profile.along(profile.end.x)
    if reading.extent is None and isinstance(holder := reading.holders[0], ProductOverDates):
        values = values * pilot.end(holder) / pilot.at(row)(reading.formula)  # other dates stay
    changes = np.nan_to_num(_changes(pilot, reading, values), posinf=0).mean(-1)  # (payoff, bend)
    weights = changes * profile.chances_within[1:-1]
    crossings = profile.crossing_times[2:]  # for the nearest of each bend's three points
    negligible = np.full((len(weights), 1), _OVERSTATED * tol)
    if reading.extent is None:  # so the short steps are few
        negligible[np.ptp(pilot.payoffs, axis=1) == 0] = _ONLY_FEATURE * tol
    rises = (weights[:, 1:] > _RISE * weights[:, :-1]) & (weights[:, 1:] > negligible)
    for_rise = crossings[1:][rises.any(0)].min(initial=math.inf)
    unresolved = (crossings < for_rise) & (CROSSED_ONCE * crossings < pilot.steps.max())
    return _Need(for_rise, *_slow_fall(weights.max(0)[unresolved], crossings[unresolved], tol))


def _slow_fall(weights: np.ndarray, crossings: np.ndarray, tol: float) -> tuple[float, float]:
    """The crossing time that leaves a negligible sum of weights, and their order; inf if high."""
    matter = int((np.cumsum(weights[::-1]) > _OVERSTATED * tol).sum())
    order = slow_order(weights[: matter + 1], crossings[: matter + 1]) if matter else math.inf
    return crossings[matter - 1] if order < math.inf else math.inf, order


def _bends(values: np.ndarray) -> np.ndarray:
    """The bend of each three neighbouring distances, on the last axis but one. A line has none."""
    return np.asarray(abs(values[..., :-2, :] - 3 * values[..., 1:-1, :] + 2 * values[..., 2:, :]))


def _changes(pilot: Pilot, reading: _Reading, values: np.ndarray) -> np.ndarray:
    """What each bend is worth, as (payoff, bend, path), given the formula along the profile."""
    if reading.extent is None:
        return _bends(pilot.payoffs_with(dict.fromkeys(reading.holders, values)))
    shift, now = _bends(values) * reading.extent, pilot.end
    shifted, usual = (
        pilot.payoffs_with({holder: now(holder) + share * shift for holder in reading.holders})
        for share in (1, 0)
    )
    return np.asarray(abs(shifted - usual))
