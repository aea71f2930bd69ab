"""Functions of a whole path, for use in payoffs."""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any, Self

import sympy as sp
from sympy.concrete.expr_with_limits import ExprWithLimits
from sympy.logic.boolalg import Boolean, BooleanAtom

from ..symbolic.building import built, replaced, substituted
from .errors import ModelError, ModelTypeError
from .expressions import read_formula
from .nesting import refusing_deep_nesting


class _Cases(sp.Expr):
    """A Piecewise under another name, with its values and conditions in turn as arguments.

    SymPy lifts a Piecewise out of whatever holds it, which would turn the integral of an
    indicator into an indicator, at T, times an integral.
    """

    is_commutative = True
    is_real = True
    is_number = False


def _hidden(e: sp.Basic) -> sp.Basic:
    return replaced(e, sp.Piecewise, lambda node: _Cases(*(x for pair in node.args for x in pair)))


@lru_cache(maxsize=1 << 12)
def _shown(e: sp.Basic) -> sp.Basic:
    def pieces(node: _Cases) -> sp.Expr:
        return built(sp.Piecewise, *zip(node.args[::2], node.args[1::2], strict=True))

    return replaced(e, _Cases, pieces)


class Opaque(sp.Expr):
    """A function of a formula at other times, which SymPy must not evaluate or see through."""

    is_commutative = True
    is_number = False
    word = ""

    def __new__(cls, *args: sp.Basic) -> Self:
        return super().__new__(cls, *map(_hidden, args))

    @property
    def argument(self) -> sp.Basic:
        """The expression or condition that is followed along the path."""
        return self.operands[0]

    @property
    def operands(self) -> tuple[sp.Basic, ...]:
        return tuple(map(_shown, self.args))

    def _sympystr(self, printer: Any) -> str:
        return f"{self.word}({', '.join(map(printer.doprint, self.operands))})"

    def _latex(self, printer: Any) -> str:
        inside = ", ".join(map(printer._print, self.operands))
        return rf"\operatorname{{{self.word.replace('_', ' ')}}}\left({inside}\right)"


class Functional(Opaque):
    """A function of the whole path."""

    is_real = True


class TimeIntegral(Functional):
    word = "integral"


class Fixing(Functional):
    word = "at"

    @property
    def dates(self) -> tuple[sp.Expr, ...]:
        return self.operands[1::2]


class Maximum(Functional):
    word = "maximum"


class Survival(Functional):
    word = "survives"


class ExitTime(Functional):
    word = "exit_time"


class Stopped(Functional):
    """Stopped(e, exit_time(condition)): the value of e at that time."""

    word = "at"


class Delayed(Opaque):
    """Delayed(e, delay). It may be complex, so SymPy must not take it to be real."""

    word = "delayed"

    def _eval_is_extended_real(self) -> bool | None:
        return self.argument.is_extended_real


class LargestEntry(ExprWithLimits):
    """LargestEntry(e, (j, low, high)): the largest value of e along an index."""

    is_commutative = True
    is_real = True

    def __new__(cls, term: sp.Expr, limits: Any) -> "LargestEntry":
        return sp.Expr.__new__(cls, term, sp.Tuple(*limits))

    def _sympystr(self, printer: Any) -> str:
        return f"largest({', '.join(map(printer.doprint, self.args))})"

    def _latex(self, printer: Any) -> str:
        index, low, high = map(printer._print, self.args[1])
        return rf"\max_{{{low} \le {index} \le {high}}} {printer._print(self.args[0])}"


def functionals_in(payoffs: Iterable[sp.Expr]) -> list[Functional]:
    """The functions of the path in the payoffs, each once, in the same order in every process."""
    found = (node for e in payoffs for node in sp.preorder_traversal(e))
    return list(dict.fromkeys(node for node in found if isinstance(node, Functional)))


def apart(node: Fixing | Stopped, state: Iterable[sp.Symbol], time: sp.Symbol | None) -> sp.Expr:
    """at(f(x, t), τ) as f(at(x, τ), τ), where x is the state or a function of the path."""
    e, date = node.operands
    read = {x: type(node)(x, date) for x in (*state, *e.atoms(Functional))}
    found = substituted(e, read | {time: date})
    is_lost = isinstance(node, Fixing) and not found.has(Fixing)  # the date, which must be checked
    return Fixing(found, date) if is_lost else found


@refusing_deep_nesting()
def integral(e: Any) -> sp.Expr:
    """∫ e dt from 0 to T. `e` may hold the state, time and parameters.

    >>> S = sp.Symbol("S")
    >>> sp.Max(integral(S) - 1, 0)
    Max(0, integral(S) - 1)
    """
    return TimeIntegral(read_formula(e, "The argument of integral"))


