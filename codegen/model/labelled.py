"""Labelled and sparse vectors and matrices, as lists in the model's own order."""

from collections.abc import Sequence
from typing import Any

from ..runtime.data.labels import (
    has_labels,
    in_named_order,
    is_labelled,
    label_name,
    label_places,
    names_any,
    standard_form,
)
from .errors import as_model_error


def as_vector(given: Any, names: Sequence[str]) -> Any:
    """A matrix or frame of one row or one column, without its idle axis."""
    given = standard_form(given)
    if is_labelled(given):
        if given.ndim == 1 or given.shape[1] > 1 or names_any(given.columns, names):
            return given
        return given.iloc[:, 0] if len(given) > 1 or not has_labels(given.columns) else given
    if getattr(given, "ndim", 1) == 2 and 1 in given.shape:
        return [cell for row in given.tolist() for cell in row]
    return given


def ordered_vector(what: str, given: Any, names: Sequence[str]) -> Any:
    """A vector with an entry for each name, without its labels if it had any."""
    with as_model_error():
        vector = in_named_order(what, given, names)
    if not is_labelled(vector):
        return vector
    cells = vector.to_numpy(dtype=object).tolist()
    return cells[0] if vector.ndim == 2 and len(cells) == 1 else cells


def axis_names(axis: Any) -> list[str] | None:
    return list(map(label_name, axis)) if has_labels(axis) else None


def axis_order(what: str, labels: Sequence[str] | None, names: Sequence[str]) -> list[int] | None:
    """Where each name stands along an axis; None if the axis has no labels."""
    with as_model_error():
        return None if labels is None else label_places(what, labels, names)


def frame_rows(frame: Any, rows: list[int] | None, columns: list[int] | None) -> list[list[Any]]:
    every = slice(None)
    return list(frame.to_numpy(dtype=object)[rows or every][:, columns or every].tolist())
