"""The law of one payoff, as far as the estimators give it: means of its functions at thresholds."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from ...model.arrays.attributes import KeptArrays
from ...model.errors import ModelError
from ...model.expressions import read_formula
from ...symbolic.building import built, first_that_holds
from ..control.calls import part_of
from ..control.controller import solve
from ..control.groups import solve_entries
from ..control.joining import Part, joined
from ..planning.run import Call
from ..problem.arguments import Problem
from ..problem.entries import ListEntry
from ..result import Estimate
from ..sampling.numpy_payoff import payoff_values

_THRESHOLD, _SCALE = sp.Symbol("threshold ", real=True), sp.Symbol("scale ", positive=True)


class AtThreshold(Enum):
    """A function of the payoff e and a threshold c."""

    ABOVE = "e > c"
    BELOW = "-e > c"
    EXCESS = "max(e - c, 0)"


class Query(NamedTuple):
    """A mean that is wanted to within 1 once it is multiplied by `scale`."""

    horizon: float
    threshold: float
    scale: float


Law = Callable[[Call, AtThreshold, Sequence[Query]], Estimate]
"""Estimates the scaled means, to a tolerance of 1."""


@lru_cache(maxsize=64)
def _formula(kind: AtThreshold, e: sp.Expr) -> sp.Expr:
    if kind is AtThreshold.EXCESS:
        return _SCALE * built(sp.Max, e - _THRESHOLD, sp.S.Zero)
    passes = built(sp.Gt, e if kind is AtThreshold.ABOVE else -e, _THRESHOLD)
    return _SCALE * first_that_holds((sp.S.One, passes), (sp.S.Zero, sp.true))


def _spans(kind: AtThreshold, queries: Sequence[Query]) -> tuple[float, ...]:
    return () if kind is AtThreshold.EXCESS else tuple(query.scale for query in queries)


def of_formula(
    problem: Problem, call: Call, kind: AtThreshold, queries: Sequence[Query]
) -> Estimate:
    """The law of a problem's one formula. Its horizons may share their paths."""
    form = _formula(kind, problem.payoffs[0])
    entries = [
        ListEntry(k, form, horizon, form, {_THRESHOLD: threshold, _SCALE: scale})
        for k, (horizon, threshold, scale) in enumerate(queries)
    ]
    return solve_entries(call, replace(problem, spans=_spans(kind, queries)), entries, 1.0)


@dataclass(frozen=True)
class _OfFunction:
    """The functions of a NumPy payoff, as a NumPy payoff that can be sent to workers."""

    function: Callable[[np.ndarray], np.ndarray]
    kind: AtThreshold
    queries: Sequence[Query]

    def __call__(self, states: np.ndarray) -> np.ndarray:
        if (e := payoff_values(self.function, states)).ndim > 1:
            raise ValueError(
                f"The payoff gives the shape {e.shape}, but a quantile needs one number for each "
                "path. Give a function for each column, in calls of their own"
            )
        _, thresholds, scales = np.array(self.queries).T
        excess = (-e if self.kind is AtThreshold.BELOW else e)[:, None] - thresholds
        values = excess.clip(0) if self.kind is AtThreshold.EXCESS else np.heaviside(excess, 0)
        return np.asarray(scales * values)


def of_function(
    problem: Problem, call: Call, kind: AtThreshold, queries: Sequence[Query]
) -> Estimate:
    """The law of a problem's NumPy payoff."""

    def part(places: list[int], some: list[Query]) -> Part:
        assert problem.function
        function, T = _OfFunction(problem.function, kind, some), some[0].horizon
        changed = replace(problem, function=function, T=T, spans=_spans(kind, some))
        return places, solve(part_of(call), changed, 1.0)

    return joined([part(*each) for each in _by_horizon(queries)], (len(queries),))


def of_arrays(
    arrays: KeptArrays,
    payoff: Any,
    x0: Any,
    params: Any,
    threads: int | None,
    target: str,
    call: Call,
    kind: AtThreshold,
    queries: Sequence[Query],
) -> Estimate:
    """The law of a payoff of a model with arrays."""
    from ...model.arrays.domains import keyed
    from ..arrays.estimate import array_expectation

    form = _formula(kind, read_formula(payoff, "The payoff"))

    def part(places: list[int], some: list[Query]) -> Part:
        _, thresholds, scales = np.array(some).T
        given = {**keyed(params, "params"), _THRESHOLD: thresholds, _SCALE: scales}
        asked = (form, some[0].horizon, x0, given, None, 1.0)
        found = array_expectation(arrays, *asked, part_of(call), threads, target)
        if np.shape(found.value) != thresholds.shape:
            raise ModelError(
                f"The payoff {payoff} has a free index, but a quantile needs one number for each "
                "path. Sum over the index, take its `largest`, or list some entries."
            )
        return places, replace(found, arrays={})

    return joined([part(*each) for each in _by_horizon(queries)], (len(queries),))


def _by_horizon(queries: Sequence[Query]) -> Iterator[tuple[list[int], list[Query]]]:
    places: dict[float, list[int]] = {}
    for k, query in enumerate(queries):
        places.setdefault(query.horizon, []).append(k)
    return ((each, [queries[k] for k in each]) for each in places.values())
