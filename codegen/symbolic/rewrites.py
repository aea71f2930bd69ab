"""Functions that are compiled as formulas in other functions."""

from collections.abc import Callable
from functools import partial

import sympy as sp
from sympy.codegen import cfunctions

QUOTIENTS = {
    sp.tan: lambda u: (sp.sin(u), sp.cos(u)),
    sp.cot: lambda u: (sp.cos(u), sp.sin(u)),
    sp.sec: lambda u: (sp.S.One, sp.cos(u)),
    sp.csc: lambda u: (sp.S.One, sp.sin(u)),
    sp.coth: lambda u: (sp.S.One, sp.tanh(u)),
    sp.csch: lambda u: (sp.S.One, sp.sinh(u)),
}
"""The functions that hide a pole, each with its numerator and its denominator."""


def _as_quotient(function: type, u: sp.Expr) -> sp.Expr:
    above, below = QUOTIENTS[function](u)
    return above / below


RECIPROCALS: dict[type, Callable[..., sp.Expr]] = {
    **{function: partial(_as_quotient, function) for function in QUOTIENTS},
    sp.sech: lambda x: 1 / sp.cosh(x),
}
REWRITES: dict[type, Callable[..., sp.Expr]] = {
    **RECIPROCALS,
    sp.acot: lambda x: sp.atan(1 / x),
    sp.asec: lambda x: sp.acos(1 / x),
    sp.acsc: lambda x: sp.asin(1 / x),
    sp.acoth: lambda x: sp.atanh(1 / x),
    sp.asech: lambda x: sp.acosh(1 / x),
    sp.acsch: lambda x: sp.asinh(1 / x),
    sp.sinc: lambda x: sp.sin(x) / x,
    sp.ceiling: lambda x: -sp.floor(-x),
    sp.frac: lambda x: x - sp.floor(x),
    sp.Mod: lambda x, y: x - y * sp.floor(x / y),
    sp.factorial: lambda x: sp.gamma(x + 1),
    sp.binomial: lambda n, k: sp.gamma(n + 1) / sp.gamma(k + 1) / sp.gamma(n - k + 1),
    sp.beta: lambda a, b: sp.gamma(a) * sp.gamma(b) / sp.gamma(a + b),
    cfunctions.log2: lambda x: sp.log(x) / sp.log(2),
    cfunctions.log10: lambda x: sp.log(x) / sp.log(10),
    cfunctions.exp2: lambda x: 2**x,
    cfunctions.hypot: lambda x, y: sp.sqrt(x**2 + y**2),
}
