"""Differentials, and the splitting of `dX = a dt + b dW` into its coefficients."""

from collections.abc import Iterable
from typing import Any

import sympy as sp

from ..symbolic.trees import symbols_in
from .errors import ModelError, ModelTypeError
from .expressions import as_list, is_sequence, read_formula
from .limits import check_names_in


class Increment(sp.Symbol):
    """dt or the increment of a Brownian motion. Never equal to a plain symbol of that name."""

    __slots__ = ()


class IncrementColumn(sp.MatrixSymbol):
    """A column of increments, which a matrix can multiply."""


dt = Increment("dt", real=True)


def wiener(names: str | Iterable[str], shape: Any = None) -> Any:
    """Increments of Brownian motions for `SDE.from_equations`, named as in `sympy.symbols`.

    With a `shape`, each is an array of independent ones. The shape (n, 1) gives a column that a
    matrix can multiply.

    >>> wiener("dW")
    dW
    >>> wiener("dW1:4")
    (dW1, dW2, dW3)
    >>> wiener("dW", shape=(100,))[7]
    dW[7]
    """
    made = read_names(names, "wiener", "dW")
    if shape is None:
        return made
    sizes = tuple(read_formula(size, "The shape of a driver") for size in as_list(shape))
    if not sizes or any(x.is_integer is False or x.is_positive is False for x in sizes):
        raise ModelError(f"shape is {shape!r}, but must hold positive whole numbers or symbols.")

    def family(name: sp.Symbol) -> sp.Basic:
        is_column = sizes[1:] == (1,)
        return IncrementColumn(name.name, *sizes) if is_column else sp.IndexedBase(name, sizes)

    return family(made) if isinstance(made, sp.Symbol) else tuple(map(family, made))


def read_names(names: Any, caller: str, example: str) -> sp.Symbol | tuple[sp.Symbol, ...]:
    parts = list(names) if is_sequence(names) else [names]
    if not all(isinstance(part, str) and part.strip() for part in parts):
        raise ModelTypeError(
            f"{caller} takes names, such as '{example}' or '{example}1:4', not {names!r}."
        )
    for part in parts:
        check_names_in(part)
    try:
        made = sp.symbols(names if isinstance(names, str) else parts, cls=Increment, real=True)
    except ValueError as error:
        raise ModelError(f"{caller} cannot read {names!r}: {error}.") from None
    drivers = (made,) if isinstance(made, sp.Symbol) else tuple(sp.flatten(made))
    if dt in drivers:
        raise ModelError("A driver cannot be named dt. Use nvsde.dt for the time increment.")
    if len(set(drivers)) < len(drivers):
        raise ModelError(f"{caller}({names!r}) repeats a name. Give each driver its own.")
    return made if isinstance(made, sp.Symbol) else drivers


def differentials_in(expr: sp.Basic) -> list[sp.Symbol]:
    return [symbol for symbol in symbols_in(expr) if isinstance(symbol, Increment)]


def coefficients(x: sp.Symbol, equation: sp.Expr) -> dict[sp.Symbol, sp.Expr]:
    """The coefficient of dt and of each driver in the equation for x, without expanding it."""
    terms = _split(x, equation)
    rest = terms.pop(sp.S.One, sp.S.Zero)
    if not rest.is_zero:
        lookalikes = sorted(s.name for s in symbols_in(rest) if s.name[:2] in ("dt", "dW"))
        fix = (
            f"{lookalikes[0]} is a plain symbol here: use nvsde.dt and nvsde.wiener(...)."
            if lookalikes
            else "Multiply it by dt or by a driver from nvsde.wiener."
        )
        raise ModelError(f"In the equation for {x}, the term {rest} has no differential. {fix}")
    return terms


def _split(x: sp.Symbol, expr: sp.Expr) -> dict[sp.Expr, sp.Expr]:
    """expr as Σ coefficient · key, where a key is a differential or 1."""
    if isinstance(expr, Increment):
        return {expr: sp.S.One}
    if not differentials_in(expr):
        return {sp.S.One: expr}
    if expr.is_Add:
        sums: dict[sp.Expr, list[sp.Expr]] = {}
        for term in expr.args:
            for key, value in _split(x, term).items():
                sums.setdefault(key, []).append(value)
        return {key: sp.Add(*values) for key, values in sums.items()}
    if expr.is_Mul:
        carriers = [factor for factor in expr.args if differentials_in(factor)]
        if len(carriers) == 1:
            weight = sp.Mul(*(factor for factor in expr.args if factor is not carriers[0]))
            return {key: weight * value for key, value in _split(x, carriers[0]).items()}
    if isinstance(expr, sp.Piecewise) and not any(differentials_in(c) for _, c in expr.args):
        pieces = [(_split(x, piece), where) for piece, where in expr.args]
        return {
            key: sp.Piecewise(*((terms.get(key, 0), where) for terms, where in pieces))
            for key in dict.fromkeys(key for terms, _ in pieces for key in terms)
        }
    raise ModelError(
        f"In the equation for {x}, the term {expr} is not linear in dt and the drivers. "
        "Write each term as a coefficient times one differential: a driver already has "
        "size √dt, dW·dW is dt, and dt·dW is 0."
    )
