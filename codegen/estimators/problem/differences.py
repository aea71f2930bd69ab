"""Derivatives by differences on common noise: where the pathwise one is wrong, and of second order.

A second derivative is a difference of pathwise ones if it can be, and else of two differences.
"""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from ...model.marks import drawn
from ...model.request import Variable
from ...model.tables import Table
from ...runtime.solver.description import Setup
from ..sampling.task import Difference, Scenario
from .arguments import Problem
from .formulas import at_start
from .scenarios import scenario
from .wrt import Wanted, title_of, variables_of

# Weights by multiple of the bump. Each is exact for quadratics.
_STENCILS = ({1: 0.5, -1: -0.5}, {0: -1.5, 1: 2.0, 2: -0.5}, {0: 1.5, -1: -2.0, -2: 0.5})
_SHRINKS = (1, 8, 64, 512)  # of a bump, in turn, until some stencil fits
_LEAST_DELAY = 1e-9  # of T: a date that moves less may still count as the cut that it was on


class Entry(NamedTuple):
    """One value of a table."""

    table: Table
    place: tuple[int, ...]


Moves = frozenset[tuple[Variable | Entry, float]]


def bumped_in(wanted: Wanted, pathwise: Sequence[Variable]) -> tuple[int, tuple[Variable, ...]]:
    """The block of outputs that is differenced, and in what. Block 0 is the payoffs."""
    variables = variables_of(wanted)
    for place, x in enumerate(variables):
        if x in pathwise:
            return 1 + pathwise.index(x), variables[:place] + variables[place + 1 :]
    return 0, variables


@dataclass(frozen=True)
class Neighbourhood:
    """The scenarios around the one that was asked for."""

    problem: Problem
    module: ModuleType
    params: Mapping[str, Any]
    base: Scenario
    setup: Setup

    def size_of(self, x: Variable) -> float:
        problem = self.problem
        if isinstance(x, Table):
            return float(abs(self.params[x.name][-1]).mean())
        if x in problem.sde.state:
            return abs(float(self.base.x0[problem.sde.state.index(x)]))
        return abs(float(self.params[x.name])) if x in problem.parameters else problem.T

    def moved(self, moves: Mapping[Any, float]) -> Scenario:
        """A table moves in parallel. It raises ValueError if the result is not admissible."""
        problem, params, sde = self.problem, dict(self.params), self.problem.sde
        *_, horizon = self.module.MODELS[0].defaults
        for x, by in moves.items():
            if isinstance(x, Table | Entry):
                table, place = x if isinstance(x, Entry) else (x, ...)
                *knots, values = (np.array(part) for part in params[table.name])
                keeps_sign = values.min() >= 0
                values[place] += by
                if keeps_sign and values.min() < 0:
                    raise ValueError("a table may need its sign, as a rate of jumps does")
                params[table.name] = [*knots, values]
            elif x not in sde.state:
                name = x.name if x in problem.parameters else horizon
                params[name] = (before := float(params[name])) + by
                if params[name] == before:
                    raise ValueError("the move is lost in rounding")
                if (
                    (name == horizon or x in sde.parameters)
                    and before
                    and before * params[name] <= 0
                ):
                    raise ValueError("a model may need its parameter's sign, as to feed an end")
        found, setup = scenario(self.module, params, problem.x0)
        if not moves.keys().isdisjoint(sde.state):
            start = found.x0 + [moves.get(x, 0.0) for x in sde.state]
            found, setup = scenario(self.module, params, start)
        _check_timing((found, setup), (self.base, self.setup))
        self._check_events(params, found)
        return found

    def _check_events(self, params: Mapping[str, Any], moved: Scenario) -> None:
        sde = self.problem.sde
        at, before = at_start(sde, params, moved.x0), at_start(sde, self.params, self.base.x0)
        for event in sde.events:
            limits = drawn(event.new_values).limits
            fixed = (e for e, _ in limits if e.free_symbols <= {*sde.parameters})
            with np.errstate(all="ignore"):
                # A rate of 0 may have rounded below it.
                if any(at(e) < min(before(e), 0) for e in (sp.S(event.rate or 0), *fixed)):
                    raise ValueError("a rate or the parameter of a law would be out of its range")

    def differences(
        self, bumps: Mapping[Wanted, Sequence[float]], pathwise: Sequence[Variable]
    ) -> tuple[list[Scenario], dict[Wanted, list[Difference]]]:
        """Central ones, or one-sided where the other side is not allowed. A table has many."""
        scenarios: dict[Moves, Scenario] = {frozenset(): self.base}
        found = {}
        for wanted, sizes in bumps.items():
            block, variables = bumped_in(wanted, pathwise)
            each: Sequence[Sequence[Any]] = [variables]
            if isinstance(wanted, Table):
                places = np.ndindex(self.params[wanted.name][-1].shape)
                each = [[Entry(wanted, place)] for place in places]
            found[wanted] = [self._difference(wanted, block, x, sizes, scenarios) for x in each]
        return list(scenarios.values()), found

    def _difference(
        self,
        wanted: Wanted,
        block: int,
        variables: Sequence[Any],
        sizes: Sequence[float],
        scenarios: dict[Moves, Scenario],
    ) -> Difference:
        for fine, coarse in _candidates(variables, sizes):
            with suppress(ValueError):
                fresh = [moves for moves in (*fine, *coarse) if moves not in scenarios]
                scenarios |= {moves: self.moved(dict(moves)) for moves in fresh}
                index = {moves: k for k, moves in enumerate(scenarios)}
                weights = ({index[m]: w for m, w in each.items() if m} for each in (fine, coarse))
                return Difference(block, *weights)
        raise ValueError(
            f"{title_of(wanted)} cannot move in either direction and stay admissible, so there is "
            "no derivative in it. Neither a date nor the horizon can move away from a date that it "
            "falls on, nor a date from a breakpoint. Remove it from wrt"
        )


