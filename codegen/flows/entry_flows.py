"""Closed-form flows of fields on arrays, in which each entry moves by itself."""

from collections.abc import Mapping
from typing import NamedTuple

import sympy as sp

from ..model.arrays.entries import Array, entries_in, sources_of
from ..model.arrays.fields import ArrayField
from ..model.fields import with_time
from .solution import Unsolved
from .solve import solve_flow


class EntryFlow(NamedTuple):
    """Each moving array after the time THETA, in its own axes."""

    values: Mapping[Array, sp.Expr]
    family: str


def entry_flow(
    field: ArrayField,
    domain: Mapping[Array, tuple[sp.Expr, sp.Expr]],
    time: sp.Symbol | None,
    is_drift: bool,
) -> EntryFlow | Unsolved:
    """The flow of a field that reads what it moves only at the entry that it is for.

    A drift moves the `time` too, and is NaN past a limit. Noise can pass a limit and return, so
    there a solution that has one is not taken.
    """
    moved = {*field, *filter(None, [time])}
    for x, component in field.items():
        for entry in entries_in(component):
            is_own = (
                entry.array in field and entry.array.shape == x.shape and entry == entry.array.own
            )
            if not (is_own or sources_of(entry).isdisjoint(moved)):
                return Unsolved(f"the equation of {x.name} reads other entries that move")
    values, families = dict[Array, sp.Expr](), []
    for shape in dict.fromkeys(x.shape for x in field):
        own = {x.own: component for x, component in field.items() if x.shape == shape}
        ends = {x.own: pair for x, pair in domain.items() if x.own in own}
        found = solve_flow(with_time(own, time), ends, forward=is_drift)
        if isinstance(found, Unsolved):
            return found
        if found.limits and not is_drift:
            return Unsolved("its solution ends at a limit, which the noise may pass")
        is_valid = sp.And(*(sp.Ge(limit.margin, 0, evaluate=False) for limit in found.limits))
        values |= {
            x.array: sp.Piecewise((found.values[x], is_valid), evaluate=not found.limits)
            for x in own
        }
        families.append(found.family)
    return EntryFlow({x: values[x] for x in field}, ", ".join(dict.fromkeys(families)) or "zero")
