"""Indices as users write them: which ones a formula leaves free, and what each runs over."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

import sympy as sp
from sympy.matrices.expressions.matexpr import MatrixElement

from ..errors import ModelError
from ..events import Event, listed_events
from ..functionals import LargestEntry
from ..limits import MAX_SIZE, check_length

ELEMENTS = (sp.Indexed, MatrixElement)
REDUCTIONS = (sp.Sum, sp.Product, LargestEntry)

# A matrix of fixed size is written out if that can be compiled, so that all that a plain model can
# do is open to it. A step has 60,000 operations, and reads each term of two operations four times.
_MANY_TERMS = 7500
_FEW_ENTRIES = 36  # real ones: beyond them a complex equation that is not linear is too long too


def base_of(element: sp.Basic) -> Any:
    """The array or matrix of which this is an entry."""
    return element.base if isinstance(element, sp.Indexed) else element.parent


def indices_of(element: sp.Basic) -> tuple[sp.Basic, ...]:
    return tuple(element.args[1:])


def walk(node: Any) -> Iterator[sp.Basic]:
    """Each distinct part of a formula."""
    seen, waiting = set(), [node] if isinstance(node, sp.Basic) else []
    while waiting:
        if (part := waiting.pop()) not in seen:
            seen.add(part)
            yield part
            if not isinstance(part, sp.Idx):
                waiting += (arg for arg in reversed(part.args) if isinstance(arg, sp.Basic))


def size_symbols(formulas: Iterable[Any]) -> set[sp.Symbol]:
    """The symbols in the shapes of the formulas' arrays."""
    arrays = (
        x for e in formulas for x in walk(e) if isinstance(x, sp.IndexedBase | sp.MatrixSymbol)
    )
    return {n for array in arrays for size in array.shape or () for n in size.free_symbols}


def free_indices(node: Any, sizes: Collection[sp.Symbol]) -> list[sp.Basic]:
    """The symbols that stand in an index and that no sum binds, in the order of their first use."""
    found: dict[sp.Basic, None] = {}

    def visit(part: sp.Basic, bound: frozenset[sp.Basic], is_index: bool) -> None:
        if isinstance(part, sp.Symbol | sp.Idx):
            if (is_index or isinstance(part, sp.Idx)) and part not in bound and part not in sizes:
                found[part] = None
        elif isinstance(part, ELEMENTS):
            for index in indices_of(part):
                visit(index, bound, True)
        elif isinstance(part, REDUCTIONS):
            visit(part.args[0], bound.union(limits[0] for limits in part.args[1:]), is_index)
        elif not isinstance(part, sp.IndexedBase | sp.MatrixSymbol):
            for arg in part.args:
                visit(arg, bound, is_index)

    if isinstance(node, sp.Basic):
        visit(node, frozenset(), False)
    return list(found)


def size_of_index(index: sp.Basic, formulas: Sequence[Any]) -> sp.Expr:
    """The size of the first axis on which the index stands alone, or else of any that it is on."""
    elements = [
        x for e in formulas for x in walk(e) if isinstance(x, ELEMENTS) and base_of(x).shape
    ]
    uses = [pair for x in elements for pair in zip(indices_of(x), base_of(x).shape, strict=False)]
    if isinstance(index, sp.Idx) and index.lower == 0:
        uses.append((index, index.upper + 1))
    for written, size in uses:
        if written == index:
            return size
    for written, size in uses:
        if isinstance(written, sp.Mod) and written.has(index):
            return size
    raise ModelError(
        f"It is not clear what the index {index} runs over. Use it by itself on an array that has "
        f"a shape, or make it with sympy.Idx('{index}', n)."
    )


def keeps_indices(equations: Any, events: Any) -> bool:
    """Whether a model is kept in arrays, and not written out entry by entry."""
    if not isinstance(equations, Mapping):
        return False
    given = [e for e in listed_events(events) if isinstance(e, Event)]
    changed = [key for event in given for key, _ in event.changes]
    if any(isinstance(key, sp.MatrixSymbol) for key in changed):
        return True
    for key in [*equations, *changed]:
        if isinstance(key, ELEMENTS) and not all(index.is_number for index in indices_of(key)):
            return True
        is_whole = isinstance(key, sp.IndexedBase | sp.MatrixSymbol)
        if is_whole and not all(size.is_Integer for size in key.shape or ()):
            return True
    sides = [side for side in equations.values() if isinstance(side, sp.Basic)]
    for side in sides:
        check_length(side)  # before any pass over it
    return any(map(_has_open_sum, sides)) or _is_large_matrix_equation(equations)


def _has_open_sum(side: sp.Basic) -> bool:
    """Whether it sums entries up to a limit that is a symbol."""
    sums = side.atoms(*REDUCTIONS)
    bound = {limits[0] for x in sums for limits in x.args[1:]}
    return any(
        sp.Tuple(*ends).free_symbols - bound and any(e.has(index) for e in x.atoms(*ELEMENTS))
        for x in sums
        for index, *ends in x.args[1:]
    )


def _is_large_matrix_equation(equations: Mapping[Any, Any]) -> bool:
    """Whether all its variables are matrices or plain, and one is too large to write out."""
    if not all(isinstance(key, sp.MatrixSymbol | sp.Symbol) for key in equations):
        return False
    for key, side in equations.items():
        if not (isinstance(key, sp.MatrixSymbol) and isinstance(side, sp.MatrixExpr)):
            continue
        products = [x for x in walk(side) if isinstance(x, sp.MatMul | sp.Mul) and x.has(key)]
        is_linear = all(sum(factor.has(key) for factor in x.args) < 2 for x in products)
        parts = 1 + side.has(sp.I)
        if (entries := parts * key.rows * key.cols) > MAX_SIZE:
            return True
        # Sums along the rows of a vector's matrix are one product even when they are written out.
        terms = 0 if is_linear and key.cols == 1 else parts * sum(map(_term_count, products))
        if entries > _FEW_ENTRIES and (terms > _MANY_TERMS or (parts > 1 and not is_linear)):
            return True
    return False


def _term_count(product: sp.Basic) -> float:
    """The terms in all the entries of a product of matrices, when it is multiplied out."""
    factors = [x for x in product.args if x.is_Matrix]
    typed = (len(x.todok()) / len(x) for x in factors if isinstance(x, sp.MatrixBase))
    sizes = [factors[0].rows, *(x.cols for x in factors)] if len(factors) > 1 else [0]
    return float(sp.Mul(*sizes, *typed)) if all(sp.S(n).is_Integer for n in sizes) else math.inf
