"""Each operation on single numbers, as C."""

from ...runtime.targets.backend import FLOAT, MASK, SINGLE, Kind
from .numbers import C_TYPES, REALS, SIGNED
from .statements import ANY, ATOM, COMPARISON, PRODUCT, SUM, UNARY, Syntax

NEGATION = Syntax("-{0}", UNARY, [ATOM])
NOT = Syntax("!{0}", UNARY, [ATOM])
CHOICE = Syntax("{0} ? {1} : {2}", ANY, [COMPARISON, SUM, SUM])
ENTRY = Syntax("{0}[{1}]")
WIDENED = Syntax("(uint64_t){0}", UNARY, [UNARY])
OPERAND = Syntax("{0}")

_ON_MASKS = {"&": "&&", "|": "||", "^": "!="}


def call_of(name: str, count: int) -> Syntax:
    """A call with so many arguments."""
    return Syntax(f"{name}({', '.join(f'{{{k}}}' for k in range(count))})")


def call_at_address(name: str, count: int) -> Syntax:
    """A call with the address of an array's entry, and so many further arguments."""
    further = "".join(f", {{{k + 2}}}" for k in range(count))
    return Syntax(f"{name}({{0}} + {{1}}{further})", needs=[SUM, PRODUCT])


def arithmetic(symbol: str, kind: Kind) -> Syntax:
    """One of + - * / & | ^ << >>."""
    if kind == MASK:
        need = ATOM if symbol == "^" else COMPARISON
        return Syntax(f"{{0}} {_ON_MASKS[symbol]} {{1}}", ANY, [need, need])
    if symbol in "+-":
        return Syntax(f"{{0}} {symbol} {{1}}", SUM, [SUM, PRODUCT])
    if symbol == "/" and kind in SIGNED:
        signed = f"({SIGNED[kind]})"
        return Syntax(f"({C_TYPES[kind]})({signed}{{0}} / {signed}{{1}})", UNARY, [UNARY, UNARY])
    if symbol in "*/":
        return Syntax(f"{{0}} {symbol} {{1}}", PRODUCT, [PRODUCT, UNARY])
    return Syntax(f"{{0}} {symbol} {{1}}", ANY, [UNARY, UNARY])


def comparison(symbol: str, kind: Kind, with_int: bool = False) -> Syntax:
    """One of < <= > >= ==. A second operand that is written as a plain int needs no cast."""
    if kind in SIGNED and symbol != "==":
        signed = f"({SIGNED[kind]})"
        text = f"{signed}{{0}} {symbol} {signed * (not with_int)}{{1}}"
        return Syntax(text, COMPARISON, [UNARY, UNARY])
    return Syntax(f"{{0}} {symbol} {{1}}", COMPARISON, [SUM if kind != MASK else ATOM] * 2)


def conversion(old: Kind, kind: Kind) -> Syntax:
    """A cast, which reads and makes integers as signed ones."""
    integer = old if old in SIGNED else kind
    casts = [C_TYPES[kind], *([SIGNED[integer]] if integer in SIGNED else [])]
    return Syntax("".join(f"({each})" for each in casts) + "{0}", UNARY, [UNARY])


def library_name(name: str, kind: Kind) -> str:
    """The C library's function for numbers of this kind."""
    assert kind in REALS
    return name + {FLOAT: "", SINGLE: "f"}[kind]
