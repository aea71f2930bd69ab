"""Small dense linear algebra, as loops: the code stays short whatever the size."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TypeVar

from ..ir.calls import call_on_rows
from ..ir.control import Variable, repeat, repeat_while
from ..ir.lanes import Lanes, Real, fma, lift, select
from ..ir.memory import Memory, Rows, constant_table, rows_of
from ..targets.backend import FLOAT, UNIFORM, WORD
from .elementary import at_least, finite, sqrt

Count = TypeVar("Count", int, Lanes)
_INLINED = 4  # rows of a matrix: LLVM writes its products out, in a time that grows as their cube


def triangle_size(rows: Count) -> Count:
    """Return the entries in so many rows of a packed lower triangle, where the next starts."""
    return (rows * (rows + 1)) >> 1


def filled(entries: Sequence[Real]) -> Rows:
    """Return `rows_of(entries)`, by one loop: a large matrix has many numbers and few symbols."""
    symbols = list({id(x): x for x in entries if isinstance(x, Lanes)}.values())
    place = {id(x): k for k, x in enumerate(symbols, 1)}
    places = constant_table([place.get(id(x), 0) for x in entries], WORD)
    numbers = constant_table([0.0 if isinstance(x, Lanes) else x for x in entries], FLOAT)
    values = rows_of([0.0, *symbols])
    rows = Rows(len(entries), values.shape)
    with repeat(len(entries)) as k:
        rows[k] = values[places[k]] + numbers[k]
    return rows


def cholesky(entries: Sequence[Real], rounding: float = 1e-14) -> Rows:
    """The lower factor of a semidefinite matrix. Both are packed by rows, up to the diagonal."""
    factor = filled(entries)
    with repeat(math.isqrt(2 * len(entries))) as i, repeat(i + 1) as j:
        row, other = triangle_size(i), triangle_size(j)
        rest = Variable(factor[row + j])
        with repeat(j) as k:
            rest.set(fma(-factor[row + k], factor[other + k], rest.get()))
        pivot = factor[other + j]
        root = select(rest.get() > rounding, sqrt(rest.get()), 0.0)  # rounding error is no rank
        factor[row + j] = select(i.equals(j), root, select(pivot > 0.0, rest.get() / pivot, 0.0))
    return factor


def _row_sums(
    matrix: Memory | Rows, starts: Sequence[Lanes | int], vector: Rows, columns: Lanes | int
) -> list[Variable]:
    """Return the products of the vector and the rows at `starts`, over their first columns.

    One loop serves all the rows, so that their sums need not wait for one another.
    """
    sums = [Variable(0.0, vector.shape, FLOAT) for _ in starts]
    with repeat(columns) as k:
        for start, total in zip(starts, sums, strict=True):
            total.set(fma(matrix[k + start], vector[k], total.get()))
    return sums


def correlate(factor: Rows, increments: Sequence[Real]) -> list[Lanes]:
    """The product of a packed lower triangle and a vector, four rows at a time."""
    size = len(increments)
    independent = rows_of(increments, factor.shape)
    mixed = Rows(size, independent.shape)

    def rows_from(first: Lanes | int, count: int) -> None:
        starts = [triangle_size(lift(first, WORD) + r) for r in range(count)]
        sums = _row_sums(factor, starts, independent, first)
        for r, (start, total) in enumerate(zip(starts, sums, strict=True)):
            for k_past in range(r + 1):
                column = first + k_past
                total.set(fma(factor[start + column], independent[column], total.get()))
            mixed[first + r] = total.get()

    with repeat(size // 4) as group:
        rows_from(group * 4, 4)
    rows_from(size - size % 4, size % 4)
    return mixed.read()


def gathered(data: Memory, weights: Memory, places: Sequence[float]) -> Memory:
    """Each weight times the number at its place in `data`. A place of -1 stands for 1."""
    found, where = Rows(len(places), UNIFORM), constant_table(places, WORD)
    with repeat(found.count) as k:
        is_read = where[k] >= 0
        found[k] = weights[k] * select(is_read, data[select(is_read, where[k], 0)], 1.0)
    return found.memory


def matrix_times(matrix: Memory, count: int, vector: Sequence[Real]) -> Rows:
    """The product of a matrix of `count` rows and a vector, eight rows at a time."""
    given = rows_of(vector)
    product = Rows(count, given.shape)

    def rows_from(first: Lanes | int, rows: int) -> None:
        starts = [(first + r) * given.count for r in range(rows)]
        for r, total in enumerate(_row_sums(matrix, starts, given, given.count)):
            product[first + r] = total.get()

    with repeat(count // 8) as group:
        rows_from(group * 8, 8)
    rows_from(count - count % 8, count % 8)
    return product


def multiply_into(product: Rows, left: Rows, right: Rows, transposed: bool = False) -> None:
    """Write the product of square matrices, held by rows. `transposed` applies to `right`."""
    _multiply_into(math.isqrt(product.count), product, left, right, transposed)


def _multiply_into(
    n: Lanes | int, product: Rows, left: Rows, right: Rows, transposed: bool = False
) -> None:
    with repeat(n) as i, repeat(n) as j:
        total = Variable(0.0, product.shape, FLOAT)
        with repeat(n) as k:
            other = right[j * n + k] if transposed else right[k * n + j]
            total.set(fma(left[i * n + k], other, total.get()))
        product[i * n + j] = total.get()


def matrix_exp(entries: Sequence[Real]) -> Rows:
    """Return the exponential of a square matrix. Both are held by rows."""
    return _exp(rows_of(entries) if len(entries) <= _INLINED**2 else filled(entries))


def exp_derivatives(
    directions: Sequence[int], wanted: Sequence[int], entries: Sequence[Real]
) -> Rows:
    """Return the derivatives of the `wanted` entries of exp(M), with a row for each direction.

    Direction d moves the entries of M at which `directions` is d. Along D the derivative is the
    upper right block of exp([[M, D], [0, M]]).
    """
    n, count, matrix = math.isqrt(len(entries)), max(directions) + 1, filled(entries)
    moved, read = constant_table(directions, WORD), constant_table(wanted, WORD)
    block, found = Rows(4 * n * n, matrix.shape), Rows(count * len(wanted), matrix.shape)
    with repeat(count) as direction:
        with repeat(n) as i, repeat(n) as j:
            k, upper, lower = i * n + j, i * (2 * n) + j, (i + n) * (2 * n) + j
            block[upper] = block[lower + n] = matrix[k]
            block[upper + n], block[lower] = select(moved[k].equals(direction), 1.0, 0.0), 0.0
        whole = _exp(block)
        with repeat(len(wanted)) as w:
            found[direction * len(wanted) + w] = whole[read[w] + (read[w] / n + 1) * n]
    return found


def _exp(matrix: Rows) -> Rows:
    """Return the exponential. Only a small one that differs between paths is inlined."""
    n, shape = math.isqrt(matrix.count), matrix.shape
    found, *work = (Rows(count, shape) for count in (n * n, n * n, n))
    if n <= _INLINED and shape.is_varying:
        _exp_into(n, found, matrix, *work)
    else:
        call_on_rows(_exp_into, n, found, matrix, *work)
    return found


def _exp_into(n: Lanes | int, excess: Rows, matrix: Rows, product: Rows, unit: Rows) -> None:
    """Write the exponential to `excess`: scale to norm 1/2, sum the series, and square back."""
    shape = matrix.shape
    largest = Variable(0.0, shape, FLOAT)
    with repeat(n) as i:
        unit[i], row = 1.0, Variable(0.0, shape, FLOAT)
        with repeat(n) as j:
            excess[i * n + j] = 0.0
            row.set(row.get() + abs(matrix[i * n + j]))
        largest.set(at_least(row.get(), largest.get()))
    norm = largest.get()
    norm = select(finite(norm), norm, 0.0)
    scale = Variable(1.0, shape, FLOAT)
    with repeat_while(lambda: norm * scale.get() > 0.5):
        scale.set(select(norm * scale.get() > 0.5, scale.get() * 0.5, scale.get()))
    # exp = diag(unit) + excess. A 1 in `unit` keeps a diagonal entry near 1 accurate through the
    # squarings; it turns to 0 once the entry has decayed, which keeps that accurate too.
    degree = Variable(15.0, kind=FLOAT)
    with repeat(15):
        _multiply_into(n, product, matrix, excess)
        with repeat(n * n) as k:
            excess[k] = (matrix[k] + product[k]) * (scale.get() / degree.get())
        degree.set(degree.get() - 1.0)
    with repeat_while(lambda: scale.get() < 1.0):
        with repeat(n) as i:
            moved = select(excess[i * (n + 1)] < -0.5, unit[i], 0.0)
            excess[i * (n + 1)], unit[i] = excess[i * (n + 1)] + moved, unit[i] - moved
        _multiply_into(n, product, excess, excess)
        with repeat(n) as i, repeat(n) as j:
            k = i * n + j
            squared = fma(excess[k], unit[i] + unit[j], product[k])
            excess[k] = select(scale.get() < 1.0, squared, excess[k])
        scale.set(select(scale.get() < 1.0, scale.get() * 2.0, 1.0))
    with repeat(n) as i:
        excess[i * (n + 1)] = excess[i * (n + 1)] + unit[i]
