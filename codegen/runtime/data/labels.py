"""Data that carries labels, such as a pandas Series or DataFrame, matched by those labels.

It is known by its attributes, so pandas is never imported.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

# Whatever a caller passes: a number, a list, an array, or another library's data or index.
UserData = Any


def is_labelled(value: UserData) -> bool:
    """Whether it is a pandas Series or DataFrame."""
    return hasattr(value, "iloc")


def has_labels(axis: UserData) -> bool:
    """Whether an axis has labels other than 0, 1, 2, ..., which pandas gives by default."""
    return not all(type(label) is int and label == k for k, label in enumerate(axis))


def label_name(label: UserData) -> str:
    """Return the name of a symbol, or any other label as text."""
    return str(getattr(label, "name", label))


def names_any(labels: UserData, names: Collection[str]) -> bool:
    """Whether some label is one of the names."""
    return any(label_name(label) in names for label in labels)


def is_sparse(value: UserData) -> bool:
    """Whether it is a SciPy sparse matrix."""
    return hasattr(value, "toarray")


def _holds_arrays(value: UserData) -> bool:
    """Whether it is a list of rows, which may each have labels or a mask."""
    return isinstance(value, list | tuple) and not {*map(type, value)} <= {float, int, complex}


def dense_array(value: UserData) -> np.ndarray:
    """Convert to a plain array. A masked entry has no value, so it becomes NaN."""
    return np.asarray(_unmasked(value))


def _unmasked(value: UserData) -> UserData:
    """Return the data with NaN for masked entries, and sparse matrices filled in."""
    if _holds_arrays(value):
        return list(map(_unmasked, value))
    if isinstance(value, np.ndarray) and hasattr(value, "mask"):
        return np.where(value.mask, np.nan, value.data) if value.mask.any() else value
    return value.toarray() if is_sparse(value) else value


def axes_of(value: UserData) -> list[UserData]:
    """List the index of each axis of pandas' or xarray's data. Other data have none."""
    if hasattr(value, "dims") and hasattr(value, "get_index"):
        return [value.get_index(name) for name in value.dims]
    return list(value.axes) if is_labelled(value) else []


def standard_form(value: UserData) -> UserData:
    """Return a sparse matrix as a dense one, and another library's labelled data as pandas'."""
    if is_sparse(value):
        return dense_array(value)
    if hasattr(type(value), "to_pandas") and (hasattr(value, "columns") or hasattr(value, "dims")):
        return value.to_pandas()
    return value


def labelled_items(
    given: UserData, names: Collection[str]
) -> list[tuple[UserData, UserData]] | None:
    """The (label, value) pairs of data that should be keyed by `names`; None if it has no keys.

    A frame has the names along one axis, and along the other one entry or one for each path.
    """
    if given is None or type(given) in (list, np.ndarray):  # the usual cases, and quickly
        return None
    if isinstance(given, Mapping):
        return list(given.items())
    given = standard_form(given)
    if isinstance(given, tuple) and names_any(fields := getattr(given, "_fields", ()), names):
        return list(zip(fields, given, strict=True))
    if not is_labelled(given):
        return None
    if given.ndim == 2:
        if not names_any(given.columns, names) and names_any(given.index, names):
            given = given.T
        if len(given) == 1:
            given = given.iloc[0]
    keys = given.axes[-1]
    return list(given.items()) if has_labels(keys) or not len(keys) else None


def label_places(what: str, labels: Sequence[UserData], wanted: Sequence[UserData]) -> list[int]:
    """Return where each of `wanted` stands among `labels`, or raise unless they are the same."""
    places: dict[UserData, int] = {}
    known = set(wanted)
    for place, label in enumerate(labels):
        if label not in known:
            raise ValueError(
                f"{what} has the label {label!r}, which is none of {list(wanted)!r:.200}. Relabel "
                "it, or pass its .to_numpy() to have it read by position"
            )
        if places.setdefault(label, place) != place:
            raise ValueError(f"{what} has the label {label!r} twice. Keep one")
    if missing := [label for label in wanted if label not in places]:
        raise ValueError(f"{what} has no entry labelled {missing[0]!r}. Add one")
    return [places[label] for label in wanted]


def in_named_order(what: str, row: UserData, names: Sequence[str]) -> UserData:
    """Return a row that has labels as a list in the order of `names`, and any other as it is."""
    if (items := labelled_items(row, names)) is None:
        return row
    places = label_places(what, [label_name(label) for label, _ in items], names)
    return [items[place][1] for place in places]


def in_index_order(what: str, value: UserData, axes: int) -> np.ndarray:
    """Return an array sorted by any labels on its last axes, which must number its entries."""
    if _holds_arrays(value):
        return np.array([in_index_order(what, row, axes) for row in value])
    array = dense_array(value)
    for axis, labels in list(enumerate(axes_of(value)))[-axes:]:
        array = array.take(label_places(what, list(labels), range(len(labels))), axis)
    return array


def paths_first(value: UserData) -> UserData:
    """Move an axis that is named "path" to the front, where a sweep has it."""
    if "path" in getattr(value, "dims", ()):
        return value.transpose("path", ...)
    return value.T if getattr(getattr(value, "columns", None), "name", None) == "path" else value


def check_same_labels(items: Sequence[tuple[UserData, UserData]], each: str, axis: int = 0) -> None:
    """Raise if values that are paired by position have different labels on this axis."""
    axes = {}
    for key, given in items:
        own = axes_of(given) if getattr(given, "ndim", 0) else []
        if -len(own) <= axis < len(own) and len(own[axis]) > 1:
            axes[key] = own[axis]
    if not (labelled := [key for key, labels in axes.items() if has_labels(labels)]):
        return
    first = labelled[0]
    for key, labels in axes.items():
        # Beside its own reordering, as after sorting one column, a default index is a label too.
        counts = key in labelled or set(labels) == set(axes[first])
        if counts and not labels.equals(axes[first]):
            raise ValueError(
                f"{first} and {key} have a value for each {each}, but their labels differ or "
                "are in different orders. Give them one index, or pass .to_numpy() to pair by "
                "position"
            )
