"""The derivatives in every value of a table, from the adjoints of its cells.

The kernel adds those up over paths, in a few independent groups. A column for each value and path
would cost many times what the paths do.
"""

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from ...model.tables import Table
from ...runtime.data.interpolation import CELL_TERMS, local_cells, spline_cells
from ...runtime.kernels.adjoint import GROUPS
from ..methods.bias import extrapolated_once, remaining_bias, weak_orders
from ..methods.outcome import Outcome
from ..planning.run import Run
from ..sampling.statistics import Measured, Sample
from ..sampling.thresholds import CLEAR, NUDGE

_CELL_VALUES = 4  # along an axis, that one cell can read: so every fourth can be nudged at once
_SMALL_BIAS = 0.01  # of the largest derivative: a bias that is not worth a finer grid


class Buckets(NamedTuple):
    """The derivatives in a table's values. Arrays are (payoff, *the table's shape)."""

    estimate: Measured
    bias: Measured

    def lag(self, accuracy: np.ndarray) -> bool:
        """Whether the steps are clearly too long, given each payoff's relative accuracy."""
        value, stderr, bias, bias_error = (
            x.reshape(len(accuracy), -1) for m in self for x in (m.value, m.stderr)
        )
        share = np.maximum(accuracy, _SMALL_BIAS)[:, None] * abs(value).max(1, keepdims=True)
        return bool((bias - CLEAR * bias_error > np.maximum(stderr, share)).any())


def buckets_of(run: Run, outcome: Outcome, table: Table) -> Buckets:
    terms, finest = outcome.terms, outcome.terms[-1]
    means = {sample: _group_means(run, sample, table) for sample in (*terms, *outcome.differences)}

    def measure(*rows: Sequence[float], of: Sample = finest) -> list[Measured]:
        totals = (sum(w * each for w, each in zip(row, means[of], strict=False)) for row in rows)
        return [Measured(np.mean(x, 0), np.std(x, 0, ddof=1) / math.sqrt(GROUPS)) for x in totals]

    parts = [measure((1,), of=sample)[0] for sample in terms]
    if outcome.differences:
        last, before = (measure((1,), of=each)[0] for each in outcome.differences)
        bias = remaining_bias(last, before, weak_orders(run))
    elif finest.design.grids == 1:  # the step is exact
        bias = Measured(0 * parts[0].stderr, 0 * parts[0].stderr)
    elif outcome.extrapolations:
        parts[-1], bias = extrapolated_once(run, finest, measure)
    else:
        last, before = measure((0, 1), (0, 0, 1))
        bias = remaining_bias(last, before, weak_orders(run))
    # A value that no path has read would otherwise have no error: one more path could add this.
    one_path = terms[0].extremes[:, run.columns.derivative(table), 0].max(0) / terms[0].size
    stderr = np.maximum(np.sqrt(sum(part.stderr**2 for part in parts)).T, one_path).T
    return Buckets(Measured(np.sum([part.value for part in parts], 0), stderr), bias)


def _group_means(run: Run, sample: Sample, table: Table) -> np.ndarray:
    """The mean derivatives in each group, as (feature, group, payoff, *the table's shape)."""
    model, packed = run.compiled.model, run.compiled.base.packed
    kinds, (*grids, values) = (
        model.tables[table.name].interpolation,
        run.compiled.params[table.name],
    )
    cells = [len(knots) - (kind != "previous") for kind, knots in zip(kinds, grids, strict=True)]
    shape = (*cells, *(CELL_TERMS[kind] for kind in kinds))
    start = int(packed[len(model.defaults) + list(model.tables).index(table.name)])
    start += sum(count + 2 for count in cells)  # past each axis's length and edges
    sums = sample.sums[..., start : start + math.prod(shape)].swapaxes(1, 2)
    found = pulled_back(kinds, grids, values, sums.reshape(-1, *shape))
    return np.asarray(found.reshape(*sums.shape[:3], *values.shape) * (GROUPS / sample.size))


def pulled_back(
    kinds: Sequence[str], grids: Sequence[np.ndarray], values: np.ndarray, adjoints: np.ndarray
) -> np.ndarray:
    """The adjoints of a table's values, from many adjoints of what `cell_polynomials` gives."""
    n = len(kinds)
    for axis in (k for k, kind in enumerate(kinds) if kind == "cubic"):
        basis = spline_cells(grids[axis], np.eye(len(grids[axis])))  # (cell, value, power)
        moved = np.tensordot(adjoints, basis, ((1 + axis, 1 + n + axis), (0, 2)))
        adjoints = np.moveaxis(moved[..., None], (-2, -1), (1 + axis, 1 + n + axis))
    if set(kinds) == {"cubic"}:
        return adjoints.reshape(-1, *values.shape)
    nudge = (abs(values).max() or 1) * (NUDGE if "monotone" in kinds else 1)
    found = np.zeros((len(adjoints), *values.shape))
    for firsts in product(range(_CELL_VALUES), repeat=n):
        nudges = np.zeros(values.shape)
        nudges[tuple(slice(first, None, _CELL_VALUES) for first in firsts)] = nudge
        above, below = (local_cells(kinds, grids, values + side * nudges) for side in (1, -1))
        shares = (adjoints * (above - below)).sum(tuple(range(-n, 0))) / (2 * nudge)
        for axis, first in enumerate(firsts):
            lowest = np.arange(shares.shape[1 + axis]) - 1  # of the values that each cell reads
            nudged = (lowest + (first - lowest) % _CELL_VALUES)[:, None] == range(
                values.shape[axis]
            )
            shares = np.moveaxis(np.tensordot(shares, nudged, (1 + axis, 0)), -1, 1 + axis)
        found += shares
    return found