def _check_timing(*scenarios: tuple[Scenario, Setup]) -> None:
    """One grid serves both, stretched piece by piece. So the same things must happen in both."""
    counts, times = set(), []
    for found, setup in scenarios:
        T = found.cuts[-1]
        counts.add((len(found.cuts), sum(0 < t <= T * (1 + 1e-12) for t, _ in setup.dated)))
        times.append([T, *(setup.breakpoints(0.0, T) if setup.breakpoints else ())])
    delay = max(abs(a - b) for a, b in zip(*times, strict=False))
    if len(counts) > 1 or 0 < delay < _LEAST_DELAY * T:
        raise ValueError("the grids of the two scenarios would not match")


def _candidates(
    variables: Sequence[Any], sizes: Sequence[float]
) -> Iterator[tuple[dict[Moves, float], dict[Moves, float]]]:
    """Weights at the bumps and at twice the bumps, the best first."""
    distinct = list(dict.fromkeys(variables))
    for shrink, chosen in product(_SHRINKS, product(_STENCILS, repeat=len(distinct))):
        stencils = [chosen[distinct.index(x)] for x in variables]
        fine, coarse = ([times * size / shrink for size in sizes] for times in (1, 2))
        yield _weights(variables, fine, stencils), _weights(variables, coarse, stencils)


def _weights(
    variables: Sequence[Any], sizes: Sequence[float], stencils: Sequence[Mapping[int, float]]
) -> dict[Moves, float]:
    """Of one stencil applied after another."""
    weights, size_of = dict[Moves, float](), dict(zip(variables, sizes, strict=True))
    for multiples in product(*stencils):
        counts = Counter[Any]()
        for x, k in zip(variables, multiples, strict=True):
            counts[x] += k
        moves = frozenset((x, k * size_of[x]) for x, k in counts.items() if k)
        weight = math.prod(stencil[k] for stencil, k in zip(stencils, multiples, strict=True))
        weights[moves] = weights.get(moves, 0) + weight / math.prod(sizes)
    return weights
