"""Proofs that the fields of families of drivers commute, for every size at once.

A bracket is a formula in the index of its entry and those of the two drivers, which Kronecker
deltas compare. Each delta splits it into two cases. In each case that is left, entries count as
independent numbers, so a proof holds whichever of them coincide.
"""

from collections.abc import Collection, Iterator

import sympy as sp

from ..model.arrays.entries import (
    Array,
    Entry,
    in_order,
    indices_in,
    reindexed,
    sources_of,
    with_terms,
)
from ..model.arrays.fields import ArrayField, array_bracket
from ..model.arrays.sums import deltas_in, solved_for
from ..symbolic.budget import NODE, Budget, within_budget
from ..symbolic.discontinuities import find_discontinuity
from ..symbolic.proof import find_gap
from ..symbolic.trees import size, symbols_in


def entries_moved(expr: sp.Basic, arrays: Collection[Array]) -> list[Entry]:
    """The entries of a formula that belong to these arrays, or are sums that read them."""
    entries = (x for x in in_order(symbols_in(expr)) if isinstance(x, Entry))
    return [x for x in entries if not sources_of(x).isdisjoint(arrays)]


def jump_in(exprs: Collection[sp.Basic], arrays: Collection[Array]) -> sp.Basic | None:
    """A formula, or a term of one of its sums, that may jump as these arrays move."""
    found = (e for e in with_terms(exprs) if find_discontinuity(e, entries_moved(e, arrays), {}))
    return next(found, None)


def fields_commute(u: ArrayField, v: ArrayField, flowing: Collection[Array]) -> bool:
    """Whether [u, v] is proved to vanish. Only the `flowing` arrays avoid any given value."""
    if jump_in(u.values(), v.keys()) is not None or jump_in(v.values(), u.keys()) is not None:
        return False

    def prove(budget: Budget) -> bool:
        for e in with_terms([*u.values(), *v.values()]):
            budget.spend(NODE * size(e) * len(entries_moved(e, {*u, *v})))
        for component in array_bracket(u, v).values():
            for case in _cases(component, (), budget):
                spread = [
                    x for x in symbols_in(case) if isinstance(x, Entry) and x.array in flowing
                ]
                # Two entries that are equal, or one entry twice, would make a null set matter.
                lone = spread if len({x.array for x in spread}) == len(spread) else []
                if find_gap(case, {}, lone, budget):
                    return False
        return True

    return within_budget(prove, False)


def _cases(expr: sp.Expr, zeros: tuple[sp.Expr, ...], budget: Budget) -> Iterator[sp.Expr]:
    """The formula without deltas, in each case that can occur. The `zeros` are known to be 0."""
    if any(delta == 1 for delta in zeros):
        return
    budget.spend(NODE * size(expr))
    expr = expr.xreplace(dict.fromkeys(filter(None, zeros), sp.S.Zero))
    if not (deltas := deltas_in(expr)):
        yield from [expr] * (expr != 0)
        return
    delta = deltas[0]
    yield from _cases(expr, (*zeros, delta), budget)
    expr = expr.xreplace({delta: sp.S.One})
    for index in reversed(in_order(indices_in(delta))):
        if (value := solved_for(delta, index)) is not None:
            expr, *known = (reindexed(e, {index: value}) for e in (expr, *zeros))
            zeros = tuple(known)
            break
    yield from _cases(expr, zeros, budget)
