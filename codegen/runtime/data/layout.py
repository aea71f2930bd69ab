"""Arrays and complex numbers, as the real numbers that a model holds: A[0, 1], re(z) and im(z)."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .arguments import real_array
from .labels import (
    UserData,
    axes_of,
    dense_array,
    in_index_order,
    in_named_order,
    is_sparse,
    label_name,
    labelled_items,
    paths_first,
)


def entry_name(array: str, index: Sequence[int]) -> str:
    """Return the name of an array's entry, such as "A[0, 1]"."""
    return f"{array}[{', '.join(map(str, index))}]"


def array_name(entry: str) -> str:
    """Return "A" for the entry "A[0, 1]", and any other name as it is."""
    return entry.partition("[")[0]


def family_name(key: UserData) -> str:
    """Return "u" for the keys u, u[i] and "u", and any other name as it is."""
    return re.sub(r"(?<=.)\[[^\W\d]\w*(, [^\W\d]\w*)*\]$", "", label_name(key))


def checked_numbers(
    what: str, value: UserData, axes: int, is_complex: bool, is_column: bool
) -> UserData:
    """Return finite numbers as an array, or as a sparse matrix in compressed rows.

    Labels must number the entries on the last `axes`. A column may have a further axis of size 1.
    """
    if is_sparse(value) and axes == value.ndim == 2:
        matrix = value.tocsr()
        if not matrix.has_canonical_format:
            matrix = matrix.copy()
            matrix.sum_duplicates()
        numbers = checked_numbers(what, matrix.data, 0, is_complex, False)
        return matrix if is_complex or numbers.dtype == matrix.dtype else matrix.real.astype(float)
    value = paths_first(value)
    try:
        array = in_index_order(what, value, axes) if axes and axes_of(value) else value
        array = np.array(array, complex) if hasattr(array, "is_Matrix") else dense_array(array)
    except TypeError:
        raise TypeError(f"{what} must hold numbers, and no symbols") from None
    if array.dtype.kind != "c":
        array = real_array(what, array)
    elif is_complex:
        array = real_array(what, array.real) + 1j * real_array(what, array.imag)
    elif array.imag.any():
        raise TypeError(
            f"{what} is complex, but real in this model. Give it a complex default when the model "
            "is made, or declare it complex=True if it is no matrix"
        )
    else:
        array = real_array(what, array.real)
    return array[..., 0] if is_column and array.shape[1:][-1:] == (1,) else array


def part_names(name: str) -> tuple[str, str]:
    """Return the names of a complex number's real and imaginary parts."""
    return f"re({name})", f"im({name})"


def _row_in_order(row: UserData, names: Sequence[str], reals: Sequence[str]) -> UserData:
    """Return a row of x0 in order. It may be labelled by the variables, or by their real parts."""
    by_parts = (items := labelled_items(row, names)) is not None and len(items) == len(reals)
    return in_named_order("a row of x0", row, reals if by_parts else names)


