"""Reading the diffusion matrix, and the limit on its size."""

from collections.abc import Sequence
from typing import Any

import sympy as sp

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

MAX_SIZE = 500
"""The most state variables, and the most drivers, that a model may have."""


def check_size(count: int, what: str) -> None:
    if count > MAX_SIZE:
        raise ModelError(
            f"The model has {count} {what}, and the limit is {MAX_SIZE}. "
            "Split it into independent parts, or reduce its dimension."
        )


def read_diffusion(given: Any, state: Sequence[sp.Symbol]) -> tuple[int, Entries]:
    """The number of drivers and the non-zero entries."""
    n = len(state)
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
        check_size(max(len(row) if hasattr(row, "__len__") else 0 for row in rows), "drivers")
        height, (d, entries) = len(rows), read_rows(rows, "diffusion")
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
