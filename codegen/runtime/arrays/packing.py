"""Parameters as a kernel reads them: packed on the host, and unpacked into views inside it."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..data.labels import UserData, dense_array, is_sparse
from ..ir.lanes import Lanes
from ..ir.memory import Memory
from .description import ArrayForm, ArrayModel
from .extents import ENTRY_LANES, Extent
from .inputs import ArrayInputs
from .links import BY_ROWS, SLICE_ROWS, LinkLists, LinkOrder, PackedArrays, SparseView
from .places import as_place
from .views import DenseView, IndexView

# How a real array is held: every entry for all paths, its links, or every entry for each path.
HELD_DENSE, HELD_SPARSE, HELD_BY_PATH = "d", "s", "p"
_SPARSE_SHARE = 0.15  # of the entries. A link costs about six times as much as a dense entry
_SORTED_ROWS = 1024  # are sorted by length at a time: slices are even, and results stay close
_LINE = 8  # numbers in a cache line


class RealPart(NamedTuple):
    """A real parameter, or the real or imaginary part of a complex one."""

    form: ArrayForm
    value: UserData
    held: str


def real_parts(model: ArrayModel, inputs: ArrayInputs) -> list[RealPart]:
    """List the parameters in the order in which the model's code takes them."""
    found = []
    for form in model.parameters:
        value = inputs.values[form.name]
        is_real = not form.is_complex
        for part in [value] if is_real else [value.real, value.imag]:
            is_differentiated = form.name in model.differentiated
            found.append(RealPart(form, part, _how_held(form, part, is_differentiated)))
    return found


def _how_held(form: ArrayForm, value: UserData, is_differentiated: bool) -> str:
    """Choose how to hold a parameter. Zeros have derivatives, unless the user left them out."""
    if is_sparse(value):
        return HELD_SPARSE
    if isinstance(value, np.ndarray) and len(value) > 1:
        return HELD_BY_PATH
    may_skip = form.links and not is_differentiated
    is_thin = may_skip and np.count_nonzero(value) <= _SPARSE_SHARE * value.size
    return HELD_SPARSE if is_thin else HELD_DENSE


def _lane_axes(form: ArrayForm, paths: int) -> Sequence[int]:
    """List the axes along which a dense parameter is laid, for a vector of so many paths."""
    return form.lanes if paths == 1 and not form.is_whole else (-1,)


def _link_orders(form: ArrayForm, paths: int) -> list[LinkOrder]:
    """List the orders in which a sparse parameter's links are held."""
    wanted = (LinkOrder(axis, is_sliced and paths == 1) for axis, is_sliced in form.links)
    return list(dict.fromkeys([BY_ROWS, *wanted]))


class CompressedRows(NamedTuple):
    """A matrix's links, row by row."""

    starts: np.ndarray
    others: np.ndarray
    weights: np.ndarray


def compressed_rows(value: UserData, axis: int) -> CompressedRows:
    """Return the links of a sparse matrix, or of a dense one with a first axis of 1."""
    if is_sparse(value):
        matrix = value.tocsc() if axis else value
        return CompressedRows(matrix.indptr, matrix.indices, matrix.data)
    matrix = value[0].T if axis else value[0]
    rows, others = np.nonzero(matrix)
    starts = np.searchsorted(rows, np.arange(len(matrix) + 1))
    return CompressedRows(starts, others, matrix[rows, others])


def _sliced(links: CompressedRows) -> tuple[np.ndarray, CompressedRows]:
    """Return the rows of each slice, and the links with each slice's interleaved.

    A row that is shorter than its slice is filled with links of weight 0. The last slice is filled
    with copies of a row.
    """
    lengths = np.diff(links.starts).astype(np.int64)
    window = np.arange(len(lengths)) // _SORTED_ROWS
    rows = np.argsort(window * (lengths.max() + 1) - lengths, kind="stable")
    rows = np.append(rows, [rows[-1]] * (-len(rows) % SLICE_ROWS)).astype(np.int64)
    lengths = lengths[rows]
    starts = np.append(0, np.cumsum(lengths[::SLICE_ROWS] * SLICE_ROWS))
    before, count = np.cumsum(lengths) - lengths, np.arange(lengths.sum())
    firsts = (starts[:-1, None] + np.arange(SLICE_ROWS)).ravel()
    sources = np.repeat(links.starts[rows] - before, lengths) + count
    targets = np.repeat(firsts - before * SLICE_ROWS, lengths) + count * SLICE_ROWS
    others, weights = np.zeros(starts[-1], np.int32), np.zeros(starts[-1])
    others[targets], weights[targets] = links.others[sources], links.weights[sources]
    return rows, CompressedRows(starts, others, weights)


