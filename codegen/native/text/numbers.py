"""Types and constants in C, and arithmetic on constants while a kernel is written."""

import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ...runtime.targets.backend import FLOAT, HALF_WORD, MASK, SINGLE, WORD, Kind
from .statements import ATOM, UNARY, Syntax, Value

# Integers are unsigned, as only those may wrap in C. They are cast where the sign matters.
C_TYPES = {FLOAT: "double", SINGLE: "float", WORD: "uint64_t", HALF_WORD: "uint32_t", MASK: "bool"}
SIGNED = {WORD: "int64_t", HALF_WORD: "int32_t"}
REALS = (FLOAT, SINGLE)
_BITS = {WORD: 64, HALF_WORD: 32, MASK: 1}
_SHORT = 2**15  # a word below it is written as a plain int, which the other operand widens
_ON_BITS: Mapping[str, Callable[[int, int], int]] = {
    "+": operator.add,
    "*": operator.mul,
    "&": operator.and_,
    "|": operator.or_,
    "^": operator.xor,
    "<<": operator.lshift,
    ">>": operator.rshift,
}
COMPARISONS: Mapping[str, Callable[[Any, Any], bool]] = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
}


def c_double(number: float) -> str:
    """The shortest text that a C compiler reads as this double."""
    if math.isfinite(number):
        return repr(float(number))
    return "NVSDE_NAN" if math.isnan(number) else "NVSDE_INF" if number > 0 else "-NVSDE_INF"


def c_constant(kind: Kind, number: float) -> Value:
    """A uniform constant. An integer is held with its sign."""
    if kind in REALS:
        number = float(np.float32(number) if kind == SINGLE else number)
        text = c_double(number) + "f" * (kind == SINGLE and math.isfinite(number))
    elif kind == MASK:
        number, text = -(int(number) & 1), "true" if int(number) & 1 else "false"
    else:
        half = 2 ** (_BITS[kind] - 1)
        number = (int(number) + half) % (2 * half) - half
        text = str(number) if abs(number) < _SHORT else hex(number % (2 * half))
        text += "u" if kind == HALF_WORD else "" if 0 <= number < _SHORT else "ull"
    return Value(kind, 1, Syntax(text, UNARY if text[0] == "-" else ATOM), number=number)


def folded(symbol: str, a: Value, b: Value) -> Value | None:
    """The result of an operation, if it is an operand or a whole constant."""
    if a.kind in REALS:
        return a if symbol in "*/" and b.number == 1 else None
    if a.number is not None and b.number is not None and a.width == 1 and symbol in _ON_BITS:
        unsigned = (int(x) % 2 ** _BITS[a.kind] for x in (a.number, b.number))
        return c_constant(a.kind, _ON_BITS[symbol](*unsigned))
    neutral = {"*": 1, "/": 1, "&": -1}.get(symbol, 0)
    absorbing = {"*": 0, "&": 0, "|": -1}.get(symbol)
    for x, constant in ((a, b), (b, a))[: 1 if symbol in ("/", "<<", ">>") else 2]:
        if constant.number is not None and constant.number in (neutral, absorbing):
            return x if constant.number == neutral else constant
    return None
