"""The limits on what a user writes. Each is checked by counting, before anything is written out."""

import math
import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, TypeAlias

import sympy as sp

from ..symbolic.trees import size, symbols_in
from .errors import ModelError

MAX_SIZE = 500
"""The most state variables, and the most drivers, that a model may have."""

MOST_DATES = 100_000  # of a schedule: each is a step of every path, and a number in the source
_MOST_ENTRIES = MAX_SIZE**2  # of an array: a coupling of all pairs
_MOST_TERMS = 30_000  # of one sum: a term takes two operations, and a step may have 60,000
_MOST_TERMS_IN_ALL = 2 * _MOST_ENTRIES  # of a model's sums: SymPy takes minutes to build more
_MOST_CALLS = 60_000  # of functions within those sums: no step could hold more
_MOST_NODES = 1_000_000  # of a formula: each of many passes over it takes seconds
_MOST_INVERTED = 5  # rows of a matrix of symbols, whose determinant has n! terms
_HIGHEST_SUMMED = 8  # degree of a polynomial that is summed in closed form

_Series: TypeAlias = sp.Sum | sp.Product
_BY_INDEX = "or write one equation with a symbol for its index, which stays a loop"


def check_size(count: int, what: str) -> None:
    if count > MAX_SIZE:
        raise ModelError(
            f"The model has {count} {what}, and the limit is {MAX_SIZE}. "
            f"Split it into independent parts, {_BY_INDEX}."
        )


def check_names_in(text: str) -> None:
    """Refuse a range of names, such as "dW:1000000", that would take seconds to spell out."""
    for name in text.replace(",", " ").split():
        ranges = re.findall(r"(\d*):(\d+)", name)
        if (count := math.prod(int(end) - int(start or 0) for start, end in ranges)) > _MOST_TERMS:
            raise ModelError(
                f"{name!r} stands for {count:,} names, and the limit is {_MOST_TERMS:,}. For so "
                "many drivers, give one name a shape, as in wiener('dW', shape=(n,))."
            )


def check_entries(array: sp.Basic) -> None:
    """Refuse an array, or a formula of matrices, that is too large to write entry by entry."""
    for each in (array, *array.atoms(sp.MatrixSymbol)):
        if (count := entry_count(each)) > _MOST_ENTRIES:
            raise ModelError(
                f"{_named(each)} has {count:,} entries, and the limit is {_MOST_ENTRIES:,} for an "
                f"array that is written out. Make it smaller, {_BY_INDEX}."
            )


def entry_count(variables: Any) -> int:
    """The entries of an array, or of a list of arrays. One of no fixed size counts as 1."""
    if isinstance(variables, list | tuple):
        return sum(map(entry_count, variables))
    if not isinstance(variables, sp.IndexedBase | sp.MatrixExpr):
        return 1
    return math.prod(int(n) if sp.S(n).is_Integer else 1 for n in variables.shape or ())


def check_length(formula: sp.Basic) -> None:
    """Refuse a formula of too many nodes. A sum over an index counts as it is written."""
    if (nodes := size(formula)) > _MOST_NODES:
        raise ModelError(
            f"A formula has {nodes:,} nodes when its repeated parts are written out, and the limit "
            f"is {_MOST_NODES:,}. A recurrence that reads its last value twice doubles with each "
            "round: take fewer rounds, or tabulate it with nvsde.table."
        )


def check_formulas(formulas: Any) -> None:
    """Refuse formulas, in any nesting of lists and matrices, that are too long to write out."""
    found = set[sp.Basic]()
    for formula in _formulas_in(formulas):
        check_length(formula)
        found |= _special_nodes(formula)
    for node in sp.ordered(filter(is_inverted, found)):
        if entry_count(node.args[0]) > _MOST_INVERTED**2:
            raise ModelError(
                f"{_named(node)} would be written out in the entries of its matrix, and the limit "
                f"for that is {_MOST_INVERTED} rows. Compute it with NumPy, and pass the result as "
                "a parameter."
            )
    if found:
        _check_sums(found)


