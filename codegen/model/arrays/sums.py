"""Sums, products and extremes along an index, each as an entry of an array that it defines."""

from collections.abc import Callable, Mapping
from itertools import product

import sympy as sp

from ...symbolic.trees import symbols_in
from .entries import (
    Array,
    Definition,
    Entry,
    Index,
    Join,
    Role,
    at_entry,
    axes_for,
    entries_in,
    in_order,
    indices_in,
    reindexed,
)
from .ranges import is_within

_MOST_PRODUCTS = 8  # into which a term is separated: each costs a sum of its own
_MOST_DELTAS = 8  # in a term that is split into cases, whose number doubles with each

Separated = dict[sp.Expr, sp.Expr]  # Σ value · key, where a key alone holds the summed index


def defined_entry(
    join: Join,
    term: sp.Expr,
    index: Index | None = None,
    low: sp.Expr = sp.S.Zero,
    high: sp.Expr = sp.S.Zero,
) -> Entry:
    """The entry that stands for the joined terms. Its array has an axis for each other index."""
    free = in_order(indices_in(sp.Tuple(term, low, high)) - {index})
    alike = (list(x.indices) for x in entries_in(term) if len(x.indices) == len(free))
    free = next((x for x in alike if set(x) == set(free)), free)  # so both are read side by side
    shape = tuple(x.size for x in free)
    names = dict(zip(free, axes_for(shape), strict=True))
    if index is not None:
        names[index] = Index.of(len(free), index.size)
    term, low, high = (reindexed(e, names) for e in (term, low, high))
    definition = Definition(join, term, names.get(index), low, high)
    return Array(join.value, shape, Role.DEFINED, definition=definition)[free]


def joined(join: Join, term: sp.Expr, index: Index | None, low: sp.Expr, high: sp.Expr) -> sp.Expr:
    """The terms for an index from low to high, joined."""
    if join is Join.SUM and index is not None:
        return total(term, index, low, high)
    return defined_entry(join, term, index, low, high)


def total(
    term: sp.Expr, index: Index, low: sp.Expr = sp.S.Zero, high: sp.Expr | None = None
) -> sp.Expr:
    """The sum of the terms, by default over the whole of the index's axis.

    Factors that are free of the index leave the sum, so a mean field is computed once. A Kronecker
    delta picks its one term.
    """
    high = index.size - 1 if high is None else high  # type: ignore[operator]
    if term == 0:
        return term
    if (picked := _picked_by_delta(term, index, low, high)) is not None:
        return picked
    outside, inside = sp.sift(
        sp.Mul.make_args(term), lambda e: index not in indices_in(e), binary=True
    )
    factor, term = sp.Mul(*outside), sp.Mul(*inside)
    if not inside:
        count = high - low + 1
        return factor * (count if count.is_nonnegative else sp.Max(count, 0))
    if term.is_Add and indices_in(term) != {index}:
        own, others = sp.sift(term.args, lambda e: indices_in(e) == {index}, binary=True)
        return factor * sp.Add(*(total(e, index, low, high) for e in (sp.Add(*own), *others)))
    plain, coupled = sp.sift(inside, lambda e: e.is_Atom or indices_in(e) == {index}, binary=True)
    if coupled and (parts := separated(sp.Mul(*coupled), index)):
        sums = (
            value * total(sp.Mul(key, *plain), index, low, high) for key, value in parts.items()
        )
        return factor * sp.Add(*sums)
    return factor * defined_entry(Join.SUM, term, index, low, high)


