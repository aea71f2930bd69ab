"""A table's values as a polynomial on each cell."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .labels import UserData
from .recent import remembered
from .table_data import table_arrays

CELL_TERMS = {"cubic": 4, "monotone": 4, "linear": 2, "previous": 1}
# A monotone slope over the gentler chord, shared out between the monotone axes. Each control
# point of a cell is then a mean of its corners, so the cell stays in their range.
_STEEPEST = 3.0
_OVERSHOOT = 0.25  # of the data's range: a spline through a plain step overshoots by about 0.11
_FEW_BUCKETS = 1024  # that any axis may have: 32 KB, of which paths visit a small part

TableArrays = Mapping[str, Sequence[np.ndarray]]  # by name: the knots of each axis, then the values


class TableForm(NamedTuple):
    """What a model says of a table, for each axis; and its default data."""

    arguments: Sequence[str]  # the symbol that it is read at, or ""
    interpolation: Sequence[str]
    default: UserData = None
    nesting: Sequence[int] = ()  # the order of the axes in a cell's polynomial, if not their own

    def arrays(self, name: str, given: UserData) -> list[np.ndarray]:
        """Return the checked knots of each axis, and then the values."""
        return table_arrays(name, self.arguments, given)

    def packed(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        """Return the array that a kernel reads."""
        return np.concatenate(self.parts(arrays))

    def parts(self, arrays: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Return the parts of that array, which must not be changed.

        For each axis they hold the number of edges, and those. Then come each cell's polynomial,
        and the axes' guide tables.
        """
        kinds, (*grids, values) = tuple(self.interpolation), arrays
        edges = [  # the last value of a step function has a cell too
            np.append(knots, knots[-1]) if kind == "previous" else knots
            for kind, knots in zip(kinds, grids, strict=True)
        ]

        def polynomials() -> np.ndarray:
            powers = (len(grids) + k for k in self.nesting or range(len(grids)))
            found = cell_polynomials(kinds, grids, values)
            return found.transpose(*range(len(grids)), *powers).flatten()

        cells = remembered(("cells", kinds, tuple(self.nesting)), arrays, polynomials)
        guides = remembered(("guides", cells.size), edges, lambda: _guides(edges, cells.size))
        return [*(part for x in edges for part in (np.array([len(x)], float), x)), cells, guides]

    def cells_begin(self, arrays: Sequence[np.ndarray]) -> int:
        """Return the place of the first polynomial in the packed array."""
        return sum(len(knots) + 1 for knots in arrays[:-1]) + self.interpolation.count("previous")

    def overshoot(self, name: str, arrays: Sequence[np.ndarray]) -> str | None:
        """Return a warning if a spline changes its data's sign or goes far beyond their range."""
        if "cubic" not in self.interpolation:
            return None
        what = "overshoot", name, tuple(self.interpolation)
        return remembered(what, arrays, lambda: self._overshoot(name, arrays))

    def _overshoot(self, name: str, arrays: Sequence[np.ndarray]) -> str | None:
        *grids, values = arrays
        low, high = values.min(), values.max()
        least, most = math.inf, -math.inf
        for axis in (k for k, kind in enumerate(self.interpolation) if kind == "cubic"):
            along = np.moveaxis(values, axis, 0)
            a, b, c, d = np.moveaxis(spline_cells(grids[axis], along), -1, 0).copy()
            gap = _chords(grids[axis], along)[0]
            for x in (share * gap for share in np.linspace(0, 1, 9)):
                seen = a + x * (b + x * (c + x * d))
                least, most = min(least, seen.min()), max(most, seen.max())
        is_far = max(low - least, most - high) > _OVERSHOOT * (high - low) + 1e-12 * abs(high)
        if not (is_far or least < 0 < low or high < 0 < most):
            return None
        return (
            f"The cubic spline through table {name!r} runs from {least:.3g} to {most:.3g}, but "
            f'its data lie between {low:.3g} and {high:.3g}. With interpolation="monotone", '
            '"linear" or "previous" it stays between them.'
        )


def _guides(edges: Sequence[np.ndarray], before: int) -> np.ndarray:
    """Return a header for each axis, and then their guide tables. So many coefficients lead them.

    A header holds the scale, the last bucket, and how far ahead of it the first bucket's row is.
    """
    headers = np.zeros(3 * len(edges) + -(before + 3 * len(edges)) % 4)  # aligned as the cells are
    found = [headers]
    for k, (scale, rows) in enumerate(map(guide_table, edges)):
        headers[3 * k : 3 * k + 3] = scale, len(rows) - 2, sum(map(len, found)) - 3 * k
        found.append(rows.ravel())
    return np.concatenate(found)