def _check_sums(found: set[sp.Basic]) -> None:
    sums = [node for node in found if isinstance(node, _Series) and not is_closed(node)]
    if long := [node for node in sums if term_count(node) > _MOST_TERMS]:
        node = max(sp.ordered(long), key=term_count)
        raise ModelError(
            f"{_named(node)} has {term_count(node):,} terms, and the limit is {_MOST_TERMS:,}. "
            "Cut it off where its terms are negligible, or tabulate it with nvsde.table."
        )
    outermost = set(sums).difference(*(_special_nodes(node.function) for node in sums))
    calls = {call: count for node in outermost for call, count in _calls(node)}
    for count, what, most in (
        (sum(map(term_count, outermost)), "terms", _MOST_TERMS_IN_ALL),
        (sum(calls.values()), "values of functions other than sin and cos", _MOST_CALLS),
    ):
        if count > most:
            raise ModelError(
                f"The sums hold {count:,} {what} in all, and the limit is {most:,}. Sum over "
                f"fewer terms, {_BY_INDEX}."
            )


def is_closed(node: _Series) -> bool:
    """Whether it is a long sum of a polynomial of its index, which has a closed form."""
    if not isinstance(node, sp.Sum) or len(node.limits) > 1 or term_count(node) <= _MOST_TERMS:
        return False
    return _degree(node.function, node.limits[0][0]) <= _HIGHEST_SUMMED


def _degree(term: sp.Basic, index: sp.Basic) -> float:
    """A bound on its degree in the index: inf unless it is a polynomial."""
    if term == index or not term.has(index):
        return int(term == index)
    if term.is_Add or term.is_Mul:
        degrees = [_degree(arg, index) for arg in term.args]
        return max(degrees) if term.is_Add else sum(degrees)
    is_power = term.is_Pow and term.exp.is_Integer and term.exp > 0
    return int(term.exp) * _degree(term.base, index) if is_power else math.inf


@lru_cache(maxsize=1 << 12)
def term_count(node: _Series) -> int:
    """Its terms, times those of the sums within a term. A range that is not known counts as 1."""
    return _count(node, {})


def _count(node: _Series, middles: dict[sp.Basic, sp.Basic]) -> int:
    """A range that depends on an outer index is counted at the middle of that index's range."""
    count, middles = 1, dict(middles)
    for index, *ends in reversed(node.limits):
        low, high = (end.xreplace(middles) for end in ends)
        if (high - low).is_Rational:
            count, middles[index] = (
                count * max(int(abs(high - low + 1)), 1),
                sp.floor((low + high) / 2),
            )
    within = (each for each in _outermost(node.function) if not is_closed(each))
    return count * max(sum(_count(each, middles) for each in within), 1)


def _outermost(e: sp.Basic) -> set[_Series]:
    if isinstance(e, _Series):
        return {e}
    return set().union(*(_outermost(arg) for arg in e.args if _special_nodes(arg)))


def _calls(node: _Series) -> Iterator[tuple[object, int]]:
    """Each function in its term that moves with the index, and how many values that takes.

    Sums of sines and cosines over a network's links are left out, as they become matrix products.
    """
    for call in node.function.atoms(sp.Function):
        ranges = tuple(limit for limit in node.limits if limit[0] in symbols_in(call))
        is_constant = symbols_in(call) <= set(node.variables)
        if ranges and not is_constant and not isinstance(call, sp.sin | sp.cos | sp.Mod):
            yield (call, ranges), term_count(sp.Sum(call, *ranges))


@lru_cache(maxsize=1 << 16)
def _special_nodes(e: sp.Basic) -> frozenset[sp.Basic]:
    """Its sums and products over an index, and its inverses and determinants of symbols."""
    found = frozenset().union(*map(_special_nodes, e.args))
    return found | {e} if isinstance(e, _Series) or is_inverted(e) else found


def is_inverted(e: sp.Basic) -> bool:
    """Whether it is a determinant or a whole negative power of a matrix of symbols."""
    is_inverse = isinstance(e, sp.MatPow) and e.exp.is_Integer and e.exp < 0
    return bool((is_inverse or isinstance(e, sp.Determinant)) and e.has(sp.MatrixSymbol))


def _formulas_in(tree: Any) -> Iterator[sp.Basic]:
    if isinstance(tree, sp.MatrixBase):
        yield from tree.values()
    elif isinstance(tree, sp.Basic):
        yield tree
    elif isinstance(tree, list | tuple):
        for item in tree:
            yield from _formulas_in(item)


def _named(node: sp.Basic) -> str:
    return str(node) if size(node) <= 100 else f"A {type(node).__name__}"
