"""Sums that are 0 for all values of their symbols, up to the rounding of the user's constants."""

import random
from collections.abc import Iterable, Mapping
from itertools import chain
from typing import Any

import mpmath as mp
import sympy as sp

from .trees import symbols_in

# SymPy turns exp(−0.1·v − 5.5) into 0.00408…·exp(−0.1·v), good to some tens of ulp.
_ROUNDING = 1e-12
_DIGITS = 30
_PROBES = 4
# Outside these sizes of its argument a function may equal its limit to within _ROUNDING.
_TELLING = (1e-4, 12)
_PROBED = ("exp", "log", "sin", "cos", "sinh", "cosh", "tanh")


class Cancellation:
    """Adds terms. `names` holds the meaning of the symbols that stand for long expressions."""

    def __init__(self, names: Mapping[sp.Symbol, sp.Expr]) -> None:
        self.probes = [_Probe(number, names) for number in range(_PROBES)]

    def total(self, terms: Iterable[sp.Expr]) -> sp.Expr:
        """The sum, with like terms joined and irrational numbers evaluated; 0 if it cancels."""
        like: dict[sp.Expr, list[sp.Expr]] = {}
        for term in chain.from_iterable(map(sp.Add.make_args, terms)):
            number, shape = _number_and_shape(term)
            if not (number.is_Number and number.is_finite):
                return sp.nan
            like.setdefault(shape, []).append(number)
        kept = [sum(numbers) * shape for shape, numbers in like.items() if not _cancel(numbers)]
        if len(kept) > 1 and all(probe.finds_zero(kept) for probe in self.probes):
            return sp.S.Zero
        return sp.Add(*kept)


def is_rounding(value: sp.Expr, of: sp.Expr) -> bool:
    """Whether both are numbers, and the first no more than the rounding error of the second."""
    return bool(value.is_Number and of.is_Number and abs(value) < _ROUNDING * min(abs(of), 1))


def _number_and_shape(term: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    if term.is_Number:
        return term, sp.S.One
    factors = sp.Mul.make_args(term)
    numbers = [factor for factor in factors if factor.is_number]
    number = sp.Mul(*(n if n.is_Number else n.evalf(_DIGITS) for n in numbers))
    return number, sp.Mul(*(f for f in factors if not f.is_number)) if numbers else term


def _cancel(numbers: list[Any]) -> bool:
    return bool(abs(sum(numbers)) <= _ROUNDING * max(map(abs, numbers)))


class _Probe:
    """One seeded point. What it cannot evaluate is one more free number, which errs on the side
    of finding no cancellation."""

    def __init__(self, number: int, names: Mapping[sp.Symbol, sp.Expr]) -> None:
        self.number, self.names, self.random = number, names, random.Random(number)
        self.values: dict[sp.Expr, Any] = {}

    def finds_zero(self, terms: list[sp.Expr]) -> bool:
        try:
            with mp.workdps(_DIGITS):
                return _cancel([self._value(term) for term in terms])
        except ZeroDivisionError:
            return False

    def _value(self, expr: sp.Expr) -> Any:
        if expr not in self.values:
            self.values[expr] = self._evaluated(expr)
        return self.values[expr]

    def _evaluated(self, expr: sp.Expr) -> Any:
        if expr in self.names:
            return self._value(self.names[expr])
        if not symbols_in(expr) and expr.is_comparable:
            return mp.mpf(expr.evalf(_DIGITS))
        if expr.is_Add or expr.is_Mul:
            return (mp.fsum if expr.is_Add else mp.fprod)(map(self._value, expr.args))
        if expr.is_Pow and expr.exp.is_Number:
            return self._value(expr.base) ** self._value(expr.exp)
        if (name := type(expr).__name__) in _PROBED:
            argument = self._value(expr.args[0])
            if _TELLING[0] < abs(argument) < _TELLING[1]:
                return getattr(mp, name)(argument)
        # The first probe is positive and the second negative, so that √(a²) is not taken for a.
        sign = (1, -1)[self.number] if self.number < 2 else self.random.choice((1, -1))
        sign = 1 if expr.is_Symbol and expr.is_nonnegative else sign
        return mp.mpf(sign * self.random.uniform(0.3, 1))
