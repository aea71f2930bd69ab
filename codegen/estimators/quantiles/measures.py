"""The quantile and the shortfall of one law at one level, for each of some horizons."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..control.joining import joined, with_verdicts
from ..planning.run import LOG, Call
from ..result import Estimate, with_numbers
from ..sampling.thresholds import ROUNDED
from .crossing import SURE_SIDE, Chances, LevelCrossing
from .laws import AtThreshold, Law, Query
from .search import Search

_FAILURES = 4  # rounds that fail a check, after which nearer thresholds are not expected to pass
_MEAN_SHARE = 0.9  # of a shortfall's tolerance. The rest is for its threshold's error
_SHORTFALL_ROUNDS = 8  # for rtol; nearly every shortfall takes one

Tolerance = Callable[[Search, LevelCrossing], float]


class AskedError(NamedTuple):
    tol: float  # either may be 0
    rtol: float

    def of(self, size: float) -> float:
        return max(self.tol, self.rtol * abs(size))


class _Located(NamedTuple):
    """A search that has ended."""

    search: Search
    last: Estimate  # of one of its last round's chances, with that round's verdicts
    side: int  # -1 if it was of the negated payoff

    @property
    def is_met(self) -> bool:
        return self.last.converged and not self.search.fault

    @property
    def guess(self) -> float:
        """The latest crossing, or else the threshold that came nearest to one."""
        if crossing := self.search.crossing:
            return self.side * crossing.interpolated
        last = self.search.read_so_far[-1]
        return self.side * float(last.thresholds[max(last.last_above(self.search.level, 0), 0)])


def quantiles(
    law: Law, call: Call, horizons: Sequence[float], q: float, accuracy: AskedError
) -> Estimate:
    """inf {c : P(e ≤ c) ≥ q} at each horizon."""
    tolerances: list[Tolerance] = [lambda _, found: accuracy.of(found.value)] * len(horizons)
    located = _locate(law, call, horizons, q, accuracy.of, tolerances)
    parts = [_quantile(each, q, accuracy) for each in located]
    return joined(list(enumerate(parts)), (len(parts),))


def _quantile(located: _Located, q: float, accuracy: AskedError) -> Estimate:
    crossing, last = located.search.crossing, located.last
    value, stderr, bias = located.guess, math.inf, math.inf
    if crossing and crossing.chances is located.search.read_so_far[-1]:
        value = located.side * crossing.value + 0.0  # never -0
        stderr = crossing.stderr if math.isfinite(last.stderr) else math.inf
        bias = crossing.bias if math.isfinite(last.bias) else math.inf
    found = replace(last, value=value, stderr=stderr, bias=bias)
    return _judged(found, located, f"The quantile at q = {q:.16g}", accuracy)


def _judged(found: Estimate, located: _Located, what: str, accuracy: AskedError) -> Estimate:
    """The estimate with its tolerance, and with the reason for any failure of its search."""
    found = replace(found, tol=accuracy.of(float(found)), rtol=accuracy.rtol or None)
    if located.is_met:
        return found
    search = located.search
    cause = search.fault or "the chances of the thresholds round it failed a check"
    if (last := search.crossing) and search.fault:
        low, high = sorted(located.side * end for end in last.chances.bounds(last.level))
        cause += f". The quantile lies between {low:.6g} and {high:.6g}"
    inner = (
        f"For those chances, in units of their allowed error: {x}" for x in located.last.warnings
    )
    checks = {**found.checks, "tolerance": found.checks.get("tolerance", True) and not search.fault}
    warnings = (f"{what} did not meet its tolerance: {cause}.", *inner)
    return replace(found, converged=False, checks=checks, warnings=warnings)


def _locate(
    law: Law,
    call: Call,
    horizons: Sequence[float],
    q: float,
    resolution: Callable[[float], float],
    tolerances: Sequence[Tolerance],
) -> list[_Located]:
    """Search at all the horizons in step, so that their rounds may share paths."""
    kind, side = (AtThreshold.ABOVE, 1) if q >= 0.5 else (AtThreshold.BELOW, -1)
    searches = [Search(min(q, 1 - q), resolution, tolerance) for tolerance in tolerances]
    lasts, failures = dict[int, Estimate](), 0
    while rounds := {k: each.following for k, each in enumerate(searches) if each.following}:
        queries = [
            Query(horizons[k], threshold, 1 / allowed)
            for k, asked in rounds.items()
            for threshold, allowed in zip(*(x.tolist() for x in asked), strict=True)
        ]
        LOG.info("For q = %.16g, estimating the chances of %d thresholds", q, len(queries))
        found, first = law(call, kind, queries), 0
        failures += not found.converged
        ended = {}
        for k, (thresholds, allowed) in rounds.items():
            own, search = slice(first, first := first + len(thresholds)), searches[k]
            search.read(chances := _chances(found, own, thresholds, allowed))
            if search.following and not found.checks.get("tolerance", True):
                search.stop("the chances of thresholds near it need more than the budget")
            elif search.following and failures >= _FAILURES:
                search.stop("the chances of thresholds near it keep failing their checks")
            if not search.following:
                nearest = int(abs(chances.values - search.level).argmin())
                ended[k] = _one(found, own.start + nearest, allowed[nearest], len(rounds))
        lasts |= ended
        if not found.converged and len(ended) < len(rounds):  # it may be another horizon's fault
            for k in (k for k in ended if not searches[k].fault):
                searches[k].following = rounds[k]
    return [_Located(search, lasts[k], side) for k, search in enumerate(searches)]


def _chances(found: Estimate, own: slice, thresholds: np.ndarray, allowed: np.ndarray) -> Chances:
    """Some of a round's values as chances.

    An error that a failed check left unknown is taken as the one allowed, so that the search can
    go on. So is that of a chance which no path changed: the checks vouch for no less.
    """
    values, stderr, bias = (np.asarray(x)[own] for x in (found.value, found.stderr, found.bias))
    is_unseen = (stderr == 0) & ((values == 0) | (abs(values * allowed - 1) < ROUNDED))
    stderr = np.where(is_unseen | ~np.isfinite(stderr), 1, stderr)
    bias = np.hypot(np.where(np.isfinite(bias), bias, 1), ROUNDED * values)
    return Chances(thresholds, values * allowed, stderr * allowed, bias * allowed)


def _one(found: Estimate, place: int, unit: float, sharing: int) -> Estimate:
    """One of the values in other units, with its terms. It bears a share of their cost."""

    def picked(name: str, numbers: np.ndarray) -> Any:
        return numbers[place] * unit ** {"variance": 2, "kurtosis": 0, "capped": 0}.get(name, 1)

    one = with_numbers(found, picked)
    own = (x for x in one.levels if x.mean or x.variance)
    return replace(one, levels=tuple(replace(x, cost=x.cost // sharing) for x in own))


def shortfalls(
    law: Law, call: Call, horizons: Sequence[float], q: float, accuracy: AskedError
) -> Estimate:
    """The mean of the upper 1 − q of the law, at each horizon.

    That is the least value of c + E[max(e − c, 0)] / (1 − q), which the quantile attains
    (Rockafellar and Uryasev). So an error in c counts only to second order, and a gap not at all.
    """
    sizes: list[float | None] = [None] * len(horizons)
    parts: dict[int, Estimate] = {}
    for _ in range(_SHORTFALL_ROUNDS):
        if not (left := [k for k in range(len(horizons)) if k not in parts or _is_loose(parts[k])]):
            break
        found = _shortfalls(
            law, call, [horizons[k] for k in left], q, accuracy, [sizes[k] for k in left]
        )
        for k, each in zip(left, found, strict=True):
            parts[k], sizes[k] = (
                each,
                max(abs(float(each)) - _error(each), _error(each) / _SHORTFALL_ROUNDS),
            )
    return joined([(k, _if_loose(parts[k])) for k in range(len(horizons))], (len(horizons),))


def _error(found: Estimate) -> float:
    return math.hypot(found.stderr, found.bias)


def _is_loose(found: Estimate) -> bool:
    """Whether a shortfall proved smaller than it was taken to be, so that rtol asks for more."""
    return bool(found.converged and _error(found) > found.tol)


def _if_loose(found: Estimate) -> Estimate:
    if not _is_loose(found):
        return found
    warning = "A shortfall could not be told from 0, where rtol means nothing. Give tol too."
    checks = {**found.checks, "tolerance": False}
    return replace(found, converged=False, checks=checks, warnings=(*found.warnings, warning))


def _shortfalls(
    law: Law,
    call: Call,
    horizons: Sequence[float],
    q: float,
    accuracy: AskedError,
    sizes: Sequence[float | None],
) -> list[Estimate]:
    """The shortfalls, to the tolerances of these sizes, or else of those that the searches show."""
    tail, side = 1 - q, 1 if q >= 0.5 else -1

    def allowed(search: Search, size: float | None) -> float:
        return max(accuracy.of(_size(search, tail, side) if size is None else size), 1e-100)

    def tolerance(size: float | None) -> Tolerance:
        def of(search: Search, found: LevelCrossing) -> float:
            room = (1 - _MEAN_SHARE) * allowed(search, size) * tail
            return found.error * math.sqrt(room / found.excess) if found.excess else math.inf

        return of

    def resolution(threshold: float) -> float:
        return (1 - _MEAN_SHARE) * accuracy.of(threshold)

    located = _locate(law, call, horizons, q, resolution, list(map(tolerance, sizes)))
    errors = [_MEAN_SHARE * allowed(x.search, size) for x, size in zip(located, sizes, strict=True)]
    queries = [
        Query(horizon, each.guess, 1 / (tail * error))
        for horizon, each, error in zip(horizons, located, errors, strict=True)
    ]
    LOG.info("For q = %.16g, estimating the mean excess over the quantile", q)
    means, parts = law(call, AtThreshold.EXCESS, queries), []
    for k, (each, error) in enumerate(zip(located, errors, strict=True)):
        mean, crossing = _one(means, k, error, len(queries)), each.search.crossing
        slack = crossing.excess / tail if crossing and each.is_met else math.inf
        found = replace(mean, value=each.guess + mean.value, bias=mean.bias + slack)
        found = with_verdicts(found, [mean, replace(each.last, warnings=())])
        found = _judged(
            replace(found, warnings=()), each, f"The shortfall at q = {q:.16g}", accuracy
        )
        inner = (f"For the mean beyond the quantile, in units of tol: {x}" for x in mean.warnings)
        parts.append(replace(found, warnings=(*found.warnings, *inner)))
    return parts


def _size(search: Search, tail: float, side: int) -> float:
    """The size of a lower bound on the shortfall, by Markov's inequality for the excess."""
    read, crossing = search.read_so_far, search.crossing
    at = side * (crossing.interpolated if crossing else float(read[-1].thresholds[0]))
    excess = 0.0
    for each in read:
        beyond = (each.values if side > 0 else 1 - each.values) - SURE_SIDE * each.errors
        gains = (side * each.thresholds - at).clip(0) * beyond.clip(0, tail) / tail
        excess = max(excess, float(gains.max()))
    return abs(at + excess)
