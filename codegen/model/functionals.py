"""Functions of a whole path, for use in payoffs."""

from typing import Any

import sympy as sp
from sympy.logic.boolalg import Boolean

from .errors import ModelTypeError
from .expressions import read_expression


class Functional(sp.Expr):
    """Its value depends on the path, so SymPy must not evaluate it or see through it."""

    is_commutative = True
    is_real = True
    is_number = False
    word = ""

    def _sympystr(self, printer: Any) -> str:
        return f"{self.word}({', '.join(map(printer.doprint, self.args))})"

    def _latex(self, printer: Any) -> str:
        inside = ", ".join(map(printer._print, self.args))
        return rf"\operatorname{{{self.word.replace('_', ' ')}}}\left({inside}\right)"


class TimeIntegral(Functional):
    word = "integral"


class Fixing(Functional):
    word = "at"


class Maximum(Functional):
    word = "maximum"


class Survival(Functional):
    word = "survives"


class ExitTime(Functional):
    word = "exit_time"


def integral(e: Any) -> sp.Expr:
    """∫ e dt from 0 to T. `e` may hold the state, time and parameters.

    >>> S = sp.Symbol("S")
    >>> sp.Max(integral(S) - 1, 0)
    Max(0, integral(S) - 1)
    """
    return TimeIntegral(read_expression(e, "The argument of integral"))


def at(e: Any, t: Any) -> sp.Expr:
    """The value of `e` at the date t, a number or a parameter between 0 and T.

    >>> S = sp.Symbol("S")
    >>> S / at(S, 1)
    S/at(S, 1)
    """
    return Fixing(read_expression(e, "The argument of at"), read_expression(t, "The date of at"))


def maximum(e: Any) -> sp.Expr:
    """The largest value of `e` from 0 to T, in continuous time.

    >>> maximum(sp.Symbol("S"))
    maximum(S)
    """
    return Maximum(read_expression(e, "The argument of maximum"))


def minimum(e: Any) -> sp.Expr:
    """The smallest value of `e` from 0 to T, in continuous time.

    >>> minimum(sp.Symbol("S"))
    -maximum(-S)
    """
    return -Maximum(-read_expression(e, "The argument of minimum"))


def survives(condition: Any) -> sp.Expr:
    """1 if the condition holds at every time from 0 to T, else 0.

    >>> survives(sp.Symbol("S") > 85)
    survives(S > 85)
    """
    return Survival(_condition(condition, "survives"))


def exit_time(condition: Any) -> sp.Expr:
    """The first time at which the condition fails, or T if it never does.

    >>> exit_time(abs(sp.Symbol("x")) < 1)
    exit_time(Abs(x) < 1)
    """
    return ExitTime(_condition(condition, "exit_time"))


def _condition(given: Any, word: str) -> Boolean:
    condition = sp.sympify(given) if isinstance(given, bool) else given
    if not isinstance(condition, Boolean) or condition.is_Symbol:
        raise ModelTypeError(
            f"{word} takes a condition such as S > 85 or (x > 0) & (x < 1), not {given!r}."
        )
    return condition