def guide_table(edges: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the scale and the rows of even buckets, which find a cell with one comparison.

    The bucket of x is the integer nearest to (x - edges[0]) * scale. Its row has the number of the
    first cell that reaches into it, and three edges from there on. One more row closes the last.
    Buckets are narrower than any cell, unless they would be too many: then some need a bisection.
    """
    cells, largest = len(edges) - 1, np.finfo(float).max
    with np.errstate(all="ignore"):  # of knots that span all the floats, or only a few
        span, gaps = edges[-1] - edges[0], np.diff(edges)
        last = int(np.fmin(span / gaps[gaps > 0].min() + 2, max(2 * cells, _FEW_BUCKETS)))
        scale = min(last / span, largest)
        buckets = np.rint(np.fmin((edges[1:-1] - edges[0]) * scale, last)).astype(np.intp)
    first = np.bincount(buckets + 1, minlength=last + 2).cumsum()
    padded = np.append(edges[:-1], [largest, largest])  # the last cell holds the last knot
    return scale, np.stack([first, *(padded[first + k] for k in range(3))], axis=-1)


def cell_polynomials(
    kinds: Sequence[str], grids: Sequence[np.ndarray], values: np.ndarray
) -> np.ndarray:
    """Return the coefficients, by the cell along each axis and then by each offset's power."""
    cells = local_cells(kinds, grids, values)
    for axis in (k for k, kind in enumerate(kinds) if kind == "cubic"):
        cells = _along(axis, spline_cells, grids[axis], cells)
    return cells


def local_cells(
    kinds: Sequence[str], grids: Sequence[np.ndarray], values: np.ndarray
) -> np.ndarray:
    """Return `cell_polynomials` without the splines, so cell i reads values i - 1 to i + 2 only.

    Monotone axes come first: means of monotone curves keep to the data, but not the reverse.
    """
    cells = values.reshape(values.shape + (1,) * values.ndim)
    monotone = [axis for axis, kind in enumerate(kinds) if kind == "monotone"]
    steepest = _STEEPEST / max(len(monotone), 1)
    slopes = [
        np.moveaxis(_monotone_slopes(grids[k], np.moveaxis(cells, k, 0), steepest), 0, k)
        for k in monotone
    ]
    for axis in monotone:  # mixed derivatives are 0 at the knots
        cells = _along(axis, _hermite_cells, grids[axis], cells, slopes[0])
        slopes = [_along(axis, _hermite_cells, grids[axis], each, 0 * each) for each in slopes[1:]]
    for axis in (k for k, kind in enumerate(kinds) if kind == "linear"):
        cells = _along(axis, _straight_cells, grids[axis], cells)
    return cells


def _along(
    axis: int, rule: Callable[..., np.ndarray], knots: np.ndarray, *arrays: np.ndarray
) -> np.ndarray:
    """Apply a rule along this axis. It works along the first, and adds the powers as the last."""
    places = (axis, arrays[0].ndim // 2 + axis)
    found = rule(knots, *(np.moveaxis(x, places, (0, -1))[..., 0] for x in arrays))
    return np.moveaxis(found, (0, -1), places)


def _chords(knots: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's width and slope."""
    gap = np.diff(knots).reshape(-1, *[1] * (y.ndim - 1))
    return gap, np.diff(y, axis=0) / gap


def _straight_cells(knots: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the cells of linear interpolation."""
    return np.stack([y[:-1], _chords(knots, y)[1]], axis=-1)


def _hermite_cells(knots: np.ndarray, y: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Return the cubics that have these values and slopes at the knots."""
    gap, chord = _chords(knots, y)
    early, late = slopes[:-1] - chord, slopes[1:] - chord
    return np.stack([y[:-1], slopes[:-1], -(2 * early + late) / gap, (early + late) / gap**2], -1)


def _monotone_slopes(knots: np.ndarray, y: np.ndarray, steepest: float) -> np.ndarray:
    """Return PCHIP's slopes: a weighted harmonic mean of two chords, or at an end a parabola's."""
    gap, chord = _chords(knots, y)
    if len(knots) == 2:
        return np.concatenate([chord, chord])
    left, right = chord[:-1], chord[1:]
    share = (2 * gap[1:] + gap[:-1]) / (3 * (gap[1:] + gap[:-1]))
    agree = np.sign(left) * np.sign(right) > 0
    inner = left * (right / np.where(agree, share * right + (1 - share) * left, np.inf))
    first, last = (
        chord[i] + (chord[i] - chord[j]) * gap[i] / (gap[i] + gap[j]) for i, j in ((0, 1), (-1, -2))
    )
    gentler = np.where(abs(left) < abs(right), left, right)
    limit = steepest * np.concatenate([[chord[0]], gentler, [chord[-1]]])
    slopes = np.concatenate([[first], inner, [last]])
    return np.asarray(slopes.clip(np.minimum(limit, 0), np.maximum(limit, 0)))


def _tridiagonal(before: np.ndarray, after: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Solve before[i] x[i - 1] + x[i] + after[i] x[i + 1] = right[i], where x is 0 past its ends.

    This is cyclic reduction: the odd rows are eliminated from the even ones, which halves their
    number. It is stable if the diagonal dominates, and needs no loop over the rows.
    """
    if len(right) < 2:
        return right
    odd, even = len(right) // 2, len(right[::2])
    rows = (np.zeros((even + 1, *x.shape[1:])) for x in (before, after, right))
    a, c, d = padded = list(rows)  # the odd rows, so that even row i lies between i and i + 1
    for own, given in zip(padded, (before, after, right), strict=True):
        own[1 : odd + 1] = given[1::2]
    low, high = before[::2], after[::2]
    pivot = 1 - low * c[:-1] - high * a[1:]
    x = np.zeros((len(right) + 1, *right.shape[1:]))
    reduced = (-low * a[:-1], -high * c[1:], right[::2] - low * d[:-1] - high * d[1:])
    x[:-1:2] = _tridiagonal(*(each / pivot for each in reduced))
    x[1:-1:2] = right[1::2] - before[1::2] * x[:-2:2] - after[1::2] * x[2::2]
    return x[:-1]


@np.errstate(under="ignore")  # of what far knots add
def spline_cells(knots: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the cells of the natural cubic spline."""
    gap, slope = _chords(knots, y)
    bend, both = np.zeros(y.shape), 2 * (gap[:-1] + gap[1:])  # half the second derivative
    bend[1:-1] = _tridiagonal(gap[:-1] / both, gap[1:] / both, 3 * np.diff(slope, axis=0) / both)
    linear = slope - gap * (2 * bend[:-1] + bend[1:]) / 3
    return np.stack([y[:-1], linear, bend[:-1], np.diff(bend, axis=0) / (3 * gap)], axis=-1)
