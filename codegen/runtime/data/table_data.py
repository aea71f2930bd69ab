"""A table as the caller gives it, in arrays or with labels, as checked knots and values."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence

import numpy as np

from .arguments import real_array
from .labels import UserData, axes_of, has_labels, is_labelled, label_name, standard_form

_KNOT_ROUNDING = 1e-6  # a label and its knot may differ by a trip through float32
# The two ways to give a table, by the number of its arguments.
_TUPLES = {
    1: "(knots, values)",
    2: "(first knots, second knots, values)",
    3: "(first knots, second knots, third knots, values)",
}
_LABELLED = {
    1: "a Series",
    2: "a frame with knots along both axes",
    3: "a DataArray, or a Series with three levels in its index",
}


def table_arrays(name: str, arguments: Sequence[str], given: UserData) -> list[np.ndarray]:
    """Return the knots of each axis, then the values. It is read at the symbols `arguments`."""
    what = f"table {name!r}"
    if bare := [axis for axis in getattr(given, "dims", ()) if axis not in given.coords]:
        raise ValueError(f"{what} has no coordinate for {bare[0]!r}. Assign its knots to that axis")
    if _is_cube(given):
        values, axes = given, _cube(what, given, arguments)[1]
        grids = [_knots_of(what, axis) for axis in axes]
    elif is_labelled(given := standard_form(given)):
        values = _oriented(what, given, arguments)
        _check_not_row_numbers(what, values)
        grids = [_knots_of(what, axis) for axis in values.axes]
    elif isinstance(given, list | tuple) and len(given) == len(arguments) + 1:
        grids, values = list(map(standard_form, given[:-1])), given[-1]
    else:
        count = len(arguments)
        raise TypeError(f"{what} must be given as {_TUPLES[count]}, or as {_LABELLED[count]}")
    knots = [real_array(what, grid) for grid in grids]
    if any(x.ndim != 1 or len(x) < 2 or not (np.diff(x) > 0).all() for x in knots):
        raise ValueError(f"the knots of {what} must be two or more, and increasing")
    values = real_array(what, _in_order(what, values, arguments, grids))
    if values.shape != (shape := tuple(map(len, knots))):
        raise ValueError(f"{what} has values of shape {values.shape}, not {shape}")
    return [*knots, values]


def _in_order(
    what: str, values: UserData, arguments: Sequence[str], grids: Sequence[UserData]
) -> UserData:
    """Return the values, with any that have labels put in the order of the knots."""
    if len(grids) > 1 and _is_cube(values):
        array, axes = _cube(what, values, arguments)
        orders = list(map(_knot_order, axes, grids))
        if len(found := [order for order in orders if order is not None]) < len(axes):
            raise _mislabelled(what, axes)
        return array[np.ix_(*found)]
    if is_labelled(values := standard_form(values)):
        return _at_knots(what, _oriented(what, values, arguments), grids)
    if isinstance(values, list | tuple) and len(grids) > 1:
        return [_in_order(what, part, arguments[1:], grids[1:]) for part in values]
    return values


def _is_cube(data: UserData) -> bool:
    """Whether it has labels along three axes or more: in xarray, or in the levels of a Series."""
    is_series = is_labelled(data) and data.shape[1:] in ((), (1,))
    return bool((data.index.nlevels if is_series else len(axes_of(data))) > 2)


def _cube(what: str, data: UserData, arguments: Sequence[str]) -> tuple[np.ndarray, list[UserData]]:
    """Return such data as an array and its axes, each named axis in that argument's place."""
    if is_labelled(data):
        index = data.index.remove_unused_levels()
        axes = list(index.levels)
        if (
            not index.is_unique
            or len(index) != math.prod(map(len, axes))
            or np.min(index.codes) < 0
        ):
            raise ValueError(f"{what} needs one value for each combination of its index's levels")
        array = np.empty(index.levshape)
        array[tuple(index.codes)] = real_array(what, data).ravel()
    else:
        array, axes = real_array(what, data.to_numpy()), axes_of(data)
    if len(axes) != len(arguments):
        raise ValueError(f"{what} has data along {len(axes)} axes, but needs {len(arguments)}")
    names = [None if axis.name in (None, "") else label_name(axis.name) for axis in axes]
    named = [names.index(x) if x in names and arguments.count(x) == 1 else -1 for x in arguments]
    others = (k for k in range(len(axes)) if k not in named)
    order = [next(others) if k < 0 else k for k in named]
    return array.transpose(order), [axes[k] for k in order]


def _oriented(what: str, data: UserData, arguments: Sequence[str]) -> UserData:
    """Return the data with an axis for each argument, each named axis in that argument's place."""
    if data.ndim == 2 and data.shape[1] == 1:
        data = data.iloc[:, 0]
    if data.ndim == 1 and data.index.nlevels == 2 == len(arguments):
        data = data.unstack()
    if data.ndim != len(arguments):
        form = _LABELLED[len(arguments)]
        raise ValueError(f"{what} has data of shape {data.shape}, but needs {form}")
    if data.ndim == 2 and arguments[0] != arguments[1]:
        rows, columns = (None if x.name in (None, "") else label_name(x.name) for x in data.axes)
        if rows == arguments[1] or columns == arguments[0]:
            return data.T
    return data


def _numbers(axis: UserData) -> np.ndarray | None:
    """Return labels as numbers, which a file's header spells as text, or None if they are not."""
    if isinstance(getattr(axis, "dtype", None), np.dtype) and axis.dtype.kind in "fiu":
        return np.asarray(axis, float)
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
    raise _mislabelled(what, data.axes)


def _mislabelled(what: str, axes: Sequence[UserData]) -> ValueError:
    labels = " by ".join(f"{list(axis)!r:.100}" for axis in axes)
    return ValueError(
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
