"""A table as the caller gives it, in arrays or with labels, as checked knots and values."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np

from .arguments import real_array
from .labels import UserData, has_labels, is_labelled, label_name, standard_form

_KNOT_ROUNDING = 1e-6  # a label and its knot may differ by a trip through float32


def table_arrays(name: str, arguments: Sequence[str], given: UserData) -> list[np.ndarray]:
    """Return the knots of each axis, then the values. It is read at the symbols `arguments`."""
    what = f"table {name!r}"
    if bare := [axis for axis in getattr(given, "dims", ()) if axis not in given.coords]:
        raise ValueError(f"{what} has no coordinate for {bare[0]!r}. Assign its knots to that axis")
    if is_labelled(given := standard_form(given)):
        values = _oriented(what, given, arguments)
        _check_not_row_numbers(what, values)
        grids = [_knots_of(what, axis) for axis in values.axes]
    elif isinstance(given, list | tuple) and len(given) == len(arguments) + 1:
        *grids, values = map(standard_form, given)
    elif len(arguments) == 1:
        raise TypeError(f"{what} must be given as (knots, values), or as a Series")
    else:
        raise TypeError(f"{what} must be given as (first knots, second knots, values), or a frame")
    knots = [real_array(what, grid) for grid in grids]
    if any(x.ndim != 1 or len(x) < 2 or not (np.diff(x) > 0).all() for x in knots):
        raise ValueError(f"the knots of {what} must be two or more, and increasing")
    if is_labelled(values):
        values = _at_knots(what, _oriented(what, values, arguments), grids)
    elif isinstance(values, list | tuple) and len(grids) == 2:
        values = [_at_knots(what, row, grids[1:]) if is_labelled(row) else row for row in values]
    values = real_array(what, values)
    if values.shape != (shape := tuple(map(len, knots))):
        raise ValueError(f"{what} has values of shape {values.shape}, not {shape}")
    return [*knots, values]


def _oriented(what: str, data: UserData, arguments: Sequence[str]) -> UserData:
    """Return the data with an axis for each argument, each named axis in that argument's place."""
    if data.ndim == 2 and data.shape[1] == 1:
        data = data.iloc[:, 0]
    if data.ndim == 1 and data.index.nlevels == 2 == len(arguments):
        data = data.unstack()
    if data.ndim != len(arguments):
        form = "a Series" if len(arguments) == 1 else "a frame with knots along both axes"
        raise ValueError(f"{what} has data of shape {data.shape}, but needs {form}")
    if data.ndim == 2 and arguments[0] != arguments[1]:
        rows, columns = (None if x.name in (None, "") else label_name(x.name) for x in data.axes)
        if rows == arguments[1] or columns == arguments[0]:
            return data.T
    return data


def _numbers(axis: UserData) -> np.ndarray | None:
    """Return labels as numbers, which a file's header spells as text, or None if they are not."""
    try:
        return np.array([float(label) for label in axis])
    except (TypeError, ValueError):
        return None


def _check_not_row_numbers(what: str, data: UserData) -> None:
    """Refuse an index that pandas made up, or what `dropna` or a filter has left of one.

    Its type does not tell: pandas 3 makes a RangeIndex of the keys 0, 1, 2, and `dropna` a plain
    index of row numbers. The names do. A column of a frame has one and its row numbers have none,
    while a Series made from a dict has no name, and `set_index` and `pivot` name the index.
    xarray calls an index without a name "index".
    """
    if any(axis.name not in (None, "index") or axis.dtype.kind != "i" for axis in data.axes):
        return
    fix = "Label it with its knots, by set_index or as floats, or give (knots, values)"
    rows = data.index
    if data.ndim == 2:
        if all(hasattr(axis, "step") and axis.start == 0 and axis.step == 1 for axis in data.axes):
            raise ValueError(f"{what} is labelled 0, 1, 2, ..., as pandas does by default. {fix}")
    elif data.name is not None and len(rows) and rows.min() >= 0:
        text = f"{what} is a column whose index {list(rows)!r:.60} has no name"
        if 2 * len(rows) > rows.max():  # at least half of a frame's rows
            raise ValueError(f"{text} and numbers its rows, as pandas does by default. {fix}")
        warnings.warn(f"{text}. It is read as knots, but may be row numbers. {fix}", stacklevel=2)


def _knots_of(what: str, axis: UserData) -> np.ndarray:
    """Return an axis's labels as sorted knots, or raise."""
    if (knots := _numbers(axis)) is None:
        raise ValueError(
            f"{what} has labels such as {axis[-1]!r}, but its knots must be numbers. Convert them, "
            "dates to the model's unit of time"
        )
    return np.sort(knots)


def _at_knots(what: str, data: UserData, grids: Sequence[UserData]) -> np.ndarray:
    """The values in the order of the knots. A frame's labels may show that it is transposed."""
    for turned in (data, data.T):
        orders = [_knot_order(axis, grid) for axis, grid in zip(turned.axes, grids, strict=False)]
        if all(order is not None for order in orders) and turned.ndim == len(grids):
            return real_array(what, turned)[np.ix_(*orders)]
    labels = " by ".join(f"{list(axis)!r:.100}" for axis in data.axes)
    raise ValueError(
        f"{what} has values labelled {labels}, which are not its knots. Relabel them, or pass "
        "their .to_numpy() to have them read by position"
    )


def _knot_order(axis: UserData, grid: UserData) -> np.ndarray | None:
    """Where each knot's value stands along the axis; None if its labels do not fit the knots."""
    if len(axis) != len(grid):
        return None
    if is_labelled(grid) and axis.equals(grid.index):  # two columns of one frame
        return np.arange(len(grid))
    if is_labelled(grid) and axis.is_unique and set(axis) == set(grid.index):  # and one was sorted
        return np.asarray(axis.get_indexer(grid.index))
    if (labels := _numbers(axis)) is not None:
        order, knots = np.argsort(labels), np.asarray(grid, float)
        if np.allclose(labels[order], knots, rtol=_KNOT_ROUNDING, atol=0):
            return order
    is_calendar = axis.dtype.kind in "mM" and axis.is_monotonic_increasing  # knots in another unit
    if is_calendar or not has_labels(axis):
        return np.arange(len(grid))
    return None
