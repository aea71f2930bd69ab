"""Sparse vector fields."""

from collections.abc import Iterable, Mapping
from typing import TypeAlias

import sympy as sp

from ..symbolic.derivatives import derivative, multiply
from ..symbolic.trees import symbols_in

Field: TypeAlias = Mapping[sp.Symbol, sp.Expr]
"""The non-zero components of a vector field, in the order of the state."""


def along(u: Field, f: sp.Expr) -> sp.Expr:
    """The derivative of f along u."""
    return sp.Add(*(multiply(derivative(f, x), u[x]) for x in symbols_in(f) if x in u))


def directional(u: Field, v: Field) -> Field:
    """∂v u, the derivative of v along u.

    >>> x, y = sp.symbols("x y")
    >>> directional({x: y}, {x: x**2, y: y})
    {x: 2*x*y}
    """
    return {x: total for x, component in v.items() if (total := along(u, component)) != 0}


def combine(terms: Iterable[tuple[sp.Expr, Field]], order: Iterable[sp.Symbol]) -> Field:
    """Σ weight · field, with its components in the given order."""
    sums: dict[sp.Symbol, list[sp.Expr]] = {}
    for weight, field in terms:
        for x, component in field.items():
            sums.setdefault(x, []).append(weight * component)
    totals = ((x, sp.Add(*sums[x])) for x in order if x in sums)
    return {x: total for x, total in totals if total != 0}


def as_column(field: Field, state: Iterable[sp.Symbol]) -> sp.ImmutableMatrix:
    return sp.ImmutableMatrix([field.get(x, sp.S.Zero) for x in state])


def with_time(field: Field, time: sp.Symbol | None) -> Field:
    """The field with time as a coordinate of unit speed, if it reads time."""
    is_timed = any(time in symbols_in(component) for component in field.values())
    return {**field, time: sp.S.One} if is_timed else field


def covariance_rate(
    one: Mapping[int, sp.Expr], other: Mapping[int, sp.Expr], rho: Mapping[tuple[int, int], sp.Expr]
) -> sp.Expr:
    """The covariance rate of two rows of loadings. `rho` holds the drivers' that are not 0."""
    pairs = ((j, k) for j in one for k in other if (j, k) in rho)
    return sp.Add(*(multiply(rho[j, k], one[j], other[k]) for j, k in pairs))


def with_readers(
    sources: Iterable[sp.Symbol], reads: Mapping[sp.Symbol, Iterable[sp.Symbol]]
) -> frozenset[sp.Symbol]:
    """The sources, and each key that reads one of them, directly or through others."""
    found = set(sources)
    while more := {x for x in reads.keys() - found if not found.isdisjoint(reads[x])}:
        found |= more
    return frozenset(found)
