"""Formulas in entries, written back in SymPy's own `Indexed` and `Sum`."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import sympy as sp
from sympy.functions.elementary.piecewise import ExprCondPair

from ...symbolic.building import rebuilt
from ..functionals import Delayed, LargestEntry
from .entries import Definition, Entry, Index, Join, in_order, indices_in

_LETTERS = "jklmpqr"
_CLASSES = {Join.SUM: sp.Sum, Join.PRODUCT: sp.Product, Join.LARGEST: LargestEntry}


def letter(name: str) -> sp.Symbol:
    return sp.Symbol(name, integer=True)


def as_written(
    expr: sp.Basic, names: Mapping[Index, sp.Basic], taken: Collection[str] = ()
) -> sp.Basic:
    """The formula in SymPy's notation. Sums and unnamed indices get letters that are not taken."""
    names = dict(names)
    used = {*taken, *(str(x) for value in names.values() for x in value.free_symbols)}
    for index in in_order(indices_in(expr) - names.keys()):
        names[index] = letter(_unused(used))
        used.add(str(names[index]))

    def written(x: sp.Symbol) -> sp.Basic:
        if not isinstance(x, Entry):
            return names.get(x, x)
        array, indices = x.array, [as_written(index, names, used) for index in x.indices]
        own = dict(zip(array.axes, indices, strict=True))
        if recall := array.recall:
            term = recall.weight * Delayed(recall.source, recall.delay)
            if (over := recall.summed) is None:
                return as_written(term, own, used)
            return joined(Definition(Join.SUM, term, over, sp.S.Zero, over.size - 1), own)  # type: ignore[operator]
        if not array.definition:
            facts = dict.fromkeys(("real", *array.facts), True)
            label = sp.Symbol(array.name, **facts)
            return sp.IndexedBase(label, array.shape)[tuple(indices)] if indices else label
        return joined(array.definition, own)

    def joined(definition: Definition, own: Mapping[Index, sp.Basic]) -> sp.Basic:
        join, term, index, low, high = definition
        if index is None:
            return as_written(term, own, used)
        summed = letter(_unused(used))
        limits = (summed, *(as_written(end, own, used) for end in (low, high)))
        term = as_written(term, {**own, index: summed}, {*used, str(summed)})
        found = _unevaluated(_CLASSES[join], term, sp.Tuple(*limits))
        found.is_commutative = True
        return found

    def visit(node: sp.Basic) -> sp.Basic:
        if node.is_Symbol:
            return written(node)
        args = [visit(arg) for arg in node.args]
        if isinstance(node, ExprCondPair) and args[1].has(*_CLASSES.values()):
            return _unevaluated(ExprCondPair, *args)
        if isinstance(node, sp.Piecewise) and any(x[1].has(*_CLASSES.values()) for x in args):
            return _unevaluated(sp.Piecewise, *args)
        return rebuilt(node, args)

    return visit(expr)


def _unevaluated(head: type, *args: sp.Basic) -> Any:
    """head(*args). SymPy's constructor would lift a `Piecewise` out of the sum that binds it."""
    return sp.Basic.__new__(head, *args)


def _unused(used: Collection[str]) -> str:
    candidates = (*_LETTERS, *(f"j{k}" for k in range(1, len(used) + 2)))
    return next(name for name in candidates if name not in used)


def letters_for(axes: Sequence[Index], names: Sequence[str]) -> dict[Index, sp.Basic]:
    """These names for a family's axes."""
    return {axis: letter(name) for axis, name in zip(axes, names, strict=False)}
