"""Reading and checking the correlation of the drivers."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from ..runtime.data.labels import has_labels, is_labelled, standard_form
from .errors import ModelError, ModelTypeError
from .expressions import (
    Entries,
    exact,
    is_sequence,
    listing,
    read_cells,
    read_expression,
    read_rows,
)
from .labelled import axis_names, axis_order, frame_rows

# An estimated matrix, such as numpy.corrcoef's, is symmetric and semidefinite only to rounding.
_ROUNDING = 1e-13


def read_correlation(
    given: Any, drivers: Sequence[str], state: Sequence[sp.Symbol], noise: Entries
) -> Entries:
    """The non-zero entries of a symmetric matrix with a unit diagonal."""
    if is_labelled(given := standard_form(given)):
        given = _without_labels(given, drivers, _owners(drivers, state, noise))
    if given is None:
        below: Entries = {}
    elif isinstance(given, Mapping):
        below = _from_pairs(given, drivers)
    else:
        below = _from_matrix(given, drivers)
    entries = {(j, j): sp.S.One for j in range(len(drivers))}
    for (j, k), value in below.items():
        if value != 0:
            entries[j, k] = entries[k, j] = value
    return entries


def _owners(drivers: Sequence[str], state: Sequence[sp.Symbol], noise: Entries) -> list[str] | None:
    """The variable that each driver moves, if they are paired one to one."""
    moved = {j: state[i].name for i, j in noise}
    paired = len(noise) == len(set(moved.values())) == len(drivers)
    return [moved[j] for j in range(len(drivers))] if paired else None


def _without_labels(given: Any, drivers: Sequence[str], owners: Sequence[str] | None) -> Any:
    """A Series as pairs of drivers, and a frame as rows in their order."""
    if given.ndim == 1:
        if not given.index.is_unique:
            raise ModelError("correlation has a pair of drivers twice. Keep one.")
        return dict(given.items()) if has_labels(given.index) else given.tolist()
    rows, columns = map(axis_names, given.axes)
    if given.shape[0] == given.shape[1]:  # symmetric, so one labelled axis speaks for both
        rows, columns = rows or columns, columns or rows
    labels = {*(rows or ()), *(columns or ())}
    names = owners if owners and labels & {*owners} and not labels <= {*drivers} else drivers
    orders = (axis_order("correlation", axis, names) for axis in (rows, columns))
    return frame_rows(given, *orders)


def _from_pairs(pairs: Mapping[Any, Any], drivers: Sequence[str]) -> Entries:
    index = {name: j for j, name in enumerate(drivers)}
    below: Entries = {}
    for pair, given in pairs.items():
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise ModelTypeError(
                f"correlation has the key {pair!r}. Keys are pairs of drivers: {{(dW, dZ): rho}}."
            )
        names = [driver.name if isinstance(driver, sp.Symbol) else driver for driver in pair]
        for name in names:
            if name not in index:
                raise ModelError(
                    f"correlation names {name}, which is not a driver of this model. "
                    f"Use its drivers ({listing(drivers)}) or give a matrix."
                )
        where = f"The correlation of {names[0]} and {names[1]}"
        value = exact(read_expression(given, where))
        k, j = sorted(index[name] for name in names)
        if j == k and value != 1:
            raise ModelError(f"{where} is given as {given}, but must be 1. Leave that pair out.")
        if below.setdefault((j, k), value) != value:
            raise ModelError(f"{where} is given as both {below[j, k]} and {value}. Keep one.")
    return below


def _from_matrix(given: Any, drivers: Sequence[str]) -> Entries:
    d = len(drivers)
    if isinstance(given, sp.MatrixBase):
        shape, entries = given.shape, read_cells(given.todok().items(), "correlation")
    elif is_sequence(given):
        rows = given.tolist() if hasattr(given, "tolist") else list(given)
        width, entries = read_rows(rows, "correlation", drivers)
        shape = len(rows), width
    else:
        raise ModelTypeError(
            f"correlation is {given!r:.80}. Give a {d}×{d} matrix, or pairs of drivers "
            "as in {(dW, dZ): rho}."
        )
    if shape != (d, d):
        raise ModelError(
            f"correlation is {shape[0]}×{shape[1]} but the model has {d} drivers "
            f"({listing(drivers)}). Give a {d}×{d} matrix."
        )
    for j, name in enumerate(drivers):
        if not _agree(value := entries.get((j, j), sp.S.Zero), sp.S.One):
            raise ModelError(
                f"correlation has {value} on its diagonal for {name}, where 1 belongs. "
                "If it is a covariance, move the standard deviations into the diffusion."
            )
    for (j, k), value in entries.items():
        if not _agree(value, mirror := entries.get((k, j), sp.S.Zero)):
            raise ModelError(
                f"correlation is not symmetric: for {drivers[j]} and {drivers[k]} it has both "
                f"{value} and {mirror}. Give the whole matrix, not a triangle or a factor."
            )
    return {(j, k): exact(value) for (j, k), value in entries.items() if j > k}


def _agree(a: sp.Expr, b: sp.Expr) -> bool:
    if a == b:
        return True
    if a.is_number and b.is_number:
        return abs(float(a) - float(b)) <= _ROUNDING
    return bool(sp.expand(exact(a) - exact(b)) == 0)


def check_semidefinite(
    entries: Entries, drivers: Sequence[str], params: Mapping[sp.Symbol, float]
) -> None:
    """Refuse a correlation whose known entries already rule out positive semidefiniteness."""
    below = {(j, k): value for (j, k), value in entries.items() if j > k}
    if not below:
        return

    values = {symbol: sp.Float(value) for symbol, value in params.items()}
    matrix = np.eye(len(drivers))
    for (j, k), entry in below.items():
        value = entry.xreplace(values)
        if not value.is_number:
            matrix[j, k] = matrix[k, j] = np.nan
            continue
        number = value.p / value.q if value.is_Rational else complex(value)
        if number.imag or not abs(number) <= 1 + _ROUNDING:
            shown = f"{number.real:g}" if not number.imag else str(value)
            shown = shown if entry.is_number else f"{entry} = {shown}"
            raise ModelError(
                f"The correlation of {drivers[k]} and {drivers[j]} is {shown}, so the matrix is "
                "not positive semidefinite. A correlation lies between -1 and 1."
            )
        matrix[j, k] = matrix[k, j] = number.real
    known: list[int] = []
    for j in range(len(drivers)):
        if not np.isnan(matrix[j, known]).any():
            known.append(j)
    smallest = np.linalg.eigvalsh(matrix[np.ix_(known, known)])[0]
    if smallest < -_ROUNDING * len(known):
        raise ModelError(
            f"The correlation of {listing(drivers[j] for j in known)} is not positive "
            f"semidefinite: its smallest eigenvalue is {smallest:.3g}. No Brownian motions have "
            "these correlations; shrink the off-diagonal entries towards 0."
        )
