"""The formulas of delays and histories, on the parameters of one path."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..data.interpolation import TableArrays, TableForm, cell_polynomials
from ..data.labels import UserData, is_sparse

_KNOT_SLACK = 1e-9  # of a table's span: a time that is less far beyond it is so by rounding


class PathParameters:
    """The parameters of one path, read at arrays of indices."""

    def __init__(
        self,
        values: Mapping[str, UserData],
        forms: Mapping[str, TableForm],
        tables: TableArrays,
        path: int = 0,
    ) -> None:
        self.values, self.forms, self.tables, self.path = values, forms, tables, path
        self.varies = False  # whether one that was read differs between paths
        self._reader = ""  # what needs a table to reach as far as it reads

    def whole(self, name: str) -> UserData:
        """Return a parameter as `ArrayInputs` holds one that all paths share."""
        if isinstance(value := self.values[name], np.ndarray) and len(value) > 1:
            self.varies = self.varies or bool((value != value[0]).any())
            return value[self.path : self.path + 1]
        return value

    def __call__(self, name: str, *indices: Any) -> Any:
        """Return entries. One outside its array is the nearest, as a condition must guard it."""
        if isinstance(value := self.whole(name), int):
            return value
        pairs = zip(
            np.broadcast_arrays(*indices), value.shape[::-1][: len(indices)][::-1], strict=True
        )
        places = tuple(np.clip(x.astype(np.int64), 0, size - 1) for x, size in pairs)
        if not is_sparse(value):
            return value[0][places]
        flat = tuple(x.ravel() for x in places)
        return np.asarray(value[flat]).reshape(places[0].shape) if flat[0].size else np.zeros(0)

    @contextmanager
    def within_knots(self, reader: str) -> Iterator[None]:
        """Refuse to read a table where it has no data."""
        self._reader = reader
        yield
        self._reader = ""

    def table(self, name: str, *point: Any) -> np.ndarray:
        """Return a table's values."""
        (*grids, values), kinds = self.tables[name], tuple(self.forms[name].interpolation)
        cells, offsets = [], []
        for x, knots, kind in zip(np.broadcast_arrays(*point), grids, kinds, strict=True):
            low, high = knots[0], math.inf if kind == "previous" else knots[-1]
            slack = _KNOT_SLACK * (knots[-1] - low)
            if self._reader and (x.min() < low - slack or x.max() > high + slack):
                raise ValueError(
                    f"{self._reader} is too short. It reads table {name!r} from {x.min():g} to "
                    f"{x.max():g}, but the knots run from {low:g} to {knots[-1]:g}. Extend them "
                    "from the longest delay before the start, up to the start"
                )
            inside, last = x.clip(low, knots[-1]), len(knots) - 1 - (kind != "previous")
            cells.append(np.minimum(knots.searchsorted(inside, "right") - 1, last))
            offsets.append(inside - knots[cells[-1]])
        found = cell_polynomials(kinds, grids, values)[tuple(cells)]
        for offset in reversed(offsets):
            spare = (1,) * (found.ndim - np.ndim(offset))
            powers = np.reshape(offset, np.shape(offset) + spare) ** np.arange(found.shape[-1])
            found = (found * powers).sum(-1)
        return np.asarray(found)


def history_at(
    history: Callable[..., Any], shape: tuple[int, ...], times: np.ndarray
) -> np.ndarray:
    """Return a variable's history, over (time, *shape)."""
    with np.errstate(all="ignore"):
        found = history(times.reshape(-1, *[1] * len(shape)), *np.indices(shape, sparse=True))
    return np.broadcast_to(found, (len(times), *shape))