def separated(expr: sp.Expr, index: Index) -> Separated | None:
    """The formula as products of a function of the index alone and one of the other indices.

    That is found for sums, products, and the sine and cosine of a sum.
    """
    held = indices_in(expr)
    if index not in held:
        return {sp.S.One: expr}
    if held == {index} and not expr.is_Mul:
        return {expr: sp.S.One}
    if isinstance(expr, sp.sin | sp.cos) and expr.args[0].is_Add:
        own, others = sp.sift(expr.args[0].args, lambda e: index in indices_in(e), binary=True)
        a, b = sp.Add(*own), sp.Add(*others)
        if indices_in(a) != {index}:
            return None
        if isinstance(expr, sp.sin):
            return {sp.sin(a): sp.cos(b), sp.cos(a): sp.sin(b)}
        return {sp.cos(a): sp.cos(b), sp.sin(a): -sp.sin(b)}
    if not (expr.is_Add or expr.is_Mul):
        return None
    parts = [part for arg in expr.args if (part := separated(arg, index))]
    if len(parts) < len(expr.args):
        return None
    pairs = [pair for part in parts for pair in part.items()]
    if expr.is_Mul:
        if sp.prod(map(len, parts)) > _MOST_PRODUCTS:
            return None
        choices = (zip(*each, strict=True) for each in product(*(x.items() for x in parts)))
        pairs = [(sp.Mul(*keys), sp.Mul(*values)) for keys, values in choices]
    found: Separated = {}
    for key, value in pairs:
        found[key] = found.get(key, sp.S.Zero) + value
    return found if len(found) <= _MOST_PRODUCTS else None


def deltas_in(expr: sp.Basic) -> list[sp.KroneckerDelta]:
    """The Kronecker deltas of a formula that compare indices."""
    return [d for d in sp.ordered(expr.atoms(sp.KroneckerDelta)) if indices_in(d)]


def solved_for(delta: sp.KroneckerDelta, index: Index) -> sp.Expr | None:
    """The value of the index at which a delta is 1, if one side is that index or a shift of it."""
    for side, other in (delta.args, delta.args[::-1]):
        if index not in indices_in(other) and index not in indices_in(shift := side - index):
            return other - shift
    return None


def _picked_by_delta(term: sp.Expr, index: Index, low: sp.Expr, high: sp.Expr) -> sp.Expr | None:
    """The sum of a term that vanishes with its deltas, or None if none of them can be taken out."""
    deltas = deltas_in(term)
    if not 0 < len(deltas) <= _MOST_DELTAS or term.xreplace(dict.fromkeys(deltas, sp.S.Zero)) != 0:
        return None
    for delta in deltas:
        value = solved_for(delta, index)
        if value is None and index in indices_in(delta):
            continue
        off, on = (term.xreplace({delta: x}) for x in (sp.S.Zero, sp.S.One))
        if value is None:
            added = delta * total(on - off, index, low, high)
        else:
            added = reindexed(on - off, {index: value})
            if not is_within(value - low, high - low + 1):
                added = sp.Piecewise((added, (low <= value) & (value <= high)), (0, True))
        return total(off, index, low, high) + added
    return None


def rewritten(expr: sp.Basic, change: Callable[[sp.Symbol], sp.Expr | None]) -> sp.Expr:
    """The formula with each symbol or entry changed, within its sums too. None leaves one be."""
    done: dict[Array, sp.Expr | None] = {}

    def new_array(array: Array, definition: Definition) -> sp.Expr | None:
        if array not in done:
            term = visit(definition.term)
            is_new = term != definition.term
            done[array] = joined(*definition._replace(term=term)) if is_new else None
        return done[array]

    def visit(formula: sp.Basic) -> sp.Expr:
        new = {}
        for x in in_order(symbols_in(formula)):
            if not (isinstance(x, Entry) and x.array.definition):
                new[x] = change(x)
            elif (value := new_array(x.array, x.array.definition)) is not None:
                new[x] = at_entry(value, x)
        return formula.xreplace({x: value for x, value in new.items() if value is not None})

    return visit(expr)


def with_arrays(expr: sp.Basic, formulas: Mapping[Array | sp.Symbol, sp.Expr]) -> sp.Expr:
    """The formula with these put in for whole arrays, each in its array's axes, and for symbols."""

    def change(x: sp.Symbol) -> sp.Expr | None:
        if isinstance(x, Entry):
            return at_entry(formulas[x.array], x) if x.array in formulas else None
        return formulas.get(x)

    return rewritten(expr, change)
