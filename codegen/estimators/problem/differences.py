"""Derivatives by differences on common noise: where the pathwise one is wrong, and of second order.

A second derivative is a difference of pathwise ones if it can be, and else of two differences.
"""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from ...evaluation.formulas import at_start
from ...model.marks import drawn
from ...model.request import Variable
from ...model.tables import Table
from ...runtime.solver.description import Setup
from ..sampling.task import Difference, Scenario
from .columns import Columns
from .compiled import CompiledProblem
from .scenarios import scenario
from .wrt import Wanted, title_of, variables_of

# Weights by multiple of the bump. Each is exact for quadratics.
_STENCILS = ({1: 0.5, -1: -0.5}, {0: -1.5, 1: 2.0, 2: -0.5}, {0: 1.5, -1: -2.0, -2: 0.5})
_BUMP_SHRINKS = (1, 8, 64, 512)  # of a bump, in turn, until some stencil fits
_LEAST_DELAY = 1e-9  # of T: a date that moves less may still count as the cut that it was on


class DifferenceEntry(NamedTuple):
    """One value of a table."""

    table: Table
    place: tuple[int, ...]


Moves = frozenset[tuple[Variable | DifferenceEntry, float]]


def bumped_in(wanted: Wanted, pathwise: Sequence[Variable]) -> tuple[int, tuple[Variable, ...]]:
    """The block of outputs that is differenced, and in what. Block 0 is the payoffs."""
    variables = variables_of(wanted)
    for place, x in enumerate(variables):
        if x in pathwise:
            return 1 + pathwise.index(x), variables[:place] + variables[place + 1 :]
    return 0, variables


def is_fixed(compiled: CompiledProblem, wanted: Wanted) -> bool:
    """Whether the user fixed the bump of any of a derivative's variables."""
    return any(map(compiled.problem.demands.bump, variables_of(wanted)))


@dataclass(frozen=True, eq=False)
class Differences:
    """The bumped scenarios that every path is walked in, and the outputs that they give."""

    bumps: Mapping[Wanted, Sequence[float]]
    scenarios: Sequence[Scenario]  # the first is the one asked for
    weights: Mapping[Wanted, Sequence[Difference]]  # a table has one for each value
    columns: Columns
    rounds: int = 0  # of shrinking, that led to these bumps
    is_retry: bool = False  # whether paths failed under the bumps before

    def sources_of(self, x: Wanted) -> tuple[np.ndarray, np.ndarray]:
        """For each column of a bumped derivative: the one that is differenced, and its weight."""
        weights = [min(map(abs, each.fine.values())) for each in self.weights[x]]
        blocks = (each.block for each in self.weights[x])
        return self.columns.blocks(*blocks), np.repeat(weights, self.columns.count)


def differences_for(
    compiled: CompiledProblem, bumps: Mapping[Wanted, Sequence[float]]
) -> Differences:
    """Central differences with these bumps, or one-sided ones where a side is not admissible."""
    scenarios: dict[Moves, Scenario] = {frozenset(): compiled.base}
    found = {}
    for wanted, sizes in bumps.items():
        block, variables = bumped_in(wanted, compiled.pathwise)
        each: Sequence[Sequence[Any]] = [variables]
        if isinstance(wanted, Table):
            places = np.ndindex(compiled.params[wanted.name][-1].shape)
            each = [[DifferenceEntry(wanted, place)] for place in places]
        candidates = _fixed_candidates if is_fixed(compiled, wanted) else _candidates
        found[wanted] = [
            _admissible(compiled, wanted, block, candidates(x, sizes), scenarios) for x in each
        ]
    counts = {x: len(weights) for x, weights in found.items()}
    columns = Columns(compiled.payoff_count, compiled.pathwise, counts)
    return Differences(bumps, list(scenarios.values()), found, columns)


def _admissible(
    compiled: CompiledProblem,
    wanted: Wanted,
    block: int,
    candidates: Iterator[tuple[dict[Moves, float], dict[Moves, float]]],
    scenarios: dict[Moves, Scenario],
) -> Difference:
    """The first admissible candidate, with its weights by scenario. It adds to `scenarios`."""
    for fine, coarse in candidates:
        fresh = {m: moved(compiled, dict(m)) for m in {**fine, **coarse} if m not in scenarios}
        if all(fresh.values()):
            scenarios |= {moves: found for moves, found in fresh.items() if found}
            index = {moves: k for k, moves in enumerate(scenarios)}
            near, far = ({index[m]: w for m, w in each.items() if m} for each in (fine, coarse))
            return Difference(block, near, far)
    if is_fixed(compiled, wanted):
        raise ValueError(
            f"{title_of(wanted)} cannot move by the bump that was given and stay admissible: it "
            "would change its sign, leave its range or pass a date. Give a smaller bump, or none"
        )
    raise ValueError(
        f"{title_of(wanted)} cannot move in either direction and stay admissible, so there is "
        "no derivative in it. Neither a date nor the horizon can move away from a date that it "
        "falls on, nor a date from a breakpoint. Remove it from wrt"
    )


