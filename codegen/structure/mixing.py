"""The fields of independent drivers: the given columns mixed by the lower Cholesky factor."""

from collections.abc import Iterator, Mapping
from functools import lru_cache

import numpy as np
import sympy as sp

from ..model.fields import Field, combine
from ..model.sde import SDE
from ..symbolic.budget import Budget, OutOfBudget
from ..symbolic.enclosure import Enclosure, Point, Undefined
from ..symbolic.proof import find_gap
from ..symbolic.trees import size, symbols_in
from .drifts import loadings

_CLEAR = 1e-9  # an eigenvalue that rounding could not have moved across 0
_MOST_EXACT = 30  # drivers whose correlation is factored in exact arithmetic: more is slow
_LONG = 200  # nodes of a pivot: SymPy is slow to simplify more, or to find its sign

Column = dict[int, sp.Expr]
Entries = Mapping[tuple[int, int], sp.Expr]


def factor_columns(entries: Entries, d: int) -> Iterator[tuple[sp.Expr, Column]]:
    """(D_k, column k of L) in C = L D Lᵀ, one at a time. A pivot D_k ≤ 0 has an empty column."""
    done: list[tuple[sp.Expr, Column]] = []
    for k in range(d):
        terms = {j: [entries[j, k]] for j in range(k, d) if (j, k) in entries}
        for earlier, column in done:
            if k in column:
                weight = -earlier * column[k]
                for j in (j for j in column if j >= k):
                    terms.setdefault(j, []).append(weight * column[j])
        sums = {j: _reduced(sp.Add(*parts)) for j, parts in sorted(terms.items())}
        pivot = sums[k]
        if pivot.is_Number and pivot <= 0 or pivot.is_number and size(pivot) < _LONG and pivot < 0:
            done.append((pivot, {}))
        else:
            below = {j: value / pivot for j, value in sums.items() if j > k and value != 0}
            done.append((pivot, {k: sp.S.One, **below}))
        yield done[-1]


def _reduced(value: sp.Expr) -> sp.Expr:
    if value.is_Atom or size(value) > _LONG:
        return value
    try:
        return sp.S.Zero if find_gap(value, {}, (), Budget(5000)) is None else value
    except OutOfBudget:
        return value


def cholesky_columns(entries: Entries, d: int) -> Iterator[Column]:
    for pivot, column in factor_columns(entries, d):
        # Unevaluated, since SymPy would search a long pivot for square factors or for its sign.
        short = pivot.q < 10**12 if pivot.is_Rational else size(pivot) < _LONG
        root = sp.Pow(pivot, sp.S.Half, evaluate=short)
        yield {j: root * value for j, value in column.items()}


@lru_cache(maxsize=16)
def mixed_fields(sde: SDE) -> tuple[Field, ...]:
    """σ¹ … σᵈ."""
    columns = loadings(sde)
    return tuple(
        combine(((weight, columns[j]) for j, weight in column.items()), sde.state)
        for column in cholesky_columns(sde.correlation.todok(), len(columns))
    )


def is_cheap_to_mix(sde: SDE) -> bool:
    """Whether the Cholesky factor is short enough to be worth writing out."""
    entries = sde.correlation.todok()
    pairs = (len(entries) - len(sde.drivers)) // 2
    is_matching = len({j for j, k in entries if j != k}) == 2 * pairs
    return is_matching or pairs <= (10 if all(v.is_Rational for v in entries.values()) else 3)


def smallest_eigenvalue(sde: SDE, point: Point) -> float:
    """The correlation's smallest eigenvalue at a point; -inf if an entry is not real there.

    It is found in double precision.
    """
    entries = sde.correlation.todok()
    if len(entries) == len(sde.drivers):
        return 1.0

    at = Enclosure(point)
    matrix = np.zeros(sde.correlation.shape)
    try:
        for index, value in entries.items():
            matrix[index] = value.p / value.q if value.is_Rational else float(at.of(value).mid)
    except Undefined:
        return -np.inf
    return float(np.linalg.eigvalsh(matrix)[0]) if np.isfinite(matrix).all() else -np.inf


def is_invertible(sde: SDE, point: Point) -> bool:
    """Whether the correlation is clearly invertible at a point."""
    return smallest_eigenvalue(sde, point) > _CLEAR


def is_admissible(sde: SDE, point: Point) -> bool:
    """Whether the correlation is positive semidefinite at a point."""
    entries = sde.correlation.todok()
    if not any(map(symbols_in, entries.values())):
        return True  # checked when the model was made
    smallest = smallest_eigenvalue(sde, point)
    if abs(smallest) > _CLEAR or len(sde.drivers) > _MOST_EXACT:
        return smallest > _CLEAR
    values = {index: value.xreplace(point) for index, value in entries.items()}
    at = Enclosure({})
    try:
        return all(p == 0 or at.sign(p) == 1 for p, _ in factor_columns(values, len(sde.drivers)))
    except Undefined:
        return False


def correlated_blocks(sde: SDE) -> list[list[int]]:
    """The groups of two or more drivers that are correlated with one another."""
    edges = [(i, j) for i, j in sorted(sde.correlation.todok()) if i != j]
    groups = sp.utilities.iterables.connected_components((range(len(sde.drivers)), edges))
    return sorted(sorted(group) for group in groups if len(group) > 1)