def aligned_zeros(count: int, kind: type = float) -> np.ndarray:
    """Return zeros that begin on a cache line, with room for a vector before and after them."""
    block: np.ndarray = np.zeros(count + 2 * ENTRY_LANES + 2 * _LINE, kind)[ENTRY_LANES:]
    return block[-block.ctypes.data % (8 * _LINE) // block.itemsize :]


class _Shelf:
    """Collects arrays, each on a cache line of its own, to be joined into one."""

    def __init__(self, kind: type, reserved: int = 0) -> None:
        self.kind, self.end = kind, reserved
        self.items: list[tuple[int, np.ndarray]] = []

    def put(self, array: np.ndarray) -> int:
        """Return where the array will begin."""
        start = self.end + -self.end % _LINE
        self.items.append((start, array))
        self.end = start + array.size
        return start

    def joined(self, header: Sequence[int] = ()) -> np.ndarray:
        """Return the arrays as one, after the header."""
        whole = aligned_zeros(self.end, self.kind)
        whole[: len(header)] = header
        for start, array in self.items:
            whole[start : start + array.size].reshape(array.shape)[...] = array
        return whole


def _laid_along(array: np.ndarray, axis: int, padding: int) -> np.ndarray:
    """Return a dense array with this axis last, and padded."""
    if not array.ndim:
        return array
    moved = np.moveaxis(array, axis, -1)
    spare = -moved.shape[-1] % padding
    return np.pad(moved, [(0, 0)] * (array.ndim - 1) + [(0, spare)]) if spare else moved


def pack_arrays(
    model: ArrayModel, inputs: ArrayInputs, parts: Sequence[RealPart], paths: int
) -> PackedArrays:
    """Pack the tables, and the parameters that all paths share, for vectors of so many paths.

    The numbers begin with each table's offset. The first word says where a header lies, which
    `unpack_arrays` reads in the order in which it is written here.
    """
    numbers, words, halves = _Shelf(float, len(model.tables)), _Shelf(np.int64, 1), _Shelf(np.int32)
    tables = [numbers.put(form.packed(inputs.tables[k])) for k, form in model.tables.items()]
    header, padding = list[int](), ENTRY_LANES if paths == 1 else 1
    for form, value, held in parts:
        header += inputs.shapes.get(form.name, ())
        if form.is_whole and not form.axes:
            header.append(value)
        elif held == HELD_SPARSE:
            for axis, is_sliced in _link_orders(form, paths):
                links = compressed_rows(value, axis)
                rows, links = _sliced(links) if is_sliced else (np.empty(0), links)
                header += [words.put(links.starts), words.put(rows)]
                header += [halves.put(links.others), numbers.put(links.weights)]
        elif held == HELD_DENSE:
            shelf, array = words if form.is_whole else numbers, dense_array(value)[0]
            header += [shelf.put(_laid_along(array, k, padding)) for k in _lane_axes(form, paths)]
    first = words.put(np.array(header))
    return PackedArrays(numbers.joined(tables), words.joined([first]), halves.joined())  # type: ignore[arg-type]


def words_from(memory: Memory, first: Lanes | int) -> Iterator[Lanes]:
    """Yield the words of a header in turn."""
    return (memory[first + k] for k in itertools.count())


def unpack_arrays(model: ArrayModel, held: str, data: PackedArrays, paths: int) -> list[Any]:
    """Return a view of each real parameter, or the extent of one that differs between paths."""
    header, padding = words_from(data.words, data.words[0]), ENTRY_LANES if paths == 1 else 1
    forms = [form for form in model.parameters for _ in range(form.parts)]
    views: list[Any] = []
    for form, how in zip(forms, held, strict=True):
        sizes = [next(header) for _ in form.axes]
        if form.is_whole and not form.axes:
            views.append(as_place(next(header)))
        elif how == HELD_SPARSE:
            orders = _link_orders(form, paths)
            lists = {order: LinkLists(*itertools.islice(header, 4)) for order in orders}
            views.append(SparseView(data, sizes, lists))
        elif how == HELD_DENSE:
            copies = {axis: next(header) for axis in _lane_axes(form, paths)}
            view = DenseView(data.words if form.is_whole else data.numbers, sizes, copies, padding)
            views.append(IndexView(view) if form.is_whole else view)
        else:
            views.append(Extent(sizes))
    return views