@refusing_deep_nesting()
def at(e: Any, t: Any) -> sp.Expr:
    """The value of `e` at the date t, a number or a parameter between 0 and T.

    Or t is `exit_time(condition)`, for the value when the condition first fails, or else at T.

    >>> S = sp.Symbol("S")
    >>> S / at(S, 1)
    S/at(S, 1)
    """
    kind = Stopped if isinstance(t, ExitTime) else Fixing
    return kind(read_formula(e, "The argument of at"), read_formula(t, "The date of at"))


@refusing_deep_nesting()
def maximum(e: Any) -> sp.Expr:
    """The largest value of `e` from 0 to T, in continuous time.

    >>> maximum(sp.Symbol("S"))
    maximum(S)
    """
    return Maximum(read_formula(e, "The argument of maximum"))


@refusing_deep_nesting()
def minimum(e: Any) -> sp.Expr:
    """The smallest value of `e` from 0 to T, in continuous time.

    >>> minimum(sp.Symbol("S"))
    -maximum(-S)
    """
    return -Maximum(-read_formula(e, "The argument of minimum"))


@refusing_deep_nesting()
def survives(condition: Any) -> sp.Expr:
    """1 if the condition holds at every time from 0 to T, else 0.

    >>> survives(sp.Symbol("S") > 85)
    survives(S > 85)
    """
    return Survival(_condition(condition, "survives"))


@refusing_deep_nesting()
def exit_time(condition: Any) -> sp.Expr:
    """The first time at which the condition fails, or T if it never does.

    >>> exit_time(abs(sp.Symbol("x")) < 1)
    exit_time(Abs(x) < 1)
    """
    return ExitTime(_condition(condition, "exit_time"))


@refusing_deep_nesting()
def delayed(e: Any, tau: Any) -> sp.Expr:
    """The value of `e` the time `tau` earlier. For a variable x(t), that is also x(t - tau).

    `tau` is a formula of numbers, parameters and entries of arrays, and may be 0.

    >>> u, lag = sp.IndexedBase("u"), sp.IndexedBase("lag")
    >>> i, j = sp.symbols("i j", integer=True)
    >>> delayed(u[j], lag[i, j]) - u[i]
    delayed(u[j], lag[i, j]) - u[i]
    """
    e, tau = read_formula(e, "The argument of delayed"), read_formula(tau, "The delay")
    if inside := functionals_in([e, tau]):
        raise ModelError(
            f"delayed holds {inside[0]}, a function of the whole path. Keep that in a state "
            "variable, or put the delay inside it."
        )
    return Delayed(e, tau)


def largest(e: Any, limits: Any) -> sp.Expr:
    """The largest value of `e` along an index. `limits` are those of `sympy.Sum`.

    >>> u, j = sp.IndexedBase("u", shape=(100,)), sp.Symbol("j", integer=True)
    >>> largest(u[j], (j, 0, 99))
    largest(u[j], (j, 0, 99))
    """
    return LargestEntry(read_formula(e, "The argument of largest"), _limits(limits))


def smallest(e: Any, limits: Any) -> sp.Expr:
    """The smallest value of `e` along an index. `limits` are those of `sympy.Sum`.

    >>> u, j = sp.IndexedBase("u", shape=(100,)), sp.Idx("j", 100)
    >>> smallest(u[j], j)
    -largest(-u[j], (j, 0, 99))
    """
    return -LargestEntry(-read_formula(e, "The argument of smallest"), _limits(limits))


def _limits(given: Any) -> tuple[sp.Basic, ...]:
    limits = (given, given.lower, given.upper) if isinstance(given, sp.Idx) else given
    is_triple = isinstance(limits, tuple | list | sp.Tuple) and len(limits) == 3
    if not (is_triple and isinstance(limits[0], sp.Symbol | sp.Idx) and None not in limits):
        raise ModelTypeError(f"Give an index and its limits, as in (j, 0, n - 1), not {given!r}.")
    return limits[0], *(read_formula(end, "A limit") for end in limits[1:])


def _condition(given: Any, word: str) -> Boolean:
    if isinstance(given, bool | BooleanAtom):
        raise ModelError(
            f"The condition of {word} is already {given}. SymPy settles S > 0 by itself if S is "
            "declared positive, though a path may touch 0: write S > B, with B = 0 in params."
        )
    if not isinstance(given, Boolean) or given.is_Symbol:
        raise ModelTypeError(
            f"{word} takes a condition such as S > 85 or (x > 0) & (x < 1), not {given!r}."
        )
    return given
