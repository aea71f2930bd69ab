"""Reading what the user typed: expressions, symbols, names and matrices."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from decimal import Decimal
from functools import lru_cache
from typing import Any

import numpy as np
import sympy as sp
from sympy.matrices.expressions.matexpr import MatrixElement

from ..runtime.data.labels import labelled_items
from ..symbolic.building import rebuilt
from .errors import ModelError, ModelTypeError
from .labelled import as_vector, ordered_vector
from .limits import check_length

Entries = dict[tuple[int, int], sp.Expr]
"""The non-zero entries of a matrix."""

_NOT_FINITE = (sp.nan, sp.zoo, sp.oo, -sp.oo)


def listing(items: Iterable[object], limit: int = 12) -> str:
    names = [str(item) for item in items]
    more = f" and {len(names) - limit} more" if len(names) > limit else ""
    return (", ".join(names[:limit]) or "none") + more


def is_sequence(value: object) -> bool:
    """Whether value is an ordered collection: a list, a generator, an array or a matrix."""
    if isinstance(value, str | bytes | Mapping | Set) or getattr(value, "ndim", 1) == 0:
        return False
    if isinstance(value, sp.MatrixBase):
        return True
    return isinstance(value, Iterable) and not isinstance(value, sp.Expr)


def read_expression(value: Any, where: str) -> sp.Expr:
    """A real, finite, scalar SymPy expression in plain symbols."""
    expr = read_formula(value, where)
    if fault := _fault(expr):
        raise ModelError(f"{where} {fault}")
    return expr


def read_formula(value: Any, where: str) -> sp.Expr:
    """A scalar SymPy expression, in any notation that a model takes. Text is never evaluated."""
    if isinstance(value, sp.Equality):
        raise ModelTypeError(
            f"{where} is the equation {value}. Give its right side alone. For a value that is 1 "
            "where the two sides are equal, write Piecewise((1, Eq(...)), (0, True))."
        )
    if isinstance(value, str | bytes):
        raise ModelTypeError(
            f"{where} is the string {value!r}, and strings are never evaluated. "
            "Make symbols with sympy.symbols and write the expression in Python."
        )
    if value is np.ma.masked:  # SymPy would read it as 0
        raise ModelError(f"{where} is masked. Give it a value, as by the array's filled().")
    try:
        expr = sp.sympify(value, strict=True)
    except sp.SympifyError:
        expr = None
    if isinstance(expr, sp.Poly):
        expr = expr.as_expr()
    if not isinstance(expr, sp.Expr) or expr.is_Matrix or isinstance(expr, sp.Lambda):
        raise ModelTypeError(
            f"{where} must be one SymPy expression or number, not {type(value).__name__} "
            f"({value!r:.80})."
        )
    check_length(expr)
    return expr


@lru_cache(maxsize=1 << 16)
def _fault(node: sp.Basic) -> str | None:
    if isinstance(node, sp.Indexed | sp.IndexedBase | MatrixElement | sp.Dummy | sp.Wild):
        return (
            f"holds {node}, of type {type(node).__name__}. Here, use plain symbols with distinct "
            "names, such as sympy.symbols('x0:10')."
        )
    if node.is_Rational or node.is_Float:
        return None
    if node.is_Symbol:
        if node.is_real is False:
            return f"holds {node}, which is declared not to be a real number. Use real=True."
        return None
    if node in _NOT_FINITE:
        return f"holds {node}, which is not a finite number. Look for a division by zero."
    if isinstance(node, sp.Expr) and node.is_number and node.is_extended_real is False:
        hint = " (sympy.I is √-1; for a variable, use sympy.Symbol('I'))" if node is sp.I else ""
        return f"holds the complex constant {node}{hint}, but must be real."
    if isinstance(node, sp.Subs):  # its bound variables are Dummies
        parts = node.point
    elif node.is_Relational:  # t < oo is a fair last condition
        parts = [side for side in node.args if side not in (sp.oo, -sp.oo)]
    else:
        parts = node.args
    return next(filter(None, map(_fault, parts)), None)


def read_symbol(value: Any, where: str) -> sp.Symbol:
    if isinstance(value, str):
        raise ModelTypeError(f"{where} is the string {value!r}. Use sympy.Symbol({value!r}).")
    if not isinstance(value, sp.Symbol | sp.Indexed | MatrixElement):
        raise ModelTypeError(
            f"{where} must be a SymPy symbol, not {value!r:.80}. Make one with sympy.Symbol."
        )
    return read_expression(value, where)


def check_continuous(symbol: sp.Symbol, where: str) -> None:
    if symbol.is_rational or symbol.is_zero:
        raise ModelError(
            f"{where}, {symbol}, is declared to take discrete values, but it moves "
            "continuously. Declare it real, positive or negative."
        )


def read_state(state: Any) -> tuple[sp.Symbol, ...]:
    if isinstance(state, Set | Mapping):
        raise ModelTypeError(
            f"state is a {type(state).__name__}. Give a list of symbols, or use "
            "SDE.from_equations for a dict of equations."
        )
    symbols = tuple(read_symbol(x, "A state variable") for x in as_list(state))
    if not symbols:
        raise ModelError("state is empty. A model needs at least one state symbol.")
    if len(set(symbols)) < len(symbols):
        twice = next(x for x in symbols if symbols.count(x) > 1)
        raise ModelError(f"state lists {twice} twice. Give each variable once.")
    return symbols


def as_list(value: Any) -> list[Any]:
    return list(value) if is_sequence(value) else [value]


def read_vector(value: Any, state: Sequence[sp.Symbol], what: str) -> list[sp.Expr]:
    """One expression for each state variable."""
    if isinstance(value, sp.MatrixBase) and min(value.shape) > 1:
        raise ModelError(
            f"{what} is a {value.rows}×{value.cols} matrix. Give a vector with one entry "
            f"for each of {listing(state)}."
        )
    names = [x.name for x in state]
    value = ordered_vector(what, as_vector(value, names), names)
    items = [
        item[0] if isinstance(item, list | tuple) and len(item) == 1 else item
        for item in as_list(value)
    ]
    exprs = [
        read_expression(item, f"{what} for {x.name}") for x, item in zip(state, items, strict=False)
    ]
    if len(items) != len(state):
        raise ModelError(
            f"{what} has {len(items)} entries but the state has {len(state)}. "
            f"Give one for each of {listing(state)}."
        )
    return exprs


def read_rows(rows: Sequence[Any], what: str, drivers: Sequence[str]) -> tuple[int, Entries]:
    """The width and the non-zero entries of nested lists. A row's own labels name drivers."""
    if not all(map(is_sequence, rows)):
        raise ModelError(f"{what} must be a matrix: give every row as a list.")
    lists = [list(ordered_vector(f"A row of {what}", row, drivers)) for row in rows]
    widths = sorted({len(row) for row in lists})
    if len(widths) > 1:
        raise ModelError(
            f"{what} has rows of different lengths ({listing(widths)}). "
            "Give every row one entry for each driver, with 0 where it has no effect."
        )
    cells = (((i, j), cell) for i, row in enumerate(lists) for j, cell in enumerate(row))
    return (widths[0] if widths else 0), read_cells(cells, what)


