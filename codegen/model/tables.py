"""Functions whose values are given as arrays at run time."""

from collections.abc import Sequence
from typing import Any

import sympy as sp
from sympy.core.symbol import Str

from .errors import ModelError, ModelTypeError
from .expressions import read_expression


class TableValue(sp.Function):
    """TableValue(name, orders, *point): a table, differentiated `orders` times along its axes."""

    is_real = True

    @property
    def table(self) -> str:
        return str(self.args[0].name)

    @property
    def orders(self) -> tuple[int, ...]:
        return tuple(map(int, self.args[1]))

    @property
    def point(self) -> tuple[sp.Expr, ...]:
        return tuple(self.args[2:])

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        orders = [order + (axis == argindex - 3) for axis, order in enumerate(self.orders)]
        return TableValue(self.args[0], sp.Tuple(*orders), *self.point)

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        return sp.Add(*(self.fdiff(i + 3) * x.diff(symbol) for i, x in enumerate(self.point)))

    def _eval_evalf(self, prec: int) -> None:
        return None

    def _title(self) -> str:
        if not any(self.orders):
            return self.table
        return f"{self.table}_d{''.join(map(str, self.orders))}"

    def _sympystr(self, printer: Any) -> str:
        return f"{self._title()}({', '.join(map(printer.doprint, self.point))})"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        text = str(printer._print(sp.Function(self._title())(*self.point)))
        return text if exp is None else f"{text}^{{{exp}}}"


class Table:
    def __init__(self, name: str) -> None:
        self.name = name

    def __call__(self, *point: Any) -> sp.Expr:
        if len(point) not in (1, 2):
            raise ModelError(f"The table {self.name} takes one or two arguments, not {len(point)}.")
        where = [read_expression(x, f"An argument of the table {self.name}") for x in point]
        return TableValue(Str(self.name), sp.Tuple(*[0] * len(point)), *where)

    def __repr__(self) -> str:
        return f"table({self.name!r})"


def table(name: str) -> Table:
    """A function of one or two arguments, whose knots and values each call gives in `params`.

    >>> t, S = sp.symbols("t S")
    >>> table("vol")(t, S) * S
    S*vol(t, S)
    """
    if not isinstance(name, str) or not name:
        raise ModelTypeError(f"A table's name must be a non-empty string, not {name!r}.")
    return Table(name)


def tables_in(exprs: Sequence[sp.Expr], parameters: Sequence[sp.Symbol]) -> dict[str, list[str]]:
    """Each table's name and, for each axis, the one symbol that it is read at, if there is one."""
    points: dict[tuple[str, int], list[tuple[sp.Expr, ...]]] = {}
    for use in (use for expr in exprs for use in expr.atoms(TableValue)):
        points.setdefault((use.table, len(use.point)), []).append(use.point)
    found = sorted(points)
    names = [name for name, _ in found] + [p.name for p in parameters]
    if clash := sorted(name for name, _ in found if names.count(name) > 1):
        raise ModelError(
            f"{clash[0]} names a table and also a parameter, or a table with another number of "
            "arguments. Rename one."
        )
    return {
        name: [
            axis[0].name if len(set(axis)) == 1 and axis[0].is_Symbol else ""
            for axis in zip(*points[name, axes], strict=True)
        ]
        for name, axes in found
    }
