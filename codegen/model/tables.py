"""Functions whose values are given as arrays at run time."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import sympy as sp
from sympy.core.symbol import Str

from ..runtime.data.interpolation import CELL_TERMS, TableForm
from ..runtime.data.labels import label_name
from ..symbolic.discontinuities import Interpolant
from .errors import ModelError, ModelTypeError
from .expressions import read_formula

_ARGUMENTS = (1, 2, 3)  # with four, each reading of a cubic table would gather 256 numbers
# The lowest derivative that jumps at an inner knot.
_FIRST_JUMP = {"previous": 0, "linear": 1, "monotone": 2, "cubic": 3}


class TableValue(Interpolant):
    """TableValue(head, orders, *point): a table, differentiated `orders` times along its axes.

    The head is its name if it is a cubic spline, and otherwise that and each axis's interpolation.
    """

    is_real = True

    @property
    def table(self) -> str:
        return self._words[0]

    @property
    def interpolation(self) -> tuple[str, ...]:
        return self._words[1:] or ("cubic",) * len(self.point)

    @property
    def _words(self) -> tuple[str, ...]:
        return tuple(word.name for word in self.args[0].args or self.args[:1])

    @property
    def orders(self) -> tuple[int, ...]:
        return tuple(map(int, self.args[1]))

    @property
    def point(self) -> tuple[sp.Expr, ...]:
        return tuple(self.args[2:])

    @property
    def jumps_along(self) -> list[sp.Expr]:
        axes = zip(self.point, self.orders, self.interpolation, strict=True)
        return [x for x, order, kind in axes if order >= _FIRST_JUMP[kind] and kind != "cubic"]

    def read_at(self, point: Iterable[sp.Expr]) -> "TableValue":
        return TableValue(*self.args[:2], *point)

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        orders, axis = list(self.orders), argindex - 3
        orders[axis] += 1
        if orders[axis] >= CELL_TERMS[self.interpolation[axis]]:
            return sp.S.Zero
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


@dataclass(frozen=True, repr=False)
class Table:
    name: str
    interpolation: str | tuple[str, ...] = "cubic"

    def __call__(self, *point: Any) -> sp.Expr:
        kinds = self.interpolation
        kinds = (kinds,) * len(point) if isinstance(kinds, str) else kinds
        if len(point) not in _ARGUMENTS or len(point) != len(kinds):
            takes = "one to three" if isinstance(self.interpolation, str) else len(kinds)
            raise ModelError(f"The table {self.name} takes {takes} arguments, not {len(point)}.")
        where = [read_formula(x, f"An argument of the table {self.name}") for x in point]
        words = sp.Tuple(*map(Str, (self.name, *kinds)))
        head = words[0] if set(kinds) == {"cubic"} else words
        return TableValue(head, sp.Tuple(*[0] * len(point)), *where)

    def __eq__(self, other: object) -> bool:
        """Whether the names agree. As a key a table stands for its data, which go by its name."""
        return isinstance(other, Table) and other.name == self.name

    def __hash__(self) -> int:
        return hash((Table, self.name))

    def __str__(self) -> str:
        return self.name

    def __repr__(self) -> str:
        return f"table({self.name!r})"


def table(name: str, interpolation: str | Sequence[str] = "cubic") -> Table:
    """A function of up to three arguments, whose knots and values are given in `params`.

    `interpolation` is "cubic", "monotone", "linear" or "previous", or one for each argument.

    >>> t, S = sp.symbols("t S")
    >>> table("vol", interpolation=("previous", "monotone"))(t, S) * S
    S*vol(t, S)
    """
    if not isinstance(name, str) or not name:
        raise ModelTypeError(f"A table's name must be a non-empty string, not {name!r}.")
    kinds = tuple(interpolation) if isinstance(interpolation, list | tuple) else (interpolation,)
    if len(kinds) not in _ARGUMENTS or not all(kind in tuple(CELL_TERMS) for kind in kinds):
        raise ModelError(
            f"The interpolation of the table {name} is {interpolation!r}. Use one of "
            f"{', '.join(map(repr, CELL_TERMS))}, or a tuple with one of them for each of up to "
            "three arguments."
        )
    return Table(name, interpolation if isinstance(interpolation, str) else tuple(map(str, kinds)))


def tables_in(
    exprs: Iterable[sp.Basic],
    parameters: Sequence[sp.Symbol],
    defaults: Mapping[Any, Any],
    state: Sequence[sp.Symbol] = (),
) -> dict[str, TableForm]:
    """The form of each table that the expressions read. Axes of the `state` are nested last."""
    points: dict[tuple[str, tuple[str, ...]], list[tuple[sp.Expr, ...]]] = {}
    for use in (use for expr in exprs for use in expr.atoms(TableValue)):
        points.setdefault((use.table, use.interpolation), []).append(use.point)
    found = sorted(points)
    names = [name for name, _ in found] + [p.name for p in parameters]
    if clash := sorted(name for name, _ in found if names.count(name) > 1):
        raise ModelError(
            f"{clash[0]} names a table and also a parameter, or a table with another number of "
            "arguments or another interpolation. Rename one."
        )

    def lone_symbol(arguments: Sequence[sp.Expr]) -> str:
        return str(arguments[0].name) if len(set(arguments)) == 1 and arguments[0].is_Symbol else ""

    def nesting(uses: Sequence[tuple[sp.Expr, ...]]) -> tuple[int, ...]:
        varies = [not sp.Tuple(*x).free_symbols.isdisjoint(state) for x in zip(*uses, strict=True)]
        is_in_order = varies == sorted(varies)
        return () if is_in_order else tuple(sorted(range(len(varies)), key=varies.__getitem__))

    return {
        name: TableForm(
            tuple(map(lone_symbol, zip(*points[name, kinds], strict=True))),
            kinds,
            defaults.get(Table(name)),
            nesting(points[name, kinds]),
        )
        for name, kinds in found
    }


def split_table_data(given: Any, forms: Mapping[str, TableForm]) -> tuple[Any, dict[Table, Any]]:
    """The rest of `params`, and its tables' knots and values as checked tuples."""
    if not isinstance(given, Mapping):
        return given, {}
    rest, data = {}, {}
    for key, value in given.items():
        if (name := label_name(key)) not in forms:
            rest[key] = value
        elif Table(name) in data:
            raise ModelError(f"params gives {name} twice. Keep one.")
        else:
            try:
                arrays = forms[name].arrays(name, value)
            except (TypeError, ValueError) as error:
                raise ModelError(f"In params, {error}.") from None
            data[Table(name, tuple(forms[name].interpolation))] = _frozen(arrays)
    return rest, dict(sorted(data.items(), key=lambda item: item[0].name))


def _frozen(array: Any) -> Any:
    return tuple(map(_frozen, array)) if hasattr(array, "__len__") else float(array)


class Knot(sp.Symbol):
    """A symbol that stands, in a breakpoint, for each knot in turn along one axis of a table."""

    @classmethod
    def of(cls, table: str, axis: int) -> "Knot":
        return cls(f"{table}[{axis}]", real=True)

    @property
    def place(self) -> tuple[str, int]:
        table, _, axis = self.name.rpartition("[")
        return table, int(axis[:-1])


class KnotsPassed(sp.Function):
    """KnotsPassed(knot, x): how many of those knots are at or below x."""