class Layout(NamedTuple):
    """Which of a model's real numbers make up arrays and complex numbers."""

    shapes: Mapping[str, tuple[int, ...]]  # of the arrays
    complex: Collection[str]  # the variables, parameters and entries that are

    def spelled_out(self, given: UserData, known: Collection[str]) -> UserData:
        """Return keyed data with a key for each real number, less the entries not `known`."""
        items = labelled_items(given, [*known, *self.shapes, *self.complex])
        if items is None:
            return given
        found: dict[UserData, UserData] = {}
        for key, value in items:
            is_whole = (name := label_name(key)) in self.shapes or name in self.complex
            for real, number in self._reals(name, value) if is_whole else [(key, value)]:
                if real in found or label_name(real) in found:
                    raise ValueError(f"{label_name(real)!r} is given twice. Keep one")
                if not is_whole or real in known:
                    found[real] = number
        return found

    def _reals(self, name: str, value: UserData) -> Iterator[tuple[str, UserData]]:
        """Yield the name and the value of each real number in an array or a complex number."""
        if name in self.shapes:
            array = self._array(name, value)
            for index in np.ndindex(self.shapes[name]):
                yield from self._reals(entry_name(name, index), array[index])
        elif name in self.complex:
            try:
                number = dense_array(value).astype(complex)
            except (TypeError, ValueError):
                raise TypeError(f"{name!r} must be a complex number, not {value!r}") from None
            yield from zip(part_names(name), (number.real[()], number.imag[()]), strict=True)
        else:
            yield name, float(value) if type(value) is np.float64 else value

    def _array(self, name: str, value: UserData) -> np.ndarray:
        """Return the value in the array's own shape, with any axis of paths last."""
        shape, value = self.shapes[name], paths_first(value)
        array = dense_array(value)
        is_column = shape[1:] == (1,)  # which may be given flat
        for fitting in (shape, shape[:-1]) if is_column else (shape,):
            if array.shape == fitting:
                return in_index_order(repr(name), value, len(fitting)).reshape(shape)
            if array.shape[1:] == fitting:
                swept = in_index_order(repr(name), value, len(fitting))
                return np.moveaxis(swept.reshape(-1, *shape), 0, -1)
        raise ValueError(
            f"{name!r} has shape {array.shape}, but the model's has {shape}. Indices count from 0, "
            "and an IndexedBase without shape= ends at the last entry that is used"
        )

    def is_shared(self, name: str, value: UserData) -> bool:
        """Whether this value of an array has no axis of paths."""
        return name in self.shapes and self._array(name, value).shape == self.shapes[name]

    def _columns(self, state: Sequence[str]) -> dict[str, list[int]]:
        """Each variable as the user wrote it, with its places in the real state."""
        whole = {part: name for name in self.complex for part in part_names(name)}
        columns: dict[str, list[int]] = {}
        for place, name in enumerate(state):
            columns.setdefault(whole.get(name, name), []).append(place)
        return columns

    def names(self, state: Sequence[str]) -> list[str]:
        """Return the variables as the user wrote them."""
        return list(self._columns(state))

    def joined(self, reals: np.ndarray, state: Sequence[str]) -> np.ndarray:
        """Return the states along the last axis as complex numbers, if any variable is one."""
        if len(columns := self._columns(state)) == len(state):
            return reals
        found = np.zeros((*reals.shape[:-1], len(columns)), complex)
        for k, places in enumerate(columns.values()):
            for part, place in zip((found.real, found.imag), places, strict=False):
                part[..., k] = reals[..., place]
        return found

    def parted(self, given: UserData, state: Sequence[str]) -> UserData:
        """Return states that `joined` could have given as real numbers, and all else as it is."""
        columns = self._columns(state)
        if len(columns) == len(state) or given is None or isinstance(given, Mapping):
            return given
        if isinstance(given, list | tuple):
            given = [_row_in_order(row, list(columns), state) for row in given]
        values = np.atleast_1d(
            np.squeeze(given) if hasattr(given, "is_Matrix") else dense_array(given)
        )
        if values.shape[-1] != len(columns):
            return given
        values, found = values.astype(complex), np.zeros((*values.shape[:-1], len(state)))
        for k, (name, places) in enumerate(columns.items()):
            if len(places) == 1 and values.imag[..., k].any():
                raise ValueError(f"{name!r} is real in this model. Declare it complex=True")
            for part, place in zip((values.real, values.imag), places, strict=False):
                found[..., place] = part[..., k]
        return found

    def for_both_parts(self, given: UserData, state: Sequence[str]) -> UserData:
        """Return sizes that are given for the user's variables as sizes for the real ones."""
        columns = self._columns(state)
        if np.shape(given) == (len(columns),):
            given = dict(zip(columns, given, strict=True))
        if not isinstance(given := self._replace(complex=()).spelled_out(given, columns), Mapping):
            return given
        parts = {name: [state[place] for place in places] for name, places in columns.items()}
        return {x: size for key, size in given.items() for x in parts.get(label_name(key), [key])}