def read_cells(cells: Iterable[tuple[tuple[int, int], Any]], what: str) -> Entries:
    return {
        (i, j): read_expression(cell, f"{what}[{i}, {j}]")
        for (i, j), cell in cells
        if cell is not sp.S.Zero and not (type(cell) in (int, float) and cell == 0)
    }


def keyed_items(given: Any, symbols: Sequence[sp.Symbol]) -> list[tuple[Any, Any]] | None:
    """The (key, value) pairs of a mapping or of labelled data; None for anything else."""
    if isinstance(given, sp.Dict):
        return list(given.items())
    names = [symbol.name for symbol in symbols]
    return labelled_items(as_vector(given, names), names)


def read_keys(given: Any, symbols: Sequence[sp.Symbol], what: str, kind: str) -> dict[Any, Any]:
    """A mapping keyed by symbols or their names, as one keyed by symbols and in their order."""
    if given is None:
        return {}
    if (items := keyed_items(given, symbols)) is None:
        raise ModelTypeError(
            f"{what} must be a dict or a Series, keyed by symbols or their names, not "
            f"{type(given).__name__} without such keys."
        )
    by_name = {symbol.name: symbol for symbol in symbols}
    found = {}
    for key, value in items:
        symbol = by_name.get(key.name if isinstance(key, sp.Symbol) else key)
        if symbol is None:
            raise ModelError(
                f"{what} names {key}, which is not a {kind} of this model. "
                f"Its {kind}s: {listing(symbols)}."
            )
        if isinstance(key, sp.Symbol):
            check_names([symbol, key])
        if symbol in found:
            raise ModelError(f"{what} gives {symbol} twice. Keep one.")
        found[symbol] = value
    return {symbol: found[symbol] for symbol in symbols if symbol in found}


def check_names(symbols: Iterable[sp.Symbol]) -> None:
    seen: dict[str, sp.Symbol] = {}
    for symbol in symbols:
        other = seen.setdefault(symbol.name, symbol)
        if other != symbol:
            first, second = sorted([sp.srepr(other), sp.srepr(symbol)])
            raise ModelError(
                f"Two different symbols are named {symbol.name}: {first} and {second}. "
                "Create the symbol once and use it everywhere, or rename one."
            )


@lru_cache(maxsize=1 << 16)
def exact(node: sp.Basic) -> sp.Basic:
    """The formula with floats as the decimals typed, and re, im and conjugate of real arguments.

    >>> exact(0.1 * sp.Symbol("x") ** 0.5)
    sqrt(x)/10
    """
    if node.is_Float:
        value = float(node)
        is_double = node._prec <= 53 and math.isfinite(value) and (value != 0 or node.is_zero)
        return sp.Rational(*Decimal(repr(value) if is_double else str(node)).as_integer_ratio())
    args = tuple(map(exact, node.args))
    if isinstance(node, sp.re | sp.conjugate | sp.UnevaluatedExpr):
        return args[0]
    if isinstance(node, sp.im):
        return sp.S.Zero
    return rebuilt(node, args)


def rounding_slips(exprs: Iterable[sp.Expr]) -> Iterator[tuple[sp.Rational, sp.Rational]]:
    """Floats within 2 ulp of a short decimal, as 0.1 * 3 is of 0.3, each with that decimal."""
    for number in set().union(*(expr.atoms(sp.Float) for expr in exprs)):
        value = abs(float(number))
        short = f"{value:.12g}"
        if number._prec == 53 and 0 < abs(float(short) - value) <= 2 * math.ulp(value):
            yield abs(exact(number)), sp.Rational(short)
