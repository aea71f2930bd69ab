"""One formula on many sets of arguments, as a loop."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from ..ir.control import Variable, repeat
from ..ir.lanes import Lanes, Real, lift
from ..ir.memory import Memory, Rows, constant_table, rows_of
from ..targets.backend import FLOAT


def _in_memory(column: Sequence[Real]) -> Memory | Rows:
    numbers = [x for x in column if not isinstance(x, Lanes)]
    return constant_table(numbers) if len(numbers) == len(column) else rows_of(column)


def _values(formula: Callable[..., Real], columns: Sequence[Sequence[Real]]) -> Rows:
    tables = list(map(_in_memory, columns))
    with repeat(count := len(columns[0])) as k:
        value = lift(formula(*(table[k] for table in tables)))
        values = Rows(count, value.shape)
        values[k] = value
    return values


def each_of(formula: Callable[..., Real], *columns: Sequence[Real]) -> list[Lanes]:
    """Return the formula's values. Each column holds one of its arguments, for every value."""
    return _values(formula, columns).read()


def sum_of(formula: Callable[..., Real], *columns: Sequence[Real]) -> Lanes:
    """Return the sum of the values that `each_of` gives."""
    values = _values(formula, columns)
    total = Variable(0.0, values.shape, FLOAT)
    with repeat(values.count) as k:
        total.set(total.get() + values[k])
    return total.get()
