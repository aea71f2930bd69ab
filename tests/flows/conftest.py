import operator
from functools import cache

import numpy as np
import pytest
import sympy as sp
from nvsde.symbolic.special import ExpmEntry, Special
from scipy.linalg import expm

# The name of a SymPy function: its value and its derivative.
UNARY = {
    "exp": (np.exp, np.exp),
    "expm1": (np.expm1, np.exp),
    "log": (np.log, np.reciprocal),
    "log1p": (np.log1p, lambda v: 1 / (1 + v)),
    "sin": (np.sin, np.cos),
    "cos": (np.cos, lambda v: -np.sin(v)),
    "atan": (np.arctan, lambda v: 1 / (1 + v * v)),
    "Abs": (np.abs, np.sign),
    "sign": (np.sign, np.zeros_like),
}
RELATIONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
lowered = cache(lambda special: special.lowered())


def forward(expr, known):
    """(value, derivative) of the lowered form, one double-precision operation at a time."""
    if expr not in known:
        known[expr] = np.array(_operation(expr, known), float)
    return known[expr]


def _operation(expr, known):
    if expr.is_Atom:
        return (1, 0) if expr is sp.true else (float(expr), 0)
    if isinstance(expr, ExpmEntry):
        entries = np.array([forward(entry, known)[0] for entry in expr.args[2]])
        return expm(entries.reshape(round(len(entries) ** 0.5), -1))[expr.args[:2]], np.nan
    if isinstance(expr, Special):
        return forward(lowered(expr), known)
    if isinstance(expr, sp.Piecewise):
        return next(forward(e, known) for e, condition in expr.args if forward(condition, known)[0])
    args = [forward(arg, known) for arg in expr.args]
    (value, slope), rest = args[0], args[1:]
    if expr.is_Add:
        return sum(args)
    if expr.is_Mul:
        for factor, change in rest:
            value, slope = value * factor, slope * factor + value * change
        return value, slope
    if expr.is_Pow:
        ((power, change),) = rest
        by_base = power * value ** (power - 1) * slope if slope else 0
        return value**power, by_base + (value**power * np.log(value) * change if change else 0)
    if expr.is_Relational:
        return RELATIONS[expr.rel_op](value, rest[0][0]), 0
    if isinstance(expr, sp.And):
        return all(arg[0] for arg in args), 0
    if isinstance(expr, sp.Max | sp.Min):
        return (max if isinstance(expr, sp.Max) else min)(args, key=operator.itemgetter(0))
    function, derivative = UNARY[type(expr).__name__]
    return function(value), derivative(value) * slope


@pytest.fixture(scope="session")
def in_doubles():
    """Gives a function of `symbols` for the lowered expressions, or for their derivatives."""

    def build(symbols, expressions, wrt=None):
        def evaluate(*values):
            known = {
                s: np.array([v, s == wrt], float) for s, v in zip(symbols, values, strict=True)
            }
            with np.errstate(all="ignore"):
                return np.array([forward(e, known)[int(wrt is not None)] for e in expressions])

        return evaluate

    return build
