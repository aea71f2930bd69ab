"""Correlated families of drivers, as formulas in independent ones."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import sympy as sp

from ...runtime.data.labels import dense_array, is_sparse, label_name
from ...runtime.data.layout import checked_numbers
from ...symbolic.dependence import coupled_groups
from ..errors import ModelError, as_model_error
from ..expressions import is_sequence, read_formula
from .declarations import Declared
from .entries import Array, Entry, Index, Role, axes_for, sources_of
from .families import variable_of
from .formulas import FormulaReader
from .sums import total
from .written import ELEMENTS, indices_of

_MOST_MIXED = 8  # families that are correlated entry by entry: their factor is a long formula
_FORMS = (
    "Give {(dW[i], dZ[i]): rho} for two families of one shape, or {(dW[i], dW[j]): rho[i, j]} "
    "within a family that has one axis. Write any other dependence into the equations, as a sum "
    "over independent drivers."
)


class Mixing(NamedTuple):
    """Correlated drivers in terms of independent ones of the same names."""

    formulas: Mapping[Array, sp.Expr]
    factors: Mapping[str, tuple[str, sp.Expr]]  # a parameter: its driver, and what it is a root of


def read_mixing(reader: FormulaReader, given: Any) -> Mixing:
    """Read `correlation`. Each mixture is by a lower Cholesky factor."""
    drivers = reader.of_role(Role.DRIVER)
    if given is None:
        return Mixing({}, {})
    if not isinstance(given, Mapping) or is_sparse(given):  # which may be a dict too
        if len(drivers) != 1:
            raise ModelError(f"correlation is a matrix, but there are several drivers. {_FORMS}")
        given = {(drivers[0].name, drivers[0].name): given}
    formulas, factors, pairs = dict[Array, sp.Expr](), {}, dict[tuple[str, str], sp.Expr]()
    for key, value in given.items():
        one, other = _pair(reader, key)
        is_one_entry = bool(_written(key[0])) and _written(key[0]) == _written(key[1])
        if one == other and len(one.shape) == 1 and not is_one_entry:
            factor = Declared(f"root of corr({one.name})", one.shape * 2, Role.PARAMETER)
            reader.declared[factor.name] = factor
            i, j = axes_for(factor.shape)
            rho = _value(reader, key, value, (i, j), 1)
            is_matrix = isinstance(rho, Entry) and len(rho.indices) == 2  # with its own diagonal
            whole = rho if is_matrix else sp.Piecewise((1, sp.Eq(i, j)), (rho, True))
            factors[factor.name] = one.name, whole
            formulas[one.arrays[0]] = total(factor[i, j] * one[[j]], j)
        elif one != other and one.shape == other.shape and len(set(map(_written, key))) == 1:
            rho = _value(reader, key, value, axes_for(one.shape), 0)
            pairs[one.name, other.name] = pairs[other.name, one.name] = rho
        else:
            raise ModelError(f"correlation has the key {key}. {_FORMS}")
    for group in coupled_groups(list(pairs)):
        members = [x for x in drivers if x.name in group]
        if len(members) > _MOST_MIXED or any(x.arrays[0] in formulas for x in members):
            raise ModelError(
                f"correlation ties {', '.join(x.name for x in members)} to one another, and they "
                f"are more than {_MOST_MIXED} or are correlated within themselves too. {_FORMS}"
            )
        formulas |= _mixed_by_entry(members, pairs)
    return Mixing(formulas, factors)


def _written(driver: Any) -> tuple[Any, ...]:
    return indices_of(driver) if isinstance(driver, ELEMENTS) else ()


def _pair(reader: FormulaReader, key: Any) -> list[Declared]:
    """The two drivers that a key names."""
    names = [label_name(variable_of(x)) for x in key] if isinstance(key, tuple) else []
    found = [x for name in names if (x := reader.declared.get(name)) and x.role is Role.DRIVER]
    if len(found) != 2 or any(
        not isinstance(i, sp.Symbol | sp.Idx) for x in key for i in _written(x)
    ):
        raise ModelError(
            f"correlation has the key {key}, which is no pair of its drivers. {_FORMS}"
        )
    return found


def _value(
    reader: FormulaReader, key: tuple[Any, Any], value: Any, axes: tuple[Index, ...], more: int
) -> sp.Expr:
    """A correlation as a formula in these axes. With `more`, the second driver has one of them."""
    if isinstance(value, sp.IndexedBase | sp.MatrixSymbol):
        array = reader.array_of(value, list(axes))
        _check_axes(key, len(array.shape), axes)
        return array[axes]
    if is_sequence(value) or is_sparse(value):
        with as_model_error():
            numbers = dense_array(checked_numbers("A correlation", value, len(axes), False, False))
        _check_axes(key, numbers.ndim, axes)
        return reader.constant(numbers.copy(), tuple(axis.size for axis in axes))[axes]
    letters = [*_written(key[0]), *_written(key[1]) * more]
    bound = dict(zip(letters, axes, strict=False))
    found = reader.real(read_formula(value, "A correlation"), bound, "a correlation")
    if any(x == reader.time or getattr(x, "role", None) is Role.STATE for x in sources_of(found)):
        raise ModelError(
            f"The correlation {value} reads the state or the time. Write a varying correlation "
            "into the equations, on independent drivers."
        )
    if found.is_number and abs(found) > 1:
        raise ModelError(f"The correlation of {key} is {value}, but must lie in [-1, 1].")
    return found


def _check_axes(key: Any, count: int, axes: tuple[Index, ...]) -> None:
    if count != len(axes):
        raise ModelError(
            f"The correlation of {key} needs an array of the shape "
            f"{tuple(axis.size for axis in axes)}, or one number."
        )


def _mixed_by_entry(
    drivers: list[Declared], pairs: Mapping[tuple[str, str], sp.Expr]
) -> dict[Array, sp.Expr]:
    """Each family's entry in terms of the same entry of itself and of the earlier ones."""
    rows: list[list[sp.Expr]] = []
    for driver in drivers:
        row: list[sp.Expr] = []
        for earlier, known in zip(drivers, rows, strict=False):
            rest = pairs.get((driver.name, earlier.name), 0) - sum(map(sp.Mul, row, known))
            row.append(rest / known[-1])
        rows.append([*row, sp.sqrt(1 - sum(x**2 for x in row))])
    owns = [driver.arrays[0].own for driver in drivers]
    return {x.array: sp.Add(*map(sp.Mul, row, owns)) for x, row in zip(owns, rows, strict=True)}
