"""Every operation of a program: its type, its cost, its derivative and how it is printed."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import Enum
from typing import Any

from . import shortcuts, tangent_rules
from .tangent_rules import density, flat, never_read, refused
from .traversal import reachable, rebuilt


class Kind(Enum):
    REAL = "a number"
    TRUTH = "a truth value"
    LIST = "a list of numbers"


@dataclass(frozen=True)
class Form:
    """Source text. {0}, {1} are arguments, {all} is all of them, {value} is the node's own value,
    and {list} is a list of those that no index names.
    """

    text: str
    binding: int  # how tightly the result binds
    needs: tuple[int, ...] = ()  # how tightly each argument must, or it gets brackets
    mirrored: str = ""  # the text if the first argument is a number


@dataclass(frozen=True)
class Operation:
    takes: tuple[Kind, ...]
    gives: Kind
    cost: Callable[[int, Any], int] | int  # vector instructions; or from argument count and value
    tangent: Callable[..., Any]  # of the node, its arguments and their tangents
    form: Form
    fold: Callable[..., Any] | None = None  # of constant arguments
    shortcut: Callable[..., Any] | None = None
    repeats: bool = False  # the last kind of argument may come any number of times


REAL, TRUTH, LIST = Kind
COMPARISON, EITHER, BOTH, SUM, PRODUCT, UNARY, ATOM = range(1, 8)

_SERIES = 25  # the cost of a function that is one range reduction and one polynomial
_COMPOSITE = 60  # and of one that is about two such
_INVERSION = 2000  # of a quantile that takes a few rounds of a continued fraction
_COUNTING = 300  # and of one that adds up a few dozen chances
_ROUNDS = 3  # of Newton's method, in a usual step
_RANK = 8  # of the noise that an increment leaves open in many linear factors, as a rule
_ONE, _TWO, _CHOICE = (REAL,), (REAL, REAL), (TRUTH, REAL, REAL)


def _infix(symbol: str, binding: int) -> Form:
    return Form(f"{{0}} {symbol} {{1}}", binding, (binding, binding + 1))


def _prefix(symbol: str) -> Form:
    return Form(f"{symbol}{{0}}", UNARY, (ATOM,))


def _comparison(symbol: str, mirrored: str, fold: Callable[..., bool]) -> Operation:
    form = Form(f"{{0}} {symbol} {{1}}", COMPARISON, (EITHER, EITHER), f"{{1}} {mirrored} {{0}}")
    return Operation(_TWO, TRUTH, 1, flat, form, fold)


def _call(name: str, arguments: str = "{all}") -> Form:
    return Form(f"{name}({arguments})", ATOM)


def _function(name: str, cost: int, tangent: Callable[..., Any], count: int = 1) -> Operation:
    return Operation((REAL,) * count, REAL, cost, tangent, _call(name))


def _library(name: str, tangent: Callable[..., Any], count: int = 1) -> Operation:
    """A function of the C library, which computes one lane at a time."""
    form = _call("lane_by_lane", f'"{name}", {{all}}')
    return Operation((REAL,) * count, REAL, _SERIES, tangent, form)


def _of_list(name: str, cost: Any, tangent: Callable[..., Any], *first: Kind) -> Operation:
    form = _call(name, "{0}, " * len(first) + "{list}")
    return Operation((*first, REAL), LIST, cost, tangent, form, repeats=True)


def _bell(a: Any) -> Any:
    return (-a * a).under("exp") * (2 / math.sqrt(math.pi))


def _tail_quantile(z: Any, log_tail: Any, move: Any) -> Any:
    """The tangent of z, which is minus the tail over the density. Each may underflow alone."""
    return (log_tail + z * z * 0.5).under("exp") * -math.sqrt(2 * math.pi) * move


# fmt: off
OPERATIONS: Mapping[str, Operation] = {
    "add": Operation(_TWO, REAL, 1, lambda y, a, b, da, db: da + db,
                     _infix("+", SUM), operator.add, shortcuts.of_sum),
    "sub": Operation(_TWO, REAL, 1, lambda y, a, b, da, db: da - db,
                     _infix("-", SUM), operator.sub, shortcuts.of_difference),
    "mul": Operation(_TWO, REAL, 1,
                     lambda y, a, b, da, db: (a + a) * da if a is b else a * db + da * b,
                     _infix("*", PRODUCT), operator.mul, shortcuts.of_product),
    "div": Operation(_TWO, REAL, 1, tangent_rules.quotient,
                     _infix("/", PRODUCT), None, shortcuts.of_quotient),
    "neg": Operation(_ONE, REAL, 1, lambda y, a, da: -da,
                     _prefix("-"), operator.neg, shortcuts.of_negation),
    "abs": Operation(_ONE, REAL, 1, lambda y, a, da: (a < 0).pick(-da, da), _call("abs"), abs),
    "sqrt": Operation(_ONE, REAL, 1, tangent_rules.root, _call("sqrt"), None, shortcuts.of_root),
    "differentiable_if": Operation((TRUTH, REAL), REAL, 0,
                                   lambda y, c, a, tie, da: c.pick(da, math.nan),
                                   Form("{1}", ATOM, (0, ATOM))),
    "floor": _function("floor", 1, flat),
    "at_least": _function("at_least", 1, lambda y, a, b, da, db: (a < b).pick(db, da), 2),
    "larger": _function("larger", 1, lambda y, a, b, da, db: (a < b).pick(db, da), 2),
    "at_most": _function("at_most", 1, lambda y, a, b, da, db: (a > b).pick(db, da), 2),
    "smaller": _function("smaller", 1, lambda y, a, b, da, db: (a > b).pick(db, da), 2),

    # Conditions and choices
    "lt": _comparison("<", ">", operator.lt),
    "le": _comparison("<=", ">=", operator.le),
    "eq": Operation(_TWO, TRUTH, 1, lambda y, *_: y, _call("equal"), operator.eq),
    "finite": Operation(_ONE, TRUTH, 1, flat, _call("finite")),
    "not": Operation((TRUTH,), TRUTH, 1, lambda y, a, tie: tie,
                     _prefix("~"), operator.not_, shortcuts.of_negation),
    "and": Operation((TRUTH, TRUTH), TRUTH, 1, flat, _infix("&", BOTH), None, shortcuts.of_both),
    "or": Operation((TRUTH, TRUTH), TRUTH, 1, flat, _infix("|", EITHER), None, shortcuts.of_either),
    "select": Operation(_CHOICE, REAL, 1, tangent_rules.chosen,
                        _call("select"), None, shortcuts.of_choice),
    "override": Operation(_CHOICE, REAL, 1,
                          lambda y, c, a, b, tie, da, db: rebuilt(y, "override", c, da, db),
                          _call("override"), None, shortcuts.of_choice),

    # Vectorised functions
    "exp": _function("exp", _SERIES, lambda y, a, da: y * da),
    "expm1": _function("expm1", _SERIES, lambda y, a, da: (y + 1) * da),
    "log": _function("log", _SERIES, lambda y, a, da: 1 / a * da),
    "log1p": _function("log1p", _SERIES, lambda y, a, da: 1 / (1 + a) * da),
    "sin": _function("sin", _SERIES, lambda y, a, da: a.under("cos") * da),
    "cos": _function("cos", _SERIES, lambda y, a, da: -(a.under("sin") * da)),
    "tanh": _function("tanh", _SERIES, lambda y, a, da: (1 - y * y) * da),
    "power": _function("power", _COMPOSITE, tangent_rules.power, 2),
    "normal_cdf": _function("normal_cdf", _COMPOSITE, lambda y, a, da: density(a) * da),
    "normal_quantile": _function("normal_quantile", _COMPOSITE, lambda y, a, da: da / density(y)),
    "series": Operation(_ONE, REAL, lambda _, series: 2 * len(series.entries) - 2,
                        lambda y, a, da: a.under("series", y.value.differentiated()) * da,
                        _call("horner", "{value}, {0}")),
    "special": Operation(_ONE, REAL, 1, tangent_rules.special,
                         _call("applied", "{value}, {all}"), repeats=True),
    "beyond": Operation(_ONE, TRUTH, 1, flat, _call("is_beyond_knots", "data, {value}, {0}")),
    "lookup": Operation(_ONE, REAL, lambda _, read: _SERIES + 2 * math.prod(read.terms),
                        tangent_rules.lookup, _call("lookup", "data, {value}, {all}"),
                        repeats=True),
    "deposit": Operation(_ONE, REAL, lambda _, what: 8 * math.prod(what.terms), refused,
                         _call("deposit", "data, {value}, sums, {list}"), repeats=True),

    # Cheaper forms, which `cheapen.py` puts in after differentiation
    "exp_near_zero": _function("exp_near_zero", _SERIES, refused),
    "exp_and_exprel": Operation(_ONE, LIST, _SERIES, refused, _call("exp_and_exprel")),
    "inverse_root": _function("inverse_root", _SERIES // 2, refused),
    "root_power": _function("root_power", 2 * _SERIES, refused, 3),
    "related_power": Operation((REAL,) * 3, REAL, _SERIES // 2, refused,
                               _call("related_power", "{all}, {value}")),

    # And those that `cursors.py` puts in for lookups
    "cursor": Operation((), LIST, 0, refused, _call("TableCursor", "data, {value}")),
    "reading": Operation((LIST, REAL), LIST, lambda count, reads: 8 * (count + len(reads) - 1),
                         refused, Form("{0}.at({value}, {list})", ATOM), repeats=True),

    # The C library's
    "asin": _library("asin", lambda y, a, da: da / (1 - a * a).under("sqrt")),
    "acos": _library("acos", lambda y, a, da: -da / (1 - a * a).under("sqrt")),
    "atan": _library("atan", lambda y, a, da: da / (1 + a * a)),
    "atan2": _library("atan2", lambda y, a, b, da, db: (b * da - a * db) / (a * a + b * b), 2),
    "asinh": _library("asinh", lambda y, a, da: da / (a * a + 1).under("sqrt")),
    "acosh": _library("acosh", lambda y, a, da: da / ((a - 1) * (a + 1)).under("sqrt")),
    "atanh": _library("atanh", lambda y, a, da: da / (1 - a * a)),
    "erf": _library("erf", lambda y, a, da: _bell(a) * da),
    "erfc": _library("erfc", lambda y, a, da: -(_bell(a) * da)),
    "tgamma": _library("tgamma", refused),
    "lgamma": _library("lgamma", refused),

    # Random laws
    "normal_tail_quantile": _function("normal_tail_quantile", 2 * _COMPOSITE, _tail_quantile),
    "gamma_quantile": _function("gamma_quantile", _INVERSION, refused, 2),
    "beta_quantile": _function("beta_quantile", _INVERSION, refused, 3),
    "student_quantile": _function("student_quantile", _INVERSION, refused, 2),
    "poisson_quantile": _function("poisson_quantile", _COUNTING, refused, 2),
    "binomial_quantile": _function("binomial_quantile", _COUNTING, refused, 3),
    "negative_binomial_quantile": _function("negative_binomial_quantile", _COUNTING, refused, 3),
    "uniform_from": Operation(_ONE, REAL, _COMPOSITE, flat, _call("uniform_from", "{0}, {value}")),
    "positive_law": Operation((REAL,) * 3, LIST, _COMPOSITE, tangent_rules.positive_law,
                              _call("positive_law")),
    "absorbed_bessel": _function("absorbed_bessel", 4 * _COMPOSITE, never_read, 4),

    "rest_normals": Operation(_ONE, LIST, lambda _, count: count * _COMPOSITE, flat,
                              _call("rest_normals", "{0}, {value}")),
    "unexplained_noise": Operation((LIST, REAL), LIST,
                                   lambda _, group: min(group[0], _RANK) * (group[0] + 15),
                                   refused, _call("unexplained_noise", "{0}, {1}, *{value}")),

    # Lists and matrices
    "item": Operation((LIST,), REAL, 0, lambda y, a, da: da[y.value],
                      Form("{0}[{value}]", ATOM, (ATOM,))),
    "matrix": Operation((), LIST, 0, flat, _call("constant_table", "{value}")),
    "gathered": Operation((LIST,), LIST, 0, flat, _call("gathered", "data, {0}, {value}")),
    "passed": Operation((LIST, REAL), LIST, _SERIES, flat,
                        _call("dates_passed", "{0}, {value}, {1}")),
    "linear": Operation((LIST, REAL), LIST, lambda count, rows: (count - 1) * rows,
                        tangent_rules.linear, _call("matrix_times", "{0}, {value}, {list}"),
                        repeats=True),
    "cholesky": _of_list("cholesky", 1, tangent_rules.cholesky),
    "correlate": _of_list("correlate", lambda count, _: count**2 // 2, tangent_rules.correlate,
                          LIST),
    "linear_law": _of_list("linear_law", 1, refused),
    "transition": Operation(_ONE, LIST, 1, refused, _call("transition", "{value}, {list}"),
                            repeats=True),
    "newton": Operation(_TWO, LIST, lambda _, program: _ROUNDS * len(reachable(program.results)),
                        refused, _call("newton", "{value}, data, {0}, {list}"), repeats=True),
    "matrix_exp": _of_list("matrix_exp", 1, tangent_rules.matrix_exp),
    "exp_derivatives": Operation(_ONE, LIST, 1, refused,
                                 _call("exp_derivatives", "{value}, {list}"), repeats=True),
}
# fmt: on