def moved(compiled: CompiledProblem, moves: Mapping[Any, float]) -> Scenario | None:
    """The scenario after these moves, or None if it is not admissible."""
    if (params := _moved_parameters(compiled, moves)) is None:
        return None
    state = compiled.sde.state
    try:
        found, setup = scenario(compiled.module, compiled.strip, params, compiled.problem.x0)
        if not moves.keys().isdisjoint(state):
            start = found.x0 + [moves.get(x, 0.0) for x in state]
            found, setup = scenario(compiled.module, compiled.strip, params, start)
    except ValueError:  # the module refuses them, as it would a user's
        return None
    is_admissible = _has_same_timing((found, setup), (compiled.base, compiled.setup))
    return found if is_admissible and _has_valid_events(compiled, found) else None


def _moved_parameters(
    compiled: CompiledProblem, moves: Mapping[Any, float]
) -> dict[str, Any] | None:
    """The parameters after the moves, or None if one is lost in rounding or changes a sign.

    A model may need a sign, as for a rate of jumps or to feed an end. A table moves in parallel.
    """
    params, sde, (*_, horizon) = dict(compiled.params), compiled.sde, compiled.model.defaults
    for x, by in moves.items():
        if isinstance(x, Table | DifferenceEntry):
            table, place = x if isinstance(x, DifferenceEntry) else (x, ...)
            params[table.name] = [np.array(part) for part in params[table.name]]
            values = params[table.name][-1]
            was_positive = values.min() >= 0
            values[place] += by
            if was_positive and values.min() < 0:
                return None
        elif x not in sde.state:
            name = x.name if x in compiled.problem.parameters else horizon
            params[name] = after = (before := float(params[name])) + by
            has_sign = before and (name == horizon or x in sde.parameters)
            if after == before or (has_sign and before * after <= 0):
                return None
    return params


@np.errstate(all="ignore")
def _has_valid_events(compiled: CompiledProblem, found: Scenario) -> bool:
    """Whether the rates, and the parameters of the jumps' laws, stay in their ranges."""
    sde = compiled.sde
    after, before = at_start(sde, found.params, found.x0), compiled.start
    limits = (e for event in sde.events for e, _ in drawn(event.new_values).limits)
    positive = [sp.S(event.rate or 0) for event in sde.events]
    positive += [e for e in limits if e.free_symbols <= {*sde.parameters}]
    return not any(after(e) < min(before(e), 0) for e in positive)  # a 0 may have rounded below


def _has_same_timing(*scenarios: tuple[Scenario, Setup]) -> bool:
    """Whether the same things happen in both, so that one grid serves, stretched piece by piece."""
    counts, times = set(), []
    for found, setup in scenarios:
        T = found.cuts[-1]
        counts.add((len(found.cuts), sum(0 < t <= T * (1 + 1e-12) for t, _ in setup.dated)))
        times.append([T, *(setup.breakpoints(0.0, T) if setup.breakpoints else ())])
    delay = max(abs(a - b) for a, b in zip(*times, strict=False))
    return len(counts) == 1 and not 0 < delay < _LEAST_DELAY * T


def _candidates(
    variables: Sequence[Any], sizes: Sequence[float]
) -> Iterator[tuple[dict[Moves, float], dict[Moves, float]]]:
    """Weights at the bumps and at twice the bumps, the best first."""
    distinct = list(dict.fromkeys(variables))
    for shrink, chosen in product(_BUMP_SHRINKS, product(_STENCILS, repeat=len(distinct))):
        stencils = [chosen[distinct.index(x)] for x in variables]
        fine, coarse = ([times * size / shrink for size in sizes] for times in (1, 2))
        yield _weights(variables, fine, stencils), _weights(variables, coarse, stencils)


def _fixed_candidates(
    variables: Sequence[Any], sizes: Sequence[float]
) -> Iterator[tuple[dict[Moves, float], dict[Moves, float]]]:
    """Weights at exactly these bumps, and for twice the bumps, the best first.

    Where there is no room for twice the bumps, half of them stand in. As the error goes as the
    bump squared, D(2h) = 5·D(h) − 4·D(h/2).
    """
    distinct = list(dict.fromkeys(variables))
    for chosen in product(_STENCILS, repeat=len(distinct)):
        stencils = [chosen[distinct.index(x)] for x in variables]
        fine, coarse, half = (
            _weights(variables, [times * size for size in sizes], stencils) for times in (1, 2, 0.5)
        )
        yield fine, coarse
        yield fine, {m: 5 * fine.get(m, 0) - 4 * half.get(m, 0) for m in {**fine, **half}}


def _weights(
    variables: Sequence[Any], sizes: Sequence[float], stencils: Sequence[Mapping[int, float]]
) -> dict[Moves, float]:
    """The weights of one stencil applied after another."""
    weights, size_of = dict[Moves, float](), dict(zip(variables, sizes, strict=True))
    for multiples in product(*stencils):
        counts = Counter[Any]()
        for x, k in zip(variables, multiples, strict=True):
            counts[x] += k
        moves = frozenset((x, k * size_of[x]) for x, k in counts.items() if k)
        weight = math.prod(stencil[k] for stencil, k in zip(stencils, multiples, strict=True))
        weights[moves] = weights.get(moves, 0) + weight / math.prod(sizes)
    return weights
