"""Reading the diffusion matrix."""

from collections.abc import Sequence
from typing import Any

import sympy as sp

from ..runtime.data.labels import is_labelled, names_any, standard_form
from ..symbolic.trees import natural_key
from .equations import Increment
from .errors import ModelError
from .expressions import (
    Entries,
    as_list,
    is_sequence,
    listing,
    read_cells,
    read_expression,
    read_rows,
)
from .labelled import axis_names, axis_order, frame_rows, ordered_vector
from .limits import check_size


def numbered_drivers(count: int) -> list[str]:
    return [f"dW{j + 1}" for j in range(count)]


def declared_drivers(given: Any) -> list[str] | None:
    """The drivers' names, if a frame's columns are increments from `wiener`."""
    columns = list(given.axes[-1]) if is_labelled(given) else []
    if columns and all(isinstance(w, Increment) and w.name != "dt" for w in columns):
        return sorted({w.name for w in columns}, key=natural_key)
    return None


def _without_labels(given: Any, state: Sequence[sp.Symbol]) -> list[Any]:
    """A Series or a frame as lists, in the order of the state and of the drivers."""
    names = [x.name for x in state]
    drivers = declared_drivers(given) or numbered_drivers(given.shape[-1])
    if given.ndim == 1:
        by_state = len(names) > 1 or names_any(given.index, names)
        return list(ordered_vector("diffusion", given, names if by_state else drivers))
    rows, columns = map(axis_names, given.axes)
    # The root of a covariance has the state on both axes. On its columns alone, it is transposed.
    if (rows or len(names) == 1) and names_any(given.columns, names):
        drivers = names
    return frame_rows(
        given,
        axis_order("The index of diffusion", rows, names),
        axis_order("The header of diffusion", columns, drivers),
    )


def read_diffusion(given: Any, state: Sequence[sp.Symbol]) -> tuple[int, Entries]:
    """The number of drivers and the non-zero entries."""
    n = len(state)
    if is_labelled(given := standard_form(given)):
        given = _without_labels(given, state)
    if isinstance(given, sp.MatrixBase) and given.shape != (0, 0):
        height, d = given.shape
        check_size(d, "drivers")
        entries = read_cells(given.todok().items(), "diffusion")
    else:
        rows = as_list(given.tolist() if hasattr(given, "tolist") else given)
        if not rows:
            return 0, {}
        if not any(map(is_sequence, rows)):
            if n > 1:
                read_expression(rows[0], "diffusion")
                raise ModelError(_flat_diffusion(rows, state))
            rows = [rows]
        width = max(len(row) if hasattr(row, "__len__") else 0 for row in rows)
        check_size(width, "drivers")
        height, (d, entries) = len(rows), read_rows(rows, "diffusion", numbered_drivers(width))
        check_size(d, "drivers")
    if height != n:
        raise ModelError(
            f"diffusion is {height}×{d} but the state has {n} variables. Give a row for each of "
            f"{listing(state)} and a column for each driver."
            + (" It may be transposed." if d == n else "")
        )
    return d, entries


def _flat_diffusion(items: Sequence[Any], state: Sequence[sp.Symbol]) -> str:
    if len(items) != len(state):
        return (
            f"diffusion has {len(items)} entries and no rows. Give a matrix with a row for each "
            f"of {listing(state)} and a column for each driver, or [] for no noise."
        )
    return (
        f"diffusion is a flat list of {len(items)} entries, which could mean two things.\n"
        f"  One driver shared by {listing(state)}:  [{listing(f'[{a}]' for a in items)}]\n"
        f"  A driver for each:  sympy.diag({listing(items)})"
    )
