"""Vector fields on arrays: derivatives along them, brackets, and the columns of the noise."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import sympy as sp

from ...symbolic.derivatives import derivative, multiply
from ...symbolic.trees import symbols_in
from .entries import (
    Array,
    Definition,
    Entry,
    Index,
    Join,
    at_entry,
    in_order,
    indices_in,
    sources_of,
)
from .sums import rewritten, total

ArrayField: TypeAlias = Mapping[Array, sp.Expr]
"""The non-zero components of a field, each in the axes of its array. Time may be a key too."""

FIRST_DRIVER, SECOND_DRIVER = 10, 20
"""The positions of the indices that pick one driver of a family, and another."""


def derivative_along(field: ArrayField, expr: sp.Expr) -> sp.Expr:
    """The derivative of a formula along a field."""
    done: dict[Array, sp.Expr] = {}

    def of_array(array: Array, definition: Definition) -> sp.Expr:
        if array not in done:
            join, term, index, low, high = definition
            change = visit(term)
            if join is Join.PRODUCT:
                change *= array.own / term
            if join is Join.LARGEST and (index is None or index not in indices_in(term)):
                index = None
            elif (
                join is Join.LARGEST and index is not None
            ):  # terms that are always equal share the lead
                change, leads = (
                    sp.Piecewise((e, term >= array.own), (0, True)) for e in (change, 1)
                )
                change /= total(leads, index, low, high)
            done[array] = change if index is None else total(change, index, low, high)
        return done[array]

    def speed(x: sp.Symbol) -> sp.Expr:
        if not isinstance(x, Entry):
            return field[x]
        definition = x.array.definition
        return at_entry(of_array(x.array, definition) if definition else field[x.array], x)

    def visit(formula: sp.Expr) -> sp.Expr:
        moved = (x for x in in_order(symbols_in(formula)) if not sources_of(x).isdisjoint(field))
        return sp.Add(*(multiply(derivative(formula, x), speed(x)) for x in moved))

    return visit(expr)


def field_along(u: ArrayField, v: ArrayField) -> ArrayField:
    """∂v u, the derivative of v along u."""
    return {x: found for x, e in v.items() if (found := derivative_along(u, e)) != 0}


def field_sum(*terms: tuple[sp.Expr | int, ArrayField]) -> ArrayField:
    """Σ weight · field."""
    keys = dict.fromkeys(x for _, field in terms for x in field)
    sums = ((x, sp.Add(*(w * field[x] for w, field in terms if x in field))) for x in keys)
    return {x: found for x, found in sums if found != 0}


def array_bracket(u: ArrayField, v: ArrayField) -> ArrayField:
    """[u, v] = ∂v u − ∂u v."""
    return field_sum((1, field_along(u, v)), (-1, field_along(v, u)))


def noise_of(noise: ArrayField, drivers: Sequence[Array], kept: Sequence[Array]) -> ArrayField:
    """The terms of the noise that some of its drivers give."""
    dropped = set(drivers).difference(kept)

    def change(x: sp.Symbol) -> sp.Expr | None:
        return sp.S.Zero if isinstance(x, Entry) and x.array in dropped else None

    return {x: found for x, e in noise.items() if (found := rewritten(e, change)) != 0}


def column_of(noise: ArrayField, driver: Array, which: Sequence[Index]) -> ArrayField:
    """The field of one driver of a family, from the terms that are linear in that family alone."""

    def change(x: sp.Symbol) -> sp.Expr | None:
        if not (isinstance(x, Entry) and x.array == driver):
            return None
        return sp.Mul(*map(sp.KroneckerDelta, x.indices, which))

    return {x: found for x, e in noise.items() if (found := rewritten(e, change)) != 0}


def summed_over(expr: sp.Expr, indices: Sequence[Index]) -> sp.Expr:
    """The sum of a formula over the whole of these axes."""
    for index in reversed(indices):
        expr = total(expr, index)
    return expr
