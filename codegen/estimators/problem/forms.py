"""Formulas that differ only in their constants, as one form with a symbol for each that differs.

This is anti-unification (Plotkin 1970). A constant is a number, or one of some given parameters.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import sympy as sp
from sympy.core.operations import AssocOp, LatticeOp
from sympy.core.relational import Relational

from ...symbolic.building import built
from ...symbolic.trees import symbols_in

_SIGNS = ("positive", "negative", "nonnegative", "nonpositive")

Column = tuple[sp.Basic, ...]
"""What each of the formulas has in one place."""


class Forms:
    """Finds the forms of formulas. `columns` gains what each of their new symbols stands for."""

    def __init__(self, constants: Collection[sp.Symbol]) -> None:
        self.constants = constants
        self.columns: dict[sp.Symbol, Column] = {}
        self._symbols: dict[Column, sp.Symbol] = {}
        self._shapes: dict[sp.Basic, int] = {}
        self._numbering: dict[Any, int] = {}
        self._forms: dict[Column, sp.Basic] = {}

    def shape(self, e: sp.Basic) -> int:
        """A number that the formulas of one form share."""
        if e not in self._shapes:
            self._shapes[e] = self._shape(e)
        return self._shapes[e]

    def _shape(self, e: sp.Basic) -> int:
        key: Any
        if self._is_constant(e):
            key = None
        elif (rest := _number_apart(e, e.func)[1]) is not e:
            return self.shape(rest)
        elif _is_rigid(e):
            key = e
        elif e.is_Pow and e.exp.is_number:  # an exponent decides where the power is defined
            key = (sp.Pow, self.shape(e.base), (e.exp,))
        else:
            key = (e.func, *map(self.shape, self._arguments(e)))
        return self._numbering.setdefault(key, len(self._numbering))

    def _is_constant(self, e: sp.Basic) -> bool:
        return e in self.constants or _is_number(e)

    def _arguments(self, e: sp.Basic) -> Sequence[sp.Basic]:
        return sorted(e.args, key=self.shape) if isinstance(e, AssocOp) else e.args

    def form(self, column: Column) -> sp.Basic:
        """The form of formulas of one shape."""
        if len(set(column)) == 1:
            return column[0]
        if column not in self._forms:
            self._forms[column] = self._form(column)
        return self._forms[column]

    def _form(self, column: Column) -> sp.Basic:
        if all(map(self._is_constant, column)):
            # Piecewise((x - k, x > k), (0, True)) is continuous only if it has just one k.
            negated = tuple(-e for e in column if e not in self.constants)
            return (
                -self.symbol_for(negated) if negated in self._symbols else self.symbol_for(column)
            )
        for kind in (sp.Add, sp.Mul):  # a term of 0 and a factor of 1 are not written
            numbers, rests = zip(*(_number_apart(e, kind) for e in column), strict=True)
            if rests != column:
                return kind(self.form(numbers), self.form(rests))
        return self.joined(column)

    def joined(self, column: Column) -> sp.Basic:
        """The form of applications of one function, from the forms of their arguments."""
        return built(
            column[0].func, *map(self.form, zip(*map(self._arguments, column), strict=True))
        )

    def symbol_for(self, column: Column) -> sp.Expr:
        """The symbol that stands for a column, with any sign that all its entries have."""
        if column not in self._symbols:
            signs = {s: True for s in _SIGNS if all(getattr(e, f"is_{s}") for e in column)}
            symbol = sp.Symbol(f"constant {len(self.columns)} ", real=True, **signs)
            self._symbols[column], self.columns[symbol] = symbol, column
        return self._symbols[column]


def _is_number(e: sp.Basic) -> bool:
    """Whether it is a finite real number. A table at a number is not known yet."""
    if e.is_Rational:
        return True
    is_number = isinstance(e, sp.Expr) and not symbols_in(e) and e.is_number
    return bool(is_number and not e.has(sp.Tuple) and e.is_real)


def _is_rigid(e: sp.Basic) -> bool:
    """Whether it has no constants to tell apart. A table's orders of derivatives are a tuple."""
    return not e.args or type(e) is sp.Tuple


def _number_apart(e: sp.Basic, kind: type) -> tuple[sp.Basic, sp.Basic]:
    """The number in a sum or in a product, whichever `kind` says, and the rest."""
    if kind not in (sp.Add, sp.Mul):
        return sp.S.Zero, e
    if e.func is not kind or _is_number(e) or not any(map(_is_number, e.args)):
        return kind(), e
    numbers, rest = sp.sift(e.args, _is_number, binary=True)
    return kind(*numbers), kind(*rest)


def filled_in(e: sp.Basic, values: Mapping[sp.Symbol, sp.Basic]) -> sp.Basic:
    """The formula with these values for its symbols.

    Unlike `xreplace` it does not try to settle comparisons, which takes milliseconds for each.
    """
    done = dict[sp.Basic, sp.Basic](values)

    def filled(e: sp.Basic) -> sp.Basic:
        if e not in done:
            if symbols_in(e).isdisjoint(values):
                return e
            compares = isinstance(e, LatticeOp | Relational | sp.Piecewise)
            done[e] = e.func(*map(filled, e.args), **({"evaluate": False} if compares else {}))
        return done[e]

    return filled(e)
